"""Where to cut a numeric covariate whose bins were left to `infer`.

The first search has round cuts near the deciles and on into the tails. The bins on both sides of
each cut that it uses are then divided, as finely as the effect's size lets the data tell cuts
apart, and the search is calibrated and run again. A false alarm has to pass the first search.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvmodel.data.query.bins import Distribution
from tvmodel.data.query.table import Table
from tvmodel.dsl.specification import Specification
from tvmodel.linalg.sums import sums
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.inference.measuring import Chosen

_TAILS = (0.001, 0.004, 0.015, 0.04)
_FEWEST_ROWS = 100
"""A cut in a tail has at least this many rows beyond it."""
_HEAP = 0.05
"""A value with this share of the rows, such as zero, gets a bin of its own."""
_RESOLUTION = 8.0
"""The effect's z² in each of the finer bins. With less, a neighbouring cut would do as well."""
_MOST_PIECES, _MOST_NEW = 16, 64


@dataclass(frozen=True, eq=False)
class Cuts:
    """The present `cuts` of each inferred, binned covariate."""

    distributions: Mapping[str, Distribution]
    cuts: Mapping[str, tuple[Any, ...]]

    @staticmethod
    def first(model: Specification, table: Table) -> Cuts:
        """The cuts of the first search."""
        found = {}
        for covariate in model.covariates:
            if covariate.guessed and isinstance(covariate.bins, int):
                column = table.find(covariate.name, "covariate")
                if own := Distribution.of(table.select([column], [column]), column, covariate.bins):
                    found[covariate.name] = own
        return Cuts(found, {name: _first_cuts(own) for name, own in found.items()})

    def declared(self, model: Specification) -> Specification:
        """The model with these cuts."""
        changed = {
            c.name: replace(c, bins=(own.low, *self.cuts[c.name], own.high))
            for c in model.covariates
            if (own := self.distributions.get(c.name))
        }
        return model.with_covariates(changed)

    def refined(self, chosen: Chosen) -> Cuts | None:
        """With more cuts near those of the chosen blocks; None if the data could use no more."""
        cuts = dict(self.cuts)
        for name, bins in self._divisions(chosen):
            own, old = self.distributions[name], self.cuts[name]
            ends = [0.0, *map(own.rows_below, old), float(own.below[-1])]
            found = set()
            for place, pieces in bins.items():
                pieces = min(pieces, _MOST_PIECES, _MOST_NEW // len(bins))
                found |= _between(own, np.linspace(ends[place], ends[place + 1], pieces + 1))
            # Cuts with the same rows below them would leave an empty bin.
            new = {own.rows_below(cut): cut for cut in (*sorted(found), *old)}
            cuts[name] = tuple(sorted(new.values()))
        return None if cuts == self.cuts else replace(self, cuts=cuts)

    def _divisions(self, chosen: Chosen) -> Iterator[tuple[str, dict[int, int]]]:
        """For each covariate, into how many pieces each bin beside a chosen cut can be divided."""
        cells, layout = chosen.cells, chosen.cells.layout
        axes = [a for a, axis in enumerate(layout.axes) if axis.name in self.cuts]
        if not any(axis in block.axes for axis in axes for block in chosen.blocks):
            return
        fit = Estimation.of(cells, chosen.blocks, chosen.intercept)
        dispersion = chosen.dispersion or fit.dispersion.factor or 1e-300
        for axis in axes:
            name, bins = layout.axes[axis].name, dict[int, int]()
            for block, value in zip(fit.blocks, fit.estimates[int(fit.intercept) :], strict=True):
                if axis in block.axes:
                    inside = cells.precision * block.without(axis).holds(layout.codes)
                    precision = sums(layout.codes[:, axis], inside, layout.sizes[axis])
                    pieces = np.minimum(value**2 * precision / (_RESOLUTION * dispersion), 1e6)
                    steps = np.flatnonzero(np.diff(block.sides[axis][: len(self.cuts[name]) + 1]))
                    for place in {*steps.tolist(), *(steps + 1).tolist()}:
                        bins[place] = max(bins.get(place, 0), int(np.nan_to_num(pieces[place])))
            if bins := {place: pieces for place, pieces in bins.items() if pieces > 1}:
                yield name, bins


def _first_cuts(own: Distribution) -> tuple[Any, ...]:
    rows = float(own.below[-1])
    tails = [share for share in _TAILS if share * rows >= _FEWEST_ROWS]
    shares = [0.0, *tails, *np.arange(1, 10) / 10, *(1 - share for share in reversed(tails)), 1.0]
    cuts = {own.rows_below(cut): cut for cut in _between(own, rows * np.array(shares))}
    sizes = own.counts["rows"].to_numpy(dtype=float)
    heaps = (sizes >= _HEAP * rows) & (own.counts["low"] == own.counts["high"]).to_numpy()
    for end in (*own.below[heaps], *(own.below - sizes)[heaps]):
        if (cut := own.round_cut(end, end)) is not None:
            cuts.setdefault(float(end), cut)
    return tuple(sorted(cuts.values()))


def _between(own: Distribution, targets: Sequence[float] | Any) -> set[Any]:
    """A round cut near each of the inner `targets`, which are numbers of rows."""
    limits = [(a + b) / 2 for a, b in itertools.pairwise(targets)]
    return {own.round_cut(*pair) for pair in itertools.pairwise(limits)} - {None}

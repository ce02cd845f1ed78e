"""Where the first search cuts a numeric covariate whose bins were left to `infer`.

The cuts are round values near the deciles, and on into the tails.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tvmodel.data.query.bins import Distribution
from tvmodel.data.query.table import Table
from tvmodel.dsl.specification import Specification

_TAILS = (0.001, 0.004, 0.015, 0.04)
_FEWEST_ROWS = 100
"""A cut in a tail has at least this many rows beyond it."""
_HEAP = 0.05
"""A value with this share of the rows, such as zero, gets a bin of its own."""


@dataclass(frozen=True, eq=False)
class Cuts:
    """The present `cuts` of each inferred, binned covariate."""

    distributions: Mapping[str, Distribution] = field(default_factory=dict)
    cuts: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)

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


def _first_cuts(own: Distribution) -> tuple[Any, ...]:
    rows = float(own.below[-1])
    tails = [share for share in _TAILS if share * rows >= _FEWEST_ROWS]
    shares = [0.0, *tails, *np.arange(1, 10) / 10, *(1 - share for share in reversed(tails)), 1.0]
    cuts = {own.rows_below(cut): cut for cut in round_cuts(own, rows * np.array(shares))}
    sizes = own.counts["rows"].to_numpy(dtype=float)
    heaps = (sizes >= _HEAP * rows) & (own.counts["low"] == own.counts["high"]).to_numpy()
    for end in (*own.below[heaps], *(own.below - sizes)[heaps]):
        if (cut := own.round_cut(end, end)) is not None:
            cuts.setdefault(float(end), cut)
    return tuple(sorted(cuts.values()))


def round_cuts(own: Distribution, targets: Sequence[float] | Any) -> set[Any]:
    """A round cut near each of the inner `targets`, which are numbers of rows."""
    limits = [(a + b) / 2 for a, b in itertools.pairwise(targets)]
    return {own.round_cut(*pair) for pair in itertools.pairwise(limits)} - {None}

"""Finer cuts, for a numeric covariate whose bins were left to `infer`.

The bins on both sides of each cut that the search uses are divided, as finely as the effect's size
lets the data tell cuts apart, and the search is calibrated and run again. A false alarm has to pass
the first search.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tvmodel.linalg.sums import sums
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.inference.measuring import Chosen
from tvmodel.summary.prepare.cuts import Cuts, round_cuts

_RESOLUTION = 8.0
"""The effect's z² in each of the finer bins. With less, a neighbouring cut would do as well."""
_MOST_PIECES, _MOST_NEW = 16, 64


def refined(present: Cuts, chosen: Chosen) -> Cuts | None:
    """With more cuts near those of the chosen blocks; None if the data could use no more."""
    cuts = dict(present.cuts)
    for name, bins in _divisions(present, chosen):
        own, old = present.distributions[name], present.cuts[name]
        ends = [0.0, *map(own.rows_below, old), float(own.below[-1])]
        found = set()
        for place, pieces in bins.items():
            pieces = min(pieces, _MOST_PIECES, _MOST_NEW // len(bins))
            found |= round_cuts(own, np.linspace(ends[place], ends[place + 1], pieces + 1))
        # Cuts with the same rows below them would leave an empty bin.
        new = {own.rows_below(cut): cut for cut in (*sorted(found), *old)}
        cuts[name] = tuple(sorted(new.values()))
    return None if cuts == present.cuts else replace(present, cuts=cuts)


def _divisions(present: Cuts, chosen: Chosen) -> Iterator[tuple[str, dict[int, int]]]:
    """For each covariate, into how many pieces each bin beside a chosen cut can be divided."""
    cells, layout = chosen.cells, chosen.cells.layout
    axes = [a for a, axis in enumerate(layout.axes) if axis.name in present.cuts]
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
                steps = np.flatnonzero(np.diff(block.sides[axis][: len(present.cuts[name]) + 1]))
                for place in {*steps.tolist(), *(steps + 1).tolist()}:
                    bins[place] = max(bins.get(place, 0), int(np.nan_to_num(pieces[place])))
        if bins := {place: pieces for place, pieces in bins.items() if pieces > 1}:
            yield name, bins

"""Variance reduction by pre-experiment columns (CUPED), worked out from sums."""

from __future__ import annotations

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.totals import divide

OUTCOME, DENOMINATOR, ROWS, BEFORE = 0, 1, 2, 3
"""The order of a piece's measures; the pre-experiment columns start at `BEFORE`."""


def adjusted(
    count: Floats, mean: Floats, scatter: Floats, cell: Ints, arm: Ints, keep_level: bool
) -> tuple[Floats, Floats, float]:
    """The means and scatters of (y − θᵀ(x − centre), d), and the share of variance removed.

    x comes centred on its overall mean. That leaves a difference of plain means unbiased, but moves
    a cell's level; with `keep_level`, for ratios, x is centred on each cell's own mean.
    """
    within = _scatter_within(count, mean, scatter, 2 * cell + arm)
    if count.sum() < 2 * len(np.unique(2 * cell + arm)):
        within = _scatter_within(count, mean, scatter, arm)
    unit = np.sqrt(within.diagonal()[BEFORE:])
    system = divide(within[BEFORE:, BEFORE:], np.outer(unit, unit))
    moments = divide(within[BEFORE:, OUTCOME], unit)
    slopes = divide(np.linalg.lstsq(system, moments, rcond=1e-10)[0], unit)
    combination = np.zeros((len(count), 2, mean.shape[1]))
    combination[:, 0, OUTCOME] = combination[:, 1, DENOMINATOR] = 1.0
    combination[:, 0, BEFORE:] = -slopes
    if keep_level:
        level = np.bincount(cell, count * (mean[:, BEFORE:] @ slopes))
        combination[:, 0, ROWS] = (level / np.bincount(cell, count * mean[:, ROWS]))[cell]
    removed = float(divide(slopes @ within[BEFORE:, OUTCOME], within[OUTCOME, OUTCOME]))
    means = np.einsum("gij,gj->gi", combination, mean)
    return means, combination @ scatter @ combination.transpose(0, 2, 1), removed


def _scatter_within(count: Floats, mean: Floats, scatter: Floats, group: Ints) -> Floats:
    """The pooled sums of products within groups, of each measure less its ratio to exposure."""
    sums = np.array([np.bincount(group, count * column) for column in mean.T]).T
    centres = divide(sums, sums[:, [ROWS]])[group]
    away = mean - centres * mean[:, [ROWS]]
    ratio = divide(sums[:, OUTCOME], sums[:, DENOMINATOR])[group]
    away[:, OUTCOME] = mean[:, OUTCOME] - ratio * mean[:, DENOMINATOR]
    inside = scatter.copy()
    inside[:, OUTCOME] -= ratio[:, None] * inside[:, DENOMINATOR]
    inside[:, :, OUTCOME] -= ratio[:, None] * inside[:, :, DENOMINATOR]
    return np.asarray(inside.sum(axis=0) + (away.T * count) @ away)

"""Variance reduction by pre-experiment columns (CUPED), worked out from sums."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.experiment.groups import Groups
from tvmodel.data.totals import Totals
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.sums import divide, sums

OUTCOME, DENOMINATOR, ROWS, BEFORE = 0, 1, 2, 3
"""The order of a piece's measures; the pre-experiment columns start at `BEFORE`."""


def adjust(groups: Groups, mean: Floats, scatter: Floats, by_cell: bool) -> tuple[Groups, float]:
    """The groups with θᵀx taken from the outcome, and the share of its variance that this removes.

    `mean` and `scatter` are the moments of each group's rows. `by_cell` keeps each cell's level.
    """
    rows = count = groups.totals.rows
    if groups.unit is not None:
        mean, count = mean * rows[:, None], np.ones(len(rows))
    slopes, share = _regress(count, mean, scatter, groups.cell, groups.arm)

    def totals(cell: Ints) -> Totals:
        means, scatters = _adjusted(count, mean, scatter, slopes, cell)
        if groups.unit is not None:
            return Totals.of_pieces(rows, means[:, 0], means[:, 1])
        return Totals.of_moments(rows, means, scatters)

    overall = totals(np.zeros_like(groups.cell))
    if by_cell:
        return replace(groups, totals=totals(groups.cell), for_average=overall), share
    return replace(groups, totals=overall, removed=groups.totals.total - overall.total), share


def _regress(
    count: Floats, mean: Floats, scatter: Floats, cell: Ints, arm: Ints
) -> tuple[Floats, float]:
    """The slopes θ of the outcome on x, and the share of its variance that they explain.

    They are fitted within cells and arms, or within arms if most cells are too small for that.
    """
    roomy = count.sum() >= 2 * len(np.unique(2 * cell + arm))
    within = _scatter_within(count, mean, scatter, 2 * cell + arm if roomy else arm)
    slopes = LeastSquares(within[BEFORE:, BEFORE:]).solve(within[BEFORE:, OUTCOME])
    return slopes, float(divide(slopes @ within[BEFORE:, OUTCOME], within[OUTCOME, OUTCOME]))


def _adjusted(
    count: Floats, mean: Floats, scatter: Floats, slopes: Floats, cell: Ints
) -> tuple[Floats, Floats]:
    """The means and scatters of (y − θᵀx, d), with x centred in each group's `cell`.

    Centring on the overall mean leaves a difference of plain means unbiased, but moves a cell's
    level, which a ratio cannot bear.
    """
    combination = np.zeros((len(count), 2, mean.shape[1]))
    combination[:, 0, OUTCOME] = combination[:, 1, DENOMINATOR] = 1.0
    combination[:, 0, BEFORE:] = -slopes
    level = sums(cell, count * (mean[:, BEFORE:] @ slopes))
    combination[:, 0, ROWS] = divide(level, sums(cell, count * mean[:, ROWS]))[cell]
    means = np.einsum("gij,gj->gi", combination, mean)
    return means, combination @ scatter @ combination.transpose(0, 2, 1)


def _scatter_within(count: Floats, mean: Floats, scatter: Floats, group: Ints) -> Floats:
    """The pooled sums of products within groups, of each measure less its ratio to exposure."""
    added = np.array([sums(group, count * column) for column in mean.T]).T
    centres = divide(added, added[:, [ROWS]])[group]
    away = mean - centres * mean[:, [ROWS]]
    ratio = divide(added[:, OUTCOME], added[:, DENOMINATOR])[group]
    away[:, OUTCOME] = mean[:, OUTCOME] - ratio * mean[:, DENOMINATOR]
    inside = scatter.copy()
    inside[:, OUTCOME] -= ratio[:, None] * inside[:, DENOMINATOR]
    inside[:, :, OUTCOME] -= ratio[:, None] * inside[:, :, DENOMINATOR]
    return np.asarray(inside.sum(axis=0) + (away.T * count) @ away)

"""Dividing the change within cells among the trend and the causes, on the scale that found them.

The trend is that of the cells in no cause. What a cell changed beyond it goes to its cause. In an
overlap, each cause gets its Shapley value, from the size that it has where it is alone; and what
those do not account for is divided in proportion to them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.linalg.sums import divide

_LARGEST_FACTOR = 1e6


class Credit(NamedTuple):
    """The `trend`, as a fraction or a difference; its part of the change; and each cause's."""

    trend: float
    common: float
    parts: Floats
    fitted: Floats
    """Each cell's change under the trend and its causes: a factor, or a difference."""


def credit(change: Floats, base: Floats, inside: Bools, relative: bool) -> Credit:
    """`change` is each cell's part of the KPI's, and `inside` is causes × cells.

    `base` is what a unit of trend adds in each cell: its earlier amount if `relative`, or its
    weight.
    """
    count = inside.sum(axis=0)
    trend = float(divide(change @ (count == 0), base @ (count == 0)))
    excess = change - trend * base
    scale = base * (1 + trend) if relative else base
    alone = inside & (count == 1)
    alone[~alone.any(axis=1)] = inside[~alone.any(axis=1)]
    own = alone @ excess
    sizes = np.where(alone @ scale != 0, divide(own, alone @ scale), np.sign(own) * _LARGEST_FACTOR)
    shared = np.flatnonzero(count > 1)
    moves = sizes[:, None] * inside[:, shared]
    values = (
        scale[shared] * moves * (partial_products(np.ones(moves.shape), moves) if relative else 1)
    )
    weights = np.where(values.any(axis=0), np.abs(values), inside[:, shared])
    values += (excess[shared] - values.sum(axis=0)) * weights / weights.sum(axis=0)
    parts = inside @ (excess * (count == 1)) + values.sum(axis=1)
    fitted = (
        (1 + trend) * (1 + sizes[:, None] * inside).prod(axis=0)
        if relative
        else trend + sizes @ inside
    )
    return Credit(trend, trend * float(base.sum()), parts, fitted)


def partial_products(starts: Floats, moves: Floats) -> Floats:
    """For each row j, ∫₀¹ Π (startₖ + s·moveₖ) ds over k ≠ j, by Gauss's quadrature.

    Times its own move, that is the row's Shapley value of the change in the product of all rows.
    """
    points, weights = np.polynomial.legendre.leggauss(len(moves) // 2 + 1)
    found, ones = np.zeros(moves.shape), np.ones((1, moves.shape[1]))
    for point, weight in zip((points + 1) / 2, weights / 2, strict=True):
        factors = starts + point * moves
        above, below = (
            np.cumprod(np.r_[ones, own], axis=0)[:-1] for own in (factors, factors[::-1])
        )
        found += weight * above * below[::-1]
    return found

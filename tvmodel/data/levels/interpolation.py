"""A value that is no level, as a weighted mean of levels near it.

Each function returns a matrix with a row for each value and a column for each level. A row is
empty where nothing can be said, as for a new name or a missing value.
"""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._types import Floats, Ints, Sparse
from tvmodel.dsl.edges import Points
from tvmodel.dsl.levels import position


def along_line(
    levels: Sequence[Hashable], values: Sequence[Hashable], order: int | None = None
) -> Sparse:
    """Numbers or times: linear between the levels on either side, and constant beyond the ends.

    With an `order`, it is the discrete spline of a trend filter instead. Up to a level, that is the
    polynomial through the level and the `order` before it. Beyond the ends, the outer ones go on.
    """
    x = np.array([position(level) for level in levels])
    known = np.flatnonzero(np.isfinite(x))
    if not len(known):
        return sparse.csr_array((len(values), len(levels)))
    rising, kind = known[np.argsort(x[known])], _kind(levels[known[0]])
    at = np.array([position(value) if _kind(value) == kind else math.nan for value in values])
    if order is None:
        at, order = at.clip(x[rising[0]], x[rising[-1]]), 1
    rows, count = np.flatnonzero(np.isfinite(at)), min(order + 1, len(rising))
    last = np.searchsorted(x[rising], at[rows]).clip(count - 1, len(rising) - 1)
    knots = rising[last[:, None] - np.arange(count)]
    shares = np.ones(knots.shape)
    for own in range(count):  # Lagrange's formula
        for other in set(range(count)) - {own}:
            shares[:, own] *= (at[rows] - x[knots[:, other]]) / (
                x[knots[:, own]] - x[knots[:, other]]
            )
    return _matrix(rows, knots, shares, (len(values), len(levels)))


def near_points(points: Points, at: Floats, size: int) -> Sparse:
    """Points: the mean of the k nearest levels, or just those that are at the very place."""
    from scipy.spatial import KDTree

    rows, count = np.flatnonzero(np.isfinite(at).all(axis=1)), min(points.k, len(points.places))
    distances, found = KDTree(points.places).query(at[rows], k=list(range(1, count + 1)))
    counts = (distances == 0) | (distances[:, :1] > 0)
    return _matrix(rows, found, counts / counts.sum(axis=1, keepdims=True), (len(at), size))


def _kind(level: Hashable) -> tuple[bool, bool]:
    """A number, a time and a duration are on different lines."""
    level = level.left if isinstance(level, pd.Interval) else level
    return isinstance(level, dt.date | pd.Period), isinstance(level, dt.timedelta)


def _matrix(rows: Ints, columns: Ints, shares: Floats, shape: tuple[int, int]) -> Sparse:
    places = np.repeat(rows, columns.shape[1]), columns.ravel()
    return sparse.csr_array((shares.ravel(), places), shape=shape)

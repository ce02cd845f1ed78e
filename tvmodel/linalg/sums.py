"""Sums by group, and their quotients."""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats, Ints

_WORTH_COMPILING = 100_000
_THREADED_DOT = 10_000


def sums(groups: Ints, values: Floats, count: int = 0) -> Floats:
    """The sum of `values` in each group, for at least `count` groups."""
    if len(groups) < _WORTH_COMPILING:
        return np.bincount(groups, values, count).astype(float, copy=False)
    total = np.zeros(max(count, int(groups.max()) + 1))
    _add_up(np.ascontiguousarray(groups), np.ascontiguousarray(values, dtype=float), total)
    return total


@kernel
def _add_up(groups: Ints, values: Floats, total: Floats) -> None:
    """`np.bincount`, in the same order, without its copy of the groups."""
    for i in range(len(groups)):
        total[groups[i]] += values[i]


def add_taken(total: Floats, values: Floats, places: Ints) -> None:
    """`total += values[places]`."""
    if len(places) < _WORTH_COMPILING // 2:
        total += values[places]
    else:
        _add_taken(total, np.ascontiguousarray(values, dtype=float), np.ascontiguousarray(places))


@kernel
def _add_taken(total: Floats, values: Floats, places: Ints) -> None:
    for i in range(len(places)):
        total[i] += values[np.uint64(places[i])]


def dot(first: Floats, second: Floats) -> float:
    """An inner product that avoids threaded BLAS, whose idle threads would keep cores busy."""
    short = len(first) < _THREADED_DOT
    return float(first.dot(second) if short else np.einsum("i,i", first, second))


def divide(top: Floats, bottom: Floats) -> Floats:
    """`top / bottom`, or zero where `bottom` is."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    quotient: Floats = np.divide(top, bottom, out=np.zeros(shape), where=bottom != 0)
    return quotient

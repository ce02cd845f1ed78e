"""Interval heaps (van Leeuwen and Wood, 1993), from which either end can be taken in O(log n).

A heap is a run of rows of `knots`, from `base` on, ordered by their first column. Each pair of rows
is a node of a binary tree, and is an interval that contains those of its children. So the even rows
are a heap with the lowest on top, which is side 0, and the odd rows are one with the highest.
"""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import inner_loop
from tvmodel._types import Floats


@inner_loop
def top(knots: Floats, base: int, count: int, side: int) -> tuple[float, float]:
    """The lowest or the highest of `count` rows, of which there must be one."""
    return row(knots, base + min(side, count - 1))


@inner_loop
def push(knots: Floats, base: int, count: int, new: tuple[float, float]) -> None:
    """Add a row to a heap of `count` rows."""
    hole, side = count, 1
    if count & 1:
        if new[0] < row(knots, base + count - 1)[0]:
            _put(knots, base + count, row(knots, base + count - 1))
            hole, side = count - 1, 0
    elif count and new[0] < row(knots, base + _above(count))[0]:
        side = 0
    sign = 1.0 - 2 * side
    while hole > 1:
        above = row(knots, base + _above(hole) + side)
        if not sign * new[0] < sign * above[0]:
            break
        _put(knots, base + hole, above)
        hole = _above(hole) + side
    _put(knots, base + hole, new)


@inner_loop
def pop(knots: Floats, base: int, count: int, side: int) -> None:
    """Remove the `top` of `count` rows. The last row sinks from its place."""
    last, hole, sign = count - 1, side, 1.0 - 2 * side
    moved = row(knots, base + last)
    while hole ^ 1 < last:
        partner = row(knots, base + (hole ^ 1))
        if sign * partner[0] < sign * moved[0]:
            _put(knots, base + (hole ^ 1), moved)
            moved = partner
        below = 2 * (hole | 1)
        if below >= last:
            break
        child, other = min(below + side, last - 1), min(below + side + 2, last - 1)
        if (
            below + 2 < last
            and sign * row(knots, base + other)[0] < sign * row(knots, base + child)[0]
        ):
            child = other
        if not sign * row(knots, base + child)[0] < sign * moved[0]:
            break
        _put(knots, base + hole, row(knots, base + child))
        hole = child
    _put(knots, base + hole, moved)


@inner_loop
def row(knots: Floats, place: int) -> tuple[float, float]:
    """Both columns of a row."""
    return knots[np.uint64(place), 0], knots[np.uint64(place), 1]


@inner_loop
def _put(knots: Floats, place: int, values: tuple[float, float]) -> None:
    knots[np.uint64(place), 0], knots[np.uint64(place), 1] = values


@inner_loop
def _above(place: int) -> int:
    """The first row of the parent of this row's node."""
    return (place - 2) >> 2 << 1

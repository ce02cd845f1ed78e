"""The minimiser of ½ Σ weights·x² − (linear − intercept·weights)ᵀx + λ·penalty(x) on a forest.

Take the least cost of a node's subtree, as a function of the node's value. Its derivative is rising
and piecewise linear, with a jump at zero from the ℓ₁ weights. The node's message to its parent is
that derivative, clipped to ± the edge's capacity. It is clipped below a point `lower` and above a
point `upper`, and the node's best value is its parent's, clipped to those two.

A message is stored as its two limits, its jump, and its knots, each a position and a change of
slope. Clipping removes knots from each end and adds one there, so no knot is passed twice. The
upper end is scanned as the lower end of the reflection x → −x. On a chain the knots stay sorted in
a deque, and the time is linear. On a tree they are in pairing heaps, and it is O(n log n) at worst.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Floats, Ints
from tvmodel.solvers.dynamic_programming.forest import Forest

_ROUNDING = 1e-14
"""Neighbours that differ by less than this share of their size and the data's are tied."""


class Posed(NamedTuple):
    """The data, and the factors of the capacities (`fusion`) and of the ℓ₁ weights (`shrinkage`).

    `weights` may be zero. `scale` is at least the weighted root mean square of the response less
    the `intercept`.
    """

    weights: Floats
    linear: Floats
    intercept: float
    fusion: float
    shrinkage: float
    scale: float


def minimiser(forest: Forest, posed: Posed, total_weight: float) -> tuple[Floats, int]:
    """The value of each node, and the number of fused groups.

    The gradient's entries sum in size to at most `scale` times the total weight. A capacity or an
    ℓ₁ weight above that only forces a tie or a zero. So each is capped at twice as much, which
    keeps a huge λ from swamping the data's digits.
    """
    size, ceiling = len(forest.capacity), 2 * posed.scale * total_weight
    lower, upper, knots = np.empty(size), np.empty(size), np.empty((2 * size + 2, 2))
    if len(forest.parents):
        links, heaps = np.empty((2 * size, 2, 2), np.int32), np.full((size + 1, 2), -1, np.int32)
        sums = np.zeros((size + 1, 3))
        _up_a_tree(forest, posed, ceiling, lower, upper, knots, links, heaps, sums)
    else:
        _up_a_chain(forest, posed, ceiling, lower, upper, knots)
    return lower, _down(forest, lower, upper, posed.scale)


@inner_loop
def _is_below(slope: float, offset: float, jump: float, position: float, level: float) -> bool:
    """Whether slope·x + offset, plus `jump` from zero on, is below `level` at x = `position`."""
    return slope * position + offset + (jump if position >= 0.0 else 0.0) < level


@inner_loop
def _crossing(
    slope: float, offset: float, jump: float, passed: float, ahead: float, level: float
) -> tuple[float, float]:
    """Where that function reaches `level` between two knots, and how much of the jump is above it.

    The point is −∞ if the function is flat and never below `level`, as where there is no data.
    """
    if jump > 0.0:
        if passed > 0.0 or (ahead >= 0.0 and offset + jump < level):
            offset, jump, passed = offset + jump, 0.0, max(passed, 0.0)
        elif ahead >= 0.0 and offset < level:
            return 0.0, offset + jump - level
        else:
            ahead = min(ahead, 0.0)
    return min(max((level - offset) / slope, passed), ahead) if slope > 0.0 else passed, jump


@kernel
def _up_a_chain(
    forest: Forest, posed: Posed, ceiling: float, lower: Floats, upper: Floats, knots: Floats
) -> None:
    """Write each node's `lower` and `upper`.

    The last message rises from `left` to −`right`. Its knots are `knots[first:last + 1]`, in order.
    """
    one, middle = np.uint64(1), np.uint64(len(lower) + 1)
    first, last, left, right, jump = middle, middle - one, 0.0, 0.0, 0.0
    for i in range(len(lower)):
        weight, level = posed.weights[i], -min(posed.fusion * forest.capacity[i], ceiling)
        linear = posed.linear[i] - posed.intercept * weight
        l1_weight = min(posed.shrinkage * forest.sparsity[i], ceiling)
        left, right = left - linear - l1_weight, right + linear - l1_weight
        jump += 2 * l1_weight

        low_slope, passed = weight, -math.inf
        while first <= last and _is_below(low_slope, left, jump, knots[first, 0], level):
            passed, change = knots[first, 0], knots[first, 1]
            low_slope, left, first = low_slope + change, left - change * passed, first + one
        ahead = knots[first, 0] if first <= last else math.inf
        low, jump = _crossing(low_slope, left, jump, passed, ahead, level)

        high_slope, passed = weight, -math.inf
        while first <= last and _is_below(high_slope, right, jump, -knots[last, 0], level):
            passed, change = -knots[last, 0], -knots[last, 1]
            high_slope, right, last = high_slope + change, right - change * passed, last - one
        ahead = -knots[last, 0] if first <= last else -low
        high, jump = _crossing(high_slope, right, jump, passed, ahead, level)

        lower[i], upper[i] = low, -high
        if low > -math.inf:
            first, left = first - one, level
            knots[first, 0], knots[first, 1] = low, low_slope
        if high > -math.inf:
            last, right = last + one, level
            knots[last, 0], knots[last, 1] = -high, -high_slope
        if level == 0.0:
            first, last, left, right, jump = middle, middle - one, 0.0, 0.0, 0.0


@kernel
def _up_a_tree(
    forest: Forest,
    posed: Posed,
    ceiling: float,
    lower: Floats,
    upper: Floats,
    knots: Floats,
    links: Ints,
    heaps: Ints,
    sums: Floats,
) -> None:
    """Write each node's `lower` and `upper`, which are knots 2i and 2i + 1.

    The messages that node i has received add up to the limits and the jump in `sums[i]`. All their
    knots are in both of `heaps[i]`, lowest first on side 0 and highest first on side 1. A knot that
    is removed from one stays in the other, with no change of slope.
    """
    for i in range(len(lower)):
        weight, level = posed.weights[i], -min(posed.fusion * forest.capacity[i], ceiling)
        linear = posed.linear[i] - posed.intercept * weight
        l1_weight = min(posed.shrinkage * forest.sparsity[i], ceiling)
        parent, jump = forest.parents[i], sums[i, 2] + 2 * l1_weight
        for side in range(2):
            sign, top = 1.0 - 2 * side, heaps[i, side] + 0
            slope, offset, passed = weight, sums[i, side] - sign * linear - l1_weight, -math.inf
            while top >= 0 and _is_below(slope, offset, jump, sign * knots[top, 0], level):
                passed, change, knots[top, 1] = sign * knots[top, 0], sign * knots[top, 1], 0.0
                slope, offset = slope + change, offset - change * passed
                top = _without_top(knots, links, side, top)
            ahead = sign * knots[top, 0] if top >= 0 else math.inf
            point, jump = _crossing(slope, offset, jump, passed, ahead, level)
            knots[2 * i + side, 0], knots[2 * i + side, 1] = sign * point, sign * slope
            heaps[i, side] = top
            if level < 0.0:
                sums[parent, side] += level if point > -math.inf else offset
        lower[i], upper[i] = knots[2 * i, 0], knots[2 * i + 1, 0]
        if level < 0.0:
            sums[parent, 2] += jump
            for side in range(2):
                top = heaps[i, side] + 0
                for knot in (2 * i + 1 - side, 2 * i + side):
                    if abs(knots[knot, 0]) < math.inf:
                        links[knot, side, 0] = -1
                        top = _meld(knots, links, side, top, knot)
                heaps[parent, side] = _meld(knots, links, side, heaps[parent, side] + 0, top)


@inner_loop
def _meld(knots: Floats, links: Ints, side: int, one: int, other: int) -> int:
    """The union of two pairing heaps, each given by its top knot, or by -1 if it is empty.

    `links[knot, side]` has the knot's first child and its next sibling.
    """
    if one < 0 or other < 0:
        return max(one, other)
    swap = (knots[np.uint64(other), 0] < knots[np.uint64(one), 0]) != side
    top, below = (other, one) if swap else (one, other)
    links[np.uint64(below), side, 1] = links[np.uint64(top), side, 0]
    links[np.uint64(top), side, 0] = below
    return top


@inner_loop
def _without_top(knots: Floats, links: Ints, side: int, top: int) -> int:
    """Meld the top's children in pairs, and then the pairs from last to first."""
    child, pairs, top = links[top, side, 0] + 0, -1, -1
    while child >= 0:
        second = links[child, side, 1] + 0
        following = links[second, side, 1] + 0 if second >= 0 else -1
        pair = _meld(knots, links, side, child, second)
        links[pair, side, 1], pairs, child = pairs, pair, following
    while pairs >= 0:
        pair, pairs = pairs, links[pairs, side, 1] + 0
        top = _meld(knots, links, side, top, pair)
    return top


@kernel
def _down(forest: Forest, x: Floats, upper: Floats, scale: float) -> int:
    """Overwrite `x`, which is `lower`, with each node's value, and count the fused groups.

    A root takes the value nearest to zero. Where rounding has crossed the two points, `lower`
    holds, since it was found first.
    """
    value, count = 0.0, 0
    for i in range(len(x) - 1, -1, -1):
        is_top = forest.capacity[i] == 0.0
        if is_top:
            value = 0.0
        elif len(forest.parents):
            value = x[forest.parents[i]]
        if value < x[i] or value > upper[i]:
            clipped = max(min(value, upper[i]), x[i])
            if abs(clipped - value) > _ROUNDING * (abs(value) + scale):
                value, is_top = clipped, True
        x[i], count = value, count + is_top
    return count

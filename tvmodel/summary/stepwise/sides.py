"""The best side of one covariate with the block's other sides fixed: a loop for each topology.

`values[level]` holds the level's weighted residual, its precision, and its inner products with an
orthonormal basis of the present fit, each summed over the other sides. Every loop overwrites `side`
with the best one that it finds, and returns that side's gain less its cost, and its cost.
"""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import inner_loop, subroutine
from tvmodel._types import Bools, Floats
from tvmodel.linalg.csr import CSR
from tvmodel.program.network import sorted_by

_ALL_INTERVALS = 64
"""Up to this many levels every interval is tried; beyond, some widths, and moves of one end."""

# The columns of `values`. The inner products fill those from `_PROJECTIONS` on.
_RESIDUAL, _PRECISION, _PROJECTIONS = range(3)

# Places in an interval's `costs`, by how its run lies in the chain.
INSIDE, AT_AN_END, ALL_OR_NONE = range(3)


@inner_loop
def gain(table: Floats, a: int, b: int, sign: float) -> float:
    """The fall in the sum of squares from the block whose sums are `table[a] + sign * table[b]`.

    A block that is already in the span of the fit, or holds no data, gains nothing.
    """
    remaining = precision = table[a, _PRECISION] + sign * table[b, _PRECISION]
    for r in range(_PROJECTIONS, table.shape[1]):
        remaining -= (table[a, r] + sign * table[b, r]) ** 2
    if remaining <= 1e-9 * precision + 1e-13 * abs(table[a, _PRECISION]):
        return 0.0
    return float((table[a, _RESIDUAL] + sign * table[b, _RESIDUAL]) ** 2 / remaining)


@inner_loop
def _add(table: Floats, to: int, start: int, values: Floats, level: int, sign: float) -> None:
    for r in range(table.shape[1]):
        table[to, r] = table[start, r] + sign * values[level, r]


@subroutine
def best_subset(values: Floats, side: Bools, by_count: Floats, work: Floats) -> tuple[float, float]:
    """Try adding or removing each level, and each split of the levels sorted by effect or by z.

    `work` has a row of zeros, and room for a running sum after it.
    """
    size = len(side)
    count = _total(values, side, size)
    best, flip = gain(values, size, size, 0.0) - by_count[count], -1
    for level in range(size):
        sign = -1 if side[level] else 1
        score = gain(values, size, level, 1.0 * sign) - by_count[count + sign]
        if score > best:
            best, flip = score, level
    cost = by_count[count]
    if flip >= 0:
        cost = by_count[count - 1] if side[flip] else by_count[count + 1]
        side[flip] = not side[flip]
    key, levels = np.zeros(size), np.arange(size)
    for by_effect in range(1 + (size > 3)):
        for level in range(size):
            unit = values[level, _PRECISION] if by_effect else np.sqrt(values[level, _PRECISION])
            key[level] = values[level, _RESIDUAL] / unit if unit > 0 else 0.0
        order, cut, top = sorted_by(levels, key), 0, False
        for place in range(size):
            _add(work, place + 1, place, values, order[place], 1.0)
        for place in range(1, size):
            low, high = gain(work, place, 0, 0.0), gain(work, size, place, -1.0)
            if max(low, high) - by_count[place] > best:
                best, cut, top = max(low, high) - by_count[place], place, high > low
        if cut:
            cost = by_count[cut]
            for place in range(size):
                side[order[place]] = (place >= cut) == top
    return best, cost


@inner_loop
def best_interval(
    values: Floats, side: Bools, length: int, cyclic: bool, costs: Floats, work: Floats
) -> tuple[float, float]:
    """Try runs by prefix sums. One may wrap round a cycle, and may include the missing level."""
    size, first, width = len(side), 0, 0
    for level in range(length):
        width += side[level]
        if side[level] and not side[(level + length - 1) % length]:
            first = level
    for place in range(length * (1 + cyclic)):
        _add(work, place + 1, place, values, place % length, 1.0)
    spare = len(work) - 1
    best, cost, found = -np.inf, np.inf, (0, 0, 0)
    for extra in range(size - length + 1):
        for start in range(max(length, 1)):
            most, count = length if cyclic else length - start, 0
            thorough = length <= _ALL_INTERVALS or start == 0 or start == first
            to_same_end = (first + width - start) % max(length, 1)
            while count <= most:
                whole = count == 0 or count == length
                if 0 < count + extra < size and (start == 0 or not whole):
                    lie = AT_AN_END if start == 0 or count == most else INSIDE
                    own = costs[ALL_OR_NONE if whole else lie]
                    _add(work, spare, start + count, values, size - 1, 1.0 * extra)
                    score = gain(work, spare, start, -1.0) - own
                    if score > best:
                        best, cost, found = score, own, (start, count, extra)
                following = count + 1 if thorough or count == most else min(2 * count + 1, most)
                count = to_same_end if count < to_same_end < following else following
    for level in range(size if best > -np.inf else 0):
        side[level] = (level - found[0]) % length < found[1] if level < length else found[2] > 0
    return best, cost


@inner_loop
def best_region(
    values: Floats,
    side: Bools,
    links: CSR,
    family: CSR,
    family_costs: Floats,
    by_count: Floats,
    by_cut: Floats,
    mesh: bool,
    work: Floats,
) -> tuple[float, float]:
    """Greedy local search, from the better of `side` and the best region in `family`.

    It adds or removes one node at a time; on a mesh, only nodes at the boundary.
    """
    size, chosen = len(side), -1
    count, cut = _total(values, side, size), _cut(links, side)
    cost = _region_cost(by_count, by_cut, count, cut)
    best = gain(values, size, size, 0.0) - cost
    for row in range(len(family_costs)):
        for entry in range(family.starts[row], family.starts[row + 1]):
            so_far = 1 if entry > family.starts[row] else 0  # row 0 of `work` is zeros
            _add(work, 1, so_far, values, family.columns[entry], 1.0)
        score = gain(work, 1, 0, 0.0) - family_costs[row]
        if score > best:
            best, cost, chosen = score, family_costs[row], row
    if chosen >= 0:
        for level in range(size):
            side[level] = False
        for entry in range(family.starts[chosen], family.starts[chosen + 1]):
            side[family.columns[entry]] = True
        count, cut = _total(values, side, size), _cut(links, side)
    changed = best > -np.inf
    while changed:
        changed = False
        for level in range(size):
            across, degree = 0, links.starts[level + 1] - links.starts[level]
            for entry in range(links.starts[level], links.starts[level + 1]):
                across += side[links.columns[entry]] != side[level]
            sign = -1 if side[level] else 1
            own = _region_cost(by_count, by_cut, count + sign, cut + degree - 2 * across)
            score = gain(values, size, level, 1.0 * sign) - own
            if (across or not degree or not mesh) and score > best + 1e-9 * (1 + abs(best)):
                best, cost, count, cut = score, own, count + sign, cut + degree - 2 * across
                side[level], changed = not side[level], True
                _add(values, size, size, values, level, 1.0 * sign)
    return best, cost


@inner_loop
def _total(values: Floats, side: Bools, row: int) -> int:
    """Write the side's sums in `values[row]`, and return its count."""
    count = 0
    for r in range(values.shape[1]):
        values[row, r] = 0.0
    for level in range(len(side)):
        if side[level]:
            _add(values, row, row, values, level, 1.0)
            count += 1
    return count


@inner_loop
def _cut(links: CSR, side: Bools) -> int:
    cut = 0
    for level in range(len(side)):
        for entry in range(links.starts[level], links.starts[level + 1]):
            cut += side[level] and not side[links.columns[entry]]
    return cut


@inner_loop
def _region_cost(by_count: Floats, by_cut: Floats, count: int, cut: int) -> float:
    return float(min(by_count[count], by_cut[cut]) if by_count[count] < np.inf else np.inf)

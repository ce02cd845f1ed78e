"""From a start to the block that best tells moved cells from still ones, by coordinate ascent.

Each cell has a log-likelihood ratio for having moved by about the block's size δ, against having
stood still. They add up over a block, so the best side of a covariate follows from its levels' sums
(Neill's linear-time subset scan). Under both laws a cell may also be in some other cause. So no
cell counts for more than a few, however far it moved, and a block cannot gain by taking in a few
moved cells with many still ones.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.levels.layout import Layout
from tvmodel.kpi.search.space import Space
from tvmodel.linalg.sums import sums
from tvmodel.summary.blocks import Block

_UNEVEN, _STILL = 0.5, 0.15
"""Beyond their noise, moved cells vary about δ by this share of it; and still ones about zero."""
_ELSEWHERE = 0.1
"""The weight of other causes, whose changes are Cauchy on the scale of 2δ."""
_CLEARLY = 6.0
"""The z-score that cells would have had if they had moved, for them to have clearly not."""
_ROUNDS, _STEPS = 4, 20


class Scan(NamedTuple):
    """Each cell's `change` from the trend, and its `variance`. Only the `free` ones count."""

    layout: Layout
    space: Space
    change: Floats
    variance: Floats
    free: Bools

    def ascend(self, block: Block, known: dict[Block, Block]) -> Block:
        """Improve the sides and δ in turn. `known` records where ascents have led."""
        passed, size = [], 0.0
        for _ in range(_ROUNDS):
            if block in known or block in passed:
                break
            passed.append(block)
            inside = np.flatnonzero(self.free & block.holds(self.layout.codes))
            if not len(inside):
                break
            change, variance = self.change[inside], self.variance[inside]
            for _ in range(2):
                size = float(np.average(change, weights=1 / (variance + (_UNEVEN * size) ** 2)))
            block = self._best_sides(block, _gains(self.change, self.variance, self.free, size))
        block = known[block] if block in known else self._without_still_corner(block, size)
        known |= dict.fromkeys(passed, block)
        return block

    def _without_still_corner(self, block: Block, size: float) -> Block:
        """Causes at (a, x), (a, y) and (b, x) are not the one block {a, b} × {x, y}.

        So while some pair of listed levels clearly stood still, the lesser of the two is dropped.
        """
        layout, sides = self.layout, block.sides
        lists = [
            a for a, s in sides.items() if layout.axes[a].graph.kind == "complete" and s.sum() > 1
        ]
        for pair in itertools.combinations(lists, 2):
            weight = (self.free & block.holds(layout.codes)) / self.variance
            nodes, shape = layout.nodes(pair), [layout.sizes[axis] for axis in pair]
            mass, moved = (
                sums(nodes, own, math.prod(shape)).reshape(shape)
                for own in (weight, weight * self.change * size)
            )
            is_still = (moved < _STILL * mass * size**2) & (mass * size**2 > _CLEARLY**2)
            if is_still.any():
                first, second = np.unravel_index((mass * is_still).argmax(), shape)
                lesser = moved[first].sum() < moved[:, second].sum()
                axis, level = (pair[0], first) if lesser else (pair[1], second)
                side = sides[axis] & (np.arange(len(sides[axis])) != level)
                return self._without_still_corner(Block.of({**sides, axis: side}), size)
        return block

    def _best_sides(self, block: Block, gains: Floats) -> Block:
        """Change, add or drop the one condition that gains most, for as long as any gains."""
        space, starts = self.space, np.cumsum([0, *self.layout.sizes])
        sides = block.sides
        costs = {axis: space.side_cost(axis, side) for axis, side in sides.items()}
        for _ in range(_STEPS):
            marks = np.ones(starts[-1], dtype=bool)
            for axis, side in sides.items():
                marks[starts[axis] : starts[axis + 1]] = side
            totals = _level_sums(self.layout.codes.T, starts, marks, gains)
            spent = sum(costs.values())
            best = totals[-1] - spent - space.term_cost(sides) + 1e-9 * (1 + abs(totals[-1]))
            move: tuple[int, Bools | None] | None = None
            for axis in space.axes:
                levels, others = totals[starts[axis] : starts[axis + 1]], sides.keys() - {axis}
                rest = spent - costs.get(axis, 0.0)
                if (
                    axis in sides
                    and (score := levels.sum() - rest - space.term_cost(others)) > best
                ):
                    best, move = score, (axis, None)
                rest += space.term_cost([*others, axis])
                if levels.clip(0).sum() - rest > best:
                    score, side = space.best_side(axis, levels)
                    if score - rest > best:
                        best, move = score - rest, (axis, side)
            if move is None:
                break
            axis, new = move
            if new is None:
                del sides[axis], costs[axis]
            else:
                sides[axis], costs[axis] = new, space.side_cost(axis, new)
        return Block.of(sides)


@kernel
def _gains(change: Floats, variance: Floats, free: Bools, size: float) -> Floats:
    """Twice each free cell's log-likelihood ratio."""
    gains = np.zeros(len(change))
    for cell in range(len(change)):
        if free[cell]:
            r, v = change[cell], variance[cell]
            wide, narrow, scale = (
                v + (_UNEVEN * size) ** 2,
                v + (_STILL * size) ** 2,
                v + 4 * size**2,
            )
            other = _ELSEWHERE * math.sqrt(scale) / (scale + r * r)
            moved = math.exp(-((r - size) ** 2) / (2 * wide)) / math.sqrt(wide)
            still = math.exp(-r * r / (2 * narrow)) / math.sqrt(narrow)
            gains[cell] = 2 * math.log((moved + other) / (still + other))
    return gains


@kernel
def _level_sums(columns: Ints, starts: Ints, marks: Bools, gains: Floats) -> Floats:
    """For each covariate's levels, the gains of the cells that meet the others' conditions.

    `marks` has the sides end to end. The last sum is the block's own.
    """
    totals = np.zeros(starts[-1] + 1)
    for cell in range(len(gains)):
        misses, missed = 0, 0
        for axis in range(len(columns)):
            place = starts[axis] + columns[axis, cell]
            if not marks[place]:
                misses, missed = misses + 1, place
                if misses > 1:
                    break
        if misses == 1:
            totals[missed] += gains[cell]
        elif misses == 0:
            totals[-1] += gains[cell]
            for axis in range(len(columns)):
                totals[starts[axis] + columns[axis, cell]] += gains[cell]
    return totals

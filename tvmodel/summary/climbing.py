"""The best block of one term, by improving one side at a time from several starts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.summary.shapes import Shape

_ROUNDS = 6
_BATCH_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class Climb:
    """For each start: its sides, the fall in the residual sum of squares, and that less its cost."""

    sides: list[Bools]
    gain: Floats
    score: Floats


def block_cost(shapes: Sequence[Shape], sides: Sequence[Bools]) -> Floats:
    """What each block of a batch costs to name within its term."""
    return np.asarray(sum(shape.cost(side) for shape, side in zip(shapes, sides, strict=True)))


def first_starts(shapes: Sequence[Shape], force: Floats, mass: Floats) -> list[Bools]:
    """For each table of `force`: its strongest node, and the strongest slice across each axis.

    The result has all tables' first starts, then all their second, and so on.
    """
    count, rank = len(force), len(shapes)
    starts: list[list[Bools]] = [[] for _ in shapes]
    for kept in [range(rank), *([axis] for axis in range(rank) if rank > 1)]:
        summed = tuple(axis for axis in range(rank) if axis not in kept)
        strength = force.sum(axis=tuple(a + 1 for a in summed)) ** 2 / (
            mass.sum(axis=summed) + 1e-300
        )
        places = np.unravel_index(strength.reshape(count, -1).argmax(axis=1), strength.shape[1:])
        for axis, shape in enumerate(shapes):
            side = np.ones((count, shape.size), dtype=bool)
            if axis in kept:
                side = np.arange(shape.size) == places[kept.index(axis)][:, None]
            starts[axis].append(side)
    return [np.concatenate(own) for own in starts]


def climb(shapes: Sequence[Shape], force: Floats, fixed: Floats, starts: Sequence[Bools]) -> Climb:
    """Improve each start until no side can be bettered. Start i works on `force[i % len(force)]`.

    `fixed[0]` is each node's mass and `fixed[1:]` its overlap with an orthonormal basis of what is
    already fitted, so a block gains (Σ force)² / (Σ mass − Σ (Σ overlap)²).
    """
    count = len(starts[0])
    widest = max(max(shape.size for shape in shapes) * 8, 1_200) * (len(fixed) + 1)
    step = max(_BATCH_ENTRIES // max(widest, force[0].size), 1)
    pieces = []
    for first in range(0, count, step):
        rows = np.arange(first, min(first + step, count))
        own = force if len(force) == 1 else force[rows % len(force)]
        pieces.append(_climb(shapes, own, fixed, [start[rows] for start in starts]))
    sides = [np.concatenate(own) for own in zip(*(piece.sides for piece in pieces), strict=True)]
    gains, scores = ([getattr(piece, name) for piece in pieces] for name in ("gain", "score"))
    return Climb(sides, np.concatenate(gains), np.concatenate(scores))


def _climb(shapes: Sequence[Shape], force: Floats, fixed: Floats, sides: list[Bools]) -> Climb:
    """Starts drop out of the batch once every side has been tried without gain."""
    count, rank = len(sides[0]), len(shapes)
    costs = np.array([shape.cost(side) for shape, side in zip(shapes, sides, strict=True)])
    gain, calm = np.zeros(count), np.zeros(count, dtype=int)
    whole = np.array([side.all(axis=1) for side in sides])
    for turn in range(_ROUNDS * rank):
        axis = turn % rank
        # A start that is open on some axes keeps its other sides until those have been filled.
        waiting = whole.any(axis=0) & ~whole[axis] if turn < rank else np.zeros(count, dtype=bool)
        rows = np.flatnonzero((calm < rank) & ~waiting)
        if not len(rows):
            continue
        others = [side[rows] for side in sides]
        values = _collapse(force if len(force) == 1 else force[rows], fixed, others, axis)
        side, cost, gain[rows] = _improve(shapes[axis], values, others[axis], costs[axis, rows])
        calm[rows] = np.where((side != others[axis]).any(axis=1), rank > 1, calm[rows] + 1)
        sides[axis][rows], costs[axis, rows] = side, cost
    return Climb(sides, gain, gain - costs.sum(axis=0))


def _collapse(force: Floats, fixed: Floats, sides: list[Bools], axis: int) -> Floats:
    """Force, mass and overlaps of each level of `axis` within the other sides: kinds × batch × levels."""
    count, size = sides[axis].shape
    within = np.ones((count, 1))
    for other, side in enumerate(sides):
        if other != axis:
            within = (within[:, :, None] * side[:, None, :]).reshape(count, -1)
    values = np.empty((1 + len(fixed), count, size))
    tables = np.moveaxis(force, axis + 1, -1).reshape(len(force), -1, size)
    values[0] = within @ tables[0] if len(force) == 1 else (within[:, None, :] @ tables)[:, 0]
    values[1:] = within @ np.moveaxis(fixed, axis + 1, -1).reshape(len(fixed), -1, size)
    return values


def _improve(
    shape: Shape, values: Floats, side: Bools, cost: Floats
) -> tuple[Bools, Floats, Floats]:
    """The best side within reach, its cost and its gain."""
    side, cost, rows = side.copy(), cost.copy(), np.arange(len(side))
    gain = _gain((values * side).sum(axis=-1))
    for _ in range(shape.steps):
        moved = False
        for proposals in shape.propose(values[0], values[1], side.copy()):
            gains = _gain(proposals.sums(values))
            costs = np.broadcast_to(proposals.costs, gains.shape)
            chosen = (gains - costs).argmax(axis=1)
            new_gain, new_cost = gains[rows, chosen], costs[rows, chosen]
            better = new_gain * (1 - 1e-9) - new_cost > gain - cost + 1e-9
            if better.any():
                moved, side[better] = True, proposals.masks(chosen)[better]
                gain[better], cost[better] = new_gain[better], new_cost[better]
        if not moved:
            break
    return side, cost, gain


def _gain(sums: Floats) -> Floats:
    """A block that is already in the span of the fit, or holds no data, gains nothing."""
    room = sums[1] - (sums[2:] ** 2).sum(axis=0)
    floor = 1e-9 * sums[1] + 1e-12 * sums[1].max()
    return np.asarray(sums[0] ** 2 / np.where(room > floor, room, math.inf))

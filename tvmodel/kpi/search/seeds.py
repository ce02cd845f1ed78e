"""Places to start from: conjunctions of single levels, grown from those that moved most."""

from __future__ import annotations

import math

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.levels.layout import Layout
from tvmodel.kpi.search.space import Space
from tvmodel.summary.blocks import Block

_FIRST_WIDTH, _WIDTH = 40, 10
"""The beam's width at the first depth, and at later ones."""
_BEST = 3

Conjunction = tuple[tuple[int, int], ...]


def seeds(layout: Layout, space: Space, change: Floats, weight: Floats) -> list[Block]:
    """The best few by z² less cost, and the best single level of each of the best few covariates.

    `change` is from the trend, and a cell that is set aside has no `weight`.
    """
    codes, sizes = layout.codes, layout.sizes
    starts, moments = np.cumsum([0, *sizes]), weight * change
    axis_of = np.repeat(np.arange(len(sizes)), sizes)
    found: dict[Conjunction, float] = {}
    beam: list[tuple[Conjunction, Ints]] = [((), np.flatnonzero(weight))]
    while beam:
        children: dict[Conjunction, tuple[float, Ints, int, int]] = {}
        width = _WIDTH if beam[0][0] else _FIRST_WIDTH
        for conditions, cells in beam:
            used = [axis for axis, _ in conditions]
            costs = np.full(len(sizes), math.inf)
            for axis in set(space.axes) - set(used):
                spent = 2 * math.log(math.prod(sizes[a] for a in (*used, axis)))
                costs[axis] = space.term_cost([*used, axis]) + spent
            if costs.min() == math.inf:
                continue
            scores = _level_scores(codes.T, starts, cells, moments, weight) - costs[axis_of]
            for place in np.argsort(-scores, kind="stable")[:width].tolist():
                if scores[place] > -math.inf:
                    axis = int(axis_of[place])
                    level = place - int(starts[axis])
                    child = tuple(sorted((*conditions, (axis, level))))
                    children[child] = float(scores[place]), cells, axis, level
        kept = sorted(children.items(), key=lambda item: -item[1][0])[:width]
        found |= {child: own[0] for child, own in kept}
        beam = [(child, cells[codes[cells, a] == level]) for child, (_, cells, a, level) in kept]
    ranked = sorted(found, key=lambda own: -found[own])
    singles = {own[0][0]: own for own in reversed(ranked) if len(own) == 1}
    chosen = [*ranked[:_BEST], *sorted(singles.values(), key=lambda own: -found[own])[:_BEST]]

    def side(axis: int, level: int) -> Bools:
        return np.asarray(np.arange(sizes[axis]) == level)

    return [Block.of({a: side(a, level) for a, level in own}) for own in dict.fromkeys(chosen)]


@kernel
def _level_scores(
    columns: Ints, starts: Ints, cells: Ints, moments: Floats, weight: Floats
) -> Floats:
    """The z² of these cells at each level of each covariate; −∞ where it has none, or all."""
    total, mass = np.zeros(starts[-1]), np.zeros(starts[-1])
    count = np.zeros(starts[-1], np.int64)
    for axis in range(len(columns)):
        for cell in cells:
            place = starts[axis] + columns[axis, cell]
            total[place] += moments[cell]
            mass[place] += weight[cell]
            count[place] += 1
    for place in range(len(total)):
        narrows = 0 < count[place] < len(cells)
        total[place] = total[place] ** 2 / mass[place] if narrows else -np.inf
    return total

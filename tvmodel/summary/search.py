"""Block search: the few blocks that minimise the weighted residual sum of squares plus their costs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tvmodel.summary.blocks import Block
from tvmodel.summary.climbing import block_cost, climb, first_starts
from tvmodel.summary.shapes import Shape
from tvmodel.summary.span import Regression, Span

MOST_BLOCKS = 25
_PAIRS_UP_TO = 10
_SEEDS_PER_TERM = 24

Axes = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Search:
    """A block of term t is worth keeping if it gains `noise[t]` × (its own cost + `entry[t]`)."""

    span: Span
    shapes: Sequence[Shape]
    entry: Mapping[Axes, float]
    noise: Mapping[Axes, float]
    seeds: Sequence[Block]
    _costs: dict[Block, float] = field(default_factory=dict, init=False)

    def threshold(self, block: Block) -> float:
        """The squared z-score that the block needs."""
        if block not in self._costs:
            sides = [side[None] for side in block.sides.values()]
            own = float(block_cost([self.shapes[axis] for axis in block.axes], sides)[0])
            self._costs[block] = own + self.entry[block.axes]
        return self._costs[block]

    def run(self, start: Sequence[Block] = (), most: int = MOST_BLOCKS) -> Regression:
        """Add the best block and rework the others, for as long as the criterion falls."""
        fit = self.span.regress(start)
        fit = self._reworked(fit, 1) if start else fit
        while True:
            better = self._with_best(fit, self.span.terms) if len(fit.blocks) < most else fit
            if self._improves(better, fit):
                fit = self._reworked(better, 1, better.blocks[-1])
            elif self._improves(better := self._reworked(fit, 2), fit):
                fit = better
            else:
                return fit

    def _criterion(self, fit: Regression) -> float:
        costs = sum(self.noise[block.axes] * self.threshold(block) for block in fit.blocks)
        return costs - fit.explained

    def _improves(self, new: Regression, old: Regression) -> bool:
        rounding = 1e-7 * min(self.noise.values()) + 1e-13 * new.explained
        return self._criterion(new) < self._criterion(old) - rounding

    def _reworked(self, fit: Regression, count: int, newest: Block | None = None) -> Regression:
        """Take out each block, or each two that share a covariate, and put back the best one or none.

        With `newest`, only the blocks that share a covariate with it are taken out.
        """
        if count > 1 and len(fit.blocks) > _PAIRS_UP_TO:
            return fit
        for taken in itertools.combinations(fit.blocks, count):
            shared = set.intersection(*(set(b.axes) for b in (*taken, newest or taken[0])))
            if not shared or not set(taken) <= set(fit.blocks) or fit.blocks == (newest,):
                continue
            touched = {axis for block in taken for axis in block.axes}
            near = [
                t
                for t in self.span.terms
                if set(t) <= touched
                or (
                    count == 1
                    and touched < set(t)
                    and len(t) == len(touched) + 1
                    and newest is None
                )
            ]
            rest = self.span.regress([block for block in fit.blocks if block not in taken])
            for other in (rest, self._with_best(rest, near, taken)):
                fit = other if self._improves(other, fit) else fit
        return fit

    def _with_best(
        self, fit: Regression, terms: Iterable[Axes], hints: Sequence[Block] = ()
    ) -> Regression:
        """The fit with the block of these terms that does most for the criterion."""
        best, found = -math.inf, None
        for axes in terms:
            shapes, noise = [self.shapes[axis] for axis in axes], self.noise[axes]
            force, fixed = fit.tables(axes)
            force = force / math.sqrt(noise)
            seeds = [seed for seed in self.seeds if seed.axes == axes][:_SEEDS_PER_TERM]
            given = [block.sides for block in (*hints, *seeds) if set(block.axes) & set(axes)]
            starts = [
                np.vstack([own, *(sides.get(axis, np.ones(shape.size, bool)) for sides in given)])
                for axis, shape, own in zip(
                    axes, shapes, first_starts(shapes, force, fixed[0]), strict=True
                )
            ]
            climbed = climb(shapes, force, fixed, starts)
            for row in np.argsort(-climbed.score, kind="stable"):
                if noise * (climbed.score[row] - self.entry[axes]) <= best or not climbed.gain[row]:
                    break
                block = Block.of(
                    {a: side[row] for a, side in zip(axes, climbed.sides, strict=True)}
                )
                if (worth := noise * (climbed.gain[row] - self.threshold(block))) > best:
                    best, found = worth, block
        return fit if found is None else self.span.regress([*fit.blocks, found])

"""Block search: the blocks that minimise the residual sum of squares plus their costs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tvmodel._types import Bools
from tvmodel.summary.blocks import Block
from tvmodel.summary.inference.sequential import Looks
from tvmodel.summary.regression import BlockGram, Regression
from tvmodel.summary.stepwise.ascent import CoordinateAscent
from tvmodel.summary.stepwise.priors import SidePrior

_PAIRS_UP_TO = 8
_SEEDS_PER_TERM = 16

Axes = tuple[int, ...]


class Candidates:
    """The blocks that may be named: how to search each term, and the evidence that each needs."""

    def __init__(self, priors: Sequence[SidePrior], terms: Iterable[Axes]) -> None:
        self.priors = priors
        self.ascents = {axes: CoordinateAscent([priors[axis] for axis in axes]) for axes in terms}
        self.entry: dict[Axes, float] = {}
        self.looks: Looks | None = None
        self._thresholds: dict[Block, float] = {}

    def threshold(self, block: Block) -> float:
        """The squared z-score that the block needs: its sides' costs and its term's entry cost."""
        if block not in self._thresholds:
            own = sum(self.priors[axis].cost(side) for axis, side in block.sides.items())
            self._thresholds[block] = self.raised(own + self.entry[block.axes])
        return self._thresholds[block]

    def raised(self, threshold: float) -> float:
        """A single look's threshold, as it stands in this test."""
        return self.looks.threshold(threshold) if self.looks else threshold

    def start(self, block: Block, axes: Axes) -> Bools:
        """The block as a start in another term: its sides end to end, whole where it has none."""
        own = dict(zip(block.axes, block.packed, strict=True))
        packed = b"".join(own.get(axis) or b"\1" * self.priors[axis].size for axis in axes)
        return np.frombuffer(packed, dtype=bool)


@dataclass(frozen=True, eq=False)
class Search:
    """A block of term t is worth keeping if it gains `noise[t]` times its threshold."""

    gram: BlockGram
    candidates: Candidates
    noise: Mapping[Axes, float]
    seeds: Mapping[Axes, Sequence[Block]]

    def run(self, start: Sequence[Block], most: int) -> Regression:
        """Add the best block, and exchange or drop others, for as long as the criterion falls."""
        fit = self.gram.regress(start)
        while True:
            better = self._with_best(fit, self.gram.terms) if len(fit.blocks) < most else fit
            if self._improves(better, fit):
                overlapping = [b for b in fit.blocks if set(b.axes) & set(better.blocks[-1].axes)]
                fit = self._exchanged(better, [(block,) for block in overlapping], wider=False)
                continue
            if (settled := self.exchanged(fit, fit.blocks)) is fit:
                return fit
            fit = settled

    def exchanged(self, fit: Regression, around: Sequence[Block]) -> Regression:
        """The fit after each exchange that helps, of one of these blocks or a pair with one."""
        pairs = itertools.combinations(fit.blocks if len(fit.blocks) <= _PAIRS_UP_TO else (), 2)
        removals = [
            *((b,) for b in fit.blocks),
            *(p for p in pairs if set(p[0].axes) & set(p[1].axes)),
        ]
        return self._exchanged(fit, [r for r in removals if set(r) & set(around)], wider=True)

    def criterion(self, fit: Regression) -> float:
        """The residual sum of squares plus the blocks' costs, up to a constant."""
        costs = sum(self.noise[b.axes] * self.candidates.threshold(b) for b in fit.blocks)
        return costs - fit.explained

    def _improves(self, new: Regression, old: Regression) -> bool:
        rounding = 1e-7 * min(self.noise.values()) + 1e-13 * new.explained
        return self.criterion(new) < self.criterion(old) - rounding

    def _exchanged(
        self, fit: Regression, removals: Iterable[Sequence[Block]], wider: bool
    ) -> Regression:
        """Remove each group of blocks in turn, and put in the best single block, or none.

        It is sought among their covariates; if `wider`, a single block may also gain a covariate.
        """
        for taken in removals:
            if not set(taken) <= set(fit.blocks):
                continue
            touched = {axis for block in taken for axis in block.axes}
            more = len(touched) + (wider and len(taken) == 1)
            near = [
                t
                for t in self.gram.terms
                if touched >= set(t) or (touched < set(t) and len(t) == more)
            ]
            rest = self.gram.regress([block for block in fit.blocks if block not in taken])
            for other in (rest, self._with_best(rest, near, taken)):
                fit = other if self._improves(other, fit) else fit
        return fit

    def _with_best(
        self, fit: Regression, terms: Iterable[Axes], hints: Sequence[Block] = ()
    ) -> Regression:
        """The fit with the block of these terms that does most for the criterion, if any does."""
        candidates, best, found = self.candidates, 0.0, None
        for axes in terms:
            ascent, noise = candidates.ascents[axes], self.noise[axes]
            residuals, projections = fit.tables(axes)
            near = [block for block in hints if set(block.axes) & set(axes)]
            given = [
                candidates.start(b, axes) for b in (*near, *self.seeds[axes][:_SEEDS_PER_TERM])
            ]
            optima = ascent.run(residuals[None] / math.sqrt(noise), projections, given)
            scores = optima.score[0]
            while noise * (scores[row := int(scores.argmax())] - candidates.entry[axes]) > best:
                sides = np.split(optima.sides[0, row], ascent.bounds[1:-1])
                block, scores[row] = Block.of(dict(zip(axes, sides, strict=True))), -math.inf
                if (worth := noise * (optima.gain[0, row] - candidates.threshold(block))) > best:
                    best, found = worth, block
        return fit if found is None else self.gram.regress([*fit.blocks, found])

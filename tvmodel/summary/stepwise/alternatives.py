"""Blocks that could stand in for a chosen one, because the data cannot tell them from it.

With the chosen block taken out, the best blocks of every term are found, and then the neighbours
of those that do well. A block's score is its gain less its threshold, which is twice the log of
its posterior probability, up to a constant.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tvmodel._types import Floats
from tvmodel.linalg.sums import divide
from tvmodel.summary.blocks import Block
from tvmodel.summary.regression import Regression
from tvmodel.summary.stepwise.search import Search

_WINDOW = 7.35
"""How far below the best a score may be: the 95% limit for a change point, or odds of 40 to 1."""
_MOST = 8


def alternatives(search: Search, blocks: Sequence[Block]) -> dict[Block, list[Block]]:
    """For each block, its alternatives in the fit of them all, the likeliest first."""
    fit = search.gram.regress(blocks)
    return {
        block: _Vacancy(search, fit.without(place), block).alternatives()
        for place, block in enumerate(fit.blocks)
    }


class _Vacancy:
    """The place of the `chosen` block, beside the `rest` of the fit."""

    def __init__(self, search: Search, rest: Regression, chosen: Block) -> None:
        self._search, self._rest, self._chosen = search, rest, chosen
        self._known: dict[Block, float] = {}

    def alternatives(self) -> list[Block]:
        scores = {block: self._score(block) for block in (self._chosen, *self._optima())}
        explored: set[Block] = set()
        while len(explored) <= 2 * _MOST:
            near = [own for own in self._near_the_best(scores) if own not in explored]
            if not near:
                break
            explored.add(near[0])
            scores |= {own: self._score(own) for own in self._neighbours(near[0])}
        # Blocks that gain the same are one model, as a set and its complement are; unless each
        # has a covariate that the other lacks.
        models: list[list[Block]] = []
        for block in (self._chosen, *self._near_the_best(scores)[: 8 * _MOST]):
            same = next((own for own in models if self._restates(block, own[0])), None)
            if same is None:
                models.append([block])
            elif block.axes == same[0].axes:
                same.append(block)
        others = [max(own, key=self._overlap) for own in models[1:]]
        return [block for block in others if self._replaces(block)][:_MOST]

    def _restates(self, block: Block, other: Block) -> bool:
        is_wider = set(block.axes) >= set(other.axes)
        return is_wider and math.isclose(self._gain(block), self._gain(other), rel_tol=1e-8)

    def _near_the_best(self, scores: dict[Block, float]) -> list[Block]:
        least = max(scores.values()) - _WINDOW
        near = (block for block, score in scores.items() if score > least)
        return sorted(near, key=lambda block: -round(scores[block], 6))

    def _optima(self) -> Iterator[Block]:
        """Where coordinate ascent ends in each term, from each of its starts."""
        search, chosen = self._search, self._chosen
        for axes in search.gram.terms:
            ascent, (residuals, projections) = (
                search.candidates.ascents[axes],
                self._rest.tables(axes),
            )
            given = [search.candidates.start(chosen, axes)] * bool(set(axes) & set(chosen.axes))
            scaled = residuals[None] / np.sqrt(search.noise[axes])
            for sides in ascent.run(scaled, projections, given).sides[0]:
                block = Block.of(dict(zip(axes, np.split(sides, ascent.bounds[1:-1]), strict=True)))
                if block.axes:
                    yield block

    def _neighbours(self, block: Block) -> Iterator[Block]:
        """With one side complemented or opened, or with one level more or less."""
        sides, table = block.sides, np.column_stack(self._rest.tables(block.axes))
        table = table.reshape(*map(len, sides.values()), -1)
        for place, (axis, side) in enumerate(sides.items()):
            masks = (np.ones_like(own) if other == axis else own for other, own in sides.items())
            levels = np.moveaxis(table[np.ix_(*masks)], place, 0)
            levels = levels.reshape(len(side), -1, table.shape[-1]).sum(axis=1)
            gains = _gains(levels[side].sum(axis=0) + np.where(side, -1, 1)[:, None] * levels)
            toggled = (
                side ^ (np.arange(len(side)) == at) for at in np.argsort(-gains)[: 3 * _MOST]
            )
            for own in (~side, np.ones_like(side), *toggled):
                if own.any() and (other := Block.of({**sides, axis: own})).axes:
                    yield other

    def _gain(self, block: Block) -> float:
        """How much the block lowers the residual sum of squares of the rest."""
        if block not in self._known:
            inside, (residuals, projections) = block.table(), self._rest.tables(block.axes)
            totals = np.append(residuals @ inside, inside @ projections)
            self._known[block] = float(_gains(totals[None])[0])
        return self._known[block]

    def _score(self, block: Block) -> float:
        noise = max(self._search.noise[own.axes] for own in (block, self._chosen))
        return self._gain(block) / noise - self._search.candidates.threshold(block)

    def _overlap(self, block: Block) -> float:
        """Jaccard's index of a block and the chosen one, by precision."""
        gram = self._search.gram.normal_equations([block, self._chosen])[0][-2:, -2:]
        return round(float(gram[0, 1] / (gram.trace() - gram[0, 1])), 9)

    def _replaces(self, block: Block) -> bool:
        """Whether it takes over most of the chosen block's gain, and is not another effect."""
        gram, others = self._search.gram, [*self._rest.blocks, block]
        left = gram.regress([*others, self._chosen]).explained - gram.regress(others).explained
        return left < self._gain(self._chosen) / 2


def _gains(totals: Floats) -> Floats:
    """For rows of a block's weighted residual, its precision, and its products with the fit."""
    free = totals[:, 1] - (totals[:, 2:] ** 2).sum(axis=1)
    return divide(totals[:, 0] ** 2, np.where(free > 1e-9 * totals[:, 1], free, 0.0))

"""Least squares on blocks, from the Gram matrix's rows and never from the cells."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.compiler.objective import Objective, on_cells
from tvmodel.data.cells import Cells
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.specification import Specification
from tvmodel.linalg.csr import transposed_times
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.summary.blocks import Block, with_lower_orders

_MOST_CACHED = 20_000_000
"""The most numbers kept for blocks that were seen before."""


class BlockGram:
    """Inner products of blocks. They lie in the terms `axes`, which are in the design's order."""

    def __init__(self, objective: Objective, axes: Sequence[tuple[int, ...]]) -> None:
        self.loss, self.linear = objective.quadratic, objective.quadratic.linear
        self.terms = dict(zip(axes, objective.components, strict=True))
        self._known: dict[Block, tuple[Ints, Floats]] = {}

    @staticmethod
    def of(model: Specification, cells: Cells, objective: Objective) -> BlockGram:
        """For the model's terms, whose `objective` is given, and all their lower-order terms."""
        own = [cells.layout.find(term.names) for term in model.terms]
        if set(terms := with_lower_orders(own)) == set(own):
            return BlockGram(objective, own)
        named = [([cells.layout.axes[axis].name for axis in axes], TV()) for axes in terms]
        return BlockGram(on_cells(named, cells, model.intercept), terms)

    def with_linear(self, linear: Floats) -> BlockGram:
        """For another response, given by its weighted sum at each coefficient."""
        other = copy.copy(self)
        other.linear = linear
        return other

    def normal_equations(self, blocks: Sequence[Block]) -> tuple[Floats, Floats, Floats]:
        """XᵀWX and XᵀWy, where X has any intercept and the blocks; and XᵀW times the design."""
        loss = self.loss
        features = [(np.array([loss.size - 1]), loss.diagonal)] * loss.design.intercept
        features += [self._feature(block) for block in blocks]
        margins = np.array([margin for _, margin in features]).reshape(len(features), loss.size)
        gram = np.array([margins[:, nodes].sum(axis=1) for nodes, _ in features])
        moments = np.array([self.linear[nodes].sum() for nodes, _ in features])
        return gram.reshape(len(features), len(features)), moments, margins

    def regress(self, blocks: Sequence[Block]) -> Regression:
        """The fit of these blocks, less any that the earlier ones already span."""
        gram, moments, margins = self.normal_equations(blocks)
        factor = LeastSquares(gram)
        kept, whitener = factor.kept, factor.whitener
        skipped = int(self.loss.design.intercept)
        own = tuple(blocks[place - skipped] for place in kept[skipped:])
        return Regression(self, own, whitener, whitener @ moments[kept], margins[kept])

    def _feature(self, block: Block) -> tuple[Ints, Floats]:
        """The block's coefficients in the design, and the sum of their rows of the Gram matrix."""
        if block not in self._known:
            nodes = self.terms[block.axes].nodes.start + np.flatnonzero(block.table())
            ones = np.zeros(self.loss.size)
            ones[nodes] = 1.0
            if len(self._known) * len(ones) > _MOST_CACHED:
                self._known.clear()
            self._known[block] = nodes, transposed_times(self.loss.rows(ones), ones, len(ones))
        return self._known[block]


@dataclass(frozen=True, eq=False)
class Regression:
    """`whitener` makes the columns orthonormal, and `scores` are the response's coordinates."""

    gram: BlockGram
    blocks: tuple[Block, ...]
    whitener: Floats
    scores: Floats
    margins: Floats

    @cached_property
    def squares(self) -> float:
        """The weighted residual sum of squares."""
        return max(2 * self.gram.loss.null_loss - self.explained, 0.0)

    @property
    def gains(self) -> Floats:
        """How much `squares` rises when each block is dropped and the rest refitted."""
        gains = (self.scores @ self.whitener) ** 2 / (self.whitener**2).sum(axis=0)
        return np.asarray(gains[len(gains) - len(self.blocks) :])

    @property
    def explained(self) -> float:
        """How much of the sum of squares the blocks account for."""
        return float(self.scores @ self.scores)

    def without(self, place: int) -> Regression:
        """The fit with one block dropped."""
        return self.gram.regress(self.blocks[:place] + self.blocks[place + 1 :])

    def tables(self, axes: tuple[int, ...]) -> tuple[Floats, Floats]:
        """For each node of a term: the sum of its weighted residuals; and a row with its precision,
        then its inner products with the orthonormal columns. `CoordinateAscent.run` takes these.
        """
        nodes = self.gram.terms[axes].nodes
        return self._tables[0][nodes], self._tables[1][nodes]

    @cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        loss, overlaps = self.gram.loss, self.whitener @ self.margins
        projections = np.ascontiguousarray(np.vstack([loss.diagonal, overlaps]).T)
        return self.gram.linear - self.scores @ overlaps, projections

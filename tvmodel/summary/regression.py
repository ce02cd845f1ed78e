"""Least squares on blocks, from the Gram matrix's rows and never from the cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.linalg.csr import transposed_times
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.solvers.loss import Loss
from tvmodel.summary.blocks import Block

_MOST_CACHED = 20_000_000
"""The most numbers kept for blocks that were seen before."""


class Span:
    """The terms in which blocks lie, as their `axes`, in the order of the loss's design."""

    def __init__(self, loss: Loss, axes: Sequence[tuple[int, ...]]) -> None:
        self.loss = loss
        self.terms = dict(zip(axes, loss.design.components, strict=True))
        self._known: dict[Block, tuple[Ints, Floats]] = {}

    def gram(self, blocks: Sequence[Block]) -> tuple[Floats, Floats, Floats]:
        """The Gram matrix and moments of any intercept and the blocks; and their margins."""
        loss = self.loss
        features = [(np.array([loss.size - 1]), loss.diagonal)] * loss.design.intercept
        features += [self._feature(block) for block in blocks]
        margins = np.array([margin for _, margin in features]).reshape(len(features), loss.size)
        gram = np.array([margins[:, nodes].sum(axis=1) for nodes, _ in features])
        moments = np.array([loss.linear[nodes].sum() for nodes, _ in features])
        return gram.reshape(len(features), len(features)), moments, margins

    def regress(self, blocks: Sequence[Block]) -> Regression:
        """The fit of these blocks, less any that the earlier ones already span."""
        gram, moments, margins = self.gram(blocks)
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

    span: Span
    blocks: tuple[Block, ...]
    whitener: Floats
    scores: Floats
    margins: Floats

    @cached_property
    def squares(self) -> float:
        """The weighted residual sum of squares."""
        return max(2 * self.span.loss.design.null_loss - self.explained, 0.0)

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
        return self.span.regress(self.blocks[:place] + self.blocks[place + 1 :])

    def tables(self, axes: tuple[int, ...]) -> tuple[Floats, Floats]:
        """A term's residual force, and its mass and overlaps, as a climber takes them."""
        nodes = self.span.terms[axes].nodes
        return self._tables[0][nodes], self._tables[1][nodes]

    @cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        loss, overlaps = self.span.loss, self.whitener @ self.margins
        fixed = np.ascontiguousarray(np.vstack([loss.diagonal, overlaps]).T)
        return loss.linear - self.scores @ overlaps, fixed

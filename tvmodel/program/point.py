"""The program at one x. A solver and the judge share it, so that nothing is evaluated twice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats
from tvmodel.program.blocks import Block
from tvmodel.program.fit import DataFit
from tvmodel.program.functions.base import Minorant
from tvmodel.program.loss import Derivatives
from tvmodel.program.quadratic import Product

_MOST_CANCELLATION = 1e6
"""The Gram matrix is used if the loss is a difference of numbers at most this many times larger."""


class GramFit(NamedTuple):
    """Squared error at the best intercept, without its constant; and what x's own adds to that."""

    value: float
    negative_gradient: Floats
    excess: float


class Point:
    """It takes over x, which nobody may change afterwards."""

    def __init__(
        self, fit: DataFit, blocks: Sequence[Block], x: Floats, product: Product | None = None
    ) -> None:
        self.fit, self.blocks, self.x = fit, blocks, x
        self._product = None if fit.design.is_separable else product

    def under(self, fit: DataFit) -> Point:
        """The same point under another loss."""
        other = Point(fit, self.blocks, self.x)
        vars(other).update(penalty=self.penalty, is_feasible=self.is_feasible)
        if fit.design is self.fit.design:
            vars(other).update(eta=self.eta)
        return other

    def with_eta(self, eta: Floats) -> Point:
        """Itself, once a solver has supplied its η. A point that is to be judged gets none."""
        vars(self)["eta"] = eta
        return self

    @property
    def coefficients(self) -> Floats:
        """x without the intercept."""
        return self.x[: self.fit.design.width]

    @cached
    def eta(self) -> Floats:
        """The linear predictor."""
        return self.fit.design @ self.x

    @cached
    def derivatives(self) -> Derivatives | None:
        """The loss's, in each entry of η; None if it has a kink."""
        return self.fit.loss.derivatives(self.eta) if self.fit.loss.is_smooth else None

    @property
    def slopes(self) -> Floats:
        """The loss's gradient in η."""
        own = self.derivatives
        return self.fit.loss.gradient(self.eta) if own is None else own[0]

    @cached
    def by_gram(self) -> GramFit | None:
        """The loss with no pass over the rows, if that is possible and costs few digits."""
        quadratic, design = self.fit.quadratic, self.fit.design
        if not self.fit.loss.is_quadratic or not (self._product or design.is_separable):
            return None
        best, value, gradient, cancelling = quadratic.measured(self.coefficients, self._product)
        if not cancelling < _MOST_CANCELLATION * value:
            return None
        shift = self.x[-1] - quadratic.centre - best if design.intercept else 0.0
        return GramFit(value, gradient, float(quadratic.diagonal[-1] * shift**2 / 2))

    @cached
    def loss(self) -> float:
        """The loss."""
        if (fit := self.by_gram) is not None:
            return fit.value + fit.excess + self.fit.loss.constant
        return self.fit.loss.value(self.eta)

    @cached
    def margins(self) -> Floats:
        """The negative gradient in each coefficient, and then in an intercept. Do not change it."""
        return self.fit.design.margins(-self.slopes)

    @property
    def negative_gradient(self) -> Floats:
        """The same, for an x that has the best intercept; by the Gram matrix if that will do."""
        return self.margins if self.by_gram is None else self.by_gram.negative_gradient

    @cached
    def penalty(self) -> float:
        """The sum of the blocks that are not constraints."""
        return sum([b.at(self.x) for b in self.blocks if not b.function.is_constraint], 0.0)

    @cached
    def is_feasible(self) -> bool:
        """Whether the constraints hold, to within what solvers achieve."""
        return all(b.at(self.x) < math.inf for b in self.blocks if b.function.is_constraint)

    def minorant(self, block: Block, y: Floats, lam: float) -> Minorant:
        """One of λ times the block, with a slope near `y`, which it may write over."""
        function = block.function
        if function.has_conjugate:
            return function.minorant(y, lam)
        reach = self.fit.radius(self.x) * float(np.max(self.fit.design.units))
        return function.minorant_by_prox(y, lam, block.mapped(self.x), reach)

    def objective(self, lam: float) -> float:
        """The objective, whether or not the constraints hold."""
        return self.loss + lam * self.penalty if lam else self.loss

"""A loss on data: a function of the linear predictor η, with the rows' weights and offsets inside.

`ShapedLoss` is squared error, Huber's loss or the pinball loss, all of whose properties have closed
forms. `row_loss` has any other. `value`, `gradient` and `prox` are for solvers of your own.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import cached
from tvmodel._types import Bools, Expression, Floats, Ints, Sparse
from tvmodel.linalg.roots import rising_roots
from tvmodel.linalg.sums import dot
from tvmodel.program.family import SQUARED_ERROR, Shape
from tvmodel.program.functions.base import Freedom, Function
from tvmodel.program.functions.cones import Slopes
from tvmodel.program.functions.supplied import Written
from tvmodel.program.mapped import LinearMap

_LEAST_CURVATURE = 1e-12
_NEAR_KINK = 1e-7
"""A row counts as at a kink within this share of the typical residual."""

Derivatives = tuple[Floats, Floats]


class Root(LinearMap):
    """The R of a Hessian Rᵀ diag(weights) R. For a sum over rows it is this one, the identity."""

    def coordinates(self, slopes: Floats) -> Floats:
        """The g for which Rᵀg is these slopes of the loss."""
        return slopes


class Hessian(NamedTuple):
    """`root`ᵀ diag(`weights`) `root`."""

    root: Root
    weights: Floats

    def times(self, direction: Floats) -> Floats:
        """Its product with a vector."""
        return self.root.adjoint(self.weights * self.root.times(direction))


@dataclass(frozen=True, eq=False, repr=False)
class Loss(Function):
    """Σ weights·ℓ(y, offset + η) + constant. `label` names ℓ."""

    y: Floats
    weights: Floats
    offset: Floats | float
    constant: float
    label: str

    is_separable: ClassVar[bool] = True
    """Whether it is a sum of functions of one entry of η each."""

    @property
    def ignores_constant(self) -> bool:
        """Whether adding a constant to all of η changes nothing."""
        return False

    @property
    def is_quadratic(self) -> bool:
        """Whether it is weighted least squares."""
        return False

    @property
    @abstractmethod
    def is_smooth(self) -> bool:
        """Whether it has `derivatives`, so that Newton's method applies."""

    @property
    def is_on_scale_of_y(self) -> bool:
        """Whether η is in the units of y, and not on the scale of a link function."""
        return True

    @property
    def fixes_noise(self) -> bool:
        """Whether it says how large the noise is, as a count's mean does."""
        return False

    @property
    def open_sides(self) -> Ints:
        """For each row, 1 or -1 if its loss falls for ever as η rises or falls; else 0."""
        return np.zeros(len(self.y), np.int64)

    @abstractmethod
    def derivatives(self, eta: Floats) -> Derivatives:
        """The first and the second derivative in each entry of η."""

    def hessian(self, eta: Floats, own: Derivatives, reach: float = math.inf) -> Hessian:
        """That at η, where it has its `own` derivatives; raised to keep a step within `reach`."""
        return Hessian(Root(), own[1] if reach == math.inf else self.curvature_within(own, reach))

    def identified(self, change: Floats) -> Floats:
        """A change in η, less any part on which the loss does not depend."""
        return change

    def information(self, eta: Floats) -> Floats:
        """The expected second derivative in each entry of η."""
        return self.derivatives(eta)[1]

    def one_sided_slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest slope of each row, at any η within `nearness` of this."""
        return self.gradient(eta), self.gradient(eta)

    def recession(self) -> tuple[Sparse, Bools]:
        """Rows that must not fall along η if the loss is never to rise; and which may grow."""
        sides = self.open_sides
        return sparse.diags_array(np.where(sides, sides, 1.0), format="csr"), sides != 0

    @property
    def can_separate(self) -> bool:
        """Whether it falls for ever along some direction of η."""
        return not self.is_on_scale_of_y and (not self.is_separable or bool(self.open_sides.any()))

    @abstractmethod
    def fenchel_gap(
        self, slopes: Floats, eta: Floats, value: float, own: Derivatives | None
    ) -> float:
        """The value at η, plus the conjugate at `slopes`, less their inner product; or more.

        Its `value` at η is given, and its `own` derivatives there if it has any.
        """

    def nearest_slopes(self, slopes: Floats, eta: Floats) -> tuple[Floats, float | None]:
        """Slopes near these with a finite conjugate; and their Fenchel gap, if that came free."""
        return slopes, None

    @abstractmethod
    def written(self, eta: Expression, centre: float = 0.0, unit: float = 1.0) -> Written:
        """In CVXPY, the loss at `centre + unit * eta`, without its constant."""

    def gradient(self, eta: Floats) -> Floats:
        """The slope in each entry of η. At a kink, it is the mean of the two sides'."""
        eta = np.asarray(eta, dtype=float)
        if self.is_smooth:
            return self.derivatives(eta)[0]
        least, greatest = self.one_sided_slopes(eta)
        return (least + greatest) / 2

    def evened(self, steps: Floats) -> Floats:
        return steps

    @cached
    def targets(self) -> Floats:
        """The η at which each row's residual is zero."""
        return self.y - self.offset if np.any(self.offset) else self.y

    def unit(self, eta: Floats) -> float:
        """The size of a typical residual, in the units of η."""
        if not self.is_on_scale_of_y:
            return 1.0
        sizes = np.abs(self.targets - eta)
        return float(sizes.mean()) or float(np.abs(eta).max()) or 1.0

    def nearness(self, eta: Floats) -> float:
        """How near a kink a row must be to count as at it."""
        if not self.is_on_scale_of_y:
            return _NEAR_KINK
        residual, spread = (np.median(np.abs(self.targets - at)) for at in (eta, np.median(eta)))
        return _NEAR_KINK * (float(max(residual, spread / 100)) or self.unit(eta))

    def shifted(self, eta: Floats) -> Self:
        """The same loss of what is added to `eta`."""
        return replace(self, offset=self.offset + eta)

    def best_intercept(self, terms: Floats) -> float:
        """The constant that, added to `terms`, makes the loss least."""
        start = float(np.median((self.targets if self.is_on_scale_of_y else -self.offset) - terms))
        unit = self.unit(terms + start)

        def slopes(at: Floats) -> Derivatives:
            if self.is_smooth:
                first, second = self.derivatives(terms + at)
                return first.sum(keepdims=True), second.sum(keepdims=True)
            values = [self.value(terms + at + side * _NEAR_KINK * unit) for side in (-1, 1)]
            return np.diff(values), np.zeros(1)

        found = float(rising_roots(slopes, np.array([start]), unit)[0])
        if self.is_smooth:
            return found
        from scipy.optimize import minimize_scalar

        last_digits = minimize_scalar(
            lambda share: self.value(terms + (found + share * _NEAR_KINK * unit)),
            bounds=(-1, 1),
            options={"xatol": 1e-7},
        )
        return found + float(last_digits.x) * _NEAR_KINK * unit

    def curvature_within(self, own: Derivatives, reach: float) -> Floats:
        """The second derivative, raised where a Newton step would otherwise be beyond `reach`."""
        precision = np.maximum(own[1], np.abs(own[0]) / reach)
        least = _LEAST_CURVATURE * (float(precision.sum() / self.weights.sum()) or 1.0)
        return np.asarray(np.maximum(precision, least * self.weights))

    def pilot(self, eta: Floats) -> tuple[Floats, Floats]:
        """The response and precision of a least-squares problem on this loss's scale near `eta`."""
        if self.is_smooth and not self.is_on_scale_of_y:
            own = self.derivatives(eta)
            precision = self.curvature_within(own, 1e3)
            return eta - own[0] / precision, precision
        residuals = self.targets - eta if self.is_on_scale_of_y else np.cos(np.arange(len(eta)))
        squares, loss = dot(self.weights, residuals**2) / 2, abs(self.value(eta) - self.constant)
        return eta + residuals, self.weights * (loss / squares if loss and squares else 1.0)

    def scatter(self, eta: Floats) -> float:
        """The counterpart of a residual sum of squares, from which the dispersion is estimated.

        It is the deviance under a link; Σ ψ² over the mean of ψ′ for a smooth robust loss, as in
        Takeuchi's criterion; and otherwise the loss, as for a Laplace distribution.
        """
        if self.is_quadratic or not self.is_on_scale_of_y:
            return 2 * self.value(eta)
        if not self.is_smooth:
            return self.value(eta)
        first, second = self.derivatives(eta)
        curvature = max(float((second / self.weights).mean()), _LEAST_CURVATURE / len(eta))
        return dot(first, first / self.weights) / curvature

    def __repr__(self) -> str:
        return self.label


@dataclass(frozen=True, eq=False, repr=False)
class ShapedLoss(Loss):
    """A loss in which each row has this `shape`."""

    shape: Shape

    @property
    def is_quadratic(self) -> bool:
        return self.shape == SQUARED_ERROR

    @property
    def is_smooth(self) -> bool:
        return self.shape.smoothing > 0

    @property
    def has_conjugate(self) -> bool:
        return True

    @property
    def cone(self) -> Slopes | None:
        return self._cone

    @cached
    def _cone(self) -> Slopes | None:
        if self.is_quadratic:
            return None
        (low, high, smoothing), weights = self.shape, self.weights
        return Slopes(low * weights, high * weights, self.targets, smoothing / weights)

    def value(self, eta: Floats) -> float:
        d = eta - self.targets
        each = d * d / 2 if self.is_quadratic else self.shape.value(d)
        return dot(self.weights, each) + self.constant

    def derivatives(self, eta: Floats) -> Derivatives:
        d, shape = eta - self.targets, self.shape
        if self.is_quadratic:
            return self.weights * d, self.weights
        is_inner = np.abs(d) <= shape.high * shape.smoothing
        return self.weights * shape.slope(d), self.weights * is_inner / shape.smoothing

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        return self.shape.prox(v, step * self.weights, self.targets)

    def one_sided_slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        d, near = eta - self.targets, self.nearness(eta)
        return self.weights * self.shape.slope(d - near), self.weights * self.shape.slope(d + near)

    def nearest_slopes(self, slopes: Floats, eta: Floats) -> tuple[Floats, None]:
        if self.is_quadratic:
            return slopes, None
        return slopes.clip(self.shape.low * self.weights, self.shape.high * self.weights), None

    def gauge(self, y: Floats) -> float:
        each = y / self.weights
        return float(max(each.max() / self.shape.high, each.min() / self.shape.low))

    def freedom(self, y: Floats, lam: float) -> Freedom:
        below, above = y - self.shape.low * self.weights, self.shape.high * self.weights - y
        return Freedom(np.minimum(below, above).clip(0))

    def fenchel_gap(
        self, slopes: Floats, eta: Floats, value: float, own: Derivatives | None
    ) -> float:
        if self.gauge(slopes) > 1 + 1e-14:
            return math.inf
        d, given = eta - self.targets, slopes / self.weights
        exact = self.shape.slope(d)
        return dot(self.weights, (exact - given) * (d - self.shape.smoothing * (exact + given) / 2))

    def written(self, eta: Expression, centre: float = 0.0, unit: float = 1.0) -> Written:
        d = eta - (self.targets - centre) / unit
        return Written(self.weights @ self.shape.expression(d, unit))

    def shifted(self, eta: Floats) -> Self:
        return replace(self, y=self.targets - eta, offset=0.0)

    def best_intercept(self, terms: Floats) -> float:
        if self.is_smooth:
            return super().best_intercept(terms)
        residuals, share = self.targets - terms, self.shape.low / (self.shape.low - self.shape.high)
        if not np.ptp(self.weights):
            return float(np.quantile(residuals, share, method="inverted_cdf"))
        order = np.argsort(residuals)
        below = np.cumsum(self.weights[order])
        return float(residuals[order[below.searchsorted(share * below[-1])]])


def squared_error(response: Floats, precision: Floats, constant: float = 0.0) -> ShapedLoss:
    """½ Σ precision·(response − η)² + constant."""
    return ShapedLoss(response, precision, 0.0, constant, "Squared()", SQUARED_ERROR)

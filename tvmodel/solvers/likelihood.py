"""A loss other than squared error on given data, as a function of the linear predictor."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints
from tvmodel.compiler.design import Design
from tvmodel.dsl.losses import Gamma, Huber, Logistic, Loss, Poisson, Quantile, defines
from tvmodel.errors import TVModelError
from tvmodel.linalg.sums import dot
from tvmodel.solvers.conjugates import fenchel_gaps

_LEAST_CURVATURE = 1e-12
_DOUBLINGS = 1_100
_GOLDEN = (3 - math.sqrt(5)) / 2


@dataclass(frozen=True, eq=False)
class Likelihood(Shareable):
    """Σ weights·loss(y, offset + η) + constant. Here η is the intercept plus the terms."""

    loss: Loss
    y: Floats
    weights: Floats
    offset: Floats
    constant: float = 0.0

    @property
    def is_smooth(self) -> bool:
        """Whether the loss has derivatives, so that Newton's method applies."""
        return defines(self.loss, "derivatives")

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of tvmodel's own losses, each of which is zero at a perfect fit."""
        return type(self.loss) in (Logistic, Poisson, Gamma, Huber, Quantile)

    @property
    def is_opaque(self) -> bool:
        """Whether the loss is known only as a CVXPY expression."""
        return not self.is_smooth and not defines(self.loss, "prox")

    @property
    def lacks_conjugate(self) -> bool:
        """Whether no built-in method can give a true duality gap."""
        return not self.is_smooth and type(self.loss) is not Quantile

    @property
    def fixes_noise(self) -> bool:
        """Whether the loss says how large the noise is, as a count's mean does."""
        return isinstance(self.loss, Logistic | Poisson)

    @property
    def kinks(self) -> Floats:
        """The η at which each piece's residual is zero."""
        return self.y - self.offset

    @property
    def slope_limits(self) -> tuple[Floats, Floats]:
        """The slopes in η of a quantile or Huber loss, far below and far above the `kinks`."""
        if isinstance(self.loss, Huber):
            return -self.loss.delta * self.weights, self.loss.delta * self.weights
        assert isinstance(self.loss, Quantile)
        return -self.loss.q * self.weights, (1 - self.loss.q) * self.weights

    @property
    def smoothing(self) -> Floats | float:
        """Between those slopes, the conjugate of either loss has this curvature."""
        return 1 / self.weights if isinstance(self.loss, Huber) else 0.0

    @cached
    def is_on_scale_of_y(self) -> bool:
        """Whether η is in the units of y, and not on the scale of a link function."""
        return not defines(self.loss, "predict")

    @cached
    def open_sides(self) -> Ints:
        """For each piece, 1 or -1 if its loss falls for ever as η rises or falls; else 0."""
        low, high = self.loss.domain
        at_end: Ints = (self.y == high).astype(np.int64) - (self.y == low)
        return at_end * (not self.is_on_scale_of_y and not isinstance(self.loss, Gamma))

    @cached
    def _value(self) -> Callable[[Floats], Floats]:
        return self.loss._given(self.y) if self.is_built_in else partial(self.loss.value, self.y)

    def total(self, eta: Floats) -> float:
        """The loss, or infinity where it overflows."""
        with np.errstate(all="ignore"):
            total = dot(self.weights, self._checked("value", self._value(self.offset + eta)))
        return total + self.constant if math.isfinite(total) else math.inf

    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        """The first and second derivative in each entry of η."""
        with np.errstate(all="ignore"):
            first, second = self.loss.derivatives(self.y, self.offset + eta)
        return self.weights * self._checked("derivatives", first), self.weights * self._checked(
            "derivatives", second
        )

    def prox(self, v: Floats, rho: Floats) -> Floats:
        """The minimiser of the loss plus Σ rho (η − v)² / 2."""
        found = self._checked("prox", self.loss.prox(self.y, self.offset + v, self.weights / rho))
        if not np.isfinite(found).all():
            raise TVModelError(f"The prox of {self.loss!r} returned a number that is not finite.")
        return found - self.offset

    def fenchel_gap(self, eta: Floats, slopes: Floats, gradient: Floats) -> float:
        """The loss at η, plus its conjugate at `slopes`, less their inner product; or a bound.

        `gradient` is the loss's own at η.
        """
        rows = self.y, self.offset + eta, slopes / self.weights, gradient / self.weights
        with np.errstate(all="ignore"):
            return dot(self.weights, fenchel_gaps(self.loss, *rows))

    def scatter(self, eta: Floats) -> float:
        """The counterpart of a residual sum of squares, from which the dispersion is estimated.

        It is the deviance under a link; Σ ψ² over the mean of ψ′ for a smooth robust loss, as in
        Takeuchi's criterion; and otherwise the loss, as for a Laplace distribution.
        """
        if not self.is_on_scale_of_y:
            return 2 * self.total(eta)
        if not self.is_smooth:
            return self.total(eta)
        first, second = self.derivatives(eta)
        curvature = max(float((second / self.weights).mean()), 1 / len(eta) * _LEAST_CURVATURE)
        return dot(first, first / self.weights) / curvature

    def shifted(self, eta: Floats) -> Likelihood:
        """The same loss with `eta` added to the offset; or, if that is the same, taken from y."""
        if type(self.loss) in (Huber, Quantile):
            return replace(self, y=self.y - self.offset - eta, offset=0 * eta)
        return replace(self, offset=self.offset + eta)

    def best_intercept(self, terms: Floats) -> float:
        """The constant that, added to `terms`, makes the loss least."""
        residuals = self.y - self.offset - terms
        if type(self.loss) is Quantile and not np.ptp(self.weights):
            return float(np.quantile(residuals, self.loss.q, method="inverted_cdf"))
        if type(self.loss) is Quantile:
            order = np.argsort(residuals)
            below = np.cumsum(self.weights[order])
            return float(residuals[order[below.searchsorted(self.loss.q * below[-1])]])
        sides = self.open_sides
        if sides[0] and (sides == sides[0]).all():
            raise TVModelError(
                f"Every value is {self.y[0]:g}, so under {self.loss!r} there is no finite fit."
            )
        start = float(np.median(residuals if self.is_on_scale_of_y else -self.offset - terms))
        step = float(np.abs(residuals - start).mean()) or 1.0 if self.is_on_scale_of_y else 1.0
        if self.is_smooth:
            return _root(
                lambda b: [float(d.sum()) for d in self.derivatives(terms + b)], start, step
            )
        return _minimum(lambda b: self.total(terms + b), start, step)

    def quadratic_model(self, design: Design, eta: Floats, reach: float) -> Design:
        """Weighted least squares with the loss's gradient at `eta`, and about its curvature.

        Curvature is added where the working response would otherwise be beyond `reach` of η.
        """
        first, second = self.derivatives(eta)
        precision = np.maximum(second, np.abs(first) / reach)
        least = _LEAST_CURVATURE * (float(precision.sum() / self.weights.sum()) or 1.0)
        return with_gradient(design, eta, first, np.maximum(precision, least * self.weights))

    def pilot(self, design: Design, eta: Floats) -> Design:
        """Least squares on the scale of this loss near `eta`, from which tolerances are set."""
        if self.is_smooth and not self.is_on_scale_of_y:
            return self.quadratic_model(design, eta, 1e3)
        residuals = (
            self.y - self.offset - eta if self.is_on_scale_of_y else np.cos(np.arange(len(eta)))
        )
        squares, loss = dot(self.weights, residuals**2) / 2, abs(self.total(eta) - self.constant)
        factor = loss / squares if loss and squares else 1.0
        return replace(design, response=eta + residuals, precision=factor * self.weights)

    def one_sided_slopes(self, eta: Floats, near: float) -> tuple[Floats, Floats]:
        """The least and the greatest slope of each piece, at any η within `near` of this one."""
        if not self.lacks_conjugate:
            below, above = self.slope_limits
            least = np.where(eta - near > self.kinks, above, below)
            return least, np.where(eta + near < self.kinks, below, above)
        at = [self.loss.value(self.y, self.offset + eta + step * near) for step in (-2, -1, 1, 2)]
        return self.weights * (at[1] - at[0]) / near, self.weights * (at[3] - at[2]) / near

    def _checked(self, method: str, found: Floats) -> Floats:
        found = np.asarray(found, dtype=float)
        if found.shape not in (self.y.shape, ()) or (
            method == "value" and found.shape != self.y.shape
        ):
            raise TVModelError(
                f"The {method} of {self.loss!r} must have one entry for each row, but has the "
                f"shape {found.shape}; do not sum it."
            )
        return found


def with_gradient(design: Design, eta: Floats, gradient: Floats, precision: Floats) -> Design:
    """The design whose squared error has this `gradient` at `eta`, and this curvature."""
    return replace(
        design, response=eta - gradient / precision, precision=precision, true_null_loss=None
    )


def _root(slopes: Callable[[float], list[float]], at: float, step: float) -> float:
    """Where a convex function is least, by Newton steps within a bracket found on the way."""
    low, high, unit = -math.inf, math.inf, step
    for _ in range(_DOUBLINGS):
        first, second = slopes(at)
        if not first or math.isnan(first):
            break
        low, high = (low, at) if first > 0 else (at, high)
        move = -first / second if 0 < second < math.inf else -math.copysign(math.inf, first)
        if abs(move) <= 1e-9 * unit:
            return at + move
        if high - low <= 4e-16 * (abs(at) + unit):
            break
        if math.isinf(high - low):
            step *= 2
            at += math.copysign(
                min(abs(move) * (1 if abs(move) < unit / 2 else step / unit), step), move
            )
        else:
            at = at + move if abs(move) < (high - low) / 3 else (low + high) / 2
    return at


def _minimum(value: Callable[[float], float], at: float, step: float) -> float:
    """The same from values alone, by golden section."""
    here, unit = value(at), step
    for _ in range(_DOUBLINGS):
        least, where = min((value(x), x) for x in (at - step, at + step))
        if least >= here:
            break
        here, at, step = least, where, 2 * step
    low, high = at - step, at + step
    while high - low > 1e-13 * (abs(at) + unit):
        trial = at + _GOLDEN * (high - at if high - at > at - low else low - at)
        if (there := value(trial)) < here:
            low, high = (at, high) if trial > at else (low, at)
            at, here = trial, there
        else:
            low, high = (low, trial) if trial > at else (trial, high)
    return at

"""Losses: how a row's value y is compared with its linear predictor η.

Each built-in loss is zero at a perfect fit, so that of a likelihood is half its deviance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from tvmodel._runtime.sharing import cvxpy_lock
from tvmodel._types import Expression, Floats
from tvmodel.errors import TVModelError, check_number

_TINY = 1e-300


class Loss:
    """A convex function ℓ(y, η) of η. Every method works on arrays, with one entry for each row.

    A subclass defines `expression`, which is enough for CVXPY's solvers. For the built-in ones it
    also defines `derivatives` if ℓ is differentiable, or else `prox`.
    """

    domain: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    """The least and the greatest y that is allowed."""

    _is_likelihood: ClassVar[bool] = False
    """Set where the link is not canonical, so that its values cannot show that it is one."""

    def expression(self, y: Floats, eta: Expression) -> Expression:
        """ℓ in CVXPY, as a vector."""
        raise TVModelError(f"{self!r} needs a method expression(y, eta), which gives it in CVXPY.")

    def value(self, y: Floats, eta: Floats) -> Floats:
        """ℓ in NumPy. By default `expression` is evaluated, which is slower."""
        import cvxpy as cp

        with cvxpy_lock():
            return np.asarray(self.expression(y, cp.Constant(eta)).value, dtype=float)

    def _given(self, y: Floats) -> Callable[[Floats], Floats]:
        """`value` as a function of η, with what depends on y alone worked out once."""
        return partial(self.value, y)

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The first and the second derivative in η. The second may jump."""
        raise NotImplementedError

    def prox(self, y: Floats, v: Floats, step: Floats) -> Floats:
        """The η that minimises `step * ℓ(y, η) + (η - v)² / 2`."""
        raise NotImplementedError

    def predict(self, eta: Floats) -> Floats:
        """The fitted value on the scale of y. By default it is η itself."""
        return eta

    def __repr__(self) -> str:
        shown: tuple[Any, ...] = fields(self) if is_dataclass(self) else ()
        arguments = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in shown if f.repr)
        return f"{type(self).__name__}({arguments})"


@dataclass(frozen=True, repr=False)
class Squared(Loss):
    """`(y - η)² / 2`."""

    def expression(self, y: Floats, eta: Expression) -> Expression:
        import cvxpy as cp

        return cp.square(y - eta) / 2

    def value(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) ** 2 / 2

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return eta - y, np.ones(len(y))


@dataclass(frozen=True, repr=False)
class Logistic(Loss):
    """`log(1 + exp(η)) - y η`, for a share y of successes. A row's weight is its trials."""

    domain: ClassVar[tuple[float, float]] = (0.0, 1.0)

    def expression(self, y: Floats, eta: Expression) -> Expression:
        import cvxpy as cp

        return cp.logistic(eta) - cp.multiply(y, eta) + _x_log_x(y) + _x_log_x(1 - y)

    def value(self, y: Floats, eta: Floats) -> Floats:
        return self._given(y)(eta)

    def _given(self, y: Floats) -> Callable[[Floats], Floats]:
        entropy = -_x_log_x(y) - _x_log_x(1 - y)
        return lambda eta: np.log1p(np.exp(-np.abs(eta))) + ((eta > 0) - y) * eta - entropy

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        odds = np.exp(-np.abs(eta))
        rarer = odds / (1 + odds)
        return (~np.signbit(eta) - y) - np.copysign(rarer, eta), rarer * (1 - rarer)

    def predict(self, eta: Floats) -> Floats:
        return np.asarray(np.exp(-np.logaddexp(0, -eta)))


@dataclass(frozen=True, repr=False)
class Poisson(Loss):
    """`exp(η) - y η`, for a count y. The logarithm of an exposure goes in the offset."""

    domain: ClassVar[tuple[float, float]] = (0.0, math.inf)

    def expression(self, y: Floats, eta: Expression) -> Expression:
        import cvxpy as cp

        size = np.where(y > 0, y, 1.0)  # so that each exponential is near 1 at a good fit
        excess = eta - np.log(size)
        return cp.multiply(size, cp.exp(excess)) - cp.multiply(y, excess + 1)

    def value(self, y: Floats, eta: Floats) -> Floats:
        return self._given(y)(eta)

    def _given(self, y: Floats) -> Callable[[Floats], Floats]:
        zeros, logarithm = np.flatnonzero(y == 0), np.log(y + (y == 0))

        def value(eta: Floats) -> Floats:
            excess = eta - logarithm
            found: Floats = y * (np.expm1(excess) - excess)
            found[zeros] = np.exp(eta[zeros])
            return found

        return value

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(eta)
        return mean - y, mean

    def predict(self, eta: Floats) -> Floats:
        return np.exp(eta)


@dataclass(frozen=True, repr=False)
class Gamma(Loss):
    """`y exp(-η) + η`, for a positive amount y whose spread is in proportion to its mean."""

    domain: ClassVar[tuple[float, float]] = (math.ulp(0.0), math.inf)

    def expression(self, y: Floats, eta: Expression) -> Expression:
        import cvxpy as cp

        return cp.exp(np.log(y) - eta) + eta - np.log(y) - 1

    def value(self, y: Floats, eta: Floats) -> Floats:
        shortfall = np.log(y) - eta
        return np.asarray(np.expm1(shortfall) - shortfall)

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        ratio = y * np.exp(-eta)
        return 1 - ratio, ratio

    def predict(self, eta: Floats) -> Floats:
        return np.exp(eta)


@dataclass(frozen=True, repr=False)
class Huber(Loss):
    """Squared error for a residual of up to `delta`, in the units of y, and linear beyond."""

    delta: float

    def __post_init__(self) -> None:
        if check_number("delta", self.delta) == 0:
            raise TVModelError("delta=0 leaves no loss; for absolute error, use tv.Quantile(0.5).")
        object.__setattr__(self, "delta", float(self.delta))

    def expression(self, y: Floats, eta: Expression) -> Expression:
        import cvxpy as cp

        return cp.huber(y - eta, self.delta) / 2

    def value(self, y: Floats, eta: Floats) -> Floats:
        capped = (y - eta).clip(-self.delta, self.delta)
        return np.asarray(capped * (y - eta - capped / 2))

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return (eta - y).clip(-self.delta, self.delta), 1.0 * (np.abs(eta - y) <= self.delta)

    def prox(self, y: Floats, v: Floats, step: Floats) -> Floats:
        return np.asarray(v - step * ((v - y) / (1 + step)).clip(-self.delta, self.delta))


@dataclass(frozen=True, repr=False)
class Quantile(Loss):
    """The pinball loss `max(q r, (q - 1) r)` of the residual r. It fits the `q` quantile of y."""

    q: float

    def __post_init__(self) -> None:
        if check_number("q", self.q, 0, 1) in (0, 1):
            raise TVModelError(f"q={self.q:g} has no best fit; give a number between 0 and 1.")
        object.__setattr__(self, "q", float(self.q))

    def expression(self, y: Floats, eta: Expression) -> Expression:
        import cvxpy as cp

        return cp.maximum(self.q * (y - eta), (self.q - 1) * (y - eta))

    def value(self, y: Floats, eta: Floats) -> Floats:
        return np.asarray((y - eta) * (self.q - (y < eta)))

    def prox(self, y: Floats, v: Floats, step: Floats) -> Floats:
        return np.clip(y, v - step * (1 - self.q), v + step * self.q)


def check_loss(value: object) -> Loss:
    """Return `value` if it is a loss."""
    if isinstance(value, type) and issubclass(value, Loss):
        raise TVModelError(f"{value.__name__} is a class; call it, as in {value.__name__}().")
    if not isinstance(value, Loss):
        raise TVModelError(
            f"loss={value!r} is not a loss; use one such as tv.Poisson(), or subclass tv.Loss."
        )
    return value


def _x_log_x(x: Floats) -> Floats:
    return np.asarray(x * np.log(np.maximum(x, _TINY)))

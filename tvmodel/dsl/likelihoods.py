"""Likelihoods for overdispersed counts, amounts with zeros, classes and times to an event."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tvmodel._types import Expression, Floats
from tvmodel.dsl.losses import Gamma, Loss, Poisson
from tvmodel.errors import TVModelError, check_number


@dataclass(frozen=True, repr=False)
class NegativeBinomial(Loss):
    """Half the deviance of a count y whose mean is μ = exp(η), and whose variance is μ + μ²/θ.

    If `theta` is None, `compile` estimates it, and `problem.loss.theta` is the estimate.
    """

    theta: float | None = None

    domain: ClassVar[tuple[float, float]] = (0.0, math.inf)
    _is_likelihood: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.theta is not None:
            if check_number("theta", self.theta) == 0:
                raise TVModelError("theta=0 is an infinite variance; give a positive number.")
            object.__setattr__(self, "theta", float(self.theta))

    @property
    def _size(self) -> float:
        if self.theta is None:
            raise TVModelError(f"{self!r} has no value until compile has estimated its theta.")
        return self.theta

    def expression(self, y: Floats, eta: Expression) -> Expression:
        import cvxpy as cp

        theta, at_best = self._size, np.log(y + (y == 0))
        fitted = cp.logistic(eta - math.log(theta)) - np.log1p(y / theta)
        return cp.multiply(y + theta, fitted) - cp.multiply(y, eta - at_best)

    def value(self, y: Floats, eta: Floats) -> Floats:
        total, at_best = y + self._size, np.log(y + (y == 0))
        return np.asarray(total * np.log1p((np.exp(eta) - y) / total) - y * (eta - at_best))

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        theta = self._size
        share, rest = 1 / (1 + theta * np.exp(-eta)), 1 / (1 + np.exp(eta) / theta)
        return theta * share - y * rest, (y + theta) * share * rest

    def predict(self, eta: Floats) -> Floats:
        return np.exp(eta)


@dataclass(frozen=True, repr=False)
class Tweedie(Loss):
    """Half the deviance of an amount y whose variance is in proportion to its mean to a `power`.

    The mean is exp(η). Between 1, which is `Poisson`, and 2, which is `Gamma`, y may be zero.
    """

    power: float

    def __post_init__(self) -> None:
        if not 1 <= check_number("power", self.power, -math.inf) <= 2:
            raise TVModelError(
                f"power={self.power:g} is not from 1 to 2, outside which the deviance is not "
                "convex under a log link. For power 0, use tv.Squared()."
            )
        object.__setattr__(self, "power", float(self.power))
        object.__setattr__(self, "domain", (self._limit or Poisson()).domain)

    @property
    def _limit(self) -> Loss | None:
        return {1.0: Poisson(), 2.0: Gamma()}.get(self.power)

    def expression(self, y: Floats, eta: Expression) -> Expression:
        import cvxpy as cp

        if self._limit is not None:
            return self._limit.expression(y, eta)
        rising, falling, size = 2 - self.power, self.power - 1, y + (y == 0)
        excess = eta - np.log(size)  # so that each exponential is near 1 at a good fit
        above = cp.multiply(size**rising / rising, cp.exp(rising * excess))
        below = cp.multiply(y**rising / falling, cp.exp(-falling * excess))
        return above + below - y**rising / (rising * falling)

    def value(self, y: Floats, eta: Floats) -> Floats:
        if self._limit is not None:
            return self._limit.value(y, eta)
        rising, falling, excess = 2 - self.power, self.power - 1, eta - np.log(y + (y == 0))
        above = np.expm1(rising * excess) / rising
        positive = y**rising * (above + np.expm1(-falling * excess * (y > 0)) / falling)
        return np.asarray(np.where(y > 0, positive, np.exp(rising * eta) / rising))

    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        rising, falling = 2 - self.power, self.power - 1
        above, below = np.exp(rising * eta), y * np.exp(-falling * eta * (y > 0))
        return above - below, rising * above + falling * below

    def predict(self, eta: Floats) -> Floats:
        return np.exp(eta)


class _OfManyEntries(Loss):
    """A loss that is no sum over the entries of η. `program.risk_sets` has it on data."""

    def expression(self, y: Floats, eta: Expression) -> Expression:
        raise TVModelError(
            f"{self!r} has no value for one entry of η alone; problem.program.loss has it on data."
        )


@dataclass(frozen=True, repr=False)
class Multinomial(_OfManyEntries):
    """Minus the log likelihood of a class y. Each class has its own η, terms and penalties."""

    def predict(self, eta: Floats) -> Floats:
        """The probabilities, from η with a column for each class."""
        odds = np.exp(eta - eta.max(axis=-1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


@dataclass(frozen=True, repr=False)
class Cox(_OfManyEntries):
    """Minus the log partial likelihood of a time y, with Breslow's ties. It has no intercept.

    The data's `event` says where the time is that of an event, and where it is censored.
    """

    def predict(self, eta: Floats) -> Floats:
        """The relative risk."""
        return np.exp(eta)

"""What a convex function g of a vector z can do. Solvers ask for these abilities, never its class.

Only `value` and `prox` are required. With them ADMM carries the function, and the lower bound has
what it needs. Every other ability opens a faster route, or a statistic.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from tvmodel._runtime.sharing import Shareable
from tvmodel._types import Expression, Floats, Ints, Sparse
from tvmodel.program.functions.cones import Cone
from tvmodel.program.functions.kinks import Kinks

LONG_STEP = 100.0


class Minorant(NamedTuple):
    """The affine function `slope`·z − `conjugate`, which is nowhere above a function."""

    slope: Floats
    conjugate: float


class Freedom(NamedTuple):
    """A dual point may move by up to `room[i]` times row i of `directions`, or of the identity."""

    room: Floats
    directions: Sparse | None = None


class Curvature(NamedTuple):
    """The Hessian `rowsᵀ (diag(weights) − rank_one rank_oneᵀ in each of the groups) rows`."""

    rows: Sparse
    weights: Floats
    rank_one: Floats
    groups: Ints


class Face(NamedTuple):
    """Near a minimiser `fixed @ z` stays as it is, and the rest of the function is smooth."""

    fixed: Sparse | None = None
    curvature: Curvature | None = None


class Optimum(NamedTuple):
    """A minimiser's `z` and `dual` at `lam`, to a solver's precision, and their natural units.

    `size` is the objective's. `reach` is how far each entry of z would move if its coefficients
    explained the whole response.
    """

    z: Floats
    dual: Floats
    lam: float
    size: float
    reach: Floats


class Function(Shareable, ABC):
    """A closed convex function, with any weights inside."""

    is_norm: ClassVar[bool] = False
    is_constraint: ClassVar[bool] = False

    @property
    def has_prox(self) -> bool:
        """Whether `prox` is quick enough for a solver to call at each iteration."""
        return True

    @property
    def has_conjugate(self) -> bool:
        """Whether it has a `minorant` of any slope that g can have. g must not be negative."""
        return False

    @abstractmethod
    def value(self, z: Floats) -> float:
        """g(z)."""

    @abstractmethod
    def prox(self, v: Floats, step: Floats | float) -> Floats:
        """The z that minimises g(z) + Σ (z − v)² / (2·step). A `step` must be `evened`."""

    def scaled(self, factor: float) -> Self:
        """A positive multiple. By default, that scales a dataclass's field `weights`."""
        own: Any = self
        return cast(Self, replace(own, weights=factor * own.weights))

    def evened(self, steps: Floats) -> Floats:
        """Positive numbers near these, equal wherever the prox cannot take different steps."""
        return np.full(len(steps), np.exp(np.log(steps).mean()))

    def minorant(self, y: Floats, lam: float) -> Minorant:
        """If it `has_conjugate`: the highest one of λ·g with the slope `y`, or the nearest."""
        raise NotImplementedError

    def minorant_by_prox(self, y: Floats, lam: float, z: Floats, reach: float) -> Minorant:
        """The same from the prox alone, whose step is along a subgradient at where it ends.

        A step that is far longer than the `reach` of z keeps the slope that it is given.
        """
        if not lam:
            return Minorant(np.zeros(len(y)), 0.0)
        step = LONG_STEP * (reach or 1.0) / (np.abs(y).max(initial=0.0) or lam)
        v = z + step * y
        touching = self.prox(v, step * lam)
        slope = (v - touching) / step
        return Minorant(slope, float(slope @ touching) - lam * self.value(touching))

    def gauge(self, y: Floats) -> float:
        """The least λ at which λ·g has a finite conjugate at `y`; 0 if that does not limit it."""
        return 0.0

    def freedom(self, y: Floats, lam: float) -> Freedom:
        """How far `y` may move while the conjugate of λ·g stays finite, and known."""
        return Freedom(np.zeros(len(y)))

    def check(self, y: Floats, z: Floats, lam: float) -> None:
        """Raise an error if the function's own methods plainly disagree near this point."""

    @property
    def zero_set(self) -> Function | None:
        """If it is no norm, but a large enough multiple makes it vanish: that constraint."""
        return None

    def expression(self, z: Expression) -> Expression:
        """g in CVXPY, for a problem that is derived from the user's."""
        raise NotImplementedError

    @property
    def curvature(self) -> Floats | None:
        """If g(z) is ½ Σ curvature·z², that."""
        return None

    @property
    def cone(self) -> Cone | None:
        """The function in a form that the interior-point method takes, if it has one."""
        return None

    def kinks(self, size: int, scale: float) -> Kinks | None:
        """Its kinks, if it is separable and piecewise linear. `scale` is the size of the data."""
        return None

    def face(self, at: Optimum) -> Face | None:
        """Which of its kinks a minimiser is at; None if that cannot be told.

        A solver leaves neither an exact zero in a row nor in its multiplier's slack, but their
        product is tiny. The smaller of the two, each in its natural unit, is taken as the zero.
        """
        return None

    @property
    def kin(self) -> Hashable | None:
        """Functions of one kin can be `joined`, which saves a solver a loop over them."""
        return None

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        """Their sum, as a function of their arguments end to end."""
        raise NotImplementedError


class Norm(Function):
    """A norm. Its conjugate is zero on a ball, so a subclass needs only to add its dual norm."""

    is_norm = True

    @property
    def has_conjugate(self) -> bool:
        return True

    @abstractmethod
    def gauge(self, y: Floats) -> float:
        """The dual norm."""

    def projected(self, y: Floats, lam: float) -> Floats:
        """The nearest point whose dual norm is at most `lam`, for `y` or each of its columns."""
        return np.apply_along_axis(lambda own: own - self.prox(own, lam), 0, y)

    def values(self, columns: Floats) -> Floats:
        """The norm of each column."""
        return np.apply_along_axis(self.value, 0, columns)

    def gauges(self, columns: Floats) -> Floats:
        """The dual norm of each column."""
        return np.apply_along_axis(self.gauge, 0, columns)

    def minorant(self, y: Floats, lam: float) -> Minorant:
        return Minorant(self.projected(y, lam) if lam else np.zeros(len(y)), 0.0)

    def freedom(self, y: Floats, lam: float) -> Freedom:
        size, gauge = float(np.abs(y).max(initial=0.0)), self.gauge(y)
        room = max(lam / gauge - 1, 0.0) * size if gauge else math.inf
        return Freedom(np.full(len(y), room))

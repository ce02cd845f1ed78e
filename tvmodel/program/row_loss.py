"""A loss on data that is known by its rows' own methods: derivatives, a prox, or an expression."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvmodel._runtime.sharing import cached
from tvmodel._types import Expression, Floats, Ints
from tvmodel.errors import TVModelError
from tvmodel.linalg.roots import rising_roots
from tvmodel.linalg.sums import dot
from tvmodel.program.family import Family
from tvmodel.program.functions.base import LONG_STEP
from tvmodel.program.functions.supplied import Formula, Written
from tvmodel.program.loss import Derivatives, Loss, ShapedLoss

_ROUNDING = 1e-14
"""A slope may be beyond the range of a loss's slopes by this share of the largest."""
_DOUBLINGS = 60
_PAST_NEWTON, _LEAST_CURVATURE = 1.02, 1e-6
"""The first step that is tried is just past Newton's, with at least this share of the curvature."""


def loss_on(
    family: Family, y: Floats, weights: Floats, offset: Floats, constant: float = 0.0
) -> Loss:
    """The loss of a family on these rows."""
    data = y, weights, offset if offset.any() else 0.0, constant, repr(family.loss)
    return RowLoss(*data, family) if family.shape is None else ShapedLoss(*data, family.shape)


@dataclass(frozen=True, eq=False, repr=False)
class RowLoss(Loss):
    """A loss in which each row is of this `family`."""

    family: Family

    @property
    def is_smooth(self) -> bool:
        return self.family.has_derivatives

    @property
    def has_prox(self) -> bool:
        return self.is_smooth or self.family.has_prox

    @property
    def has_conjugate(self) -> bool:
        return self.is_smooth

    @property
    def is_on_scale_of_y(self) -> bool:
        return self.family.is_on_scale_of_y

    @property
    def fixes_noise(self) -> bool:
        return self.family.fixes_noise

    @property
    def open_sides(self) -> Ints:
        return self._open_sides

    def value(self, eta: Floats) -> float:
        """Infinite where it overflows."""
        with np.errstate(all="ignore"):
            each = self._checked("value", self._of_rows(self._with_offset(eta)), may_be_one=False)
            total = dot(self.weights, each)
        return total + self.constant if math.isfinite(total) else math.inf

    def derivatives(self, eta: Floats) -> Derivatives:
        with np.errstate(all="ignore"):
            pair = self.family.loss.derivatives(self.y, self._with_offset(eta))
            first, second = (self.weights * self._checked("derivatives", own) for own in pair)
        return first, second

    def information(self, eta: Floats) -> Floats:
        """For a loss that is linear in y, that is the second derivative where y is its mean."""
        own, whole = self.family.loss, self._with_offset(eta)
        if self.fixes_noise and not own._is_likelihood:  # the link is canonical: y plays no part
            return self.derivatives(eta)[1]
        with np.errstate(all="ignore"):
            slopes, curvature = own.derivatives(own.predict(whole), whole)
        is_mean = own._is_likelihood or np.allclose(slopes, 0, atol=1e-9 * np.abs(curvature))
        return self.weights * curvature if is_mean else self.derivatives(eta)[1]

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        v = np.asarray(v, dtype=float)
        if self.family.has_prox:
            found = self.family.loss.prox(self.y, self.offset + v, step * self.weights)
            if not np.isfinite(found := self._checked("prox", found)).all():
                raise TVModelError(f"The prox of {self!r} returned a number that is not finite.")
            return found - self.offset
        if not self.is_smooth:
            return self._formula.prox(v, step)

        def optimality(eta: Floats) -> Derivatives:
            first, second = self.derivatives(eta)
            return eta - v + step * first, 1 + step * second

        return rising_roots(optimality, v, self.unit(v))

    def one_sided_slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        near = self.nearness(eta)
        at = [self._of_rows(self.offset + eta + step * near) for step in (-2, -1, 1, 2)]
        return self.weights * (at[1] - at[0]) / near, self.weights * (at[3] - at[2]) / near

    def nearest_slopes(self, slopes: Floats, eta: Floats) -> tuple[Floats, float | None]:
        """With only a prox, the conjugate is known just where a step of the prox has ended."""
        if self.is_smooth or not self.has_prox:
            return slopes, None
        reach = LONG_STEP * max(self.unit(eta), self.unit(0 * eta + eta.mean()))
        step = reach / (np.abs(slopes / self.weights).max() or 1.0) / self.weights
        touching = self.prox(eta + step * slopes, step)
        slopes = slopes + (eta - touching) / step
        return slopes, self.value(eta) - self.value(touching) - dot(slopes, eta - touching)

    @np.errstate(all="ignore")
    def fenchel_gap(
        self, slopes: Floats, eta: Floats, value: float, own: Derivatives | None
    ) -> float:
        """A row's gap is the maximum of the concave ℓ(η) − ℓ(η − t) − s·t, over t.

        Once a step d is found that passes the maximum, the tangents at 0 and at d both bound it.
        """
        if own is None:
            return math.inf
        excess, weights = own[0] - slopes, self.weights
        least = _LEAST_CURVATURE * (float(own[1].sum() / weights.sum()) or 1.0)
        move = _PAST_NEWTON * excess / np.maximum(own[1], least * weights)
        beyond = slopes - self.derivatives(eta - move)[0]
        (short,) = np.nonzero(~(np.sign(excess) * beyond >= 0))
        rounding = _ROUNDING * float(np.abs(own[0] / weights).max()) if len(short) else 0.0
        for _ in range(_DOUBLINGS):
            short = short[~(np.sign(excess[short]) * beyond[short] >= -rounding * weights[short])]
            if not len(short):
                fall = value - self.value(eta - move) - dot(slopes, move)
                return min(dot(move, excess), fall + dot(beyond, move))
            move[short] *= 2
            at = self._with_offset(eta)[short] - move[short]
            there = self.family.loss.derivatives(self.y[short], at)[0]
            beyond[short] = slopes[short] - weights[short] * there
        return math.inf

    def written(self, eta: Expression, centre: float = 0.0, unit: float = 1.0) -> Written:
        import cvxpy as cp

        each = self.family.loss.expression(self.y, self.offset + centre + unit * eta)
        if not isinstance(each, cp.Expression) or each.shape != eta.shape or not each.is_convex():
            raise TVModelError(
                f"The expression of {self!r} must be convex by CVXPY's rules, with one entry for "
                "each row; write it with convex atoms, and do not sum it."
            )
        return Written(self.weights @ each)

    def best_intercept(self, terms: Floats) -> float:
        sides = self.open_sides
        if sides[0] and (sides == sides[0]).all():
            raise TVModelError(
                f"Every value is {self.y[0]:g}, so under {self!r} there is no finite fit."
            )
        return super().best_intercept(terms)

    @cached
    def _open_sides(self) -> Ints:
        low, high = (
            (self.y == end) * self.family.open_side(end) for end in self.family.loss.domain
        )
        return np.asarray(low + high)

    @cached
    def _of_rows(self) -> Callable[[Floats], Floats]:
        return self.family.given(self.y)

    @cached
    def _formula(self) -> Formula:
        return Formula(self.written, len(self.y))

    def _with_offset(self, eta: Floats) -> Floats:
        return np.asarray(eta + self.offset if isinstance(self.offset, np.ndarray) else eta)

    def _checked(self, method: str, found: Floats, may_be_one: bool = True) -> Floats:
        """If it `may_be_one`, a single number stands for all the rows."""
        found = np.asarray(found, dtype=float)
        if found.shape != self.y.shape and (found.shape or not may_be_one):
            raise TVModelError(
                f"The {method} of {self!r} must have one entry for each row, but has the shape "
                f"{found.shape}; do not sum it."
            )
        return found

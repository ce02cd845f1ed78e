"""What a row's loss ℓ(y, η) can do, found from its own methods and never from its class.

So a user's loss gets the route, the cells, the weights and the certificate that a built-in one with
the same values would. Each property is tested on values of y that span the domain and the data.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Expression, Floats
from tvmodel.errors import TVModelError

_SIZES = np.array([0.0, 1.3e-6, 0.11, 0.37, 0.5, 1.0, 2.0, 3.0, 17.0, 1.1e3, 1.2e6])
_ETAS = np.array([0.3, -3.1, -0.6, 1.4, 4.2])
_FAR, _NEAR = 2.0**200, 2.0**-200
_RESIDUALS = np.outer([-1, 1], 2.0 ** np.arange(-200, 201, 5)).ravel()
"""A convex function that is on a line at these points is on it between them too."""
_SAME = 1e-11


class RowLoss(Protocol):
    """The methods of `tvmodel.Loss`. Those that it lacks raise `NotImplementedError`."""

    domain: ClassVar[tuple[float, float]]
    _is_likelihood: ClassVar[bool]

    def expression(self, y: Floats, eta: Expression) -> Expression: ...
    def value(self, y: Floats, eta: Floats) -> Floats: ...
    def _given(self, y: Floats) -> Callable[[Floats], Floats]: ...
    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]: ...
    def prox(self, y: Floats, v: Floats, step: Floats) -> Floats: ...

    def predict(self, eta: Floats) -> Floats: ...


class Shape(NamedTuple):
    """A function of d = η − y, whose slope is d / `smoothing`, clipped to `low` and `high`.

    That is the pinball loss if `smoothing` is zero, and squared error if the limits are infinite.
    In between it is Huber's.
    """

    low: float
    high: float
    smoothing: float

    def slope(self, d: Floats) -> Floats:
        """The slope; at a kink, zero."""
        if self.smoothing:
            return np.asarray(np.clip(d / self.smoothing, self.low, self.high))
        return np.where(d > 0, self.high, np.where(d < 0, self.low, 0.0))

    def value(self, d: Floats) -> Floats:
        """The function, which is zero at zero."""
        slope = self.slope(d)
        return np.asarray(slope * (d - self.smoothing / 2 * slope))

    def prox(self, v: Floats, step: Floats, centre: Floats | float = 0.0) -> Floats:
        """That of the function of `v − centre`. What ends at a kink is exactly there."""
        low, high, smoothing = self
        if not smoothing:
            return np.clip(centre, v - step * high, v - step * low)
        return np.asarray(v - step * ((v - centre) / (smoothing + step)).clip(low, high))

    def expression(self, d: Expression, unit: float = 1.0) -> Expression:
        """In CVXPY, the function at `unit * d`."""
        import cvxpy as cp

        low, high, smoothing = self
        if not smoothing:
            return unit * cp.maximum(low * d, high * d)
        bent = cp.square(d) if high == math.inf else cp.huber(d, high * smoothing / unit)
        return unit**2 / (2 * smoothing) * bent


SQUARED_ERROR = Shape(-math.inf, math.inf, 1.0)


@dataclass(frozen=True, eq=False)
class Family(Shareable):
    """A row's `loss`, for data whose y reach these `extremes`."""

    loss: RowLoss
    extremes: Iterable[float] = ()

    @cached
    def shape(self) -> Shape | None:
        """The loss as a `Shape`, if it is a pinball, Huber's, or half the squared error."""
        if not self.loss.domain[0] <= 0 <= self.loss.domain[1]:
            return None
        below, above, near = self.table(np.zeros(1), np.array([[-_FAR, _FAR, _NEAR]]))[0].tolist()
        smoothing = _NEAR**2 / (2 * near) if 0 < near < _NEAR**1.5 else 0.0
        shape = Shape(-below / _FAR, above / _FAR, smoothing)
        shape = SQUARED_ERROR if above > _FAR**1.5 else shape
        if not shape.low < 0 < shape.high or (shape.smoothing and shape.low != -shape.high):
            return None
        eta = self.ys[:, None] + _RESIDUALS
        with np.errstate(all="ignore"):
            expected = shape.value(eta - self.ys[:, None])
        return shape if are_same(self.table(self.ys, eta), expected) else None

    @property
    def is_squared_error(self) -> bool:
        """Whether it is (y − η)² / 2."""
        return self.shape == SQUARED_ERROR

    @cached
    def has_derivatives(self) -> bool:
        """Whether it defines them."""
        return _is_defined(partial(self.loss.derivatives, self.ys, 0 * self.ys))

    @cached
    def has_prox(self) -> bool:
        """Whether it defines one."""
        return _is_defined(partial(self.loss.prox, self.ys, 0 * self.ys, 1 + 0 * self.ys))

    @cached
    def is_on_scale_of_y(self) -> bool:
        """Whether η = y is a best fit. Otherwise η is on the scale of a link function."""
        y = self.ys[self.ys != 0]
        below, at, above = self.table(y, np.outer(y, [0.9, 1.0, 1.1])).T
        return bool((at <= np.minimum(below, above) + _SAME * np.abs(at)).all())

    @cached
    def is_linear_in_y(self) -> bool:
        """Whether ℓ is a(η)·y + b(η) + c(y), as every Bregman divergence is.

        The rows of a cell then count only by their weighted mean, up to a constant.
        """
        if self.shape is not None:
            return self.is_squared_error
        eta = np.append(_ETAS, self.ys) if self.is_on_scale_of_y else _ETAS
        values, steps = self.table(self.ys, eta[None]), np.diff(self.ys)[:, None]
        slopes = np.diff(values - values[:, :1], axis=0) / steps
        sizes = np.abs(values) + np.abs(values[:, :1])
        errors = (sizes[1:] + sizes[:-1]) / steps
        return are_same(slopes[1:], slopes[:-1], errors[1:] + errors[:-1])

    @cached
    def fixes_noise(self) -> bool:
        """Whether its mean gives its variance, as it does where a(η) is −η under a link."""
        if self.loss._is_likelihood:
            return True
        if self.is_on_scale_of_y or not self.is_linear_in_y or not self.has_derivatives:
            return False
        ends = self.ys[[0, -1]]
        first, last = self.table(ends, _ETAS[None, :2])
        expected = -np.diff(ends) * np.diff(_ETAS[:2])
        return are_same(np.diff(last) - np.diff(first), expected, np.abs([first, last]).sum())

    @cached
    def exposure(self) -> float | None:
        """The k for which ℓ(y, η + o) is e^(k·o)·ℓ(y·e^−o, η), if there is one.

        An offset can then be moved into a row's value and its weight.
        """
        if self.is_on_scale_of_y or self.loss.domain[1] < math.inf:
            return None
        with_offset = self.table(self.ys, _ETAS[None] + 1)
        without = self.table(self.ys / math.e, _ETAS[None])
        with np.errstate(all="ignore"):
            k = round(float(np.log(with_offset[-1, 0] / without[-1, 0])), 12)
            return k if are_same(with_offset, np.exp(k) * without, 1 + np.abs(without)) else None

    def open_side(self, y: float) -> int:
        """1 or -1 if ℓ(y, ·) falls for ever as η rises or falls; else 0.

        That takes a y at the end of the domain, such as a count of zero.
        """
        if self.is_on_scale_of_y or not math.isfinite(y):
            return 0
        side = 1 if y == self.loss.domain[1] else -1
        far, farther = self.table(np.array([y]), side * np.array([[15.0, 16.0]]))[0]
        return side if farther < far else 0

    def given(self, y: Floats) -> Callable[[Floats], Floats]:
        """ℓ as a function of η; by the loss's own shortcut, unless a subclass has outdated that."""
        return self.loss._given(y) if self._has_shortcut else partial(self.loss.value, y)

    @cached
    def ys(self) -> Floats:
        """The values of y that are tried, in rising order."""
        low, high = self.loss.domain
        inner = [low + (high - low) * share for share in (0.2, 0.7)]
        known = np.concatenate([-_SIZES, _SIZES, inner, [low + 1, high - 1, *self.extremes]])
        return np.unique(known[np.isfinite(known) & (low <= known) & (known <= high)])

    def table(self, y: Floats, eta: Floats) -> Floats:
        """ℓ with a row for each y, at a row of η for each or for all; NaN if the loss fails.

        A fault in the loss is reported when it is first used on the data.
        """
        rows, eta = np.broadcast_arrays(y[:, None], eta)
        with np.errstate(all="ignore"), contextlib.suppress(TVModelError, ValueError, TypeError):
            return np.reshape(self.loss.value(rows.flatten(), eta.flatten()), eta.shape)
        return np.full(eta.shape, np.nan)

    @cached
    def _has_shortcut(self) -> bool:
        eta = np.resize(_ETAS, len(self.ys))
        with np.errstate(all="ignore"), contextlib.suppress(TVModelError, ValueError, TypeError):
            return are_same(self.loss._given(self.ys)(eta), self.table(self.ys, eta[:, None])[:, 0])
        return False


def are_same(found: Floats, expected: Floats, sizes: Floats | float | None = None) -> bool:
    """Whether they are finite, and equal to within the rounding of numbers of these `sizes`."""
    with np.errstate(all="ignore"):
        allowed = _SAME * (np.abs(expected) if sizes is None else sizes)
        return bool((np.abs(found - expected) <= allowed).all() and np.isfinite(found).all())


def _is_defined(call: Callable[[], object]) -> bool:
    try:
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):
            call()
    except NotImplementedError:
        return False
    return True

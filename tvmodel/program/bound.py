"""The judge: a lower bound on the minimum, from any point and any dual point. It trusts neither.

Write the objective as F(x) = f(Ax) + λ Σ g(Kx). Take a slope θ for the loss, and a slope y for each
block. By Fenchel's inequality each function is above an affine one with that slope, so for all x′

    F(x′) ≥ [f(Ax) − gap of θ] + Σ [yᵀKx − conjugate of λg at y] + eᵀ(x′ − x),    e = Aᵀθ + Σ Kᵀy.

The last term must go. `_bound` removes the error e in one of three ways, each of which is exact:

1. If the loss is Σ ½ dᵢ xᵢ² plus a linear term, the least of it and eᵀ(x′ − x) is −Σ eᵢ² / 2dᵢ.
2. A norm absorbs e by a change in its y. If that leaves its ball, θ and every y are scaled back.
3. What is left is charged at a radius R. That holds everywhere if it is only rounding error, and
   otherwise within R of x. The bound is then "local".

A solver's dual point is only nearly feasible, and `repair` suggests a better one. That is judged in
the same way, so a fault there or in any solver can cost accuracy, but never truth.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.linalg.sums import divide, dot
from tvmodel.program.blocks import free_runs
from tvmodel.program.point import Point
from tvmodel.program.repair import ROUNDING, error_sizes, repaired

GapKind = Literal["duality", "local", "reference", "stationary"]
"""What a gap's lower bound rests on; docs/mathematics.md describes each."""

Slopes = Floats | Point | None
"""A proposal for θ: itself; or the gradient of another loss on the same design, at a point."""

_AS_GOOD_AS_EXACT = 1e-12
"""An error counts as rounding up to this share of the numbers that cancel in it."""


class Bound(NamedTuple):
    """A lower bound on the minimum, and the `duals` that were proposed for it."""

    value: float
    kind: GapKind = "duality"
    duals: Sequence[Floats] | None = None


NO_BOUND = Bound(-math.inf)


class _Tangent(NamedTuple):
    """−Aᵀθ; and the first bracket above at any multiple of θ, less its own rounding error."""

    negative_gradient: Floats
    height: Callable[[float], float]
    gauge: float = 0.0


class _DualPoint(NamedTuple):
    """θ, each y, the sum of their conjugates, and a bound on each y's dual norm."""

    tangent: _Tangent
    duals: list[Floats]
    conjugate: float
    gauges: list[float]


@np.errstate(all="ignore")
def lower_bound(
    point: Point,
    duals: Sequence[Floats],
    lam: float,
    slopes: Slopes = None,
    *,
    enough: float = math.inf,
    repair: bool = True,
    local: bool = True,
) -> Bound:
    """The best bound from these proposals, or the first that is `enough`. `duals` may be clipped.

    If `local`, such a bound is returned where it alone is enough, or where there is no other.
    A matrix-free design has no repair, and so seldom another that is of any use.
    """
    best = {"duality": -math.inf, "local": -math.inf}
    if math.isfinite(point.loss):
        for value, kind in _candidates(point, duals, lam, slopes, repair):
            if best[kind] < value < math.inf:
                best[kind] = value
            if best["duality"] >= enough:
                return Bound(best["duality"], "duality", duals)
    is_only = best["duality"] == -math.inf or point.fit.design.is_matrix_free
    if local and (best["local"] >= enough or (is_only and best["local"] > best["duality"])):
        return Bound(best["local"], "local", duals)
    return Bound(best["duality"], "duality", duals)


@np.errstate(all="ignore")
def rough_bound(point: Point, duals: Sequence[Floats], lam: float, slopes: Slopes = None) -> float:
    """The bound of the third way alone. It is quick, and shows a solver how it is getting on."""
    dual = _dual_point(point, duals, lam, slopes)
    error = _error(point, dual)
    charge = point.fit.radius(point.x) * float(np.abs(error * point.fit.units).sum())
    return dual.tangent.height(1.0) + _pairing(point, dual, error) - charge


def _candidates(
    point: Point, duals: Sequence[Floats], lam: float, slopes: Slopes, repair: bool
) -> Iterator[tuple[float, GapKind]]:
    """Bounds, the cheapest first."""
    dual = _dual_point(point, duals, lam, slopes)
    if slopes is None and _is_strongly_convex(point):
        error = _error(point, dual)
        own, curvature = error[: point.fit.design.width], point.fit.quadratic.diagonal[:-1]
        value = dual.tangent.height(1.0) + _pairing(point, dual, error)
        own *= own
        yield value - float(np.divide(own, curvature, out=own).sum()) / 2, "duality"
    yield _bound(point, dual, lam, absorb=True)
    yield _bound(point, dual, lam, absorb=False)
    if slopes is not None and point.fit.loss.cone is not None:  # clipping θ may have caused e
        unclipped = dual._replace(tangent=_tangent(point, slopes, clip=False))
        yield _bound(point, unclipped, lam, absorb=False)
    if isinstance(slopes, Point) and point.fit.design.is_separable:
        moved = _taken_up(slopes, _error(point, dual))
        yield _bound(point, _dual_point(point, duals, lam, moved), lam, absorb=False)
    if repair and not point.fit.design.is_matrix_free:
        is_guess = slopes is None and not point.fit.loss.is_smooth
        slopes = point.slopes if slopes is None else slopes
        slopes = slopes.slopes if isinstance(slopes, Point) else slopes
        rough = rough_bound(point, dual.duals, lam, slopes)
        if is_guess:  # e then comes from the rows at a kink, and says nothing of the gap
            rough = dual.tangent.height(1.0) + _pairing(point, dual, _error(point, dual))
        gap = abs(point.objective(lam) - rough)
        slopes, duals = repaired(point, dual.duals, lam, slopes, gap)
        yield _bound(point, _dual_point(point, duals, lam, slopes, clip=False), lam, absorb=False)
        dual = _dual_point(point, duals, lam, slopes)
        yield _bound(point, dual, lam, absorb=False)
        yield _bound(point, dual, lam, absorb=True)
    zeros = [np.zeros(len(y)) for y in duals]
    yield _bound(
        point, _dual_point(point, zeros, lam, np.zeros(point.fit.design.height)), lam, False
    )


def _taken_up(in_model: Point, error: Floats) -> Floats:
    """A model's slopes, once each coefficient's own rows have taken up its entry of e."""
    squares = in_model.fit.quadratic
    shift = divide(error[: squares.design.width], squares.diagonal[:-1])
    return in_model.slopes - squares.precision * squares.design.fitted(shift)


def _is_strongly_convex(point: Point) -> bool:
    """Whether the first way applies. The intercept may stay where it is, if it is redundant."""
    design = point.fit.design
    if not design.is_separable or not point.fit.loss.is_quadratic:
        return False
    is_redundant = not design.intercept or bool(free_runs(design, point.blocks))
    return is_redundant and bool(point.fit.quadratic.diagonal.min() > 0)


def _bound(point: Point, dual: _DualPoint, lam: float, absorb: bool) -> tuple[float, GapKind]:
    """The second way if `absorb`, and then the third."""
    error, gauges = _error(point, dual), dual.gauges
    if absorb:
        each = zip(point.blocks, dual.duals, gauges, strict=True)
        gauges = [block.absorb(y, error, gauge) for block, y, gauge in each]
    if not all(gauge >= 0 for gauge in gauges):  # NaN
        return -math.inf, "duality"
    largest = max(gauges, default=0.0)
    scale = min(lam / largest if largest > lam else 1.0, 1 / max(dual.tangent.gauge, 1.0))
    if scale < 1 and not all(block.function.has_conjugate for block in point.blocks):
        return -math.inf, "duality"
    # Each g is nowhere negative, so its conjugate at a fraction of y is at most that fraction.
    charge, is_rounding = _charge(point, dual, error)
    value = dual.tangent.height(scale) + scale * (_pairing(point, dual, error) - charge)
    return value, "duality" if is_rounding or not scale else "local"


def _error(point: Point, dual: _DualPoint) -> Floats:
    """e."""
    error = -dual.tangent.negative_gradient
    for block, y in zip(point.blocks, dual.duals, strict=True):
        block.add_adjoint(y, error)
    return error


def _pairing(point: Point, dual: _DualPoint, error: Floats) -> float:
    """The second bracket above. Σ Kᵀy is e − Aᵀθ, also for a y that has absorbed some of e."""
    u = point.coefficients
    return (
        dot(u, error[: len(u)]) + dot(u, dual.tangent.negative_gradient[: len(u)]) - dual.conjugate
    )


def _charge(point: Point, dual: _DualPoint, error: Floats) -> tuple[float, bool]:
    """The most that eᵀ(x′ − x) takes off within the radius, and whether e is only rounding.

    If it is, then it is charged from x back to zero, so that a huge x cannot magnify it.
    """
    if not error.any():
        return 0.0, True
    fit, left = point.fit, np.abs(error)
    sizes = error_sizes(point, dual.tangent.negative_gradient, dual.duals)
    if not (left <= _AS_GOOD_AS_EXACT * sizes).all():
        return fit.radius(point.x) * float((left * fit.units).sum()), False
    beyond = float(((left - ROUNDING * sizes).clip(0) * fit.units).sum())
    return fit.radius() * beyond + abs(dot(point.coefficients, error[: fit.design.width])), True


def _dual_point(
    point: Point, duals: Sequence[Floats], lam: float, slopes: Slopes, clip: bool = True
) -> _DualPoint:
    """The proposals, moved to where their conjugates are known.

    Unless they are to `clip`, norms keep theirs as they are, and leave the rest to the scaling.
    """
    found, gauges, conjugate = [], [], 0.0
    for block, y in zip(point.blocks, duals, strict=True):
        function = block.function
        if function.is_norm and not clip:
            gauges.append(function.gauge(y))
        else:
            y, own = point.minorant(block, y, lam)
            gauges.append(lam if function.is_norm else 0.0)
            conjugate += own
        if not function.is_norm:  # its y has no limit, and huge ones could cancel and hide an error
            sizes = np.zeros(len(point.x))
            block.add_sizes(y, sizes)
            conjugate += 2 * ROUNDING * point.fit.radius(point.x) * (sizes * point.fit.units).sum()
        found.append(y)
    return _DualPoint(_tangent(point, slopes, clip), found, conjugate, gauges)


def _tangent(point: Point, slopes: Slopes, clip: bool) -> _Tangent:
    """That of θ; by default, of the loss's own gradient at x."""
    loss, design, size = point.fit.loss, point.fit.design, len(point.x)
    if slopes is None and (fit := point.by_gram) is not None:
        return _Tangent(
            fit.negative_gradient[:size], lambda s: fit.value * s * (2 - s) + loss.constant
        )
    is_shared = isinstance(slopes, Point) and slopes.fit.design is design
    known, eta = slopes.by_gram if isinstance(slopes, Point) and is_shared else None, point.eta
    gap = 0.0 if slopes is None and loss.is_smooth else None
    proposed = slopes if isinstance(slopes, np.ndarray) else (slopes or point).slopes
    theta = proposed
    if gap is None and (clip or not loss.has_conjugate):
        theta, gap = loss.nearest_slopes(proposed, eta)
    if known is not None and not known.excess > 1e-26 * known.value and theta is proposed:
        negative_gradient = known.negative_gradient[:size]
    elif slopes is None and loss.is_smooth:
        negative_gradient = point.margins[:size]
    else:
        negative_gradient = -(design.T @ theta)
    largest = max(point.fit.radius(point.x), abs(point.x[-1]) * design.intercept)
    rounding = ROUNDING * (abs(point.loss) + largest * float(np.abs(theta).sum()))

    def height(scale: float) -> float:
        if scale == 1 and gap is not None:
            return point.loss - gap - rounding
        return (
            point.loss
            - loss.fenchel_gap(scale * theta, eta, point.loss, point.derivatives)
            - rounding
        )

    return _Tangent(negative_gradient, height, 0.0 if clip else loss.gauge(theta))

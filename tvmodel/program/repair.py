"""A dual point that is nearly feasible, moved until it is. The judge checks the result afresh.

The slopes θ and y leave an error e = Aᵀθ + Σ Kᵀy. Solving (AᵀVA + Σ KᵀWK) w = −e removes it: θ
becomes θ + VAw, and y becomes y + WKw. For a smooth function the weights are its curvature. For any
other they are large only where the slope has room to move, as in an interior-point step. So the
cost in the bound is of second order in e.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.errors import SolverError
from tvmodel.linalg.cholesky import Analyses, Cholesky, positive
from tvmodel.linalg.csr import from_scipy
from tvmodel.linalg.low_rank import Woodbury
from tvmodel.program.blocks import Block
from tvmodel.program.loss import Hessian, Root
from tvmodel.program.point import Point
from tvmodel.program.quadratic import Quadratic

ROUNDING = 1e-15
"""The error of a sum, as a share of the sizes of its terms."""

_STEPS, _MOST_FACTORS = 24, 8
_MOST_WEIGHT = 1e3
"""The greatest weight of a row, relative to the loss's curvature along it."""
_LEAST_WEIGHTS = 1e-6, 1e-9, 1e-12, 1e-15
"""The least, in each factor in turn. A row with no room must take what nothing else can, but a
step that it takes outwards is clipped again."""
_RIDGES = 1e-14, 1e-11
"""Added to the diagonal, as a share of it. The second is for a factor that fails with the first."""
_SLIGHTLY_OUTSIDE = 1 + 1e-10
"""A norm's slope may end this far outside its ball, since scaling it back then costs little."""


class _Scale(NamedTuple):
    """The present `gap`, and the `least` weight."""

    gap: float
    least: float

    def weights(self, room: Floats, curvature: Floats, z: Floats) -> Floats:
        """Each row's squared distance from the edge of its domain, over the gap; within limits.

        Moving a slope inwards costs in proportion to the row's `z`, so a large one moves less.
        """
        gap = max(self.gap, 1e-100)
        least = np.minimum(self.least * curvature, gap / (len(z) * z**2))
        return np.asarray((room**2 / gap).clip(least, _MOST_WEIGHT * curvature))


class _Move(NamedTuple):
    """A step w changes a block's y by `directionsᵀ (weights · rows @ w)`."""

    rows: Sparse
    weights: Floats
    directions: Sparse | None

    def change(self, step: Floats) -> Floats:
        along = self.weights * (self.rows @ step)
        return np.asarray(along if self.directions is None else along @ self.directions)


def error_sizes(point: Point, gradient: Floats, duals: Sequence[Floats]) -> Floats:
    """For each entry of e, the size of the numbers that cancel in it."""
    fit = point.fit
    sizes = fit.gradient_sizes + np.abs(gradient)
    for block, y in zip(point.blocks, duals, strict=True):
        block.add_sizes(y, sizes)
    floor = 1e-3 * float((sizes * fit.units)[: fit.design.width].max())
    return positive(np.maximum(sizes, floor / fit.units))


def repaired(
    point: Point, duals: Sequence[Floats], lam: float, slopes: Floats, gap: float
) -> tuple[Floats, list[Floats]]:
    """θ and each y, from proposals whose gap is about `gap`."""
    design, loss, blocks = point.fit.design, point.fit.loss, point.blocks
    slopes, duals = loss.nearest_slopes(slopes, point.eta)[0], [y.copy() for y in duals]
    sizes = error_sizes(point, design.T @ slopes, duals)
    worst, solve, factors, analyses = np.inf, None, 0, Analyses()
    for _ in range(_STEPS):
        error = design.T @ slopes
        for block, y in zip(blocks, duals, strict=True):
            block.add_adjoint(y, error)
        previous, worst = worst, float(np.abs(error / sizes).max())
        has_stalled = previous / 2 < worst and (worst <= 10 * ROUNDING or factors >= _MOST_FACTORS)
        if not ROUNDING < worst < np.inf or has_stalled:
            break
        if solve is None or previous / 4 < worst:
            scale = _Scale(gap, _LEAST_WEIGHTS[min(factors, len(_LEAST_WEIGHTS) - 1)])
            hessian, factors = _loss_weights(point, slopes, scale), factors + 1
            moves = [_move(point, *pair, lam, scale) for pair in zip(blocks, duals, strict=True)]
            try:
                solve = _factor(point, hessian, moves, analyses)
            except SolverError:
                break
        if not np.isfinite(step := solve(-error)).all():
            break
        slopes = slopes + hessian.times(design @ step)
        if loss.gauge(slopes) > _SLIGHTLY_OUTSIDE:
            slopes = loss.nearest_slopes(slopes, point.eta)[0]
        for k, (block, move) in enumerate(zip(blocks, moves, strict=True)):
            duals[k] = _kept_inside(block, duals[k] + move.change(step), point, lam)
    return slopes, duals


def _kept_inside(block: Block, y: Floats, point: Point, lam: float) -> Floats:
    function = block.function
    is_outside = not function.is_norm or function.gauge(y) > lam * _SLIGHTLY_OUTSIDE
    return point.minorant(block, y, lam).slope if is_outside and function.has_conjugate else y


def _loss_weights(point: Point, slopes: Floats, scale: _Scale) -> Hessian:
    loss = point.fit.loss
    if point.derivatives is not None:
        return loss.hessian(point.eta, point.derivatives)
    weights = scale.weights(
        loss.freedom(slopes, 1.0).room, point.fit.quadratic.precision, point.eta - loss.targets
    )
    return Hessian(Root(), weights * loss.has_conjugate)


def _move(point: Point, block: Block, y: Floats, lam: float, scale: _Scale) -> _Move:
    function, operator = block.function, block.operator
    if function.curvature is not None:
        return _Move(operator, lam * function.curvature, None)
    room, directions = function.freedom(y, lam)
    rows = operator if directions is None else directions @ operator
    diagonal = positive(point.fit.quadratic.diagonal[: block.size])
    curvature = 1 / positive(rows.multiply(rows) @ (1 / diagonal))
    weights = scale.weights(room, curvature, rows @ point.x * function.is_norm)
    # A constraint that is not met stays so, and a slope that came from a prox cannot move at all.
    weights *= bool(lam) if function.is_norm else room > 0
    return _Move(rows, weights, directions)


def _factor(
    point: Point, hessian: Hessian, moves: Sequence[_Move], analyses: Analyses
) -> Callable[[Floats], Floats]:
    """The solver of AᵀVA + Σ KᵀWK."""
    fit, size = point.fit, len(point.x)
    squares = fit.quadratic
    if not fit.loss.is_quadratic:
        squares = Quadratic(hessian.root.on(fit.design), 0 * hessian.weights, hessian.weights)
    system = sparse.csr_array((size, size)) if fit.design.is_wide else squares.gram[:size, :size]
    for rows, own, _ in moves:
        system = system + rows.T @ (rows * own[:, None])
    matrix = from_scipy(system)
    if fit.design.is_wide:
        ridge = _RIDGES[1] * positive(system.diagonal() + squares.diagonal[:size])
        return Woodbury(matrix, ridge, squares.curvature.root[:, :size]).solve
    with contextlib.suppress(SolverError):
        return Cholesky(matrix, _RIDGES[0] * positive(system.diagonal()), analyses).solve
    return Cholesky(matrix, _RIDGES[1] * positive(system.diagonal()), analyses).solve

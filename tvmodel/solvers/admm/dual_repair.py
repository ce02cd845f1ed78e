"""A true duality gap, from a dual point that is repaired until it is feasible.

Weak duality needs a residual θ and a dual y with AᵀMθ = Dᵀy exactly, and with y where the conjugate
g* is finite. The iterates leave an error e in that equation. Solving (G + DᵀWD) w = e removes it: θ
becomes the residual at x + w, and y becomes y + WDw. W is large only in rows where y has room to
move, as in an interior-point step. If y still ends outside a norm's dual ball, both θ and y are
scaled back into it. The cost in the gap is of second order in e.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.errors import SolverError
from tvmodel.linalg.cholesky import positive
from tvmodel.linalg.csr import diagonal, transposed_times
from tvmodel.solvers.splitting import BlockPenalty, Splitting

_STEPS = 12
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-6, 1e3
"""The range of W, relative to the loss's curvature along each row."""
_ROUNDING = 1e-15
_AS_GOOD_AS_EXACT = 1e-12
"""The error in the equation that may be left, as a share of the sums in it."""


class DualPoint(NamedTuple):
    """A feasible dual, and the objective at x less its dual objective.

    It balances `scale` times the residual at `at`.
    """

    dual: Floats
    gap: float
    at: Floats
    scale: float


def repair(
    splitting: Splitting, state: tuple[Floats, Floats, Floats], objective: float, radius: float
) -> DualPoint | None:
    """The best feasible dual point near the iterates (x, z, y); None if none is found.

    `objective` is that at x. What rounding leaves of the error is charged at `radius`.
    """
    x, z, dual = state
    domain, mapped = _Domain(splitting), splitting.operator @ x
    gradient = splitting.linear - splitting.gram_times(x)
    dual = domain.clipped(dual)
    sizes = np.abs(splitting.linear) + splitting.gram_times(x, absolute=True)
    sizes += np.abs(dual) @ abs(splitting.operator)
    sizes = positive(np.maximum(sizes, 1e-3 * (sizes * splitting.units).max() / splitting.units))

    def error(step: Floats, dual: Floats) -> Floats:
        return np.asarray(
            gradient - splitting.gram_times(step) - transposed_times(splitting.rows, dual, len(x))
        )

    def candidate(step: Floats, dual: Floats, scale: float) -> DualPoint | None:
        left = np.abs(error(step, dual))
        if not (left <= _AS_GOOD_AS_EXACT * sizes).all():
            return None
        distance = (1 - scale) ** 2 * objective + scale * (1 - scale) * float(gradient @ step)
        distance += scale**2 * abs(float(step @ splitting.gram_times(step))) / 2
        dual = scale * dual
        outside = float(dual @ (np.clip(mapped, splitting.lower, splitting.upper) - mapped))
        rounding = radius * float(((left - _ROUNDING * sizes) * splitting.units).clip(0).sum())
        gap = distance + splitting.fenchel_gap(mapped, z, dual) + outside + rounding
        return DualPoint(dual, gap, x + step, scale)

    step, found = np.zeros(len(x)), []
    estimate = splitting.local_gap(x, z, dual, radius)
    worst, factor = np.inf, None
    for _ in range(_STEPS):
        left = error(step, dual)
        previous, worst = worst, float(np.abs(left / sizes).max())
        if worst <= _ROUNDING or (previous / 2 < worst <= _AS_GOOD_AS_EXACT):
            break
        if factor is None or previous / 4 < worst:
            weights = domain.weights(dual, estimate)
            system = splitting.system(weights)
            try:
                factor = splitting.factor(system, 1e-11 * positive(diagonal(system)))
            except SolverError:
                break
        change = factor.solve(left)
        step, dual = step + change, dual + weights * (splitting.operator @ change)
        dual = domain.clipped(dual, norms=not domain.is_scalable)
    found.append(candidate(step, domain.clipped(dual), 1.0))
    if domain.is_scalable:
        found.append(candidate(step, dual, domain.scale(dual)))
    return min(filter(None, found), key=lambda point: point.gap, default=None)


class _Domain:
    """Where g* is finite: a box for ℓ₁ and quantile rows, a sign for bounds, a ball for the rest.

    Under a user's prox, only the present dual is known to be there. It can then be neither moved
    nor scaled.
    """

    def __init__(self, splitting: Splitting) -> None:
        self._splitting, box = splitting, splitting.l1_weights
        self._floor = np.where(np.isfinite(splitting.lower), -np.inf, -box)
        self._ceiling = np.where(np.isfinite(splitting.upper), np.inf, box)
        blocks = [block for block in splitting.block_penalties if block.factor]
        self._balls = [block for block in blocks if block.part.kind != "prox"]
        self._fixed = [block.rows for block in blocks if block.part.kind == "prox"]
        for block in blocks:
            self._floor[block.rows], self._ceiling[block.rows] = -np.inf, np.inf
        if (loss := splitting.loss_rows) is not None and loss.likelihood.lacks_conjugate:
            self._floor[loss.rows], self._ceiling[loss.rows] = -np.inf, np.inf
            self._fixed.append(loss.rows)
        elif loss is not None:
            self._floor[loss.rows], self._ceiling[loss.rows] = loss.likelihood.slope_limits
        self._boxed = np.isfinite(self._ceiling - self._floor) & (self._ceiling > 0)
        self.is_scalable = not self._fixed

    def clipped(self, dual: Floats, norms: bool = True) -> Floats:
        """A nearby point of the domain. Unless `norms`, the boxes and balls are not enforced."""
        inside: Floats = np.clip(dual, self._floor, self._ceiling)
        if not norms:
            return np.where(self._boxed, dual, inside)
        for ball in self._balls:
            inside[ball.rows] /= np.maximum(_lengths(ball, dual) / ball.factor, 1.0)
        return inside

    def scale(self, dual: Floats) -> float:
        """The largest factor, up to 1, that brings `dual` within the boxes and balls."""
        ratios = [float(_lengths(ball, dual).max()) / ball.factor for ball in self._balls]
        limits = np.where(dual > 0, self._ceiling, self._floor)
        boxes = dual[self._boxed] / limits[self._boxed]
        return 1 / max(1.0, float(boxes.max(initial=0.0)), *ratios)

    def weights(self, dual: Floats, gap: float) -> Floats:
        """W: each row's squared distance from the domain's edge over the present `gap`."""
        room = np.minimum(dual - self._floor, self._ceiling - dual).clip(0)
        room = np.where(np.isfinite(room), room, np.abs(dual))
        for ball in self._balls:
            room[ball.rows] = (ball.factor - _lengths(ball, dual)).clip(0)
        curvature = self._splitting.row_curvature
        weights = np.clip(
            room**2 / max(gap, 1e-100), _LEAST_WEIGHT * curvature, _MOST_WEIGHT * curvature
        )
        weights[(dual == 0) & (room == 0)] = 0.0  # an inactive bound stays inactive
        for rows in self._fixed:
            weights[rows] = 0.0
        return np.asarray(weights)


def _lengths(ball: BlockPenalty, dual: Floats) -> Floats:
    """For each of the block's rows, the dual norm of its group."""
    return ball.norm.dual_norms(dual[ball.rows])[ball.norm.labels]

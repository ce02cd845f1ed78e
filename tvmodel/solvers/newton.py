"""Newton's method on ADMM's own augmented Lagrangian, to finish what ADMM has begun.

ADMM alternates between x and z, which crawls when the operator is badly conditioned. With z
eliminated the Lagrangian is piecewise quadratic in x, and its Hessian has the pattern of ADMM's F.
Minimising it outright between dual updates (the method of multipliers) lets ρ grow without bound.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tvmodel._types import Floats
from tvmodel.errors import SolverError
from tvmodel.solvers.admm import ADMM
from tvmodel.solvers.cholesky import Cholesky
from tvmodel.solvers.kernel import kernel
from tvmodel.solvers.options import Monitor
from tvmodel.solvers.rows import diagonal, transposed_times
from tvmodel.solvers.splitting import Joint, Splitting

_GROWTH = 8.0
_LARGEST_SCALE = 1e13
_UPDATES = 60
_STEPS = 60


def newton(admm: ADMM, monitor: Monitor) -> Iterator[tuple[Floats, Floats, Floats, float]]:
    """Yield (x, z, dual, scale of ρ) after each dual update."""
    lagrangian = _Lagrangian(admm.splitting, admm.x, admm.dual)
    scale = max(admm.scale, 1.0)
    for _ in range(_UPDATES):
        try:
            steps = lagrangian.minimise(scale, monitor)
        except SolverError:
            return
        yield lagrangian.x, *lagrangian.update_dual(), scale
        if monitor.remaining <= 0:
            return
        if steps < _STEPS:
            scale = min(scale * _GROWTH, _LARGEST_SCALE)


class _Lagrangian:
    """`distances` holds z, z − lower and z − upper for z = operator @ x.

    They are kept by adding each step, because a large ρ would magnify the rounding of a new product.
    """

    def __init__(self, splitting: Splitting, x: Floats, dual: Floats) -> None:
        self.splitting, self.x, self.dual = splitting, x, dual
        mapped = splitting.operator @ x
        self.distances = np.array([mapped, mapped - splitting.lower, mapped - splitting.upper])
        self.factor: Cholesky | None = None

    def minimise(self, scale: float, monitor: Monitor) -> int:
        """Step until the linear model holds over a whole step. Returns the number of steps."""
        splitting, anchor = self.splitting, self.x
        self.rho = scale * splitting.stiffness
        proximal = splitting.curvature * min(1e-2, max(1 / scale, 1e-10))
        still, first = np.zeros(len(self.rho)), 0.0
        for count in range(1, min(_STEPS, monitor.remaining) + 1):
            monitor.iterations += 1
            dual, bend, turns = self._project(still, 0.0)
            force = splitting.linear - splitting.gram @ self.x - proximal * (self.x - anchor)
            force -= transposed_times(splitting.rows, dual, len(force))
            direction = self._direction(force, bend, turns, proximal)
            descent = float(force @ direction)
            if not descent > 0:
                return count
            change = splitting.operator @ direction
            curvature = float(direction @ (splitting.gram @ direction + proximal * direction))
            length = self._line_search(descent, curvature, dual, change)
            self.x = self.x + length * direction
            self.distances += length * change
            first = max(first, descent)
            if descent <= 1e-8 * first or (abs(length - 1) < 1e-6 and not turns):
                return count
        return _STEPS

    def update_dual(self) -> tuple[Floats, Floats]:
        """The new z and dual. The dual is a subgradient at that z."""
        dual = self._project(np.zeros(len(self.rho)), 0.0)[0]
        z = self.splitting.prox(self.distances[0] + self.dual / self.rho, self.rho)
        self.dual = dual
        return z, dual

    def _project(self, change: Floats, length: float) -> tuple[Floats, Floats, list[Floats]]:
        """The dual after a step, and its derivative, as ρ (diag(bend) − Σ turn turnᵀ)."""
        dual, bend = _clip(
            self.dual, self.rho, self.distances, change, length, self.splitting.slope
        )
        turns = []
        for joint in self.splitting.joints:
            rows = joint.rows
            free = self.dual[rows] + self.rho[rows] * (
                self.distances[0, rows] + length * change[rows]
            )
            dual[rows], bend[rows], turn = _onto_ball(joint, free)
            if turn is not None:
                turns.append(np.zeros(len(dual)))
                turns[-1][rows] = turn
        return dual, bend, turns

    def _direction(
        self, force: Floats, bend: Floats, turns: list[Floats], proximal: Floats
    ) -> Floats:
        """The Newton step. The few turns enter by Woodbury's identity."""
        system = self.splitting.system(self.rho * bend)
        ridge = proximal + 1e-15 * diagonal(system)
        if self.factor is None:
            self.factor = Cholesky(system, ridge)
        else:
            self.factor.update(system, ridge)
        step: Floats = self.factor.solve(force)
        if not turns:
            return step
        columns = np.array([self.splitting.operator.T @ (np.sqrt(self.rho) * t) for t in turns])
        solved = np.array([self.factor.solve(column) for column in columns])
        values, vectors = np.linalg.eigh(np.eye(len(turns)) - columns @ solved.T)
        return np.asarray(step + vectors @ (columns @ step @ vectors / values.clip(1e-14)) @ solved)

    def _line_search(self, descent: float, curvature: float, dual: Floats, change: Floats) -> float:
        """Where the slope along the step, which only rises, is zero."""
        from scipy.optimize import brentq

        def slope(length: float) -> float:
            moved = self._project(change, length)[0] - dual
            return length * curvature + float(moved @ change) - descent if length else -descent

        at_one = slope(1.0)
        if abs(at_one) <= 1e-6 * descent:
            return 1.0
        low, high = (0.0, 1.0) if at_one > 0 else (1.0, 2.0)
        while high < 1e3 and at_one < 0 and slope(high) < 0:
            low, high = high, 2 * high
        if high >= 1e3:
            return low
        return float(brentq(slope, low, high, xtol=1e-300, rtol=1e-3, disp=False))


def _onto_ball(joint: Joint, free: Floats) -> tuple[Floats, Floats | float, Floats | None]:
    """Project on the ball of the dual norm; also the projection's derivative."""
    size = float(np.linalg.norm(free, 2 if joint.part.kind == "l2" else 1))
    if size <= joint.factor:
        return free, 1.0, None
    if joint.factor == 0:
        return 0 * free, 0.0, None
    if joint.part.kind == "l2":
        shrink = joint.factor / size
        return shrink * free, shrink, np.sqrt(shrink) * free / size
    inside = free - joint.prox(free, 1.0)
    inside *= joint.factor / (np.abs(inside).sum() or 1.0)
    active = np.sign(inside)
    return inside, np.abs(active), active / np.sqrt(max(np.abs(active).sum(), 1.0))


@kernel
def _clip(
    dual: Floats, rho: Floats, distances: Floats, change: Floats, length: float, slope: Floats
) -> tuple[Floats, Floats]:
    """`dual + rho * z`, projected row by row on the subgradients; and 1 where it moves freely."""
    projected, bend = np.zeros(len(dual)), np.zeros(len(dual))
    for row in range(len(dual)):
        step = length * change[row]
        free = dual[row] + rho[row] * (distances[0, row] + step)
        below = dual[row] + rho[row] * (distances[1, row] + step)
        above = dual[row] + rho[row] * (distances[2, row] + step)
        projected[row] = min(max(free, -slope[row]), slope[row]) + min(below, 0.0) + max(above, 0.0)
        bend[row] = abs(free) < slope[row] or below < 0.0 or above > 0.0
    return projected, bend

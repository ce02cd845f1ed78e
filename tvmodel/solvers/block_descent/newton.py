"""Projected Newton steps on the variational form of the group lasso.

λ‖z‖ is the least value of ‖z‖² / 2η + λ²η / 2 over η ≥ 0. With one η for each group, minimising
over x is a ridge regression, and leaves a function of η that is convex and smooth, even at zero.
Its gradient is (λ² − γ²) / 2, where γ is each group's dual norm of the loss's gradient.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.linalg.cholesky import Cholesky, positive
from tvmodel.linalg.csr import transposed_times
from tvmodel.linalg.sums import divide
from tvmodel.solvers.block_descent.group_lasso import GroupLassoProblem, Iterate
from tvmodel.solvers.block_descent.sweeps import THRESHOLD

_PROXIMAL = 1e-13
"""Added to the Gram matrix, relative to its diagonal. Iterative refinement removes its bias."""
_DAMPING = 1e-10
_SHORTEST_STEP = 1e-3


class RidgeFit:
    """The minimiser over x at one `eta`, as `point`, and the variational form's `value` there."""

    def __init__(self, problem: GroupLassoProblem, eta: Floats, x: Floats, lam: float) -> None:
        self.problem, self.eta, self.lam = problem, eta, lam
        loss, spread = problem.loss, eta.repeat(problem.sizes)
        self._kept = kept = problem.unpenalised | (spread > 0)
        ridge, x = divide(problem.scales**2, spread), np.where(kept, x, 0.0)
        proximal = _PROXIMAL * positive(loss.diagonal[kept])
        self._factor = Cholesky(problem.gram_among(kept), ridge[kept] + proximal)
        for _ in range(2):
            x[kept] += self._factor.solve((loss.tiled_negative_gradient(x) - ridge * x)[kept])
        self.point = problem.iterate(x, lam)
        self.value = self.point.loss + float(ridge @ x**2 + lam * (lam * eta).sum()) / 2

    def newton_step(self) -> tuple[Floats, Floats]:
        """The change in η, which leaves it non-negative, and the change in x to first order.

        The step solves 1/γ = 1/λ, which is linear in η for a group on its own. If that does not
        descend, it solves γ² = λ².
        """
        lam, moving = self.lam, (self.eta > 0) | (self.point.dual_norms > self.lam * THRESHOLD)
        eta, norms = self.eta[moving], self.point.dual_norms[moving]
        jacobian, hessian = self._derivatives(moving)
        slope = (norms - lam) * (norms + lam) / 2
        step = bounded_step(hessian, norms**2 * (norms / lam - 1), eta)
        if not step @ slope > 0:
            step = bounded_step(hessian, slope, eta)
        change = np.zeros(len(moving))
        change[moving] = step
        return change, step @ jacobian

    def _derivatives(self, groups: Bools) -> tuple[Floats, Floats]:
        """For these groups, the derivative of x in each η, and the Hessian of `value`."""
        problem, loss, kept = self.problem, self.problem.loss, self._kept
        rows = loss.rows(groups.repeat(problem.sizes).astype(float))
        per_eta = divide(self.point.negative_gradient, problem.scales**2)
        jacobian, images = np.zeros((2, int(groups.sum()), loss.size))
        for derivative, image, group in zip(jacobian, images, np.flatnonzero(groups), strict=True):
            own = slice(loss.design.bounds[group], loss.design.bounds[group] + problem.sizes[group])
            derivative[own] = per_eta[own]
            image += transposed_times(rows, derivative, loss.size)
            derivative[kept] -= self._factor.solve(image[kept])
        hessian = images @ jacobian.T
        return jacobian, (hessian + hessian.T) / 2


def iterates(problem: GroupLassoProblem, start: Iterate, lam: float) -> Iterator[Iterate]:
    """A point for each ridge fit and for each prediction of one, until no step is of use."""
    fit = RidgeFit(problem, problem.norms(problem.scales * start.x) / lam, start.x, lam)
    yield fit.point
    while True:
        (change, drift), length = fit.newton_step(), 1.0
        if not np.isfinite(drift).all():
            return
        vanishing = (fit.eta + change == 0).repeat(problem.sizes) & (problem.scales > 0)
        yield problem.iterate(np.where(vanishing, 0.0, fit.point.x + drift), lam)
        while True:
            trial = RidgeFit(problem, fit.eta + length * change, fit.point.x, lam)
            yield trial.point
            if trial.value < fit.value or trial.point.gap < fit.point.gap / 2:
                break
            length /= 3
            if length < _SHORTEST_STEP:
                return
        fit = trial


def bounded_step(hessian: Floats, slope: Floats, eta: Floats) -> Floats:
    """Lower ½ dᵀ hessian d − slopeᵀ d from d = 0, fixing each d that meets its bound of −`eta`."""
    units = 1 / np.sqrt(positive(np.abs(hessian.diagonal())))
    matrix = units * hessian * units[:, None] + _DAMPING * np.eye(len(eta))
    slope, room = units * slope, eta / units
    step, free = np.zeros(len(eta)), np.ones(len(eta), dtype=bool)
    while free.any():
        direction = np.zeros(len(eta))
        direction[free] = np.linalg.solve(matrix[free][:, free], (slope - matrix @ step)[free])
        reach = np.where(direction < 0, divide(room + step, -direction), np.inf)
        first = int(reach.argmin())
        step += min(reach[first], 1.0) * direction
        if reach[first] >= 1:
            break
        free[first] = False
    return np.where(free, np.maximum(units * step, -eta), -eta)

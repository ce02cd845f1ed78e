"""The outer loop of block coordinate descent: its working set, and when to change method."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import replace

import numpy as np

from tvmodel._types import Bools, Floats, Ints
from tvmodel.errors import SolverError
from tvmodel.solvers.admm.solver import ADMMSolver
from tvmodel.solvers.block_descent import newton
from tvmodel.solvers.block_descent.group_lasso import GroupLassoProblem, Point
from tvmodel.solvers.block_descent.sweeps import THRESHOLD, descend
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Monitor, Options, Result

_FEWEST_ADDED = 4
_ROUND = 30
"""The most sweeps between two rows of the history."""
_SHORT_ROUND = 4
"""The same, while groups are waiting to join the working set."""
_MOST_SWEEPS = 1_000
_MOST_NEWTON_POINTS = 80
_LARGEST_JACOBIAN = 50_000_000
_TARGET_SHARE = 0.5
"""The gap that sweeps aim at, as a share of the tolerance, since they only estimate it."""


class BlockDescent:
    """Solves at one λ after another, warm-started from the last coefficients and working set."""

    def __init__(
        self,
        objective: Objective,
        problem: GroupLassoProblem,
        options: Options,
        start: Floats | None = None,
    ) -> None:
        self.objective, self.problem, self.options = objective, problem, options
        self._x = np.zeros(problem.loss.size) if start is None else np.append(start, 0.0)
        self._working = np.zeros(len(problem.sizes), dtype=bool)
        self._nodes, self._blocks = problem.restricted(self._working)

    def solve(self, lam: float) -> Result:
        """The minimiser at `lam`."""
        monitor, problem = Monitor(self.options), self.problem
        with np.errstate(all="ignore"):
            start = self._x if lam * THRESHOLD < problem.lambda_max else np.zeros(len(self._x))
            point = problem.point(start, lam)
            if lam > 0:
                point = self._run_sweeps(point, lam, monitor)
                affordable = self._working.sum() * problem.loss.size <= _LARGEST_JACOBIAN
                if affordable and not self._is_done(point, monitor):
                    point = self._run_newton(point, lam, monitor)
        result = monitor.result(point.x[:-1].copy(), point.objective, point.gap)
        result = replace(
            result, dual=problem.dual(point), dual_point=(result.coefficients, point.dual_scale)
        )
        if not self._is_done(point, monitor):
            result = self._run_admm(result, lam, monitor)
        self._x = np.append(result.coefficients, point.x[-1])
        return result

    def _is_done(self, point: Point, monitor: Monitor) -> bool:
        return point.gap <= self.options.gap_tolerance or not monitor.remaining

    def _run_sweeps(self, point: Point, lam: float, monitor: Monitor) -> Point:
        """Rounds of sweeps, while they are likely to finish sooner than Newton's method."""
        problem, design = self.problem, self.objective.design
        tolerance = self.options.gap_tolerance
        self._extend(point, lam)
        while True:
            state = np.array([point.x[self._nodes], point.negative_gradient[self._nodes]])
            enough = _TARGET_SHARE * tolerance * design.gap_scale(point.objective)
            waiting = len(_violators(point, lam, self._working)) > 0
            most = min(_SHORT_ROUND if waiting else _ROUND, monitor.remaining or 1)
            sweeps = descend(self._blocks, state, lam, design.null_loss, enough, most)
            monitor.iterations += sweeps
            x, previous = np.zeros(problem.loss.size), point
            x[self._nodes] = state[0]
            point = problem.point(x, lam) if np.isfinite(x).all() else previous
            monitor.record("sweep", len(self._nodes), point.objective, gap=point.gap)
            if monitor.remaining and self._extend(point, lam):
                continue
            if self._is_done(point, monitor):
                return point
            rate = np.log(np.divide(previous.gap, point.gap)) / sweeps
            worth = min(self._sweeps_worth_newton(), _MOST_SWEEPS)
            on_course = point.gap * np.exp(-rate * worth) <= tolerance
            if monitor.iterations >= (_MOST_SWEEPS if on_course else worth / 8):
                return point

    def _extend(self, point: Point, lam: float) -> bool:
        """Add the non-zero groups, and the worst of those that should not be zero; say if any were.

        The set at most doubles, since fitting a term often satisfies the terms that overlap it.
        """
        problem = self.problem
        in_use = (point.x != 0) | problem.unpenalised
        working = self._working | np.logical_or.reduceat(in_use, problem.loss.bounds)
        working[_violators(point, lam, working)[: max(_FEWEST_ADDED, working.sum())]] = True
        if np.array_equal(working, self._working):
            return False
        self._working = working
        self._nodes, self._blocks = problem.restricted(working)
        return True

    def _sweeps_worth_newton(self) -> float:
        """About how many sweeps take as long as a few Newton steps.

        The largest group has a diagonal block, so only the others can fill the Cholesky factor.
        """
        size, sizes = len(self._nodes), np.diff(self._blocks.bounds)
        entries = np.diff(self._blocks.gram.starts[:, -1])[self._working].sum()
        sweep = float(entries) + 100 * size + 1
        factor = float(size - sizes.max(initial=0)) ** 3 / 30
        return 4 * ((factor + 500_000) / sweep + 20)

    def _run_newton(self, best: Point, lam: float, monitor: Monitor) -> Point:
        """The point with the least gap, among `best` and those of Newton's method from there."""
        points = itertools.islice(newton.iterates(self.problem, best, lam), _MOST_NEWTON_POINTS)
        with contextlib.suppress(SolverError, np.linalg.LinAlgError):
            for point in points:
                monitor.iterations += 1
                unknowns = int(np.count_nonzero(point.x))
                monitor.record("newton", unknowns, point.objective, gap=point.gap)
                best = point if point.gap < best.gap else best
                if self._is_done(best, monitor):
                    break
        return best

    def _run_admm(self, start: Result, lam: float, monitor: Monitor) -> Result:
        """ADMM's result from `start`, unless that is no better."""
        result = ADMMSolver(self.objective, self.options, start).solve(lam, monitor=monitor)
        if result.converged or not result.gap > start.gap:
            return result
        return replace(start, history=result.history, limit=result.limit)


def _violators(point: Point, lam: float, working: Bools) -> Ints:
    """The groups outside the working set whose dual norm is above λ, the largest first."""
    groups = np.flatnonzero(~working & (point.dual_norms > lam * THRESHOLD))
    return groups[np.argsort(-point.dual_norms[groups], kind="stable")]

"""The outer loop of block coordinate descent: its working set, and when to change method."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from tvmodel._types import Bools, Ints
from tvmodel.solvers.block_descent import newton
from tvmodel.solvers.block_descent.group_lasso import GroupLassoProblem, Iterate
from tvmodel.solvers.block_descent.sweeps import THRESHOLD, descend
from tvmodel.solvers.driver import Request
from tvmodel.solvers.run import Run, Step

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
    """It keeps its coefficients and its working set from one λ to the next."""

    def __init__(self, request: Request) -> None:
        problem = GroupLassoProblem.of(request.program)
        assert problem is not None
        self.problem = problem
        self._last: Iterate | None = None
        self._working = np.zeros(len(problem.sizes), dtype=bool)
        self._nodes, self._blocks = problem.restricted(self._working)

    def steps(self, run: Run) -> Iterator[Step]:
        """Rounds of sweeps; and then Newton's method, if those are slow."""
        problem, tolerance = self.problem, run.options.gap_tolerance
        start = best = self._first(run)
        for best in self._sweeps(start, run):
            self._last = best
            yield self._step("sweep", best, len(self._nodes))
        if best.gap <= tolerance or self._working.sum() * problem.loss.size > _LARGEST_JACOBIAN:
            return
        points = itertools.islice(newton.iterates(problem, best, run.lam), _MOST_NEWTON_POINTS)
        with contextlib.suppress(np.linalg.LinAlgError):
            while best.gap > tolerance and (point := _quietly(points)) is not None:
                run.iterations += 1
                best = point if point.gap < best.gap else best
                self._last = best
                yield self._step("newton", point, int(np.count_nonzero(point.x)))

    def _first(self, run: Run) -> Iterate:
        """The start, or the last answer; but from λ_max upwards, exactly zero."""
        problem, x = self.problem, np.zeros(self.problem.loss.size)
        if run.lam * THRESHOLD < problem.lambda_max:
            if run.start is not None:
                x[:-1] = run.start.x[: len(x) - 1]
            elif self._last is not None:
                return problem.measured(self._last.x, self._last.point, run.lam)
        return problem.iterate(x, run.lam)

    def _step(self, stage: str, own: Iterate, unknowns: int) -> Step:
        return Step(
            stage,
            own.point,
            lambda: ([self.problem.dual(own)], None),
            own.gap,
            own.objective,
            unknowns,
        )

    def _sweeps(self, point: Iterate, run: Run) -> Iterator[Iterate]:
        """Rounds of sweeps, while they are likely to finish sooner than Newton's method."""
        problem, lam, tolerance = self.problem, run.lam, run.options.gap_tolerance
        self._extend(point, lam)
        while True:
            state = np.array([point.x[self._nodes], point.negative_gradient[self._nodes]])
            enough = _TARGET_SHARE * tolerance * run.program.fit.gap_scale(point.objective)
            waiting = len(_violators(point, lam, self._working)) > 0
            most = min(_SHORT_ROUND if waiting else _ROUND, run.remaining or 1)
            sweeps = descend(self._blocks, state, lam, problem.loss.null_loss, enough, most)
            run.iterations += sweeps
            x, previous = np.zeros(problem.loss.size), point
            x[self._nodes] = state[0]
            yield (point := problem.iterate(x, lam) if np.isfinite(x).all() else previous)
            if self._extend(point, lam):
                continue
            if point.gap <= tolerance:
                return
            worth = min(self._sweeps_worth_newton(), _MOST_SWEEPS)
            with np.errstate(all="ignore"):
                expected = point.gap * np.divide(point.gap, previous.gap) ** (worth / sweeps)
            if run.iterations >= (_MOST_SWEEPS if expected <= tolerance else worth / 8):
                return

    def _extend(self, point: Iterate, lam: float) -> bool:
        """Add the non-zero groups, and the worst of those that should not be zero; say if any were.

        The set at most doubles, since fitting a term often satisfies the terms that overlap it.
        """
        problem = self.problem
        in_use = (point.x != 0) | problem.unpenalised
        working = self._working | np.logical_or.reduceat(in_use, problem.loss.design.bounds)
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


@np.errstate(all="ignore")
def _quietly(points: Iterator[Iterate]) -> Iterate | None:
    """The next one, if there is one. A breakdown shows in its gap."""
    return next(points, None)


def _violators(point: Iterate, lam: float, working: Bools) -> Ints:
    """The groups outside the working set whose dual norm is above λ, the largest first."""
    groups = np.flatnonzero(~working & (point.dual_norms > lam * THRESHOLD))
    return groups[np.argsort(-point.dual_norms[groups], kind="stable")]

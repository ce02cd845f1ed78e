"""ADMM on the whole problem: its set-up, its stopping rules, and the switch to interior point."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tvmodel._types import Floats
from tvmodel.errors import SolverError
from tvmodel.solvers.admm.assembly import build_splitting, snap
from tvmodel.solvers.admm.dual_repair import DualPoint, repair
from tvmodel.solvers.admm.iteration import ADMM
from tvmodel.solvers.interior_point.mehrotra import predictor_corrector
from tvmodel.solvers.interior_point.newton_systems import (
    AugmentedSystem,
    NewtonSystem,
    NormalEquations,
)
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import OPTIMAL_GAP, GapKind, Monitor, Options, Result
from tvmodel.solvers.splitting import Splitting

_PAPER_RHO = 10.0
_BATCH_BEFORE_SWITCH = 20
"""The interior-point method is considered only once batches have this many iterations."""
_INTERIOR_STEPS = 15
_ITERATIONS_PER_STEP = 4
"""What an interior-point step costs in ADMM iterations, besides its factor."""
_LARGE = 1_000
_SPARSE = 20
"""Up to this many Gram entries for each unknown, a factor costs only a few solves."""
_BATCH_BEFORE_GIVING_UP = 160
_GOOD_REDUCTION = 5.0
"""ADMM counts as slow when a batch divides the gap by less than this."""
_CHEAP_TO_PIVOT = 2_000
"""With fewer rows than this, pivoted LU is used even to improve a gap that is acceptable."""
_ROUNDING_BOUND = 1e-4
"""Below this gap, an interior-point stall is due to rounding, and ADMM would do no better."""
_LONGEST_BATCH = 500
_TARGET_SHARE = 1e-4
"""The gap aimed at, as a share of the tolerance: the last digits are cheap, and settle ties."""


def suits_interior_point(objective: Objective, options: Options) -> bool:
    """Whether ADMM would seldom be faster: on a large sparse problem, or under a robust loss."""
    design, parts = objective.design, objective.parts(total_variation=False)
    if (
        not options.accelerate
        or options.rho is not None
        or any(p.kind == "prox" for *_, p in parts)
    ):
        return False
    if objective.likelihood is not None:
        return not objective.likelihood.lacks_conjugate
    return (
        design.size >= _LARGE
        and not design.is_wide
        and objective.loss.curvature.gram.nnz <= _SPARSE * design.size
    )


class ADMMSolver:
    """Solves at one λ after another, warm-started from the last iterates and factor."""

    def __init__(self, objective: Objective, options: Options, start: Result | None = None) -> None:
        self.objective, self.options, self._start = objective, options, start
        self._unit, self._squares = build_splitting(objective)
        self._admm: ADMM | None = None
        self.lower_bound = -math.inf
        """The last solve's bound on the least objective."""

    def solve(self, lam: float, patient: bool = True, monitor: Monitor | None = None) -> Result:
        """The minimiser at `lam`.

        The interior-point method cannot carry a user's prox. If such a problem is slow, ADMM goes
        on to the options' limits only if it is `patient`. A method that hands over a solve gives
        its `monitor`.
        """
        unit, options, monitor = self._unit, self.options, monitor or Monitor(self.options)
        splitting = replace(
            unit,
            gram=unit.gram if self._squares is None else unit.gram + lam * self._squares,
            l1_weights=lam * unit.l1_weights,
            block_penalties=tuple(
                replace(block, factor=lam * block.factor) for block in unit.block_penalties
            ),
        )
        is_warm = self._admm is None and self._start is not None
        if self._admm is None:
            self._admm = self._first_iterates(splitting)
        else:
            self._admm.set_problem(splitting)
        admm, self._lam = self._admm, lam
        settled = False
        with contextlib.suppress(SolverError):  # a failed factor leaves the last iterates to judge
            if options.accelerate:
                self._run_accelerated(admm, monitor, patient, is_warm)
            else:
                settled = self._run_plain(admm, monitor)
        for block in splitting.block_penalties:
            block.check(admm.z[block.rows], admm.dual[block.rows], admm.rho[block.rows])
        return self._conclude(admm, monitor, max(self._tolerance(), OPTIMAL_GAP * settled))

    def _first_iterates(self, splitting: Splitting) -> ADMM:
        options, start, x = self.options, self._start, np.zeros(len(splitting.linear))
        if start is not None:
            u = start.coefficients
            centre = self.objective.design.centre * (splitting.loss_rows is None)
            x = np.append(u, self.objective.intercept(u) - centre)[: len(x)]
        scale = options.rho or (1.0 if options.accelerate else _PAPER_RHO)
        admm = ADMM(splitting, x, scale, options.accelerate)
        if start is not None and start.dual is not None and start.dual.shape == admm.dual.shape:
            admm.dual = start.dual
        return admm

    def _conclude(self, admm: ADMM, monitor: Monitor, tolerance: float) -> Result:
        """Bound the minimum, and return the iterate, with exact ties if those cost little."""
        objective, design, x = self.objective, self.objective.design, admm.x
        value, gap = self._objective_and_gap(x, admm.z, admm.dual)
        kind: GapKind = "local"
        dual_point = None
        dual, self.lower_bound = admm.dual, value - gap * design.gap_scale(value)
        if math.isfinite(gap):
            point, true_gap = self._repaired(admm, value)
            if point is not None and (true_gap <= tolerance or gap > tolerance):
                kind, gap, dual = "duality", true_gap, point.dual
                self.lower_bound = value - point.gap
                dual_point = point.at[: design.size], point.scale
        if objective.likelihood and gap > design.relative_gap(
            value - objective.trivial_bound, value
        ):
            kind, self.lower_bound = "duality", objective.trivial_bound
            gap = design.relative_gap(value - self.lower_bound, value)
        u = x[: design.size]
        if not objective.is_feasible(u):
            gap = math.inf
        # Among many second-order cones, some are too near a tie to tell, so ties cost more there.
        grouped = any(block.part.kind == "groups" for block in admm.splitting.block_penalties)
        allowance = tolerance / 10 if grouped else 1e-12
        for z in self._guesses_at_ties(admm) if self.options.accelerate else ():
            exact = snap(admm.splitting, x, z)[: design.size]
            exact_value = objective.value(exact, self._lam)
            exact_gap = design.relative_gap(abs(exact_value - self.lower_bound), exact_value)
            if exact_gap <= min(10 * gap + allowance, tolerance) and objective.is_feasible(exact):
                u, value, gap = exact, exact_value, exact_gap
                break
        result = monitor.result(u, value, gap)
        return replace(
            result, converged=gap <= tolerance, gap_kind=kind, dual=dual, dual_point=dual_point
        )

    def _repaired(self, admm: ADMM, value: float) -> tuple[DualPoint | None, float]:
        """A feasible dual point near the iterates, whose objective is `value`, and its true gap."""
        design, state = self.objective.design, (admm.x, admm.z, admm.dual)
        point = repair(admm.splitting, state, value, self.objective.radius(admm.x[: design.size]))
        return point, math.inf if point is None else design.relative_gap(point.gap, value)

    def _guesses_at_ties(self, admm: ADMM) -> Iterator[Floats]:
        """z, and then z for ever larger ρ, which keeps only the zeros that are surest."""
        yield admm.z
        splitting, mapped = admm.splitting, admm.splitting.operator @ admm.x
        for rho in (factor * splitting.row_curvature for factor in (1e2, 1e4, 1e6)):
            yield splitting.prox(mapped + admm.dual / rho, rho)

    def _tolerance(self) -> float:
        """The gap that counts as converged: the one asked for, or what rounding allows if more."""
        assert self._admm is not None
        admm, design, asked = self._admm, self.objective.design, self.options.gap_tolerance
        u = admm.x[: design.size]
        floor = admm.splitting.rounding_error(admm.x, admm.dual, self.objective.radius(u))
        return max(
            asked, min(design.relative_gap(floor, self.objective.value(u, self._lam)), 100 * asked)
        )

    def _objective_and_gap(self, x: Floats, z: Floats, dual: Floats) -> tuple[float, float]:
        """The objective at `x`, and the relative local gap, by which progress is measured."""
        assert self._admm is not None
        design, u = self.objective.design, x[: self.objective.design.size]
        value = self.objective.value(u, self._lam)
        gap = self._admm.splitting.local_gap(x, z, dual, self.objective.radius(u))
        return value, design.relative_gap(gap, value) if math.isfinite(gap + value) else math.inf

    def _run_accelerated(self, admm: ADMM, monitor: Monitor, patient: bool, is_warm: bool) -> None:
        """ADMM in batches that double in length; the interior-point method if that is faster."""
        tolerance, batch, previous_gap = self.options.gap_tolerance, 10, math.inf
        may_switch = not admm.splitting.has_prox
        is_warm &= self.objective.likelihood is None
        if is_warm and self._is_solved(admm, monitor):
            return
        if not is_warm and suits_interior_point(self.objective, self.options):
            if self._finish(admm, monitor, math.inf):
                return
            may_switch = False
        while monitor.remaining > 0:
            admm.run(batch, monitor)
            value, gap = self._objective_and_gap(admm.x, admm.z, admm.dual)
            residuals = admm.residuals()[::2]
            monitor.record("admm", len(admm.x), value, residuals=residuals, rho=admm.scale, gap=gap)
            done = gap <= _TARGET_SHARE * tolerance or previous_gap / 2 < gap <= tolerance
            done |= is_warm and previous_gap == math.inf and gap <= tolerance / 100
            if done and self.objective.is_feasible(admm.x[: self.objective.design.size]):
                return
            is_slow = gap > previous_gap / _GOOD_REDUCTION or gap == math.inf
            needed = _iterations_left(batch, previous_gap, gap, _TARGET_SHARE * tolerance)
            costly = needed > _INTERIOR_STEPS * (_ITERATIONS_PER_STEP + admm.factor.cost)
            if may_switch and batch >= _BATCH_BEFORE_SWITCH and (is_slow or costly):
                if self._finish(admm, monitor, gap):
                    return
                may_switch = False
            elif not patient and batch >= _BATCH_BEFORE_GIVING_UP and is_slow:
                return
            elif self.options.rho is None:
                admm.adapt_rho()
            batch = min(2 * batch, _LONGEST_BATCH)
            if may_switch and previous_gap < math.inf:
                batch = int(min(batch, _BATCH_BEFORE_SWITCH + needed))
            previous_gap = gap

    def _is_solved(self, admm: ADMM, monitor: Monitor) -> bool:
        """Whether a warm start is well within the tolerance. Iterating could only lead away."""
        value, gap = self._objective_and_gap(admm.x, admm.z, admm.dual)
        u, wanted = admm.x[: self.objective.design.size], self.options.gap_tolerance / 5
        if gap > wanted or not self.objective.is_feasible(u):
            return False
        if self._repaired(admm, value)[1] > wanted:
            return False
        monitor.record("admm", len(admm.x), value, residuals=admm.residuals()[::2], gap=gap)
        return True

    def _finish(self, admm: ADMM, monitor: Monitor, gap: float) -> bool:
        """Run the interior-point method, again with pivoting if need be; say if ADMM may stop."""
        if monitor.remaining:
            gap = self._run_interior_point(admm, NormalEquations(admm.splitting), monitor, gap)
        wanted = self.options.gap_tolerance / (100 if len(admm.z) < _CHEAP_TO_PIVOT else 1)
        if gap > wanted and monitor.remaining:
            gap = self._run_interior_point(admm, AugmentedSystem(admm.splitting), monitor, gap)
        return gap <= max(self._tolerance(), _ROUNDING_BOUND)

    def _run_interior_point(
        self, admm: ADMM, system: NewtonSystem, monitor: Monitor, best: float
    ) -> float:
        """Replace ADMM's iterates by any whose gap beats `best`, and return the least gap."""
        splitting, design, stalls = admm.splitting, self.objective.design, 0
        tolerance, rho = self.options.gap_tolerance, splitting.row_curvature
        last_halved = math.inf
        initial_gap = design.gap_scale(
            self._objective_and_gap(admm.x, admm.z, admm.dual)[0] - design.constant
        )
        for x, dual in predictor_corrector(splitting, system, admm.x, initial_gap):
            monitor.iterations += 1
            z = splitting.prox(splitting.operator @ x + dual / rho, rho)
            value, gap = self._objective_and_gap(x, z, dual)
            residuals = admm.residuals((x, z, dual))[::2]
            monitor.record("polish", len(x), value, residuals=residuals, gap=gap)
            stalls, last_halved = (0, gap) if gap < last_halved / 2 else (stalls + 1, last_halved)
            if gap < best:
                best, admm.x, admm.z, admm.dual = gap, x, z, dual
            if (
                best <= _TARGET_SHARE * tolerance
                or stalls
                > (12 if last_halved > tolerance else 2 if last_halved > tolerance / 100 else 0)
                or not monitor.remaining
            ):
                break
        return best

    def _run_plain(self, admm: ADMM, monitor: Monitor) -> bool:
        """The algorithm of the paper's appendix; says whether its residual test was met."""
        absolute, relative = self.options.absolute_tolerance, self.options.relative_tolerance
        while monitor.remaining > 0:
            admm.run(1, monitor)
            primal, primal_size, dual, dual_size = admm.residuals()
            value = self.objective.value(admm.x[: self.objective.design.size], self._lam)
            monitor.record("admm", len(admm.x), value, residuals=(primal, dual), rho=admm.scale)
            if (
                primal <= absolute * math.sqrt(len(admm.z)) + relative * primal_size
                and dual <= absolute * math.sqrt(len(admm.x)) + relative * dual_size
            ):
                return True
        return False


def _iterations_left(batch: int, before: float, gap: float, target: float) -> float:
    """How long the gap would take to reach `target`, at the rate of the last `batch`."""
    if gap <= target or not gap:
        return 0.0
    if gap >= before or not target:
        return math.inf
    return batch * math.log(gap / target) / math.log(before / gap)

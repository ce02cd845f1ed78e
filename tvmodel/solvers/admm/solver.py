"""ADMM on the whole program, and the interior-point method that finishes it if it is slow."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats
from tvmodel.program.bound import rough_bound
from tvmodel.program.functions.cones import Balls
from tvmodel.solvers.admm.iteration import ADMM
from tvmodel.solvers.assembly import Assembly, is_worth_listing
from tvmodel.solvers.driver import Request
from tvmodel.solvers.interior_point.mehrotra import predictor_corrector
from tvmodel.solvers.interior_point.newton_systems import NewtonSystem, systems_for
from tvmodel.solvers.run import Run, Step

_PAPER_RHO = 10.0
_FIRST_BATCH, _LONGEST_BATCH = 10, 500
_BATCH_BEFORE_SWITCH = 20
"""The interior-point method is considered only once batches have this many iterations."""
_BEFORE_GIVING_UP = 300
_GOOD_REDUCTION = 5.0
"""ADMM counts as slow when a batch divides the gap by less than this."""
_INTERIOR_STEPS, _INTERIOR_PATIENCE = 15, 12
"""How many steps the interior-point method usually takes; and how many may be idle."""
_ITERATIONS_PER_STEP = 4
"""What an interior-point step costs in ADMM iterations, besides its factor."""
_NEAR = 1e-6
"""From this gap ADMM goes on until it has spent what the interior-point method would."""

_ROUNDING_BOUND = 1e-4
"""Below this gap, an interior-point stall is due to rounding, and ADMM would do no better."""
_AIM, _ASKED_AIM = 1e-4, 0.1
"""The gap aimed at, as a share of the tolerance: the last digits are cheap, and settle ties. The
second is for a user who has set the tolerance, and so wants no more."""

_LARGE = 50_000
"""From so many unknowns in second-order cones, they are not cheap, and settle few."""

_State = tuple[Floats, Floats, Floats]
"""x, z and the dual variable."""


class ADMMSolver:
    """It keeps its iterates and its factor from one λ to the next.

    If it is `plain`, it is the algorithm of the paper's appendix. The interior-point method cannot
    carry a user's prox. If such a program is slow, ADMM goes on only if it is `patient`.
    """

    def __init__(
        self,
        request: Request,
        plain: bool = False,
        interior_only: bool = False,
        patient: bool = True,
    ) -> None:
        self._options, self._is_plain = request.options, plain or not request.options.accelerate
        listed = self._is_plain or interior_only or is_worth_listing(request.program)
        self._assembly = Assembly(request.program, listed)
        self._aim = _ASKED_AIM if request.options.insists else _AIM
        self._is_interior_only, self._is_patient = interior_only, patient
        self._admm = self._fresh(self._assembly.iterates(None))

    def steps(self, run: Run) -> Iterator[Step]:
        """Batches of iterations, then interior-point steps; and last, exact ties."""
        if run.start is not None:
            self._admm = self._fresh(self._assembly.iterates(run.start))
        self._admm.set_problem(self._assembly.at(run.lam))
        if self._is_interior_only:
            yield from self._interior(run)
        elif self._is_plain:
            yield from self._plain(run)
            return
        else:
            yield from self._accelerated(run)
        if run.best is not None:
            self._make_ties_exact(run)

    def _fresh(self, iterates: tuple[Floats, Floats]) -> ADMM:
        scale = self._options.rho or (_PAPER_RHO if self._is_plain else 1.0)
        return ADMM(self._assembly.unit, *iterates, scale, accelerated=not self._is_plain)

    def _accelerated(self, run: Run) -> Iterator[Step]:
        """ADMM in batches that double in length; the interior-point method if that is faster."""
        admm, tolerance = self._admm, self._options.gap_tolerance
        is_warm = run.start is not None and run.program.loss.is_quadratic
        if is_warm and (step := self._step("admm", run, admm.state)).gap <= tolerance / 5:
            yield step
            if run.is_solved():  # iterating could only lead away
                return
        may_switch = all(piece.function.cone is not None for piece in admm.splitting.pieces)
        batch, before, first, objective = _FIRST_BATCH, math.inf, run.iterations, math.inf
        while True:
            admm.run(batch, run)
            yield (step := self._step("admm", run, admm.state, admm.scale))
            gap, has_slowed = step.gap, step.gap > before / 2
            aim = tolerance / 100 if is_warm and batch == _FIRST_BATCH else self._aim * tolerance
            if (gap <= aim or (has_slowed and gap <= tolerance)) and step.point.is_feasible:
                return
            objective, earlier = step.point.objective(run.lam), objective
            moved = run.program.fit.relative_gap(objective - earlier, objective)
            if self._options.insists and moved <= tolerance and run.is_solved():
                return  # the rough gap lags behind that of a repaired dual point
            is_slow = gap > before / _GOOD_REDUCTION or gap == math.inf
            needed = _iterations_left(batch, before, gap, self._aim * tolerance)
            price = _INTERIOR_STEPS * (_ITERATIONS_PER_STEP + admm.factor.cost)
            is_near = gap <= _NEAR and run.iterations - first < price
            is_worth_it = (is_slow or needed > price) and not is_near
            if may_switch and batch >= _BATCH_BEFORE_SWITCH and is_worth_it:
                yield from self._interior(run)
                if run.best is not None and run.best.gap <= _ROUNDING_BOUND:
                    return
                may_switch = False
            elif not self._is_patient and run.iterations - first >= _BEFORE_GIVING_UP and is_slow:
                return
            elif self._options.rho is None:
                admm.adapt_rho()
            batch = min(2 * batch, _LONGEST_BATCH)
            if before < math.inf:
                batch = int(min(batch, _BATCH_BEFORE_SWITCH + needed))
            before = gap

    def _interior(self, run: Run) -> Iterator[Step]:
        """The interior-point method; again with pivoting, if need be."""
        aim = 1.0 if self._has_many_balls and run.program.size >= _LARGE else self._aim
        for system in systems_for(self._admm.splitting):
            steps = self._interior_steps(run, system)
            yield from run.while_gaining(steps, _INTERIOR_PATIENCE, aim)
            if run.best is not None and run.is_solved():
                return

    def _interior_steps(self, run: Run, system: NewtonSystem) -> Iterator[Step]:
        """Its steps from ADMM's x. The best of them becomes ADMM's iterates."""
        admm, fit = self._admm, run.program.fit
        splitting, rho = admm.splitting, admm.splitting.row_curvature
        objective = self._assembly.point(admm.x).objective(run.lam)
        initial_gap = fit.gap_scale(objective - fit.loss.constant)
        for x, dual in predictor_corrector(splitting, system, admm.x, initial_gap):
            run.iterations += 1
            state = x, splitting.at_kinks(x, dual, rho), dual
            step = self._step("polish", run, state)
            if run.best is None or step.gap <= run.best.gap:
                admm.x, admm.z, admm.dual = state
            yield step

    def _plain(self, run: Run) -> Iterator[Step]:
        """One iteration at a time, until the residuals are small."""
        admm, options = self._admm, self._options
        absolute, relative = options.absolute_tolerance, options.relative_tolerance
        while True:
            admm.run(1, run)
            primal, primal_size, dual, dual_size = admm.residuals()
            point = self._assembly.point(admm.x)
            propose = partial(self._assembly.proposal, point, admm.dual, run.lam)
            yield Step("admm", point, propose, residuals=(primal, dual), rho=admm.scale)
            if (
                primal <= absolute * math.sqrt(len(admm.z)) + relative * primal_size
                and dual <= absolute * math.sqrt(len(admm.x)) + relative * dual_size
            ):
                return

    def _step(self, stage: str, run: Run, state: _State, rho: float = math.nan) -> Step:
        """The iterates, with a rough gap that includes a charge for any broken constraint."""
        x, _, dual = state
        point = self._assembly.point(x)
        duals, slopes = self._assembly.proposal(point, dual, run.lam)
        objective = point.objective(run.lam)
        gap = abs(objective - rough_bound(point, duals, run.lam, slopes))
        gap += self._infeasibility(x, dual, point.fit.radius(point.x))
        return Step(
            stage,
            point,
            partial(self._assembly.proposal, point, dual, run.lam),
            point.fit.relative_gap(gap, objective),
            residuals=self._admm.residuals(state)[::2],
            rho=rho,
            rank=0.0 if stage == "admm" else None,  # ADMM's gap may rise while it gains
        )

    def _infeasibility(self, x: Floats, dual: Floats, radius: float) -> float:
        """Each limit's excess, times its multiplier and the loss's pull from `radius` away."""
        splitting, total = self._admm.splitting, 0.0
        for rows, function, _ in splitting.pieces:
            if function.is_constraint:
                z = (splitting.operator @ x)[rows]
                pull = np.abs(dual[rows]) + radius * self._pulls[rows]
                total += float(np.abs(z - function.prox(z, 1.0)) @ pull)
        return total

    @cached
    def _pulls(self) -> Floats:
        """The loss's slope along each row, once its coefficients have moved by their units."""
        splitting, program = self._admm.splitting, self._assembly.program
        units = np.broadcast_to(program.fit.units, program.size)[: len(splitting.linear)]
        sizes = abs(splitting.operator)
        return np.asarray(sizes @ units / sizes.sum(axis=1).clip(1e-300) * splitting.row_curvature)

    @cached
    def _has_many_balls(self) -> bool:
        cones = (piece.function.cone for piece in self._admm.splitting.pieces)
        runs = len(self._assembly.program.design.bounds)
        return any(isinstance(cone, Balls) and len(cone.weights) >= runs for cone in cones)

    def _make_ties_exact(self, run: Run) -> None:
        """Copy z's ties into x, if that costs little; else only those that survive a larger ρ."""
        admm, splitting = self._admm, self._admm.splitting
        # Among many second-order cones, some are too near a tie to tell, so ties cost more there.
        allowance = self._options.gap_tolerance / 10 if self._has_many_balls else 1e-12
        for factor in (None, 1e2, 1e4, 1e6):
            z = admm.z
            if factor is not None:
                z = splitting.at_kinks(admm.x, admm.dual, factor * splitting.row_curvature)
            if run.accepts(self._assembly.point(splitting.snapped(admm.x, z)), allowance):
                return


def _iterations_left(batch: int, before: float, gap: float, target: float) -> float:
    """How long the gap would take to reach `target`, at the rate of the last `batch`."""
    if gap <= target or not gap:
        return 0.0
    if gap >= before or not target:
        return math.inf
    return batch * math.log(gap / target) / math.log(before / gap)

"""ADMM on the whole problem: its set-up, its stopping rules, and the switch to interior point."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.errors import TVModelError
from tvmodel.linalg.union_find import average_components
from tvmodel.solvers.admm.iteration import ADMM
from tvmodel.solvers.interior_point.mehrotra import predictor_corrector
from tvmodel.solvers.interior_point.newton_systems import (
    AugmentedSystem,
    NewtonSystem,
    NormalEquations,
)
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Monitor, Options, Result
from tvmodel.solvers.splitting import BlockPenalty, Splitting

_PAPER_RHO = 10.0
_BATCH_BEFORE_SWITCH = 20
"""The interior-point method is considered only once batches have this many iterations."""
_GOOD_REDUCTION = 5.0
"""ADMM counts as slow when a batch divides the gap by less than this."""
_CHEAP_TO_PIVOT = 5_000
"""With fewer rows than this, pivoted LU is used even to improve a gap that is acceptable."""
_ROUNDING_BOUND = 1e-4
"""Below this gap, an interior-point stall is due to rounding, and ADMM would do no better."""
_LONGEST_BATCH = 500
_TARGET_SHARE = 1e-4
"""The gap aimed at, as a share of the tolerance: the last digits are cheap, and settle ties."""


class ADMMSolver:
    """Solves at one λ after another, warm-started from the last iterates and factor."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self.objective, self.options = objective, options
        self._unit, self._squares = _build_splitting(objective)
        self._admm: ADMM | None = None
        self.lower_bound = -math.inf
        """The last solve's bound on the least objective."""

    def solve(self, lam: float) -> Result:
        """The minimiser at `lam`."""
        unit, options, monitor = self._unit, self.options, Monitor(self.options)
        splitting = replace(
            unit,
            gram=unit.gram if self._squares is None else unit.gram + lam * self._squares,
            l1_weights=lam * unit.l1_weights,
            block_penalties=tuple(
                replace(block, factor=lam * block.factor) for block in unit.block_penalties
            ),
        )
        if self._admm is None:
            scale = options.rho or (1.0 if options.accelerate else _PAPER_RHO)
            self._admm = ADMM(splitting, np.zeros(len(unit.linear)), scale, options.accelerate)
        else:
            self._admm.set_problem(splitting)
        admm, self._lam = self._admm, lam
        if options.accelerate:
            self._run_accelerated(admm, monitor)
        settled = not options.accelerate and self._run_plain(admm, monitor)
        for block in splitting.block_penalties:
            block.check(admm.z[block.rows], admm.dual[block.rows])
        design, x = self.objective.design, admm.x
        value, gap = self._objective_and_gap(x, admm.z, admm.dual)
        converged = settled or gap <= self._tolerance()
        self.lower_bound = value - gap * design.gap_scale(value)
        if options.accelerate and converged:
            exact = _snap(splitting, x, admm.z)
            exact_value = self.objective.value(exact[: design.size], lam)
            exact_gap = max(design.relative_gap(exact_value - self.lower_bound, value), gap)
            allowed_gap = min(10 * gap + 1e-14, self._tolerance())
            if exact_gap <= allowed_gap and self.objective.is_feasible(exact):
                x, value, gap = exact, exact_value, exact_gap
        return Result(x[: design.size], value, gap, converged, tuple(monitor.history))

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
        """The objective at `x`, and its relative gap."""
        assert self._admm is not None
        design, u = self.objective.design, x[: self.objective.design.size]
        value = self.objective.value(u, self._lam)
        gap = self._admm.splitting.gap(x, z, dual, self.objective.radius(u))
        return value, design.relative_gap(gap, value) if math.isfinite(gap + value) else math.inf

    def _run_accelerated(self, admm: ADMM, monitor: Monitor) -> None:
        """ADMM in batches that double in length; the interior-point method if it is slow."""
        tolerance, batch, previous_gap = self.options.gap_tolerance, 10, math.inf
        may_switch = all(block.part.kind != "prox" for block in admm.splitting.block_penalties)
        while monitor.remaining > 0:
            admm.run(batch, monitor)
            gap = self._objective_and_gap(admm.x, admm.z, admm.dual)[1]
            monitor.record("admm", len(admm.x), *admm.residuals()[::2], admm.scale, gap)
            if gap <= _TARGET_SHARE * tolerance or previous_gap / 2 < gap <= tolerance:
                return
            if (
                may_switch
                and batch >= _BATCH_BEFORE_SWITCH
                and gap > previous_gap / _GOOD_REDUCTION
                and monitor.remaining
            ):
                gap = self._run_interior_point(admm, NormalEquations(admm.splitting), monitor, gap)
                small = len(admm.z) < _CHEAP_TO_PIVOT
                if gap > tolerance / (100 if small else 1) and monitor.remaining:
                    gap = self._run_interior_point(
                        admm, AugmentedSystem(admm.splitting), monitor, gap
                    )
                if gap <= max(self._tolerance(), _ROUNDING_BOUND):
                    return
                may_switch = False
            elif self.options.rho is None:
                admm.adapt_rho()
            batch, previous_gap = min(2 * batch, _LONGEST_BATCH), gap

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
            gap = self._objective_and_gap(x, z, dual)[1]
            monitor.record("polish", len(x), *admm.residuals((x, z, dual))[::2], math.nan, gap)
            stalls, last_halved = (0, gap) if gap < last_halved / 2 else (stalls + 1, last_halved)
            if gap < best:
                best, admm.x, admm.z, admm.dual = gap, x, z, dual
            if (
                best <= _TARGET_SHARE * tolerance
                or stalls > (2 if last_halved <= tolerance else 12)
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
            monitor.record("admm", len(admm.x), primal, dual, admm.scale)
            if (
                primal <= absolute * math.sqrt(len(admm.z)) + relative * primal_size
                and dual <= absolute * math.sqrt(len(admm.x)) + relative * dual_size
            ):
                return True
        return False


def _build_splitting(objective: Objective) -> tuple[Splitting, Sparse]:
    """The splitting at λ = 1, and separately the Hessian of any squared penalties, or None."""
    loss, design = objective.loss, objective.design
    size = design.size + design.intercept
    blocks = [sparse.csr_array((0, size))]
    limits = [np.empty((0, 3))]
    block_penalties = []
    squares = []
    used = 0
    for component, weight, part in objective.parts():
        if part.kind == "opaque":
            raise TVModelError(
                f"ADMM cannot carry {part.label}, which has neither an operator nor a prox; "
                "use solver='auto' or one of CVXPY's, or give it one of the two."
            )
        own, factor, count = part.matrix, weight * part.scale, part.matrix.shape[0]
        entries = (own.data, own.indices + component.nodes.start, own.indptr)
        embedded = sparse.csr_array(entries, shape=(count, size))
        if part.kind == "squared":
            squares.append(2 * factor * (embedded.T @ embedded))
            continue
        unscaled = part.kind in ("constraint", "prox")
        blocks.append(embedded if unscaled else factor * embedded)
        limits.append(np.tile([part.kind == "l1", *part.limits], (count, 1)))
        if part.kind not in ("l1", "constraint") and count:
            block_penalties.append(
                BlockPenalty(slice(used, used + count), factor if unscaled else 1.0, part)
            )
        used += count
    l1_weights, lower, upper = np.concatenate(limits).T.copy()
    operator = sparse.vstack(blocks, format="csr")
    gram, linear = loss.gram[:size, :size], loss.linear[:size]
    splitting = Splitting(gram, linear, operator, l1_weights, lower, upper, tuple(block_penalties))
    return splitting, sum(squares[1:], squares[0]) if squares else None


def _snap(splitting: Splitting, x: Floats, z: Floats) -> Floats:
    """Make exact in `x` the ties, zeros and bounds that are exact in `z`."""
    starts, columns, values = splitting.rows
    first, count = starts[:-1], np.diff(starts)
    pairs = first[(count == 2) & (z == 0)]
    pairs = pairs[values[pairs] == -values[pairs + 1]]
    zeroed = np.zeros(len(x), dtype=bool)
    zeroed[columns[first[(count == 1) & (z == 0)]]] = True
    tied = np.ones(len(pairs), dtype=bool)
    x = average_components(
        x, splitting.gram_diagonal, columns[pairs], columns[pairs + 1], tied, zeroed
    )
    for row in np.flatnonzero((count == 1) & ((z == splitting.lower) | (z == splitting.upper))):
        node = columns[first[row]]
        if x[node] != (bound := z[row] / values[first[row]]):
            x[x == x[node]] = bound
    return x

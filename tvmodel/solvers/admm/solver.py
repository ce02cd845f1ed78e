"""The back end for any penalty with an operator or a prox: ADMM on the whole problem."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.errors import TVModelError
from tvmodel.linalg.union_find import average_components
from tvmodel.solvers.admm.iteration import ADMM
from tvmodel.solvers.interior_point.mehrotra import interior
from tvmodel.solvers.interior_point.newton_systems import ByCholesky, ByPivoting, NewtonSystem
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Monitor, Options, Result
from tvmodel.solvers.splitting import Joint, Splitting

_PAPER_RHO = 10.0
_PATIENT_BURST = 20
_FAST = 5.0
_CHEAP_TO_PIVOT = 5_000
_ROUNDING_BOUND = 1e-4
"""A polish that stalls below this gap is held up by rounding, and ADMM would do no better."""
_LONGEST_BURST = 500
_MARGIN = 1e-4
"""The gap aimed at, as a share of the tolerance: the last digits are cheap, and fix the ties."""


class FullSolver:
    """Solves at one λ after another, each time from the last state and factor."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self.objective, self.options = objective, options
        self._unit, self._squares = _split(objective)
        self._admm: ADMM | None = None
        self.lower_bound = -math.inf
        """The last solve's bound on the least objective."""

    def solve(self, lam: float) -> Result:
        """The minimiser at `lam`."""
        unit, options, monitor = self._unit, self.options, Monitor(self.options)
        splitting = replace(
            unit,
            gram=unit.gram if self._squares is None else unit.gram + lam * self._squares,
            slope=lam * unit.slope,
            joints=tuple(replace(joint, factor=lam * joint.factor) for joint in unit.joints),
        )
        if self._admm is None:
            scale = options.rho or (1.0 if options.accelerate else _PAPER_RHO)
            self._admm = ADMM(splitting, np.zeros(len(unit.linear)), scale, options.accelerate)
        else:
            self._admm.retarget(splitting)
        admm, self._lam = self._admm, lam
        if options.accelerate:
            self._run_tuned(admm, monitor)
        settled = not options.accelerate and self._run_plain(admm, monitor)
        for joint in splitting.joints:
            joint.check(admm.z[joint.rows], admm.dual[joint.rows])
        design, x = self.objective.design, admm.x
        value, gap = self._judge(x, admm.z, admm.dual)
        converged = settled or gap <= self._tolerance()
        self.lower_bound = value - gap * design.measure(value)
        if options.accelerate and converged:
            exact = _snap(splitting, x, admm.z)
            exact_value = self.objective.value(exact[: design.size], lam)
            exact_gap = max(design.relative(exact_value - self.lower_bound, value), gap)
            if exact_gap <= min(10 * gap + 1e-14, self._tolerance()) and self.objective.is_feasible(
                exact
            ):
                x, value, gap = exact, exact_value, exact_gap
        return Result(x[: design.size], value, gap, converged, tuple(monitor.history))

    def _tolerance(self) -> float:
        """The gap that counts as converged: the one asked for, or what rounding allows if more."""
        assert self._admm is not None
        admm, design, asked = self._admm, self.objective.design, self.options.gap_tolerance
        u = admm.x[: design.size]
        floor = admm.splitting.rounding(admm.x, admm.dual, self.objective.reach(u))
        return max(
            asked, min(design.relative(floor, self.objective.value(u, self._lam)), 100 * asked)
        )

    def _judge(self, x: Floats, z: Floats, dual: Floats) -> tuple[float, float]:
        """The objective at `x`, and its relative gap."""
        assert self._admm is not None
        design, u = self.objective.design, x[: self.objective.design.size]
        value = self.objective.value(u, self._lam)
        gap = self._admm.splitting.gap(x, z, dual, self.objective.reach(u))
        return value, design.relative(gap, value) if math.isfinite(gap + value) else math.inf

    def _run_tuned(self, admm: ADMM, monitor: Monitor) -> None:
        """Bursts of ADMM that double in length. If the gap falls slowly, the polish is tried."""
        tolerance, burst, earlier = self.options.gap_tolerance, 10, math.inf
        may_polish = all(joint.part.kind != "prox" for joint in admm.splitting.joints)
        while monitor.remaining > 0:
            admm.run(burst, monitor)
            gap = self._judge(admm.x, admm.z, admm.dual)[1]
            monitor.record("admm", len(admm.x), *admm.residuals()[::2], admm.scale, gap)
            if gap <= _MARGIN * tolerance or earlier / 2 < gap <= tolerance:
                return
            if (
                may_polish
                and burst >= _PATIENT_BURST
                and gap > earlier / _FAST
                and monitor.remaining
            ):
                gap = self._polish(admm, ByCholesky(admm.splitting), monitor, gap)
                fussy = len(admm.z) < _CHEAP_TO_PIVOT
                if gap > tolerance / (100 if fussy else 1) and monitor.remaining:
                    gap = self._polish(admm, ByPivoting(admm.splitting), monitor, gap)
                if gap <= max(self._tolerance(), _ROUNDING_BOUND):
                    return
                may_polish = False
            elif self.options.rho is None:
                admm.adapt()
            burst, earlier = min(2 * burst, _LONGEST_BURST), gap

    def _polish(self, admm: ADMM, system: NewtonSystem, monitor: Monitor, best: float) -> float:
        """Hand ADMM the best point that the interior-point method finds, and return its gap."""
        splitting, design, stalls = admm.splitting, self.objective.design, 0
        tolerance, rho = self.options.gap_tolerance, splitting.stiffness
        mark = math.inf
        excess = design.measure(self._judge(admm.x, admm.z, admm.dual)[0] - design.constant)
        for x, dual in interior(splitting, system, admm.x, excess):
            monitor.iterations += 1
            z = splitting.prox(splitting.operator @ x + dual / rho, rho)
            gap = self._judge(x, z, dual)[1]
            monitor.record("polish", len(x), *admm.residuals((x, z, dual))[::2], math.nan, gap)
            stalls, mark = (0, gap) if gap < mark / 2 else (stalls + 1, mark)
            if gap < best:
                best, admm.x, admm.z, admm.dual = gap, x, z, dual
            if (
                best <= _MARGIN * tolerance
                or stalls > (2 if mark <= tolerance else 12)
                or not monitor.remaining
            ):
                break
        return best

    def _run_plain(self, admm: ADMM, monitor: Monitor) -> bool:
        """The appendix's algorithm, with the usual test on the two residuals."""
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


def _split(objective: Objective) -> tuple[Splitting, Sparse]:
    """The splitting at λ = 1, and apart from it the Hessian of the squared penalties, or None."""
    loss, design = objective.loss, objective.design
    size = design.size + design.intercept
    blocks, limits, joints, squares = [sparse.csr_array((0, size))], [np.empty((0, 3))], [], []
    used = 0
    for component, weight, part in objective.parts():
        if part.kind == "opaque":
            raise TVModelError(
                f"ADMM cannot carry {part.label}, which has neither an operator nor a prox; "
                "use solver='auto' or one of CVXPY's, or give it one of the two."
            )
        own, factor, count = part.matrix, weight * part.scale, part.matrix.shape[0]
        entries = (own.data, own.indices + component.nodes.start, own.indptr)
        placed = sparse.csr_array(entries, shape=(count, size))
        if part.kind == "squared":
            squares.append(2 * factor * (placed.T @ placed))
            continue
        as_given = part.kind in ("constraint", "prox")
        blocks.append(placed if as_given else factor * placed)
        limits.append(np.tile([part.kind == "l1", *part.limits], (count, 1)))
        if part.kind not in ("l1", "constraint") and count:
            joints.append(Joint(slice(used, used + count), factor if as_given else 1.0, part))
        used += count
    slope, lower, upper = np.concatenate(limits).T.copy()
    operator = sparse.vstack(blocks, format="csr")
    gram, linear = loss.gram[:size, :size], loss.linear[:size]
    splitting = Splitting(gram, linear, operator, slope, lower, upper, tuple(joints))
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
    x = average_components(x, splitting.curvature, columns[pairs], columns[pairs + 1], tied, zeroed)
    for row in np.flatnonzero((count == 1) & ((z == splitting.lower) | (z == splitting.upper))):
        node = columns[first[row]]
        if x[node] != (bound := z[row] / values[first[row]]):
            x[x == x[node]] = bound
    return x

"""Duality gaps for coefficients from any solver."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.errors import SolverError
from tvmodel.solvers.admm.solver import ADMMSolver
from tvmodel.solvers.banded.operator import banded_operator
from tvmodel.solvers.banded.solver import BandedSolver
from tvmodel.solvers.block_descent.group_lasso import GroupLassoProblem
from tvmodel.solvers.block_descent.solver import BlockDescent
from tvmodel.solvers.duality.detrending import Detrended, detrend
from tvmodel.solvers.duality.dual_norms import largest_dual_norm
from tvmodel.solvers.duality.lambda_max import LambdaMax
from tvmodel.solvers.duality.null_space import NullSpaceFit
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import OPTIMAL_GAP, GapKind, Options, Result

_MOST_FORGIVEN = 1e-4
"""The most of a relative gap that is put down to rounding, unless the fit is perfect."""


class Bound(NamedTuple):
    """A lower bound on the least objective."""

    value: float
    kind: GapKind


class Certifier(Shareable):
    """Bounds how far an objective is above the minimum, independently of the solver judged.

    Its `objective` is the detrended one, on which solvers work too.
    """

    def __init__(self, original: Objective) -> None:
        self.original = original

    @cached
    def detrended(self) -> Detrended:
        """The problem about the fit of its unpenalised directions."""
        return detrend(self.original)

    @property
    def objective(self) -> Objective:
        """The detrended objective."""
        return self.detrended.objective

    @cached
    def lambda_max(self) -> LambdaMax:
        """The threshold, which detrending does not change."""
        return LambdaMax(self.objective)

    @cached
    def group_lasso(self) -> GroupLassoProblem | None:
        """The problem as a group lasso, if it is one."""
        return GroupLassoProblem.of(self.objective)

    @property
    def lacks_conjugate(self) -> bool:
        """Whether some penalty is known only by its expression or its prox."""
        return any(part.kind in ("prox", "opaque") for _, _, part in self.original.parts(False))

    def judge(self, coefficients: Floats, lam: float, bound: Bound | None = None) -> Result:
        """The objective and the gap of the original problem's coefficients, from any source.

        The gap is infinite if they are infeasible. It rests on `bound`, if one is at hand.
        """
        objective, detrended = self.objective, self.detrended
        u = detrended.reduced(coefficients)
        value = objective.value(u, lam) if np.isfinite(u).all() else math.nan
        if not math.isfinite(value) or not self.is_feasible(coefficients):
            return Result(coefficients, value, math.inf, False)
        if bound is None and objective.is_total_variation:
            bound = Bound(self._scaled_residual(u, lam), "duality")
        elif bound is None and self.group_lasso is not None:
            bound = self._of_group_lasso(self.group_lasso, u, lam, value)
        elif bound is None:
            bound = self._bounds[lam] = self._bounds.get(lam) or self._by_solving(lam)
        rounding = objective.design.relative_gap(lam * detrended.penalty_rounding(), value)
        gap = objective.design.relative_gap(value - bound.value, value)
        gap = max(
            gap - (min(rounding, _MOST_FORGIVEN) if objective.design.null_loss else rounding), 0.0
        )
        return Result(coefficients, value, gap, gap <= OPTIMAL_GAP, gap_kind=bound.kind)

    def is_feasible(self, coefficients: Floats) -> bool:
        """Whether the original problem's coefficients meet the constraints."""
        detrended = self.detrended
        return self.objective.is_feasible(
            detrended.reduced(coefficients), 4 * detrended.resolution()
        )

    @cached
    def _bounds(self) -> dict[float, Bound]:
        """The bound at each λ that has needed a solve of its own."""
        return {}

    @cached
    def _least_squares(self) -> NullSpaceFit:
        design = self.objective.design
        return NullSpaceFit(design, [sparse.eye_array(design.size)])

    def _scaled_residual(self, u: Floats, lam: float) -> float:
        """The dual objective at the residual, scaled until no term's dual norm is above λ."""
        objective, design = self.objective, self.objective.design
        u = (self.lambda_max.null_space_fit if lam > 0 else self._least_squares).improve(u)
        residual = design.residual(u)
        negative_gradient = objective.loss.margins(design.precision * residual)[:-1]
        dual_scale = (
            lam / largest_dual_norm(objective, negative_gradient, lam, u) if lam > 0 else 1.0
        )
        squares = float(design.precision @ residual**2)
        return (
            design.constant
            + dual_scale * (squares + float(u @ negative_gradient))
            - dual_scale**2 * squares / 2
        )

    def _of_group_lasso(
        self, problem: GroupLassoProblem, u: Floats, lam: float, value: float
    ) -> Bound:
        """From the scaled residual of `u`; or, if that leaves a gap, from that of the minimiser."""
        design, least = self.objective.design, problem.lower_bound(u, lam)
        if design.relative_gap(value - least, value) <= Options.gap_tolerance:
            return Bound(least, "duality")
        if lam not in self._bounds:
            best = BlockDescent(self.objective, problem, Options()).solve(lam)
            found = best.objective - best.gap * design.gap_scale(best.objective)
            self._bounds[lam] = Bound(found, best.gap_kind)
        return max(self._bounds[lam], Bound(least, "duality"))

    def _by_solving(self, lam: float) -> Bound:
        """From ADMM's dual point; or from Clarabel, which does not rely on a user's prox."""
        objective, found = self.objective, Bound(-math.inf, "reference")
        if self.lacks_conjugate:
            from tvmodel.solvers.reference import Reference

            with contextlib.suppress(SolverError):
                reference = Reference(objective, "clarabel", {})
                u = reference.solve(lam, {})
                found, value = (
                    Bound(reference.lower_bound(u, lam), "reference"),
                    objective.value(u, lam),
                )
                if objective.design.relative_gap(value - found.value, value) <= OPTIMAL_GAP / 10:
                    return found
            if any(part.kind == "opaque" for _, _, part in objective.parts(False)):
                return found
        if lam > 0 and (operator := banded_operator(objective)):
            result = BandedSolver(objective, operator, Options()).solve(lam)
            slack = result.gap * objective.design.gap_scale(result.objective)
            found = Bound(result.objective - slack, "duality")
            if result.converged:
                return found
        solver = ADMMSolver(objective, Options())
        kind = solver.solve(lam).gap_kind
        return Bound(solver.lower_bound, kind) if solver.lower_bound > found.value else found

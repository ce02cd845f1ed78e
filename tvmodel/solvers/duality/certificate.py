"""Duality gaps for coefficients from any solver."""

from __future__ import annotations

import math

from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.solvers.admm.solver import ADMMSolver
from tvmodel.solvers.duality.dual_norms import largest_dual_norm
from tvmodel.solvers.duality.lambda_max import LambdaMax
from tvmodel.solvers.duality.null_space import NullSpaceFit
from tvmodel.solvers.options import Options


class Certifier(Shareable):
    """Bounds how far an objective is above the minimum, independently of the solver judged."""

    def __init__(self, threshold: LambdaMax) -> None:
        self.threshold, self.objective = threshold, threshold.objective

    def objective_and_gap(self, u: Floats, lam: float) -> tuple[float, float]:
        """The objective at `u`, and its relative gap, which is infinite if `u` is infeasible."""
        objective = self.objective
        value = objective.value(u, lam)
        if not math.isfinite(value) or not objective.is_feasible(u):
            return value, math.inf
        if objective.is_total_variation:
            bound = self._scaled_residual(u, lam)
        else:
            bound = self._bounds[lam] = self._bounds.get(lam) or self._dual_solution(lam)
        return value, objective.design.relative_gap(value - bound, value)

    @cached
    def _bounds(self) -> dict[float, float]:
        """The lower bound at each λ that has needed a solve of its own."""
        return {}

    @cached
    def _least_squares(self) -> NullSpaceFit:
        design = self.objective.design
        return NullSpaceFit(design, [sparse.eye_array(design.size)])

    def _scaled_residual(self, u: Floats, lam: float) -> float:
        """The dual objective at the residual, scaled until no term's dual norm is above λ."""
        objective, design = self.objective, self.objective.design
        u = (self.threshold.null_space_fit if lam > 0 else self._least_squares).improve(u)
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

    def _dual_solution(self, lam: float) -> float:
        """A lower bound from a dual point: ADMM's, or Clarabel's where a conjugate is not known."""
        if any(part.kind in ("prox", "opaque") for _, _, part in self.objective.parts(False)):
            from tvmodel.solvers.reference import Reference

            return Reference(self.objective, "clarabel", {}).lower_bound(lam)
        solver = ADMMSolver(self.objective, Options())
        solver.solve(lam)
        return solver.lower_bound

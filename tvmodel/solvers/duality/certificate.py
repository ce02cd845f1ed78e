"""Duality gaps for coefficients from any solver."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.errors import SolverError
from tvmodel.solvers.block_descent.group_lasso import GroupLassoProblem
from tvmodel.solvers.duality.detrending import Detrended, detrend
from tvmodel.solvers.duality.dual_norms import largest_dual_norm
from tvmodel.solvers.duality.lambda_max import LambdaMax
from tvmodel.solvers.duality.null_space import NullSpaceFit
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import OPTIMAL_GAP, Bound, Options, Result
from tvmodel.solvers.routes import Request, routed

_MOST_FORGIVEN = 1e-4
"""The most of a relative gap that is put down to rounding, unless the fit is perfect."""
_ACCURATE = OPTIMAL_GAP / 10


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
        bound = bound or self._bound(u, lam, value)
        rounding = objective.design.relative_gap(lam * detrended.penalty_rounding(), value)
        gap = objective.design.relative_gap(value - bound.value, value)
        gap = max(
            gap - (min(rounding, _MOST_FORGIVEN) if objective.design.null_loss else rounding), 0.0
        )
        return Result(coefficients, value, gap, gap <= OPTIMAL_GAP, gap_kind=bound.kind)

    def judge_detrended(self, u: Floats, lam: float, bound: Bound | None = None) -> Result:
        """The same verdict, on coefficients of the detrended problem."""
        return replace(self.judge(self.detrended.restored(u), lam, bound), coefficients=u)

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
    def _references(self) -> dict[float, tuple[Bound, float]]:
        """The same from Clarabel."""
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

    def _bound(self, u: Floats, lam: float, value: float) -> Bound:
        """A bound by which to judge `u`, whose objective is `value`: its own, or a solver's."""
        design = self.objective.design
        if self.objective.is_total_variation:
            return Bound(self._scaled_residual(u, lam), "duality")
        if self.group_lasso is not None:
            own = Bound(self.group_lasso.lower_bound(u, lam), "duality")
            closed = design.relative_gap(value - own.value, value) <= Options.gap_tolerance
            return own if closed else max(self._by_solving(lam), own)
        if not self.lacks_conjugate:
            return self._by_solving(lam)
        # Clarabel does not rely on a user's prox. But it may be inaccurate, or `u` may refute it.
        reference, gap = self._by_clarabel(lam)
        refuted = value < reference.value - _ACCURATE * design.gap_scale(value)
        opaque = any(part.kind == "opaque" for _, _, part in self.objective.parts(False))
        if opaque or (gap <= _ACCURATE and not refuted):
            return reference
        own = self._by_solving(lam)
        return own if refuted or own.value > reference.value else reference

    def _by_solving(self, lam: float) -> Bound:
        """From the dual point of the built-in solver, by its usual route."""
        if lam not in self._bounds:
            self._bounds[lam] = routed(Request(self, "admm", {}))(lam).bound(self.objective.design)
        return self._bounds[lam]

    def _by_clarabel(self, lam: float) -> tuple[Bound, float]:
        """Clarabel's bound, and the relative gap of its own answer."""
        from tvmodel.solvers.reference import Reference

        if lam not in self._references:
            objective, least, gap = self.objective, -math.inf, math.inf
            with contextlib.suppress(SolverError):
                reference = Reference(objective, "clarabel", {})
                u = reference.solve(lam, {})
                least, value = reference.lower_bound(u, lam), objective.value(u, lam)
                gap = objective.design.relative_gap(value - least, value)
            self._references[lam] = Bound(least, "reference"), gap
        return self._references[lam]

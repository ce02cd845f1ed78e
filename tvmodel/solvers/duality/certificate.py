"""Duality gaps for coefficients from any solver."""

from __future__ import annotations

import contextlib
import math
import operator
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
from tvmodel.solvers.request import Request
from tvmodel.solvers.routes import default_solver, routed

_MOST_FORGIVEN = 1e-4
"""The most of a relative gap that is put down to rounding, unless the fit is perfect."""
_ACCURATE = OPTIMAL_GAP / 10
_VALUE = operator.attrgetter("value")


class Certifier(Shareable):
    """Bounds how far an objective is above the minimum, independently of the solver judged.

    Its `objective` is the detrended one, on which solvers work too.
    """

    def __init__(self, original: Objective) -> None:
        self.original = original

    def of(self, objective: Objective) -> Certifier:
        """The certifier of another objective, which is not to be detrended."""
        other = Certifier(objective)
        vars(other)["detrended"] = Detrended(objective)
        return other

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
        return LambdaMax(self)

    @cached
    def group_lasso(self) -> GroupLassoProblem | None:
        """The problem as a group lasso, if it is one."""
        return GroupLassoProblem.of(self.objective) if self.objective.is_plain else None

    @property
    def lacks_conjugate(self) -> bool:
        """Whether the loss or some penalty is known only by its expression or its prox."""
        if self.original.likelihood is not None and self.original.likelihood.lacks_conjugate:
            return True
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
        return Result(
            coefficients,
            value,
            gap,
            gap <= OPTIMAL_GAP,
            gap_kind=bound.kind,
            dual_point=bound.dual_point,
        )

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

    def _scaled_residual(self, u: Floats, lam: float) -> Bound:
        """The dual objective at the residual, scaled until no term's dual norm is above λ."""
        objective, design = self.objective, self.objective.design
        u = (self.lambda_max.null_space_fit if lam > 0 else self._least_squares).improve(u)
        residual = design.residual(u)
        negative_gradient = objective.loss.margins(design.precision * residual)[:-1]
        dual_scale = (
            lam / largest_dual_norm(objective, negative_gradient, lam, u) if lam > 0 else 1.0
        )
        squares = float(design.precision @ residual**2)
        value = dual_scale * (squares + float(u @ negative_gradient)) - dual_scale**2 * squares / 2
        return Bound(design.constant + value, "duality", (u, dual_scale))

    def _bound(self, u: Floats, lam: float, value: float) -> Bound:
        """A bound by which to judge `u`, whose objective is `value`: its own, or a solver's."""
        design = self.objective.design
        is_graph_tv, own = self.objective.is_total_variation, None
        if is_graph_tv and self.objective.is_plain:
            own = self._scaled_residual(u, lam)
            # At a tiny λ the gradient is mostly rounding error, but then least squares is a bound.
            if 0 < lam * self.objective.penalty(u) < min(value - own.value, OPTIMAL_GAP * value):
                return max(own, self._scaled_residual(u, 0.0), key=_VALUE)
            return own
        if self.group_lasso is not None:
            own = Bound(self.group_lasso.lower_bound(u, lam), "duality")
        elif is_graph_tv and self.objective.likelihood is None and lam > 0:
            # Numeric columns may be too nearly collinear for a refit of many free directions.
            few = sum(basis.shape[1] for basis in self.lambda_max.bases) <= 1
            own = self._scaled_residual(u, lam) if few else None
        if own is not None:
            closed = design.relative_gap(value - own.value, value) <= Options.gap_tolerance
            return own if closed else max(self._by_solving(lam), own, key=_VALUE)
        if not self.lacks_conjugate:
            return self._by_solving(lam)
        # Clarabel does not rely on a user's prox. But it may be inaccurate, or `u` may refute it.
        reference, gap = self._by_clarabel(lam)
        refuted = value < reference.value - _ACCURATE * design.gap_scale(value)
        if default_solver(self.objective) != "admm" or (gap <= _ACCURATE and not refuted):
            return reference
        own = self._by_solving(lam)
        return own if refuted or own.value > reference.value else reference

    def _by_solving(self, lam: float) -> Bound:
        """From the dual point of the built-in solver, by its usual route."""
        if lam not in self._bounds:
            request = Request(self, "admm", {}, automatic=self.objective.likelihood is not None)
            self._bounds[lam] = routed(request)(lam).bound(self.objective.design)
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

"""A verdict on coefficients alone. A solver proposes the dual point, and `program.bound` judges it.

What that solver makes of the coefficients, or says of its own gap, plays no part.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.compiler.detrending import Detrended, detrend
from tvmodel.compiler.objective import Objective
from tvmodel.errors import SolverError
from tvmodel.program.bound import NO_BOUND, Bound
from tvmodel.solvers.driver import Driver, Request, Route
from tvmodel.solvers.options import OPTIMAL_GAP, Options
from tvmodel.solvers.routes import ROUTES
from tvmodel.solvers.run import Result, Start

_MOST_FORGIVEN = 1e-4
"""The most of a relative gap that is put down to rounding, unless the fit is perfect."""
_ACCURATE = OPTIMAL_GAP / 10


class Certifier(Shareable):
    """Its `objective` is the `original` one detrended, unless it is to be taken `as_it_is`."""

    def __init__(self, original: Objective, as_it_is: bool = False) -> None:
        self.original, self._as_it_is = original, as_it_is

    @cached
    def detrended(self) -> Detrended:
        """The problem about the fit of its unpenalised directions."""
        return Detrended(self.original) if self._as_it_is else detrend(self.original)

    @property
    def objective(self) -> Objective:
        """The detrended objective, on which solvers work too."""
        return self.detrended.objective

    @property
    def default_solver(self) -> str:
        """What "auto" means: "admm", unless the loss or a penalty is known only in CVXPY."""
        return "admm" if self.original.compact.has_prox else "clarabel"

    def automatic_routes(self) -> Sequence[Route]:
        """The built-in routes. If a conjugate or a cone is lacking, Clarabel is last but one."""
        if not self.objective.compact.is_for_reference:
            return ROUTES
        from tvmodel.solving.reference import reference_route

        return (*ROUTES[:-1], reference_route(self.objective, "clarabel", {}), ROUTES[-1])

    def driver(self, options: Options | None = None, start: Start | None = None) -> Driver:
        """The "auto" solver on the detrended problem."""
        request = Request(self.objective.compact, options or Options(), automatic=True)
        return Driver(request, self.automatic_routes(), start)

    def solved(self, lam: float, start: Start | None = None) -> Result:
        """Its minimiser."""
        return self.driver(start=start).solve(lam)

    def with_dual_point(self, result: Result, lam: float) -> Result:
        """A built-in route's result, detrended; or in place of any other, the built-in solver's.

        Only those have a dual point that is sharp enough to tell which kinks they are at.
        """
        if result.solver == "admm" and result.bound.duals is not None:
            return replace(result, x=self.detrended.reduced(result.x))
        return Driver(Request(self.objective.compact, Options()), ROUTES).solve(lam)

    def judge(self, u: Floats, lam: float, bound: Bound | None = None) -> Result:
        """The objective and the gap of the original problem's coefficients, from any source.

        The gap is infinite if they are infeasible. It rests on `bound`, if one is at hand.
        """
        detrended, fit = self.detrended, self.objective.fit
        if not np.isfinite(u).all():
            return Result(
                np.append(u, 0.0)[: fit.design.shape[1]], math.nan, NO_BOUND, math.inf, False
            )
        point = self.objective.at(detrended.reduced(u))
        x, value = np.append(u, detrended.restored(point.x)[len(u) :]), point.objective(lam)
        if not math.isfinite(value) or not point.is_feasible:
            return Result(x, value, NO_BOUND, math.inf, False)
        bound = bound or self.bound(lam, value)
        rounding = fit.relative_gap(lam * detrended.penalty_rounding(), value)
        forgiven = min(rounding, _MOST_FORGIVEN) if fit.null_loss else rounding
        gap = max(fit.relative_gap(value - bound.value, value) - forgiven, 0.0)
        return Result(x, value, bound, gap, gap <= OPTIMAL_GAP)

    def residual_gap(self, u: Floats, lam: float) -> float:
        """Under graph TV, the least relative gap that a multiple of u's own residual could leave.

        A multiple is feasible only if its inner product with the fit is at most the penalty. This
        tests u itself, and so is stricter than its objective. It needs a penalty that counts.
        """
        program, point = self.objective.compact, self.objective.at(self.detrended.reduced(u))
        if not program.loss.is_quadratic or not program.design.is_partitioned:
            return 0.0
        penalty, value = lam * point.penalty, point.objective(lam)
        if program.network is None or not penalty > OPTIMAL_GAP * value:
            return 0.0
        inner = float(point.coefficients @ point.negative_gradient[: len(u)])
        scale, squares = penalty / max(inner, penalty), point.loss - program.loss.constant
        return program.fit.relative_gap((1 - scale) ** 2 * squares + penalty - scale * inner, value)

    def bound(self, lam: float, value: float, time_limit: float | None = None) -> Bound:
        """A bound by which to judge a point whose objective is `value`.

        Clarabel's does not rely on a user's prox. But it may be inaccurate, or `value` refute it.
        """
        program = self.objective.compact
        if program.has_conjugate:
            return self._by_built_in(lam, time_limit)
        reference, gap = self._by_clarabel(lam)
        is_refuted = value < reference.value - _ACCURATE * program.fit.gap_scale(value)
        if not program.has_prox or (gap <= _ACCURATE and not is_refuted):
            return reference
        own = self._by_built_in(lam, time_limit)
        return own if is_refuted or own.value > reference.value else reference

    @cached
    def _latest(self) -> list[tuple[float, Bound]]:
        """The built-in solver's latest λ and bound. Dual points are too large to keep them all."""
        return [(math.nan, NO_BOUND)]

    @cached
    def _references(self) -> dict[float, tuple[Bound, float]]:
        return {}

    def _by_built_in(self, lam: float, time_limit: float | None) -> Bound:
        known_at, bound = self._latest[0]
        if known_at != lam:
            program = self.objective.compact
            automatic = not program.loss.is_quadratic or program.has_conjugate
            routes = self.automatic_routes() if automatic else ROUTES
            request = Request(program, Options(time_limit=time_limit), automatic=automatic)
            result = Driver(request, routes).solve(lam)
            bound = result.bound
            if result.limit != "time_limit":
                self._latest[0] = lam, bound
        return bound

    def _by_clarabel(self, lam: float) -> tuple[Bound, float]:
        """Clarabel's bound, and the relative gap of its own answer."""
        from tvmodel.solving.reference import reference_route

        if lam not in self._references:
            found = Bound(-math.inf, "reference"), math.inf
            with contextlib.suppress(SolverError):
                route = reference_route(self.objective, "clarabel", {})
                result = Driver(Request(self.objective.compact, Options()), [route]).solve(lam)
                found = result.bound, result.gap
            self._references[lam] = found
        return self._references[lam]

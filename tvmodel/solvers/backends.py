"""The table of routes: which method solves which problem.

To add a method, write a function from a `Request` to a `Backend`, and give it a row in `ROUTES`.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats
from tvmodel.errors import SolverError, TVModelError
from tvmodel.solvers.admm.solver import ADMMSolver
from tvmodel.solvers.banded.operator import banded_operator
from tvmodel.solvers.banded.solver import BandedSolver
from tvmodel.solvers.block_descent.solver import BlockDescent
from tvmodel.solvers.cut_pursuit.solver import CutPursuit
from tvmodel.solvers.duality.certificate import Bound, Certifier
from tvmodel.solvers.duality.dual_variables import multipliers
from tvmodel.solvers.dynamic_programming.solver import DynamicProgramming, large_forest
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import OPTIMAL_GAP, Options, Result

Backend = Callable[[float], Result]
"""Solves at one λ after another, with warm starts. It has state, so each caller makes its own."""


@dataclass(frozen=True, eq=False)
class Request:
    """A problem, by way of its certifier, with the solver and options that the user asked for.

    A route solves the detrended `objective`, and `start` is in those coordinates too.
    """

    certifier: Certifier
    solver: str
    options: Mapping[str, Any]
    start: Result | None = None
    automatic: bool = False
    """Whether `solver` was chosen for the user, so that another may take over."""

    @property
    def objective(self) -> Objective:
        """The function to minimise."""
        return self.certifier.objective

    @cached
    def settings(self) -> Options:
        """The options, checked as those of solver "admm"."""
        return Options.of(self.options)

    def judge(self, u: Floats, lam: float, bound: Bound | None = None) -> Result:
        """The certifier's verdict on a route's coefficients."""
        verdict = self.certifier.judge(self.certifier.detrended.restored(u), lam, bound)
        return replace(verdict, coefficients=u)


class Route(NamedTuple):
    """A method: when it `applies`, and how to `start` it."""

    name: str
    applies: Callable[[Request], bool]
    start: Callable[[Request], Backend]


def _cvxpy(request: Request) -> Backend:
    """One of CVXPY's solvers. A first-order one tightens its tolerance until it is certified."""
    from tvmodel.solvers.reference import Reference

    reference = Reference(request.objective, request.solver, request.options)
    tighten = request.solver in ("osqp", "scs") and not request.options
    own_bound = request.solver == "clarabel" and request.certifier.lacks_conjugate
    schedule = [{"eps_abs": eps, "eps_rel": eps} for eps in (1e-7, 1e-8, 1e-9, 1e-10)]

    def solve(lam: float) -> Result:
        for tolerances in schedule if tighten else [{}]:
            u = reference.solve(lam, tolerances)
            result = request.judge(
                u, lam, Bound(reference.lower_bound(u, lam), "reference") if own_bound else None
            )
            if result.gap <= OPTIMAL_GAP / 20:
                break
        return result

    return solve


def _cut_pursuit(request: Request) -> Backend:
    """Cut pursuit. It divides by λ, so λ = 0 is solved as λ = 1 with weights of zero."""
    objective, settings = request.objective, request.settings
    start = None if request.start is None else request.start.coefficients
    solver = CutPursuit(objective, settings, start)

    def solve(lam: float) -> Result:
        if lam == 0:
            unpenalised = Objective(objective.loss, (0.0,) * len(objective.weights))
            return CutPursuit(unpenalised, settings).solve(1.0)
        result = solver.solve(lam)
        return result if result.converged else _with_exact_gap(request, lam, result)

    return solve


def _dynamic_programming(request: Request) -> Backend:
    """Dynamic programming on a forest, backed by cut pursuit."""
    tree = large_forest(request.objective)
    assert tree is not None
    solver = DynamicProgramming(request.objective, tree, request.settings)

    def solve(lam: float) -> Result:
        result = solver.solve(lam)
        return result if result.converged else _with_exact_gap(request, lam, result)

    return _backed_by(solve, "cut pursuit", request)


def _banded(request: Request) -> Backend:
    """The interior-point method for a banded operator, backed by ADMM."""
    operator = banded_operator(request.objective)
    assert operator is not None
    solver = BandedSolver(request.objective, operator, request.settings)
    return _backed_by(solver.solve, "ADMM", request)


def _backed_by(special: Backend, general: str, request: Request) -> Backend:
    """A special method. The `general` route takes λ = 0, and tries where rounding defeats it."""
    start = next(route.start for route in ROUTES if route.name == general)

    def solve(lam: float) -> Result:
        first = special(lam) if lam > 0 else None
        if first is not None and (first.converged or first.limit):
            return first
        second = replace(start(request)(lam), route=general)
        return second if first is None or second.converged or second.gap < first.gap else first

    return solve


def _plain_admm_on_tv(request: Request) -> Backend:
    """The algorithm of the paper's appendix, with its gap from exact dual norms."""
    solve = _admm(request)
    return lambda lam: _with_exact_gap(request, lam, solve(lam))


def _block_descent(request: Request) -> Backend:
    """Block coordinate descent on a group lasso."""
    problem = request.certifier.group_lasso
    assert problem is not None
    start = None if request.start is None else request.start.coefficients
    return BlockDescent(request.objective, problem, request.settings, start).solve


def _admm(request: Request) -> Backend:
    """ADMM on the whole problem."""
    return ADMMSolver(request.objective, request.settings, request.start).solve


def _admm_then_clarabel(request: Request) -> Backend:
    """ADMM with a user's prox. Where that is slow, Clarabel solves the penalty's expression."""
    admm = ADMMSolver(request.objective, request.settings, request.start)
    clarabel = functools.cache(lambda: _cvxpy(replace(request, solver="clarabel", options={})))

    def solve(lam: float) -> Result:
        result = admm.solve(lam, patient=False)
        if result.converged or result.limit:
            return result
        with contextlib.suppress(SolverError):
            if (other := clarabel()(lam)).converged:
                return replace(other, history=result.history, solver="clarabel")
        return admm.solve(lam)

    return solve


ROUTES = (
    Route("CVXPY", lambda r: r.solver != "admm", _cvxpy),
    Route(
        "dynamic programming",
        lambda r: r.settings.accelerate and large_forest(r.objective) is not None,
        _dynamic_programming,
    ),
    Route(
        "cut pursuit",
        lambda r: r.objective.is_total_variation and r.settings.accelerate,
        _cut_pursuit,
    ),
    Route("plain ADMM on graph TV", lambda r: r.objective.is_total_variation, _plain_admm_on_tv),
    Route(
        "banded interior point",
        lambda r: (
            r.settings.accelerate
            and r.settings.rho is None
            and banded_operator(r.objective) is not None
        ),
        _banded,
    ),
    Route(
        "ADMM with a prox",
        lambda r: r.automatic and r.certifier.lacks_conjugate and r.settings.accelerate,
        _admm_then_clarabel,
    ),
    Route(
        "block coordinate descent",
        lambda r: r.settings.accelerate and r.certifier.group_lasso is not None,
        _block_descent,
    ),
    Route("ADMM", lambda r: True, _admm),
)
"""The first row that applies is taken. docs/solvers.md has the same table in words."""


def route_for(request: Request) -> Route:
    """The first route that applies."""
    return next(route for route in ROUTES if route.applies(request))


def backend(
    certifier: Certifier, name: str, options: Mapping[str, Any], start: Result | None = None
) -> Backend:
    """The named solver, or the "auto" one, for the certifier's original problem."""
    detrended = certifier.detrended
    if start is not None:
        start = replace(start, coefficients=detrended.reduced(start.coefficients))
    solver = default_solver(certifier.original) if name == "auto" else name
    request = Request(certifier, solver, options, start, automatic=name == "auto")
    route = route_for(request)
    solve = route.start(request)

    def restored(lam: float) -> Result:
        result = solve(lam)
        coefficients = detrended.restored(result.coefficients)
        if detrended.origin is not None and result.converged:  # the sum may have lost digits
            least = result.objective - result.gap * request.objective.design.gap_scale(
                result.objective
            )
            gap = certifier.judge(coefficients, lam, Bound(least, result.gap_kind)).gap
            if gap > max(result.gap, OPTIMAL_GAP):
                result = replace(result, gap=gap, converged=False)
        return replace(
            result,
            coefficients=coefficients,
            route=result.route or route.name,
            solver=result.solver or solver,
        )

    return restored


def dual_variables(certifier: Certifier, lam: float, result: Result) -> dict[str, Floats]:
    """The multipliers at `lam`. They are the result's own if it has any, or are solved for."""
    objective = certifier.objective
    if default_solver(objective) != "admm":
        raise TVModelError(
            "A penalty that is only a CVXPY expression has no operator, and so no dual variables "
            "here; solve to_cvxpy() with it written as constraints, and read their dual_value."
        )
    exact = objective.is_total_variation and result.converged and bool(result.history)
    if result.dual is not None or exact:
        solved = replace(result, coefficients=certifier.detrended.reduced(result.coefficients))
    else:
        start = _cut_pursuit if objective.is_total_variation else _admm
        solved = start(Request(certifier, "admm", {}))(lam)
    return multipliers(objective, solved, lam)


def default_solver(objective: Objective) -> str:
    """What "auto" means: "admm", unless some penalty is known only as a CVXPY expression."""
    opaque = any(part.kind == "opaque" for _, _, part in objective.parts(total_variation=False))
    return "clarabel" if opaque else "admm"


def centre_terms(objective: Objective, result: Result) -> Result:
    """Move into the intercept the weighted mean of each shift-invariant term."""
    node_weights, u = objective.loss.diagonal, result.coefficients
    for nodes in objective.shift_invariant_terms:
        u = u.copy() if u is result.coefficients else u
        u[nodes] -= node_weights[nodes] @ u[nodes] / node_weights[-1]
    return result if u is result.coefficients else replace(result, coefficients=u)


def _with_exact_gap(request: Request, lam: float, result: Result) -> Result:
    """The result with the certifier's gap, which is the one that `certify` will give."""
    gap = request.judge(result.coefficients, lam).gap
    tolerance = max(request.settings.gap_tolerance, OPTIMAL_GAP * result.converged)
    return replace(result, gap=gap, gap_kind="duality", converged=gap <= tolerance)

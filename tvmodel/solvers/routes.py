"""The table of routes: which method solves which problem.

To add a method, write a function from a `Request` to a `Backend`, and give it a row in `ROUTES`.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from tvmodel.dsl.losses import Huber
from tvmodel.errors import SolverError
from tvmodel.solvers.admm.solver import ADMMSolver, suits_interior_point
from tvmodel.solvers.banded.operator import banded_operator
from tvmodel.solvers.banded.solver import BandedSolver
from tvmodel.solvers.block_descent.solver import BlockDescent
from tvmodel.solvers.cut_pursuit.solver import CutPursuit
from tvmodel.solvers.dynamic_programming.solver import DynamicProgramming, large_forest
from tvmodel.solvers.generalised_cuts.recognition import piecewise_problem
from tvmodel.solvers.generalised_cuts.solver import GeneralisedCutPursuit
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import OPTIMAL_GAP, Bound, Result
from tvmodel.solvers.proximal_newton import ProximalNewton
from tvmodel.solvers.request import Backend, Judge, Request


class Route(NamedTuple):
    """A method: when it `applies`, and how to `start` it."""

    name: str
    applies: Callable[[Request], bool]
    start: Callable[[Request], Backend]
    is_backed: bool = False
    """Whether the next route that applies takes λ = 0, and tries wherever this one stalls."""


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
            result = request.certifier.judge_detrended(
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


def _cut_pursuit_on_columns(request: Request) -> Backend:
    """Cut pursuit, with the objective from the rows: collinear columns cost a Gram its digits."""
    objective = request.objective
    start = None if request.start is None else request.start.coefficients
    solver = CutPursuit(objective, request.settings, start)

    def solve(lam: float) -> Result:
        result = solver.solve(lam)
        return replace(result, objective=objective.value(result.coefficients, lam))

    return solve


def _dynamic_programming(request: Request) -> Backend:
    """Dynamic programming on a forest."""
    tree = large_forest(request.objective)
    assert tree is not None
    solver = DynamicProgramming(request.objective, tree, request.settings)

    def solve(lam: float) -> Result:
        result = solver.solve(lam)
        return result if result.converged else _with_exact_gap(request, lam, result)

    return solve


def _banded(request: Request) -> Backend:
    """The interior-point method for a banded operator."""
    operator = banded_operator(request.objective)
    assert operator is not None
    return BandedSolver(request.objective, operator, request.settings).solve


def _generalised_cut_pursuit(request: Request) -> Backend:
    """Cut pursuit with squared norms, bounds, monotone constraints and hinges."""
    problem = piecewise_problem(request.objective)
    assert problem is not None
    start = None if request.start is None else request.start.coefficients
    return GeneralisedCutPursuit(request.objective, problem, request.settings, start).solve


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


def _proximal_newton(request: Request) -> Backend:
    """The proximal Newton method. Each of its least-squares problems takes its own route."""
    settings = request.settings

    def solve_model(model: Objective, lam: float, start: Result, own: Mapping[str, Any]) -> Result:
        options = {**request.options, **own, "callback": None, "time_limit": settings.time_left}
        return routed(
            replace(request, certifier=request.certifier.of(model), options=options, start=start)
        )(lam)

    solve = ProximalNewton(request.objective, settings, request.start, solve_model).solve
    return (
        _or_clarabel(request, solve)
        if request.automatic and request.certifier.lacks_conjugate
        else solve
    )


def _admm_then_clarabel(request: Request) -> Backend:
    """ADMM with a user's prox. Where that is slow, Clarabel solves the expressions."""
    admm = ADMMSolver(request.objective, request.settings, request.start)
    first = _or_clarabel(request, lambda lam: admm.solve(lam, patient=False))

    def solve(lam: float) -> Result:
        result = first(lam)
        return result if result.converged or result.limit else admm.solve(lam)

    return solve


def _or_clarabel(request: Request, own: Backend) -> Backend:
    """Clarabel's answer wherever the built-in method stalls, and Clarabel does not."""
    clarabel = functools.cache(lambda: _cvxpy(replace(request, solver="clarabel", options={})))

    def solve(lam: float) -> Result:
        result = own(lam)
        with contextlib.suppress(SolverError):
            if not (result.converged or result.limit) and (other := clarabel()(lam)).converged:
                return replace(other, history=result.history, solver="clarabel")
        return result

    return solve


def _is_smooth(request: Request) -> bool:
    return request.objective.likelihood is not None and request.objective.likelihood.is_smooth


def _is_huber(request: Request) -> bool:
    likelihood = request.objective.likelihood
    return likelihood is not None and type(likelihood.loss) is Huber


def _is_graph_tv(request: Request) -> bool:
    return request.objective.is_total_variation and request.objective.likelihood is None


ROUTES = (
    Route("CVXPY", lambda r: r.solver != "admm", _cvxpy),
    Route("proximal Newton for Huber", _is_huber, _proximal_newton, is_backed=True),
    Route("proximal Newton", lambda r: _is_smooth(r) and not _is_huber(r), _proximal_newton),
    Route(
        "dynamic programming",
        lambda r: r.is_special and large_forest(r.objective) is not None,
        _dynamic_programming,
        is_backed=True,
    ),
    Route("cut pursuit", lambda r: _is_graph_tv(r) and r.is_special, _cut_pursuit),
    Route(
        "cut pursuit on numeric terms",
        lambda r: _is_graph_tv(r) and r.settings.accelerate,
        _cut_pursuit_on_columns,
        is_backed=True,
    ),
    Route(
        "plain ADMM on graph TV",
        lambda r: _is_graph_tv(r) and not r.settings.accelerate,
        _plain_admm_on_tv,
    ),
    Route(
        "banded interior point",
        lambda r: (
            r.is_special and r.settings.rho is None and banded_operator(r.objective) is not None
        ),
        _banded,
        is_backed=True,
    ),
    Route(
        "generalised cut pursuit",
        lambda r: (
            r.is_special and r.settings.rho is None and piecewise_problem(r.objective) is not None
        ),
        _generalised_cut_pursuit,
        is_backed=True,
    ),
    Route(
        "ADMM with a prox",
        lambda r: r.automatic and r.certifier.lacks_conjugate and r.settings.accelerate,
        _admm_then_clarabel,
    ),
    Route(
        "block coordinate descent",
        lambda r: r.is_special and r.certifier.group_lasso is not None,
        _block_descent,
    ),
    Route("interior point", lambda r: suits_interior_point(r.objective, r.settings), _admm),
    Route("ADMM", lambda r: True, _admm),
)
"""The first row that applies is taken. docs/solvers.md has the same table in words."""


def default_solver(objective: Objective) -> str:
    """What "auto" means: "admm", unless the loss or a penalty is known only in CVXPY."""
    opaque = any(part.kind == "opaque" for _, _, part in objective.parts(total_variation=False))
    of_loss = objective.likelihood is not None and objective.likelihood.is_opaque
    return "clarabel" if opaque or of_loss else "admm"


def solved(judge: Judge, lam: float) -> Result:
    """The detrended problem's minimiser, by the "auto" solver."""
    return routed(Request(judge, default_solver(judge.objective), {}, automatic=True))(lam)


def routed(request: Request, routes: Sequence[Route] = ROUTES) -> Backend:
    """The first of the `routes` that applies. Its results name their route and solver."""
    place = next(place for place, route in enumerate(routes) if route.applies(request))
    route = routes[place]
    solve = route.start(request)
    if route.is_backed:
        solve = _backed_by(solve, functools.cache(lambda: routed(request, routes[place + 1 :])))

    def named(lam: float) -> Result:
        result = solve(lam)
        return replace(
            result, route=result.route or route.name, solver=result.solver or request.solver
        )

    return named


def _backed_by(special: Backend, general: Callable[[], Backend]) -> Backend:
    def solve(lam: float) -> Result:
        first = special(lam) if lam > 0 else None
        if first is not None and (first.converged or first.limit):
            return first
        second = general()(lam)
        return second if first is None or second.converged or second.gap <= first.gap else first

    return solve


def _with_exact_gap(request: Request, lam: float, result: Result) -> Result:
    """The result with the certifier's gap, which is the one that `certify` will give."""
    verdict = request.certifier.judge_detrended(result.coefficients, lam)
    converged = verdict.gap <= max(request.settings.gap_tolerance, OPTIMAL_GAP * result.converged)
    return replace(
        result,
        gap=verdict.gap,
        gap_kind="duality",
        converged=converged,
        dual_point=verdict.dual_point,
    )

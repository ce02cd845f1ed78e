"""The table of routes: which method solves which problem.

To add a method, write a function from a `Request` to a `Backend`, and give it a row in `ROUTES`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.solvers.admm.solver import ADMMSolver
from tvmodel.solvers.cut_pursuit.solver import CutPursuit
from tvmodel.solvers.duality.certificate import Certifier
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Options, Result

Backend = Callable[[float], Result]
"""Solves at one λ after another, with warm starts. It has state, so each caller makes its own."""

OPTIMAL_GAP = 1e-6
"""The relative gap up to which another solver's answer counts as optimal."""


@dataclass(frozen=True, eq=False)
class Request:
    """A problem, by way of its certifier, with the solver and options that the user asked for."""

    certifier: Certifier
    solver: str
    options: Mapping[str, Any]

    @property
    def objective(self) -> Objective:
        """The function to minimise."""
        return self.certifier.objective

    @property
    def settings(self) -> Options:
        """The options, checked as those of solver "admm"."""
        return Options.of(self.options)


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
    schedule = [{"eps_abs": eps, "eps_rel": eps} for eps in (1e-7, 1e-8, 1e-9, 1e-10)]

    def solve(lam: float) -> Result:
        for tolerances in schedule if tighten else [{}]:
            result = judged(request.certifier, lam, reference.solve(lam, tolerances))
            if result.gap <= OPTIMAL_GAP / 20:
                break
        return result

    return solve


def _cut_pursuit(request: Request) -> Backend:
    """Cut pursuit. It divides by λ, so λ = 0 is solved as λ = 1 with weights of zero."""
    objective, settings = request.objective, request.settings
    solver = CutPursuit(objective, settings)

    def solve(lam: float) -> Result:
        if lam == 0:
            unpenalised = Objective(objective.loss, (0.0,) * len(objective.weights))
            return CutPursuit(unpenalised, settings).solve(1.0)
        result = solver.solve(lam)
        return result if result.converged else _with_exact_gap(request, lam, result)

    return solve


def _plain_admm_on_tv(request: Request) -> Backend:
    """The algorithm of the paper's appendix, with its gap from exact dual norms."""
    solve = _admm(request)
    return lambda lam: _with_exact_gap(request, lam, solve(lam))


def _admm(request: Request) -> Backend:
    """ADMM on the whole problem."""
    return ADMMSolver(request.objective, request.settings).solve


ROUTES = (
    Route("CVXPY", lambda r: r.solver != "admm", _cvxpy),
    Route(
        "cut pursuit",
        lambda r: r.objective.is_total_variation and r.settings.accelerate,
        _cut_pursuit,
    ),
    Route("plain ADMM on graph TV", lambda r: r.objective.is_total_variation, _plain_admm_on_tv),
    Route("ADMM", lambda r: True, _admm),
)
"""The first row that applies is taken. docs/solvers.md has the same table in words."""


def route_for(request: Request) -> Route:
    """The first route that applies."""
    return next(route for route in ROUTES if route.applies(request))


def backend(certifier: Certifier, name: str, options: Mapping[str, Any]) -> Backend:
    """The named solver, ready to solve the certifier's problem."""
    request = Request(certifier, name, options)
    return route_for(request).start(request)


def default_solver(objective: Objective) -> str:
    """What "auto" means: "admm", unless some penalty is known only as a CVXPY expression."""
    opaque = any(part.kind == "opaque" for _, _, part in objective.parts(total_variation=False))
    return "clarabel" if opaque else "admm"


def judged(certifier: Certifier, lam: float, u: Floats) -> Result:
    """Another solver's answer, which has converged if the certificate says so."""
    value, gap = certifier.objective_and_gap(u, lam) if np.isfinite(u).all() else (np.nan, np.inf)
    return Result(u, value, gap, gap <= OPTIMAL_GAP)


def centre_terms(objective: Objective, result: Result) -> Result:
    """Move into the intercept the weighted mean of each shift-invariant term."""
    node_weights, u = objective.loss.diagonal, result.coefficients
    for nodes in objective.shift_invariant_terms:
        u = u.copy() if u is result.coefficients else u
        u[nodes] -= node_weights[nodes] @ u[nodes] / node_weights[-1]
    return result if u is result.coefficients else replace(result, coefficients=u)


def _with_exact_gap(request: Request, lam: float, result: Result) -> Result:
    """The result with the certifier's gap in place of the solver's own, cheaper bound."""
    gap = request.certifier.objective_and_gap(result.coefficients, lam)[1]
    converged = result.converged or gap <= request.settings.gap_tolerance
    return replace(result, gap=gap, converged=converged)

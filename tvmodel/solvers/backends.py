"""A solver for the problem as the user posed it: a route, between detrending and its reverse."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tvmodel._types import Floats
from tvmodel.errors import TVModelError
from tvmodel.solvers.duality.certificate import Certifier
from tvmodel.solvers.duality.dual_variables import multipliers
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import OPTIMAL_GAP, Result
from tvmodel.solvers.request import Backend as Backend
from tvmodel.solvers.request import Request
from tvmodel.solvers.routes import default_solver, routed


def backend(
    certifier: Certifier, name: str, options: Mapping[str, Any], start: Result | None = None
) -> Backend:
    """The named solver, or the "auto" one, for the certifier's original problem."""
    detrended = certifier.detrended
    if start is not None:
        start = replace(start, coefficients=detrended.reduced(start.coefficients))
    solver = default_solver(certifier.original) if name == "auto" else name
    solve = routed(Request(certifier, solver, options, start, automatic=name == "auto"))
    if detrended.origin is None:
        return solve

    def restored(lam: float) -> Result:
        result = solve(lam)
        coefficients = detrended.restored(result.coefficients)
        if result.converged:  # the sum may have lost digits
            gap = certifier.judge(coefficients, lam, result.bound(certifier.objective.design)).gap
            if gap > max(result.gap, OPTIMAL_GAP):
                result = replace(result, gap=gap, converged=False)
        return replace(result, coefficients=coefficients, intercept=None)

    return restored


def exact_result(certifier: Certifier, lam: float, result: Result) -> Result:
    """The result for the detrended problem, if it has multipliers or exact ties; else a new one."""
    objective = certifier.objective
    smooth = objective.likelihood is None or objective.likelihood.is_smooth
    exact = objective.is_total_variation and smooth and result.converged and bool(result.history)
    if result.dual is not None or exact:
        return replace(result, coefficients=certifier.detrended.reduced(result.coefficients))
    return routed(Request(certifier, "admm", {}))(lam)


def dual_variables(certifier: Certifier, lam: float, result: Result) -> dict[str, Floats]:
    """The multipliers at `lam`. They are the result's own if it has any, or are solved for."""
    if default_solver(certifier.objective) != "admm":
        raise TVModelError(
            "With a penalty or a loss that is only a CVXPY expression, there are no dual variables "
            "here; solve to_cvxpy() with it written as constraints, and read their dual_value."
        )
    return multipliers(certifier.objective, exact_result(certifier, lam, result), lam)


def centre_terms(objective: Objective, u: Floats) -> tuple[Floats, float]:
    """`u` less the weighted mean of each shift-invariant term, and the sum of those means."""
    likelihood, terms, moved = objective.likelihood, objective.shift_invariant_terms, 0.0
    if not terms:
        return u, moved
    loss, u = objective.loss, u.copy()
    node_weights = loss.totals if likelihood is None else loss.margins(likelihood.weights)
    for nodes in terms:
        mean = float(node_weights[nodes] @ u[nodes] / node_weights[-1])
        u[nodes] -= mean
        moved += mean
    return u, moved

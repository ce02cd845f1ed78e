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
from tvmodel.solvers.routes import Backend as Backend
from tvmodel.solvers.routes import Request, routed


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
        return replace(result, coefficients=coefficients)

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
        solved = routed(Request(certifier, "admm", {}))(lam)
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

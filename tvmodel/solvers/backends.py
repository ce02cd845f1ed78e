"""From a solver's name to a function that solves at each λ in turn."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tvmodel._types import Floats
from tvmodel.solvers.admm.solver import FullSolver
from tvmodel.solvers.cut_pursuit.solver import ContractedSolver
from tvmodel.solvers.duality.certificate import Certifier
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Options, Result

Backend = Callable[[float], Result]

OPTIMAL_GAP = 1e-6
"""The relative gap up to which another solver's answer counts as optimal."""


def automatic(objective: Objective) -> str:
    """ADMM, unless some penalty is known only as a CVXPY expression."""
    opaque = any(part.kind == "opaque" for _, _, part in objective.parts(total_variation=False))
    return "clarabel" if opaque else "admm"


def backend(certifier: Certifier, name: str, options: Mapping[str, Any]) -> Backend:
    """The named solver. Successive calls are warm-started."""
    objective = certifier.objective
    if name != "admm":
        return _reference(certifier, name, options)
    settings = Options.of(options)
    if not objective.is_total_variation:
        return FullSolver(objective, settings).solve
    if not settings.accelerate:
        plain = FullSolver(objective, settings)
        return lambda lam: _tightened(certifier, lam, plain.solve(lam), settings)
    contracted = ContractedSolver(objective, settings)

    def solve(lam: float) -> Result:
        if lam == 0:
            unpenalised = Objective(objective.loss, (0.0,) * len(objective.weights))
            return ContractedSolver(unpenalised, settings).solve(1.0)
        result = contracted.solve(lam)
        return result if result.converged else _tightened(certifier, lam, result, settings)

    return solve


def _reference(certifier: Certifier, name: str, options: Mapping[str, Any]) -> Backend:
    """One of CVXPY's solvers. A first-order one tightens its tolerance until it is certified."""
    from tvmodel.solvers.reference import Reference

    reference = Reference(certifier.objective, name, options)
    ladder = [{"eps_abs": eps, "eps_rel": eps} for eps in (1e-7, 1e-8, 1e-9, 1e-10)]

    def solve(lam: float) -> Result:
        for tolerances in ladder if name in ("osqp", "scs") and not options else [{}]:
            result = judged(certifier, lam, reference.solve(lam, tolerances))
            if result.gap <= OPTIMAL_GAP / 20:
                break
        return result

    return solve


def judged(certifier: Certifier, lam: float, u: Floats) -> Result:
    """Another solver's answer, which has converged if the certificate says so."""
    value, gap = certifier.judge(u, lam) if np.isfinite(u).all() else (np.nan, np.inf)
    return Result(u, value, gap, gap <= OPTIMAL_GAP)


def centred(objective: Objective, result: Result) -> Result:
    """Move into the intercept the weighted mean of each term whose level is free."""
    mass, u = objective.loss.diagonal, result.coefficients
    for nodes in objective.floating:
        u = u.copy() if u is result.coefficients else u
        u[nodes] -= mass[nodes] @ u[nodes] / mass[-1]
    return result if u is result.coefficients else replace(result, coefficients=u)


def _tightened(certifier: Certifier, lam: float, result: Result, settings: Options) -> Result:
    """The result with its gap from exact dual norms, where a quick bound stood."""
    gap = certifier.judge(result.coefficients, lam)[1]
    return replace(result, gap=gap, converged=result.converged or gap <= settings.gap_tolerance)

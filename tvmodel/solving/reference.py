"""CVXPY's solvers, on the scaled formulation and at tight tolerances, as a route."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from tvmodel._runtime.sharing import cvxpy_lock
from tvmodel._types import Floats
from tvmodel.compiler.formulation import SOLVED, formulate
from tvmodel.compiler.objective import Objective
from tvmodel.errors import SolverError, TVModelError, listing, suggestion
from tvmodel.program.bound import Bound
from tvmodel.program.point import Point
from tvmodel.solvers.driver import Route
from tvmodel.solvers.options import OPTIMAL_GAP
from tvmodel.solvers.routes import ROUTES
from tvmodel.solvers.run import Run, Step

SETTINGS: dict[str, dict[str, Any]] = {
    "osqp": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 50_000, "polishing": True},
    "ecos": {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-11, "max_iters": 200},
    "clarabel": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-11, "max_iter": 400},
    "scs": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 50_000},
}
"""The solvers' default tolerances are too loose for a reference."""

_STEADIER = {"static_regularization_constant": 1e-6}
"""Overlapping terms make the Gram matrix singular, which can defeat Clarabel's own setting."""
_TIGHTENING = [{"eps_abs": eps, "eps_rel": eps} for eps in (1e-7, 1e-8, 1e-9, 1e-10)]
_TAKES_QUADRATICS = ("osqp", "clarabel", "scs")


@cvxpy_lock()
def installed(name: str) -> bool:
    """Whether CVXPY has this solver."""
    return name.upper() in cp.installed_solvers()


def run(problem: Any, name: str, options: Mapping[str, Any]) -> tuple[Any, Any]:
    """Solve with reference tolerances, and return the solver's raw result and its matrices."""
    settings = {**SETTINGS.get(name, {}), **options}
    try:
        with cvxpy_lock():
            data, chain, inverse = problem.get_problem_data(name.upper(), solver_opts=settings)
        verbose = settings.pop("verbose", False)
        # OSQP, ECOS and SCS swap the process's Ctrl-C handler while they run, so they take turns.
        with contextlib.nullcontext() if name == "clarabel" else cvxpy_lock():
            raw = chain.solve_via_data(problem, data, name != "clarabel", verbose, settings)
        # `unpack_results` would warn of inaccuracy, which the certificate judges instead; and a
        # warning cannot be silenced for one thread alone.
        with cvxpy_lock():
            solution = chain.invert(raw, inverse)
            if solution.status in cp.settings.ERROR:
                raise cp.SolverError(f"Solver {chain.solver.name()!r} failed.")
            problem.unpack(solution)
    except BaseException as error:
        # A panic in Clarabel's Rust code arrives as a class that cannot be imported.
        known = isinstance(error, cp.SolverError | TypeError | ValueError | ArithmeticError)
        if not known and type(error).__name__ != "PanicException":
            raise
        reason = str(error).split(" Try another solver")[0]
        raise SolverError(f"{name} gave no answer: {reason}") from error
    if problem.status not in SOLVED:
        raise SolverError(f"{name} gave no answer: it found the problem {problem.status}.")
    return raw, data


class Reference:
    """One of CVXPY's solvers on the scaled problem, which is compiled once for all λ."""

    def __init__(self, objective: Objective, name: str, options: Mapping[str, Any]) -> None:
        self.objective, self.name, self.options = objective, name, options
        self._form = formulate(objective, scaled=True, quadratic=name in _TAKES_QUADRATICS)

    @cvxpy_lock()
    def compile(self) -> None:
        """Do now what CVXPY would do on the first solve."""
        self._form.lam.value = 1.0
        self._form.problem.get_problem_data(self.name.upper(), solver_opts=dict(self.options))

    def solve(self, lam: float, tolerances: Mapping[str, float]) -> Floats:
        """The coefficients at `lam`. If Clarabel fails, it is run again, better regularised."""
        self._form.lam.value = lam
        try:
            self._raw = run(self._form.problem, self.name, {**tolerances, **self.options})
        except SolverError:
            if self.name != "clarabel":
                raise
            self._raw = run(self._form.problem, self.name, {**_STEADIER, **self.options})
        return self._form.coefficients()

    def steps(self, run: Run) -> Iterator[Step]:
        """Its answer. With no options, a first-order solver is rerun at tighter tolerances."""
        is_tightened = self.name in ("osqp", "scs") and not self.options.keys() - {"time_limit"}
        left = run.options.time_left  # set only where Clarabel takes over from a built-in route
        limit = {} if left is None else {"time_limit": max(left, 1e-3)}
        for tolerances in _TIGHTENING if is_tightened else [limit]:
            point = self.objective.at(self.solve(run.lam, tolerances))
            run.iterations += 1
            if self.name == "clarabel" and run.program.is_for_reference:
                run.bound = Bound(self._lower_bound(point, run.lam), "reference")
            yield Step("", point)
            if run.verdict().gap <= OPTIMAL_GAP / 20:
                return

    def _lower_bound(self, point: Point, lam: float) -> float:
        """The objective at the point that Clarabel has just found, less Clarabel's own duality gap.

        That gap is worth only as much as Clarabel's objective, which has slack variables in place
        of the penalties. So twice its distance from the true one is taken off too. What is within
        the absolute tolerance that Clarabel was set is taken as none. The error in its dual
        equations is charged at the size of its variables, which may be far above the objective's.
        """
        form, value = self._form, point.objective(lam)
        if form.problem.status == cp.USER_LIMIT:
            return -math.inf
        claimed = form.problem.solution.opt_val
        if not math.isfinite(value):  # just outside the domain of a custom penalty
            value = claimed * form.unit_value
        (raw, data), x = self._raw, np.array(self._raw[0].x)
        error = data["c"] + data["A"].T @ np.array(raw.z) + (data["P"] @ x if "P" in data else 0.0)
        gap = max(abs(raw.obj_val - raw.obj_val_dual), float(np.abs(error) @ np.abs(x)))
        gap += 2 * abs(claimed - value / form.unit_value) - SETTINGS["clarabel"]["tol_gap_abs"]
        return float(value - max(gap, 0.0) * form.unit_value)


def reference_route(objective: Objective, name: str, options: Mapping[str, Any]) -> Route:
    """The route that is this solver of CVXPY's, for these terms under any loss."""
    if not installed(name):
        known = ["auto", "admm", *(solver.lower() for solver in cp.installed_solvers())]
        hint = suggestion(name, [*known, *(route.name for route in ROUTES)])
        raise TVModelError(
            f"solver={name!r} is not available; choose from {listing(known, 20)}, or name a route."
            + (" Install it with `pip install ecos`." if name == "ecos" else hint)
        )
    return Route(
        "CVXPY",
        lambda request: Reference(replace(objective, fit=request.program.fit), name, options),
        solver=name,
        least_tolerance=OPTIMAL_GAP,
    )

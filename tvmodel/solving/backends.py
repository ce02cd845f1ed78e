"""The solver that a user names, for the problem as the user posed it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tvmodel._types import Floats
from tvmodel.errors import TVModelError
from tvmodel.program.bound import Bound
from tvmodel.program.fit import DataFit
from tvmodel.program.program import Program
from tvmodel.solvers.driver import Driver, Request, Route
from tvmodel.solvers.options import OPTIMAL_GAP, Options
from tvmodel.solvers.routes import ROUTES, is_route, named_route
from tvmodel.solvers.run import Result, Run, Start, Step
from tvmodel.solving.certifier import Certifier
from tvmodel.solving.large_lambda import vanishing_fit
from tvmodel.solving.own_solver import OwnSolver, Solver

Function = Callable[[float], Floats]
"""From λ to coefficients."""


def solver_name(certifier: Certifier, solver: object) -> str:
    """What `Solution.solver` and messages call it."""
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise TVModelError(f"{solver.__name__} is a class; call it, as in {solver.__name__}().")
    if isinstance(solver, Solver):
        return str(solver.name)
    if callable(solver):
        return str(getattr(solver, "__name__", type(solver).__name__))
    if not isinstance(solver, str):
        raise TVModelError(f"solver={solver!r} is not a name, a tv.Solver or a function.")
    if is_route(solver):
        return solver
    known = {"auto": certifier.default_solver, "cvxpy": "clarabel"}
    known |= {route.name.lower(): route.name for route in ROUTES if route.name != "ADMM"}
    return known.get(solver.lower(), solver.lower())


def takes_options(certifier: Certifier, solver: object) -> bool:
    """Whether its options are those of `Options`. Any other solver has its own."""
    name = solver_name(certifier, solver)
    return isinstance(solver, Solver) or (
        isinstance(solver, str) and (name == "admm" or is_route(name))
    )


class Backend:
    """Solves at one λ after another, with warm starts. It has state, so each caller makes its own.

    `start` is in the coordinates of the original problem, and so are the results.
    """

    def __init__(
        self,
        certifier: Certifier,
        solver: str | Solver | Function,
        options: Mapping[str, Any],
        start: Start | None = None,
    ) -> None:
        self._certifier, program = certifier, certifier.objective.compact
        settings = Options.of(options if takes_options(certifier, solver) else {})
        automatic = isinstance(solver, str) and solver.lower() == "auto"
        if start is not None:
            start = start._replace(x=certifier.detrended.reduced(start.x))
        request = Request(program, settings, automatic=automatic)
        routes = self._routes(solver, options, automatic)
        is_built_in = len(routes) > 1 and settings.accelerate
        self._settings = settings if is_built_in else None
        self._driver = Driver(request, routes, start, partial(_second_opinion, certifier, settings))

    def __call__(self, lam: float, audited: bool = False) -> Result:
        """The answer at `lam`. See `Run` for what is `audited`."""
        detrended = self._certifier.detrended
        if self._settings and (found := vanishing_fit(detrended.objective, lam, self._settings)):
            return replace(found, x=detrended.restored(found.x))
        result = self._driver.solve(lam, audited)
        if detrended.origin is None:
            return result
        result = replace(result, x=detrended.restored(result.x))
        if result.converged:  # the sum may have lost digits
            u = result.x[: detrended.objective.design.width]
            gap = self._certifier.judge(u, lam, result.bound).gap
            if gap > max(1.001 * result.gap, OPTIMAL_GAP):
                return replace(result, gap=gap, converged=False)
        return result

    def _routes(
        self, solver: str | Solver | Function, options: Mapping[str, Any], automatic: bool
    ) -> Sequence[Route]:
        certifier = self._certifier
        program, name = certifier.objective.compact, solver_name(certifier, solver)
        if isinstance(solver, Solver):
            method = OwnSolver(solver, certifier)
            return [
                Route("your solver", lambda _: method, solver=name, usual_tolerance=OPTIMAL_GAP)
            ]
        if callable(solver):
            once = _OneCall(solver, certifier)
            return [
                Route("your function", lambda _: once, solver=name, least_tolerance=OPTIMAL_GAP)
            ]
        if is_route(name):
            return [named_route(name, program, partial(_under_squares, program))]
        if name != "admm":
            from tvmodel.solving.reference import reference_route

            return [reference_route(certifier.objective, name, options)]
        if not program.has_prox:
            raise TVModelError(
                f"ADMM cannot carry {_lacking(certifier)}; use solver='auto' or one of CVXPY's, "
                "or give it one of the two."
            )
        return certifier.automatic_routes() if automatic else ROUTES


def _second_opinion(certifier: Certifier, options: Options, lam: float, value: float) -> Bound:
    """It may take half of the time that is left; or once that is up, a little more."""
    left, limit = options.time_left, options.time_limit
    allowed = None if left is None or limit is None else max(left / 2, min(limit / 4, 1.0))
    return certifier.bound(lam, value, allowed)


class _OneCall:
    """A function that gives the coefficients at once, as a method of one step."""

    def __init__(self, function: Function, certifier: Certifier) -> None:
        self._function, self._certifier = function, certifier

    def steps(self, run: Run) -> Iterator[Step]:
        u = self._certifier.detrended.reduced(self._function(run.lam))
        run.iterations += 1
        x = (
            run.program.fit.completed(u)
            if np.isfinite(u).all()
            else np.full(run.program.size, np.nan)
        )
        yield Step("", run.program.at(x))


def _under_squares(program: Program) -> Program:
    return program.under(DataFit.of_squares(program.fit.quadratic))


def _lacking(certifier: Certifier) -> str:
    objective = certifier.original
    for _, _, part in objective.parts(total_variation=False):
        if not part.function.has_prox:
            return f"{part.label}, which has neither an operator nor a prox"
    return f"{objective.loss!r}, which has neither derivatives nor a prox"

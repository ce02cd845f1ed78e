"""The driver: it takes the first route that applies, and falls back on the next if that stalls."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from tvmodel._runtime.interrupts import guarded
from tvmodel.errors import SolverError, TVModelError
from tvmodel.program.bound import NO_BOUND
from tvmodel.program.point import Point
from tvmodel.program.program import Program
from tvmodel.solvers.options import OPTIMAL_GAP, Options
from tvmodel.solvers.run import Result, Run, SecondOpinion, Start, Step, Verdict


class Request(NamedTuple):
    """What a route is chosen for. If it is `automatic`, CVXPY's solvers may take over.

    `routes` are those of the driver, for a method that has programs of its own to solve.
    """

    program: Program
    options: Options
    is_warm: bool = False
    automatic: bool = False
    routes: Sequence[Route] = ()


class Method(Protocol):
    """An algorithm on one program. It may keep what it learns at one λ for the next."""

    def steps(self, run: Run) -> Iterator[Step]:
        """Its steps at `run.lam`: from `run.start`, or else from where it last ended."""


class Route(NamedTuple):
    """A `method`, with its `refusal` of a program that it cannot solve, and when it `suits`.

    A route that `divides_by_lambda` leaves λ = 0 to the next. Its answer has converged at the gap
    that was asked for, or at its `least_tolerance`; or if none was, at its `usual_tolerance`.
    Unless it `repairs`, the judge takes its dual point as it is, and so factors no matrix. No other
    route takes over from one that `is_last`.
    """

    name: str
    method: Callable[[Request], Method]
    refusal: Callable[[Program], str | None] = lambda program: None
    suits: Callable[[Request], bool] = lambda request: True
    divides_by_lambda: bool = False
    solver: str = "admm"
    least_tolerance: float = 0.0
    usual_tolerance: float = 0.0
    repairs: bool = True
    is_last: bool = False

    def applies_to(self, request: Request) -> bool:
        """Whether it suits, and does not refuse."""
        return self.suits(request) and self.refusal(request.program) is None


class Outcome(NamedTuple):
    """A route's verdict, with its name and its solver's."""

    verdict: Verdict
    converged: bool
    route: str
    solver: str


class Driver:
    """Solves a program at one λ after another. It has state, so each caller makes its own."""

    def __init__(
        self,
        request: Request,
        routes: Sequence[Route],
        start: Start | None = None,
        second_opinion: SecondOpinion | None = None,
    ) -> None:
        self._request, self._routes = (
            request._replace(is_warm=start is not None, routes=routes),
            routes,
        )
        self._start, self._second_opinion = start, second_opinion
        self._methods: dict[int, Method | None] = {}
        self._last: tuple[Point, Result] | None = None

    def solve(self, lam: float, audited: bool = False) -> Result:
        """The minimiser at `lam`, or the best point found; once the time is up, the last one."""
        program, options = self._request.program, self._request.options
        if self._last is None and options.is_overdue:
            point = program.at(program.fit.completed(np.zeros(program.design.width)))
            self._last = point, Result(point.x, math.nan, NO_BOUND, math.inf, False, "none", "admm")
        if self._last is not None and options.time_left == 0:
            point, last = self._last
            unproved = point.x, point.objective(lam), NO_BOUND, math.inf, False
            return Result(*unproved, last.route, last.solver, (), "time_limit", last.has_exact_ties)
        run, ((step, objective, bound, gap), converged, route, solver) = guarded(
            self.follow, lam, audited
        )
        for block, y in zip(run.program.blocks, bound.duals or (), strict=False):
            if not block.function.has_conjugate:
                block.function.check(y, block.mapped(step.point.x), lam)
        found = step.point.x, objective, bound, gap, converged
        result = Result(*found, route, solver, tuple(run.history), run.limit, step.has_exact_ties)
        self._last = None if options.time_limit is None else (step.point, result)
        return result

    def follow(self, lam: float, audited: bool = False) -> tuple[Run, Outcome]:
        """Each route in turn, from the best point so far, until one has converged."""
        program, options = self._request.program, self._request.options
        run = Run(program, lam, options, self._second_opinion, audited)
        best, failure = None, None
        for place, route in enumerate(self._routes):
            if (route.divides_by_lambda and not lam) or (method := self._method(place)) is None:
                continue
            run.begin(
                route.name, self._start if best is None else best.verdict.start, route.repairs
            )
            try:
                for step in method.steps(run):
                    run.take(step)
                    if run.limit:
                        break
            except SolverError as error:  # a failed factor leaves the best step so far to judge
                failure = error
            if run.best is None:
                continue
            if not (options._needs_proof or run.limit or failure) and math.isnan(run.best.gap):
                run.best = run.best._replace(gap=0.0)  # it has no estimate, but ended by itself
            least = max(route.least_tolerance, 0.0 if options.accelerate else OPTIMAL_GAP)
            least, verdict = (
                max(least, route.usual_tolerance * (not options.insists)),
                run.verdict(),
            )
            converged = verdict.gap <= least or run.is_within(verdict, options.gap_tolerance)
            if best is None or converged or verdict.standing <= best.verdict.standing:
                best = Outcome(verdict, converged, run.route, route.solver)
            if converged or run.limit or route.is_last:
                break
        if best is None:
            raise failure or TVModelError(f"The route {self._routes[0].name!r} needs a positive λ.")
        self._start = None
        return run, best._replace(verdict=run.tightened(best.verdict))

    def unjudged(self, lam: float) -> Step:
        """The first route's best step, for a model whose own gap would say nothing."""
        run = Run(self._request.program, lam, self._request.options, is_judged=False)
        run.begin("", self._start)
        method = next(filter(None, map(self._method, range(len(self._routes)))))
        for step in method.steps(run):
            run.take(step)
            if run.limit:
                break
        assert run.best is not None
        return run.best

    def _method(self, place: int) -> Method | None:
        """That of a route, or None if the route does not apply."""
        if place not in self._methods:
            route, request = self._routes[place], self._request
            self._methods[place] = route.method(request) if route.applies_to(request) else None
        return self._methods[place]

"""A solver of the user's own, and the method as which the driver runs it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from tvmodel._types import Floats
from tvmodel.errors import TVModelError
from tvmodel.program.bound import lower_bound
from tvmodel.program.point import Point
from tvmodel.program.program import Program, as_vector
from tvmodel.solvers.run import Run, Step
from tvmodel.solving.certifier import Certifier

_ROWS_APART, _BOUNDS_APART = 1.02, 1.2
"""The ratios of iterations between rows of the history after the first 100, and between bounds.

So the judge's work grows with the logarithm of the solver's, which runs at most 2% too long.
"""
_EVERY_ROW = 100
_LEAST_STALL = 1_000
"""From here on, a solver has stalled if x is the same at two bounds in a row, to rounding."""


class Solver:
    """An iterative method for any `Program`. A subclass defines `steps`.

    tvmodel keeps the clock and the history, judges the steps, and stops the solver when the best
    of them is within the tolerance.
    """

    def steps(self, program: Program, lam: float, x: Floats) -> Iterator[Any]:
        """From the start x, yield x or `(x, duals)` for as long as you like.

        `duals` has a vector for each block. At the optimum, each is λ times a subgradient.
        """
        raise TVModelError("it needs a method steps(program, lam, x), which yields each new x")

    @property
    def name(self) -> str:
        """What results and messages call it: its class's name, unless you set another."""
        return str(vars(self).get("name", type(self).__name__))

    @name.setter
    def name(self, given: str) -> None:
        vars(self)["name"] = given


class OwnSolver:
    """The solver sees the program as it was posed. The driver sees it detrended, and joined."""

    def __init__(self, solver: Solver, certifier: Certifier) -> None:
        self._solver, self._certifier = solver, certifier
        self._program = certifier.original.program
        self._x: Floats = np.zeros(self._program.size)

    def steps(self, run: Run) -> Iterator[Step]:
        """Some of its steps, with their gaps above the best bound so far."""
        detrended, next_row, next_bound = self._certifier.detrended, 0.0, 0.0
        start = self._x if run.start is None else detrended.restored(run.start.x)
        before: Point | None = None
        try:
            for x, duals, is_last in self._checked(run, start.copy()):
                if run.iterations < next_row and not is_last:
                    continue
                next_row = run.iterations * (_ROWS_APART if run.iterations >= _EVERY_ROW else 1)
                point, has_stalled = run.program.at(detrended.reduced(x)), False
                with run.clock.stopped():
                    if is_last or run.iterations >= next_bound:
                        self._improve_bound(run, point, duals, before, is_last)
                        has_stalled = run.iterations >= _LEAST_STALL and _is_still(before, point)
                        before, next_bound = point, run.iterations * _BOUNDS_APART
                    step = _step(run, point)
                yield step
                if has_stalled or (step.gap <= run.options.gap_tolerance and run.is_solved()):
                    return
        finally:
            if run.best is not None:
                self._x = self._certifier.original.centred(detrended.restored(run.best.point.x))

    def _improve_bound(
        self,
        run: Run,
        point: Point,
        duals: list[Floats] | None,
        before: Point | None,
        is_last: bool,
    ) -> None:
        """From the solver's own dual point; or if that lags the objective, a built-in solver's."""
        value, tolerance = point.objective(run.lam), run.options.gap_tolerance
        allowed = tolerance * point.fit.gap_scale(value)
        has_settled = before is not None and abs(before.objective(run.lam) - value) <= allowed
        if duals is not None:
            duals = self._certifier.original.joined.join(duals)
            run.offer(lower_bound(point, duals, run.lam, enough=value - allowed, repair=False))
        if run.bound.value < value - allowed and (duals is None or has_settled or is_last):
            run.ask_second_opinion(value)

    def _checked(
        self, run: Run, start: Floats
    ) -> Iterator[tuple[Floats, list[Floats] | None, bool]]:
        """A copy of each step, and whether the limits make it the last.

        If the solver ends by itself after a step that had no row, that step is given again.
        """
        found = None
        with contextlib.closing(self._own_steps(run, start)) as steps:
            for given in steps:
                run.iterations += 1
                with run.clock.stopped():
                    found = self._read(given, run.iterations)
                yield *found, run.limit is not None
        if found is None:
            raise TVModelError(f"The solver {self._solver.name} yielded nothing.")
        if run.history[-1].iteration < run.iterations:
            yield *found, True

    def _own_steps(self, run: Run, start: Floats) -> Generator[Any, None, None]:
        try:
            steps = self._solver.steps(self._program, run.lam, start)
            if isinstance(steps, np.ndarray | tuple) or steps is None:
                raise TVModelError("steps must yield each x, and not return it")
            yield from steps
        except Exception as error:
            cause = error if isinstance(error, TVModelError) else f"{type(error).__name__}: {error}"
            raise TVModelError(
                f"The solver {self._solver.name} failed at step {run.iterations + 1}: {cause}"
            ) from error

    def _read(self, given: Any, count: int) -> tuple[Floats, list[Floats] | None]:
        has_duals = isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]) > 0
        x, duals = given if has_duals else (given, None)
        try:
            x = as_vector("x", x, self._program.size)
            duals = None if duals is None else self._program.as_duals("duals", duals)
            for name, values in (("x", [x]), ("duals", duals or [])):
                if not all(np.isfinite(own).all() for own in values):
                    raise TVModelError(f"{name} holds NaN or an infinity; it may have diverged.")
        except TVModelError as error:
            name = self._solver.name
            raise TVModelError(f"The solver {name} failed at step {count}: {error}") from None
        return x, duals


def _step(run: Run, point: Point) -> Step:
    """It ranks by its objective, if it is feasible, whatever the bound that is known so far."""
    objective = point.objective(run.lam)
    gap = point.fit.relative_gap(objective - run.bound.value, objective)
    if not point.is_feasible:
        return Step("step", point, gap=math.inf, rank=math.inf)
    return Step("step", point, gap=gap, rank=objective)


def _is_still(before: Point | None, point: Point) -> bool:
    return before is not None and np.abs(point.x - before.x).max() <= 1e-14 * np.abs(point.x).max()

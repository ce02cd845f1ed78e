"""What a user can set in the built-in solver, and the clock and the history of a solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from time import monotonic, perf_counter
from typing import Any, NamedTuple

import numpy as np

from tvmodel._runtime.deadline import deadline
from tvmodel.errors import TVModelError, check_count, check_number, listing, suggestion

OPTIMAL_GAP = 1e-6
"""The relative gap up to which anybody's answer counts as optimal."""
_GRACE = 1.0
"""The seconds beyond `time_limit` in which work that has nothing to show yet may go on."""


class Progress(NamedTuple):
    """One row of the history. docs/solvers.md lists each `stage`; NaN is "not measured"."""

    iteration: int
    stage: str
    unknowns: int
    primal_residual: float
    dual_residual: float
    rho: float = math.nan
    gap: float = math.nan
    objective: float = math.nan
    seconds: float = math.nan


@dataclass(frozen=True)
class Options:
    """The settings of one call of `solve` or `path`; docs/solvers.md describes each."""

    rho: float | None = None
    gap_tolerance: float = 1e-8
    absolute_tolerance: float = 1e-12
    relative_tolerance: float = 1e-9
    max_iterations: int = 100_000
    callback: Callable[[Progress], object] | None = None
    accelerate: bool = True
    time_limit: float | None = None
    insists: bool = False
    """Whether the user set `gap_tolerance`."""
    _needs_proof: bool = True
    """If not, a route's own estimate of the gap is believed. That is for trials within a search."""
    started: float = field(default_factory=lambda: monotonic(), compare=False)

    def __post_init__(self) -> None:
        if self.rho is not None:
            check_number("rho", self.rho, 1e-300)
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit)
        for name in ("gap_tolerance", "absolute_tolerance", "relative_tolerance"):
            check_number(name, getattr(self, name))
        check_count("max_iterations", self.max_iterations)
        if self.callback is not None and not callable(self.callback):
            raise TVModelError(f"callback={self.callback!r} is not a function.")

    @property
    def time_left(self) -> float | None:
        """What remains of `time_limit`."""
        return self.time_limit and max(self.time_limit - (monotonic() - self.started), 0.0)

    @property
    def is_overdue(self) -> bool:
        """Whether that ran out so long ago that a solver should not take even its first step."""
        return self.time_limit is not None and monotonic() > self.started + self.time_limit + _GRACE

    @staticmethod
    def of(given: Mapping[str, Any]) -> Options:
        """Options from keyword arguments."""
        known = [
            option.name for option in fields(Options) if option.name not in ("started", "insists")
        ]
        for name in given.keys() - known:
            known = [own for own in known if not own.startswith("_")]
            raise TVModelError(
                f"There is no option {name!r}; there are {listing(known)}.{suggestion(name, known)}"
            )
        return Options(**given, insists="gap_tolerance" in given)


class Budget:
    """A user's keyword arguments, whose `time_limit` the stages of one call have to share."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given, self._clock = given, Options(time_limit=given.get("time_limit"))

    def left(self, share: float = 1.0) -> dict[str, Any]:
        """The arguments, with this share of the time that is left as their limit."""
        left = self._clock.time_left
        return {**self._given, **({} if left is None else {"time_limit": share * left})}

    def is_spent(self) -> bool:
        """Whether no time is left."""
        return self._clock.time_left == 0

    def deadline(self) -> AbstractContextManager[None]:
        """That of a stage that is of no use unless it ends, and so may overrun a little."""
        left = self._clock.time_left
        return deadline(None if left is None else left + _GRACE)


class Clock:
    """The seconds since it was made. Those in `with clock.stopped():` are left out."""

    def __init__(self) -> None:
        self._zero = self._stopped_at = perf_counter()
        self._depth = 0

    @property
    def seconds(self) -> float:
        """The time so far."""
        return (self._stopped_at if self._depth else perf_counter()) - self._zero

    def stopped(self) -> Clock:
        """A context whose time does not count here, though it does towards `time_limit`."""
        return self

    def __enter__(self) -> None:
        self._stopped_at = self._stopped_at if self._depth else perf_counter()
        self._depth += 1

    def __exit__(self, *raised: object) -> None:
        self._depth -= 1
        self._zero += 0.0 if self._depth else perf_counter() - self._stopped_at


class Monitor:
    """Holds one solve to its limits, and keeps its history."""

    def __init__(self, options: Options) -> None:
        self.options, self.iterations, self.history = options, 0, list[Progress]()
        self._called_off, self.clock = False, Clock()

    @property
    def limit(self) -> str | None:
        """The option that has ended the solve, if any has."""
        options = self.options
        if self._called_off:
            return "callback"
        if options.time_left == 0:
            return "time_limit"
        return "max_iterations" if self.iterations >= options.max_iterations else None

    @property
    def remaining(self) -> int:
        """How many iterations may still be run."""
        return 0 if self.limit else self.options.max_iterations - self.iterations

    def record(
        self,
        stage: str,
        unknowns: int,
        objective: float,
        residuals: tuple[float, float],
        rho: float,
        gap: float = math.nan,
    ) -> None:
        """Add a row, with the primal and dual residuals. A callback that returns True ends it."""
        seconds = self.clock.seconds
        row = Progress(self.iterations, stage, unknowns, *residuals, rho, gap, objective, seconds)
        self.history.append(row)
        if self.options.callback:
            answer = self.options.callback(row)
            self._called_off |= isinstance(answer, bool | np.bool_) and bool(answer)

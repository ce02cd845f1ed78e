"""What a user can set in the built-in solver, and the record of how a solve went."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from time import monotonic
from typing import Any, Literal, NamedTuple

from tvmodel._types import Floats
from tvmodel.compiler.design import Design
from tvmodel.errors import TVModelError, check_count, check_number, listing, suggestion

OPTIMAL_GAP = 1e-6
"""The relative gap up to which anybody's answer counts as optimal."""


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
    started: float = field(default_factory=lambda: monotonic(), init=False, compare=False)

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

    @staticmethod
    def of(given: Mapping[str, Any]) -> Options:
        """Options from keyword arguments."""
        known = [option.name for option in fields(Options) if option.init]
        for name in given.keys() - known:
            raise TVModelError(
                f"ADMM has no option {name!r}; it has {listing(known)}.{suggestion(name, known)}"
            )
        return Options(**given)


@dataclass
class Monitor:
    """Holds one solve to its limits, and keeps its history."""

    options: Options
    iterations: int = 0
    history: list[Progress] = field(default_factory=list)
    _called_off: bool = False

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
        *,
        residuals: tuple[float, float] = (math.nan, math.nan),
        rho: float = math.nan,
        gap: float = math.nan,
    ) -> None:
        """Add a row, with the primal and dual residuals. A callback that returns True ends it."""
        row = Progress(self.iterations, stage, unknowns, *residuals, rho, gap, objective)
        self.history.append(row)
        if self.options.callback and self.options.callback(row) is True:
            self._called_off = True

    def result(self, coefficients: Floats, objective: float, gap: float) -> Result:
        """The end of the solve. It has converged if `gap` is within the tolerance."""
        converged = gap <= self.options.gap_tolerance
        return Result(coefficients, objective, gap, converged, tuple(self.history), self.limit)


GapKind = Literal["duality", "local", "reference", "stationary"]
"""What a gap's lower bound rests on; docs/mathematics.md describes each."""


class Bound(NamedTuple):
    """A lower bound on the least objective, and its `Result.dual_point` if that is known."""

    value: float
    kind: GapKind
    dual_point: tuple[Floats, float] | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """A back end's answer at one λ. `gap` is relative."""

    coefficients: Floats
    objective: float
    gap: float
    converged: bool
    history: tuple[Progress, ...] = ()
    limit: str | None = None
    """The option that ended the solve, if any did."""
    gap_kind: GapKind = "duality"
    dual: Floats | None = None
    """The dual variable of ADMM's splitting, if the route found one."""
    route: str = ""
    solver: str = ""
    dual_point: tuple[Floats, float] | None = None
    """Under squared error, the gap rests on the residual of these coefficients, times this."""
    intercept: float | None = None
    """The best intercept, if it was costly to find."""

    def bound(self, design: Design) -> Bound:
        """The bound on which the gap rests."""
        slack = self.gap * design.gap_scale(self.objective)
        return Bound(self.objective - slack if math.isfinite(slack) else -math.inf, self.gap_kind)

"""What a user can set in ADMM, and the record of how a solve went."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from tvmodel._types import Floats
from tvmodel.errors import TVModelError, check_count, check_number, listing, suggestion


class Progress(NamedTuple):
    """One row of the history. `stage` is "admm", "split" or "polish"; NaN is "not measured"."""

    iteration: int
    stage: str
    unknowns: int
    primal_residual: float
    dual_residual: float
    rho: float = math.nan
    gap: float = math.nan


@dataclass(frozen=True)
class Options:
    """ADMM's settings; docs/solvers.md describes each."""

    rho: float | None = None
    gap_tolerance: float = 1e-8
    absolute_tolerance: float = 1e-12
    relative_tolerance: float = 1e-9
    max_iterations: int = 100_000
    callback: Callable[[Progress], object] | None = None
    accelerate: bool = True

    def __post_init__(self) -> None:
        if self.rho is not None:
            check_number("rho", self.rho, 1e-300)
        for name in ("gap_tolerance", "absolute_tolerance", "relative_tolerance"):
            check_number(name, getattr(self, name))
        check_count("max_iterations", self.max_iterations)
        if self.callback is not None and not callable(self.callback):
            raise TVModelError(f"callback={self.callback!r} is not a function.")

    @staticmethod
    def of(given: Mapping[str, Any]) -> Options:
        """Options from keyword arguments."""
        known = [option.name for option in fields(Options)]
        for name in given.keys() - known:
            raise TVModelError(
                f"ADMM has no option {name!r}; it has {listing(known)}.{suggestion(name, known)}"
            )
        return Options(**given)


@dataclass
class Monitor:
    """Counts one solve's iterations against the cap, and keeps its history."""

    options: Options
    iterations: int = 0
    history: list[Progress] = field(default_factory=list)
    stopped: bool = False

    @property
    def remaining(self) -> int:
        """How many iterations may still be run."""
        return 0 if self.stopped else self.options.max_iterations - self.iterations

    def record(self, stage: str, unknowns: int, *measures: float) -> None:
        """Add a row. A callback that returns True ends the solve."""
        self.history.append(Progress(self.iterations, stage, unknowns, *measures))
        if self.options.callback and self.options.callback(self.history[-1]) is True:
            self.stopped = True


@dataclass(frozen=True, eq=False)
class Result:
    """A back end's answer at one λ. `gap` is relative."""

    coefficients: Floats
    objective: float
    gap: float
    converged: bool
    history: tuple[Progress, ...] = ()

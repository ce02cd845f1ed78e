"""What a route is handed, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats
from tvmodel.solvers.block_descent.group_lasso import GroupLassoProblem
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Bound, Options, Result

Backend = Callable[[float], Result]
"""Solves at one λ after another, with warm starts. It has state, so each caller makes its own."""


class Judge(Protocol):
    """What routes need of a `Certifier`, which takes a route itself when it needs a bound."""

    @property
    def objective(self) -> Objective:
        """The detrended objective."""

    @property
    def group_lasso(self) -> GroupLassoProblem | None:
        """The problem as a group lasso, if it is one."""

    @property
    def lacks_conjugate(self) -> bool:
        """Whether the loss or some penalty is known only by its expression or its prox."""

    def of(self, objective: Objective) -> Judge:
        """The judge of another objective, which is taken as it is."""

    def judge_detrended(self, u: Floats, lam: float, bound: Bound | None = None) -> Result:
        """The verdict on a route's coefficients."""


@dataclass(frozen=True, eq=False)
class Request:
    """A problem, by way of its certifier, with the solver and options that the user asked for.

    A route solves the detrended `objective`, and `start` is in those coordinates too.
    """

    certifier: Judge
    solver: str
    options: Mapping[str, Any]
    start: Result | None = None
    automatic: bool = False
    """Whether `solver` was chosen for the user, so that another may take over."""

    @property
    def objective(self) -> Objective:
        """The function to minimise."""
        return self.certifier.objective

    @property
    def is_special(self) -> bool:
        """Whether the methods that need each term's Gram block to be diagonal may be used."""
        return self.settings.accelerate and self.objective.is_plain

    @cached
    def settings(self) -> Options:
        """The options, checked as those of solver "admm"."""
        return Options.of(self.options)

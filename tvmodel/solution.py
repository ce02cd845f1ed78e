"""What solving and certifying return."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats, Ints, Sparse
from tvmodel.compiler.components import INTERCEPT
from tvmodel.compiler.labels import Labels
from tvmodel.compiler.objective import Objective
from tvmodel.errors import TVModelError, TVModelWarning, counted
from tvmodel.report import canvas, solution_plots
from tvmodel.report.scorecard.card import Card
from tvmodel.scorecard import Scorecard
from tvmodel.solvers.options import Progress
from tvmodel.solvers.run import Result
from tvmodel.solving.certifier import Certifier
from tvmodel.statistics.dual_variables import dual_variables
from tvmodel.statistics.freedom import degrees_of_freedom, divergence
from tvmodel.statistics.groups import fused_labels
from tvmodel.statistics.importance import importance
from tvmodel.statistics.refit import fused_basis, refit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Solution(Scorecard):
    """The minimiser at one λ.

    `gap` is the relative duality gap, and `gap_kind` says what its bound rests on. `route` is the
    method that the solver took. Under `Multinomial`, `intercept` is a Series by class that sums to
    zero, and what is otherwise a Series by level is a frame with a column for each class.
    """

    lam: float
    objective: float
    intercept: Any
    gap: float
    converged: bool
    solver: str
    route: str
    gap_kind: str
    _result: Result = field(repr=False)
    _labels: Labels = field(repr=False)
    _certifier: Certifier = field(repr=False)
    _refitted_on: Sparse | None = field(default=None, repr=False)

    @property
    def _coefficients(self) -> Floats:
        return self._result.x[: self._certifier.original.design.width]

    @property
    def point(self) -> tuple[Floats, list[Floats]]:
        """x and a dual vector for each block, as `problem.program` has them."""
        if self._refitted_on is not None:
            raise TVModelError("A refit has no penalty, and so is no point of the program.")
        result, objective = self._result, self._certifier.original
        if (duals := result.bound.duals) is None and objective.compact.has_prox:
            duals = self._certifier.with_dual_point(result, self.lam).bound.duals
        if duals is None:
            return result.x.copy(), [np.zeros(block.rows) for block in objective.program.blocks]
        return result.x.copy(), objective.joined.split(duals)

    @cached
    def groups(self) -> dict[str, Any]:
        """For each term, each level's fused group: connected levels with one value share a number.

        Where a solver's ties hold only to its precision, they are found too; `coef` stays as it is.
        """
        return self._labels.series(self._group_numbers)

    @cached
    def dual(self) -> dict[str, Floats]:
        """For each term, a multiplier y for each row of its penalty's operator D.

        Dᵀy is the loss's negative gradient in that term. A sum's operators are stacked in order.
        """
        if self._refitted_on is not None:
            raise TVModelError("A refit has no penalty, and so no dual variables.")
        return dual_variables(self._certifier, self.lam, self._result)

    @cached
    def df(self) -> float:
        """The degrees of freedom of the fit, with the intercept's.

        For one graph TV, it is the number of fused groups that have data and are not held at zero.
        """
        if self._refitted_on is not None:
            return divergence(self._certifier.original, self._result.x, self._refitted_on)
        return degrees_of_freedom(self._certifier, self.lam, self._result)

    def refit(self) -> Solution:
        """The unpenalised fit that keeps this one's fused groups, zeros and knots.

        Constraints still hold. Its `objective` is the loss alone, and its `gap` is for that fit.
        """
        if (basis := self._refitted_on) is None:
            basis = fused_basis(self._certifier, self.lam, self._result)
        result = refit(self._certifier, basis, self._result)
        result = replace(result, route="refit", solver=result.solver or self.solver)
        solution = solution_of(self.lam, result, self._labels, self._certifier)
        warn_unless_converged([solution])
        return replace(solution, _refitted_on=basis)

    @property
    def history(self) -> pd.DataFrame:
        """The objective, gap and residuals as the solver went; empty for CVXPY's and functions."""
        return pd.DataFrame(self._history, columns=list(Progress._fields))

    @property
    def _history(self) -> list[Progress]:
        """Each row's gap is against the bound that the solve ended with."""
        result, fit = self._result, self._certifier.objective.fit
        if result.bound.kind == "stationary":  # each row is of another convex problem
            return list(result.history)
        gaps = (
            fit.relative_gap(r.objective - result.bound.value, r.objective) for r in result.history
        )
        return [row._replace(gap=gap) for row, gap in zip(result.history, gaps, strict=True)]

    @property
    def _parameters(self) -> tuple[Labels, Floats, Floats]:
        return self._labels, self._coefficients, np.atleast_1d(np.asarray(self.intercept))

    @cached
    def _group_numbers(self) -> Ints:
        exact = self._result.has_exact_ties or self._refitted_on is not None
        return fused_labels(self._certifier.original, self._coefficients, self.lam, exact)

    @cached
    def _card(self) -> Card:
        (labels, u, intercepts), objective = self._parameters, self._certifier.original
        shares, sizes = importance(objective, u, len(intercepts))
        count, own = len(labels.components), slice(labels.components[-1].nodes.stop)
        values, groups, shares = (
            labels.by_class(a)[:, own] for a in (u, self._group_numbers, shares)
        )
        sizes = np.sqrt(np.mean(labels.by_class(sizes)[:, :count] ** 2, axis=0))
        return Card(labels, self.lam, intercepts, values, groups, shares, sizes)

    def plot_history(self) -> Figure:
        """How the solver converged."""
        return canvas.figure(partial(solution_plots.convergence, self._history))


@dataclass(frozen=True)
class Certificate:
    """The objective is above the least one by at most `gap` times itself."""

    objective: float
    gap: float
    optimal: bool
    gap_kind: str


def solution_of(
    lam: float, result: Result, labels: Labels, certifier: Certifier, intercept: float | None = None
) -> Solution:
    """A result as users see it. Unless the `intercept` is given, it takes what terms can spare."""
    objective = certifier.original
    if intercept is None:
        x = objective.centred(result.x)
        result = result if x is result.x else replace(result, x=x)
        intercept = _intercept(objective, labels, x)
    return Solution(
        lam,
        float(result.objective),
        intercept,
        float(result.gap),
        bool(result.converged),
        result.solver,
        result.route,
        result.bound.kind,
        result,
        labels,
        certifier,
    )


def _intercept(objective: Objective, labels: Labels, x: Floats) -> Any:
    """It is the last entry of x, or of each class's run, whether or not it is a hidden term."""
    last = objective.components[-1]
    exists = objective.design.intercept or (last.is_hidden and last.name == INTERCEPT)
    each = labels.by_class(objective.design.uncentred(x))[:, -1] * exists + 0.0
    return pd.Series(each - each.mean(), labels.class_index) if labels.classes else float(each[0])


def warn_unless_converged(solutions: Sequence[Solution]) -> None:
    """Say why the worst of them stopped short, if any did."""
    short = [solution for solution in solutions if not solution.converged]
    if short:
        worst = max(short, key=lambda solution: solution.gap)
        others = f" and at {counted(len(short) - 1, 'other value')}" if len(short) > 1 else ""
        warnings.warn(
            f"{worst.solver} did not converge at λ = {worst.lam:g} (relative gap {worst.gap:.1e})"
            f"{others}: {_why_short(worst._result)}.",
            TVModelWarning,
            stacklevel=3,
        )


def _why_short(result: Result) -> str:
    if result.limit == "callback":
        return "the callback stopped it"
    if result.limit:
        return f"it reached {result.limit}, which you can raise"
    if not math.isfinite(result.gap):
        return "its answer breaks a constraint, or no bound on the minimum was found"
    if not result.history:
        return "the certificate does not confirm its answer"
    if result.route == "proximal gradient":
        return (
            "its objective has stopped falling, but a matrix-free operator that loses much of the "
            "signal gives only a loose bound"
        )
    if result.route == "your solver":
        return "it ended, or its x stopped changing"
    return "it made no more progress, as happens when scales are too far apart for double precision"

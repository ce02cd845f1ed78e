"""What solving and certifying return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats
from tvmodel.compiler.labels import Labels
from tvmodel.errors import check_choice
from tvmodel.report import canvas, solution_plots
from tvmodel.solvers.backends import dual_variables
from tvmodel.solvers.duality.certificate import Certifier
from tvmodel.solvers.groups import fused_labels
from tvmodel.solvers.options import Progress, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Solution:
    """The minimiser at one λ.

    `gap` is the relative duality gap, and `gap_kind` says what its bound rests on. `route` is the
    method that the solver took.
    """

    lam: float
    objective: float
    intercept: float
    gap: float
    converged: bool
    solver: str
    route: str
    gap_kind: str
    _result: Result = field(repr=False)
    _labels: Labels = field(repr=False)
    _certifier: Certifier = field(repr=False)

    @cached_property
    def coef(self) -> dict[str, pd.Series[float]]:
        """For each term, its coefficients indexed by level."""
        return self._labels.series(self._result.coefficients)

    @cached
    def groups(self) -> dict[str, pd.Series[int]]:
        """For each term, each level's fused group: connected levels with one value share a number.

        Where a solver's ties hold only to its precision, they are found too; `coef` stays as it is.
        """
        objective, result = self._certifier.original, self._result
        exact = objective.is_total_variation and bool(result.history) and result.dual is None
        return self._labels.series(fused_labels(objective, result.coefficients, self.lam, exact))

    @cached
    def dual(self) -> dict[str, Floats]:
        """For each term, a multiplier y for each row of its penalty's operator D.

        Dᵀy is the loss's negative gradient in that term. A sum's operators are stacked in order.
        """
        return dual_variables(self._certifier, self.lam, self._result)

    @property
    def history(self) -> pd.DataFrame:
        """The objective, gap and residuals as the built-in solver went; empty for other solvers."""
        return pd.DataFrame(list(self._result.history), columns=list(Progress._fields))

    def predict(self, frame: Any) -> Floats:
        """The fitted response for each row; for a relative effect, the log ratio."""
        return self.intercept + self._labels.predict(self._result.coefficients, frame)

    def plot(
        self, term: str | None = None, *, positions: Mapping[Any, Any] | None = None
    ) -> Figure:
        """A term's values on its graph; by default the first. `positions` maps levels to (x, y)."""
        terms = {component.name: component for component in self._labels.components}
        term = next(iter(terms)) if term is None else term
        check_choice("term", term, list(terms))
        graph, values = terms[term].graph, self._result.coefficients[terms[term].nodes]
        return canvas.figure(partial(solution_plots.term, graph, values, self.lam, positions))

    def plot_history(self) -> Figure:
        """How ADMM converged."""
        return canvas.figure(partial(solution_plots.convergence, self._result.history))


@dataclass(frozen=True)
class Certificate:
    """The objective is above the least one by at most `gap` times itself."""

    objective: float
    gap: float
    optimal: bool
    gap_kind: str

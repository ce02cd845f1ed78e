"""What `select` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel.errors import TVModelError, check_choice, counted
from tvmodel.report import canvas, selection_plots
from tvmodel.selection.holdout import Measured
from tvmodel.selection.settings import Setting
from tvmodel.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLAIN = Setting(0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Shareable):
    """The `lam` that a `criterion` and a `rule` chose, and the `solution` there.

    That is on all the data, but for any that a `holdout` kept back.
    """

    lam: float
    solution: Solution
    criterion: str
    rule: str
    notes: tuple[str, ...]
    _table: pd.DataFrame = field(repr=False)
    _solve_path: Callable[[], list[Solution]] = field(repr=False)
    _setting: Setting = field(default=_PLAIN, repr=False)
    _measured: Measured | None = field(default=None, repr=False)

    @property
    def lams(self) -> dict[str, float]:
        """Each term's λ, as `solve` takes them. `lam` is the greatest."""
        names = list(self.solution.coef)
        shares = self._setting.shares or (1.0,) * len(names)
        return {name: self.lam * share for name, share in zip(names, shares, strict=True)}

    @property
    def scale(self) -> float | None:
        """The size of jump beyond which concave fusion shrinks nothing; None for any other."""
        return self._setting.scale if self._setting.fusion == "concave" else None

    @cached
    def path(self) -> list[Solution]:
        """The solution at each λ of the table of scores, from the largest down."""
        return self._solve_path()

    def to_frame(self, table: str = "scores") -> pd.DataFrame:
        """The "scores"; or after a `holdout`, the "groups" or the "jumps" with 95% intervals.

        The first has each "lam" with its "score", and that score's "se" under "cv" or else the
        "df". A group's "estimate" is the linear predictor there, with the other terms at their
        averages. A jump's is that of the "neighbour" less that of the "group".
        """
        check_choice("table", table, ["scores", "groups", "jumps"])
        if table == "scores":
            return self._table.copy()
        if self._measured is None:
            raise TVModelError(
                f"The {table} were chosen on all the data, so none are left to give them honest "
                "intervals; call select with holdout=0.5."
            )
        return self._measured.groups() if table == "groups" else self._measured.jumps()

    def plot(self) -> Figure:
        """The score against λ, with the choice marked."""
        return canvas.figure(partial(selection_plots.scores, self._table, self.criterion, self.lam))

    def plot_path(self, term: str | None = None) -> Figure:
        """A term's coefficients against λ; by default the first term's."""
        names = list(self.solution.coef)
        term = names[0] if term is None else term
        check_choice("term", term, names)
        each = {solution.lam: solution.coef[term] for solution in self.path}
        values = pd.DataFrame({lam: c.stack() if c.ndim > 1 else c for lam, c in each.items()})
        return canvas.figure(partial(selection_plots.paths, term, values, self.lam))

    def __repr__(self) -> str:
        how = self.criterion + " with the one-standard-error rule" * (self.rule == "1se")
        lines = [f"λ = {self.lam:.4g}, chosen by {how} among {counted(len(self._table), 'value')}"]
        if self._setting.shares is not None:
            lines.append(", ".join(f"{name}: {lam:.3g}" for name, lam in self.lams.items()))
        if (fusion := self._setting.fusion) != "convex":
            lines.append(f"The fusion is {fusion}, with a scale of {self._setting.scale:.3g}.")
        return "\n  ".join([*lines, *self.notes])

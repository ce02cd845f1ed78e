"""The walk down the path, the rule that picks λ from its scores, and the result."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from tvmodel._runtime.progress import tracked
from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.errors import TVModelError, TVModelWarning, check_choice, counted
from tvmodel.report import canvas, selection_plots
from tvmodel.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RULES = ("min", "1se")

_EXTENSION = 12
_LEAST_RATIO = 1.2
"""Between the values of λ by which a path is extended."""
_DEEPEST = 1e-10
_NEAR_THE_END = 4
_FLAT = 1e-4
"""A score is flat if its last gains are below this share of both itself and all that it gained."""


class Scorer(Protocol):
    """Scores one λ after another, each smaller than the last. Less is better."""

    unconverged: int

    def add(self, lam: float) -> None:
        """Solve at this λ."""

    def columns(self) -> dict[str, Floats]:
        """For the values so far, the "score", and either its "se" or the "df"."""

    def guides(self) -> list[Floats]:
        """The curves whose minimum the path must pass."""


def search(
    scorer: Scorer, lams: list[float], rule: str, extend: bool, is_late: Callable[[], bool]
) -> tuple[pd.DataFrame, float, tuple[str, ...]]:
    """The table of scores, the chosen λ, and notes. `lams` fall. It ends once it `is_late`."""
    done, waiting = list[float](), lams
    notes: list[str] = []
    while waiting and not notes:
        for lam in tracked(waiting, "λ"):
            if done and is_late():
                notes.append(f"time_limit ran out after {counted(len(done), 'value')} of λ.")
                break
            scorer.add(lam)
            done.append(lam)
        falling = any(map(_is_still_falling, scorer.guides()))
        waiting = []
        if falling and extend and done[-1] > _DEEPEST * done[0]:
            ratio = max(done[-2] / done[-1], _LEAST_RATIO)
            waiting = (done[-1] / ratio ** np.arange(1, _EXTENSION + 1)).tolist()
    table = pd.DataFrame({"lam": done, **scorer.columns()})
    scores = table["score"].to_numpy()
    if not np.isfinite(scores).any():
        raise TVModelError("No value of λ has a finite score, so none can be chosen.")
    best = int(np.nanargmin(scores))
    if falling and best == len(done) - 1 and done[-1] > 0:
        notes.append(
            f"The least λ tried, {done[-1]:.3g}, scored best; a smaller one may be better."
        )
    if scorer.unconverged:
        notes.append(
            f"{counted(scorer.unconverged, 'solve')} behind these scores did not converge."
        )
    for note in notes:
        warnings.warn(note, TVModelWarning, stacklevel=3)
    allowed = table["se"].iloc[best] if rule == "1se" else 0.0
    chosen = int(np.argmax(scores <= scores[best] + allowed + 1e-10 * abs(scores[best])))
    return table, done[chosen], tuple(notes)


def _is_still_falling(scores: Floats) -> bool:
    """Whether the least score is near the end, and is not merely where the curve flattens out."""
    scores = np.where(np.isnan(scores), math.inf, scores)
    least = float(scores.min())
    if (
        len(scores) < 2
        or math.isinf(least)
        or scores.argmin() < max(len(scores) - _NEAR_THE_END, 1)
    ):
        return False
    return bool(scores[-_EXTENSION:][0] - least > _FLAT * min(abs(least), scores[0] - least))


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Shareable):
    """The `lam` that a `criterion` and a `rule` chose, and the `solution` there on all the data."""

    lam: float
    solution: Solution
    criterion: str
    rule: str
    notes: tuple[str, ...]
    _table: pd.DataFrame = field(repr=False)
    _solve_path: Callable[[], list[Solution]] = field(repr=False)

    @cached
    def path(self) -> list[Solution]:
        """The solution on all the data at each λ that was tried, from the largest down."""
        return self._solve_path()

    def to_frame(self) -> pd.DataFrame:
        """Each "lam" with its "score"; and that score's "se" under "cv", or else the "df"."""
        return self._table.copy()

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
        return "\n  ".join([*lines, *self.notes])

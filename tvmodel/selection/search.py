"""The walk down a path of λ, and the rule that picks one from its scores."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from tvmodel._runtime.progress import tracked
from tvmodel._types import Floats
from tvmodel.errors import TVModelError, counted
from tvmodel.selection.settings import Setting

RULES = ("min", "1se")

_EXTENSION = 12
_LEAST_RATIO = 1.2
"""Between the values of λ by which a path is extended."""
_DEEPEST = 1e-10
_NEAR_THE_END = 4
_FLAT = 1e-4
"""A score is flat if its last gains are below this share of both itself and all that it gained."""


class Walk(NamedTuple):
    """The scores along a path, and the `best` setting by the rule. `score` is the least of them."""

    table: pd.DataFrame
    best: Setting
    score: float
    notes: tuple[str, ...]


class Scorer(Protocol):
    """Scores settings. Less is better."""

    unconverged: int

    def score(self, setting: Setting) -> float:
        """That of a setting apart from any path."""

    def restart(self) -> None:
        """Begin a new path."""

    def add(self, setting: Setting) -> None:
        """Solve at the path's next setting, whose λ is smaller than the last."""

    def columns(self) -> dict[str, Floats]:
        """For the path so far, the "score", and either its "se" or the "df"."""

    def guides(self) -> list[Floats]:
        """The curves whose minimum the path must pass."""

    def is_as_good(self, setting: Setting, best: Setting) -> bool:
        """Whether their scores, which have both been found, could differ by chance."""

    def best_predictor(self, walk: Walk) -> float:
        """The λ of that path, which is the latest one, that is likely to predict best."""


def search(
    scorer: Scorer,
    setting: Setting,
    lams: list[float],
    rule: str,
    extend: bool,
    is_late: Callable[[], bool],
) -> Walk:
    """Score the setting at each of `lams`, which fall. It ends once it `is_late`."""
    scorer.restart()
    done, waiting = list[float](), lams
    notes: list[str] = []
    while waiting and not notes:
        for lam in tracked(waiting, "λ"):
            if done and is_late():
                notes.append(f"time_limit ran out after {counted(len(done), 'value')} of λ.")
                break
            scorer.add(setting.at(lam))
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
    allowed = table["se"].iloc[best] if rule == "1se" else 0.0
    chosen = int(np.argmax(scores <= scores[best] + allowed + 1e-10 * abs(scores[best])))
    return Walk(table, setting.at(done[chosen]), float(scores[best]), tuple(notes))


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

"""What solving and certifying return."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from tvmodel._types import Floats
from tvmodel.compiler.labels import Labels
from tvmodel.solvers.options import Progress, Result


@dataclass(frozen=True, eq=False)
class Solution:
    """The minimiser at one λ. `gap` is the relative duality gap."""

    lam: float
    objective: float
    intercept: float
    gap: float
    converged: bool
    solver: str
    _result: Result = field(repr=False)
    _labels: Labels = field(repr=False)

    @cached_property
    def coef(self) -> dict[str, pd.Series[float]]:
        """For each term, its coefficients indexed by level."""
        return self._labels.series(self._result.coefficients)

    @property
    def history(self) -> pd.DataFrame:
        """ADMM's residuals as it went; empty for other solvers."""
        return pd.DataFrame(list(self._result.history), columns=list(Progress._fields))

    def predict(self, frame: Any) -> Floats:
        """The fitted response for each row; for a relative effect, the log ratio."""
        return self.intercept + self._labels.predict(self._result.coefficients, frame)


@dataclass(frozen=True)
class Certificate:
    """The objective is above the least one by at most `gap` times itself."""

    objective: float
    gap: float
    optimal: bool

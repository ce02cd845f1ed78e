"""Why a KPI moved: changes in rate and in mix, ranked by how much of the move each explains."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvmodel._runtime.progress import stage
from tvmodel.data.experiment.two_arms import EFFECTS
from tvmodel.data.query.table import Table
from tvmodel.errors import TVModelError, check_choice, check_count, check_number
from tvmodel.fit import Fit, Fits
from tvmodel.kpi.attribution import Attribution, Cause
from tvmodel.kpi.explain import explain
from tvmodel.kpi.noise_sources import SOURCES
from tvmodel.kpi.periods import read_periods
from tvmodel.model import Model
from tvmodel.report import canvas, storage
from tvmodel.report.kpi import plots
from tvmodel.report.kpi.frames import causes_frame
from tvmodel.report.kpi.text import diagnosis_text
from tvmodel.report.writing import PathLike
from tvmodel.result import Result
from tvmodel.summary.effects import Family, Summary
from tvmodel.summary.selection import LEVELS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnosis(Result[Attribution]):
    """The contributions of `causes`, and `unexplained`, add up to `change`."""

    @property
    def change(self) -> float:
        """The KPI after, less the KPI before."""
        return self._content.change

    @property
    def causes(self) -> list[Cause]:
        """The causes; the one that explains most of the change is first."""
        return list(self._content.causes)

    @property
    def unexplained(self) -> float:
        """What no cause accounts for, including any change that all segments share."""
        return self._content.unexplained

    @property
    def rate(self) -> Fit:
        """The change in the segments' rates; for a plain total, in their totals."""
        return Fit(self._content.rate)

    @property
    def mix(self) -> Fit:
        """The change in the segments' shares of the denominator."""
        return Fit(self._content.mix)

    def to_frame(self) -> pd.DataFrame:
        """One row for each cause."""
        return causes_frame(self._content)

    def plot(self) -> Figure:
        """A waterfall from the KPI before, through each cause, to the KPI after."""
        return canvas.figure(partial(plots.waterfall, self._content))

    def __repr__(self) -> str:
        return diagnosis_text(self._content)


def load(path: PathLike) -> Fit | Fits | Diagnosis:
    """The fit, the fits or the diagnosis that was saved at `path`."""
    content = storage.load(path)
    if isinstance(content, Family):
        return Fits(content)
    return Fit(content) if isinstance(content, Summary) else Diagnosis(content)


def diagnose(
    frame: Any,
    model: Model,
    *,
    numerator: str,
    denominator: str | None = None,
    period: str,
    before: Any,
    after: Any,
    effect: str = "absolute",
    noise: str = "auto",
    level: float = 0.05,
    seed: int = 0,
) -> Diagnosis:
    """Explain the move in Σ `numerator` / Σ `denominator`, or in a plain total, between periods.

    `frame` holds raw rows or totals. `before` and `after` are values, or lists of values, of the
    `period` column. `effect` says whether rates are compared as "absolute" or "relative" changes.
    `noise` is "auto", "rows", "counts", "periods" or "residuals". `level` is the chance of
    reporting any cause when no segment changed.
    """
    if not isinstance(model, Model):
        raise TVModelError(f"model={model!r} is not a model; wrap the terms in tv.Model.")
    check_choice("effect", effect, EFFECTS)
    check_choice("noise", noise, list(SOURCES))
    check_number("level", level, *LEVELS)
    check_count("seed", seed, 0)
    stage("summing up the rows")
    specification = replace(model._specification.summarisable("diagnose"), intercept=True)
    periods = read_periods(
        Table(frame), specification.covariates, numerator, denominator, period, before, after
    )
    return Diagnosis(
        explain(specification, periods, effect == "relative", SOURCES[noise], level, seed)
    )

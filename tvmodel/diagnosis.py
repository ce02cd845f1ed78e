"""Why a KPI moved: changes in rate and in mix, ranked by how much of the move each explains."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvmodel._runtime.progress import stage
from tvmodel.data.experiment.two_arms import BETTER, EFFECTS
from tvmodel.data.query.table import Table
from tvmodel.data.query.topologies import infer
from tvmodel.denoising import denoise
from tvmodel.errors import TVModelError, check_choice, check_count, check_number
from tvmodel.fit import Fit, Fits
from tvmodel.kpi.attribution import Attribution, Cause
from tvmodel.kpi.covariates import default_covariates
from tvmodel.kpi.explain import explain
from tvmodel.kpi.noise_sources import SOURCES
from tvmodel.kpi.reading import Request, read_periods
from tvmodel.model import Model
from tvmodel.report import canvas, storage
from tvmodel.report.kpi import plots
from tvmodel.report.kpi.frames import causes_frame
from tvmodel.report.kpi.text import diagnosis_text
from tvmodel.report.scorecard.card import Card
from tvmodel.report.writing import PathLike
from tvmodel.result import Result
from tvmodel.scorecard import Scorecard
from tvmodel.summary.effects import Family, Summary
from tvmodel.summary.selection import LEVELS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEPTH = 5
"""The most covariates in one cause, unless a model or `depth` says otherwise."""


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
    def contributors(self) -> list[Cause]:
        """If there is no cause: the levels that changed most beyond the rest, all within noise."""
        return list(self._content.contributors)

    @property
    def moved_at(self) -> Hashable:
        """The first period after the move, if it was searched for and found; else None."""
        return self._content.moved_at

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

    def plot(self, kind: str = "waterfall") -> Figure:
        """The "waterfall" from before to after, or each cause's "series" beside the rest."""
        check_choice("kind", kind, ("waterfall", "series"))
        return canvas.figure(partial(getattr(plots, kind), self._content))

    def __repr__(self) -> str:
        return diagnosis_text(self._content)


def load(path: PathLike) -> Fit | Fits | Diagnosis | Scorecard:
    """The fit, the fits, the diagnosis or the solution's scorecard that was saved at `path`."""
    content = storage.load(path)
    if isinstance(content, Card):
        return Scorecard(content)
    if isinstance(content, Family):
        return Fits(content)
    return Fit(content) if isinstance(content, Summary) else Diagnosis(content)


def diagnose(
    frame: Any,
    model: Model | None = None,
    *,
    numerator: str,
    denominator: str | None = None,
    period: str | None = None,
    before: Any = None,
    after: Any = None,
    effect: str = "absolute",
    noise: str = "auto",
    level: float = 0.05,
    seed: int = 0,
    expected: str | None = None,
    depth: int | None = None,
    better: str = "higher",
) -> Diagnosis:
    """Explain the move in Σ `numerator` / Σ `denominator`, or in a plain total.

    Args:
        frame: Raw rows or totals, as a data frame or a file's path.
        model: Its terms are where causes may lie. By default the covariates are found from the
            columns, and a cause may involve up to five.
        before, after: Values of the `period` column: one, a list, a range such as "21..23" or
            "2024-04-01..2024-04-14", a month or a year. With neither, the move is found.
        effect: Whether rates are compared as "absolute" or "relative" changes.
        noise: "auto", "rows", "counts", "periods" or "residuals".
        level: The chance of reporting any cause when no segment changed.
        seed: It has no effect, since the search draws nothing.
        expected: A forecast or a plan of the KPI, to compare with in place of `before`.
        depth: Lets a cause involve up to so many of the covariates, whatever the model's terms.
        better: Whether a "higher" or a "lower" KPI is good, which sets the colours.
    """
    if not isinstance(model, Model | None):
        raise TVModelError(f"model={model!r} is not a model; wrap the terms in tv.Model.")
    check_choice("effect", effect, EFFECTS)
    check_choice("better", better, BETTER)
    check_choice("noise", noise, list(SOURCES))
    check_number("level", level, *LEVELS)
    check_count("seed", seed, 0)
    depth = DEPTH if depth is None and model is None else depth and check_count("depth", depth)
    stage("summing up the rows")
    table, notes = Table(frame), list[str]()
    columns = {"numerator": numerator, "denominator": denominator, "expected": expected}
    request = Request.of(table, before, after, period=period, **columns)
    if model is None:
        names, notes = default_covariates(table, request.columns)
        model = Model(infer(table, names) if names else None)
    specification = replace(model._specification.summarisable("diagnose"), intercept=True)
    periods, windows = read_periods(table, specification.covariates, request, level, denoise)
    periods = replace(periods, notes=(*periods.notes, *notes))
    level *= not windows.found or windows.moved_at is not None
    found = explain(specification, periods, effect == "relative", SOURCES[noise], level, depth)
    if not level:
        found = replace(found, contributors=())
    return Diagnosis(
        replace(found, searched=windows.found, moved_at=windows.moved_at, better=better)
    )

"""Why a KPI moved: changes in rate and in mix, ranked by how much of the move each explains."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from tvmodel._runtime.progress import stage
from tvmodel.data.experiment.two_arms import BETTER, EFFECTS
from tvmodel.data.query.table import Table
from tvmodel.data.query.topologies import infer
from tvmodel.errors import TVModelError, check_choice, check_count, check_number
from tvmodel.fit import Fit, Fits
from tvmodel.io.blame import blaming_the_reader
from tvmodel.kpi import caveats
from tvmodel.kpi.attribution import Attribution, Cause, Event
from tvmodel.kpi.case import Case
from tvmodel.kpi.covariates import default_covariates
from tvmodel.kpi.events import find_events
from tvmodel.kpi.explain import Explainer
from tvmodel.kpi.noise_sources import SOURCES
from tvmodel.kpi.reading import Request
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
        """The start of the clearest event; None if there is none, or if it spans the series."""
        return self._content.moved_at

    @property
    def events(self) -> list[Event]:
        """All that was found in a series with no periods given. The causes are the first's."""
        return list(self._content.events)

    @property
    def rate(self) -> Fit:
        """The change in the segments' rates or totals; in a funnel, in the step that moved most."""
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


@blaming_the_reader()
def diagnose(
    frame: Any,
    model: Model | None = None,
    *,
    numerator: str,
    denominator: str | None = None,
    period: str | None = None,
    before: Any = None,
    after: Any = None,
    effect: str = "auto",
    noise: str = "auto",
    level: float = 0.05,
    seed: int = 0,
    expected: str | None = None,
    depth: int | None = None,
    better: str = "higher",
    steps: Sequence[str] | None = None,
) -> Diagnosis:
    """Explain the move in Σ `numerator` / Σ `denominator`, or in a plain total.

    Args:
        frame: Raw rows or totals, as a data frame or a file's path.
        model: Its terms are where causes may lie. By default the covariates are found from the
            columns, and a cause may involve up to five.
        before, after: Values of the `period` column: one, a list, a range such as "21..23" or
            "2024-04-01..2024-04-14", a month or a year. With neither, events are found.
        effect: Whether rates are compared as "absolute" or "relative" changes; or "auto",
            whichever needs fewer causes.
        noise: "auto", "rows", "counts", "periods" or "residuals".
        level: The chance of reporting any cause when no segment changed.
        seed: It has no effect, since the search draws nothing.
        expected: A forecast or a plan of the KPI, to compare with in place of `before`.
        depth: Lets a cause involve up to so many of the covariates, whatever the model's terms.
        better: Whether a "higher" or a "lower" KPI is good, which sets the colours.
        steps: A funnel's columns, in order, between the denominator and the numerator. With no
            denominator, the first is the traffic.
    """
    if not isinstance(model, Model | None):
        raise TVModelError(f"model={model!r} is not a model; wrap the terms in tv.Model.")
    check_choice("effect", effect, ("auto", *EFFECTS))
    check_choice("better", better, BETTER)
    check_choice("noise", noise, list(SOURCES))
    check_number("level", level, *LEVELS)
    check_count("seed", seed, 0)
    depth = DEPTH if depth is None and model is None else depth and check_count("depth", depth)
    stage("summing up the rows")
    table, notes = Table(frame), list[str]()
    columns = {"numerator": numerator, "denominator": denominator, "expected": expected}
    request = Request.of(table, before, after, steps, period=period, **columns)
    if model is None:
        names, notes = default_covariates(table, request)
        model = Model(infer(table, names) if names else None)
    specification = replace(model._specification.summarisable("diagnose"), intercept=True)
    case = Case.of(table, request, Explainer(specification, effect, SOURCES[noise], level, depth))
    if windows := case.record.windows:
        found = case.explain_given(windows)
        if not found.causes:
            found = replace(found, caveats=tuple(caveats.of_two_periods(case, windows, found)))
    else:
        found = find_events(case)
    return Diagnosis(replace(found, notes=(*found.notes, *notes), better=better))

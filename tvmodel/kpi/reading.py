"""From a table to `Periods`: survey the series, choose the periods, and sum up their rows."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.data.levels.coding import factorize
from tvmodel.data.levels.matching import encode_labels
from tvmodel.data.query import moments
from tvmodel.data.query.grouping import Grouping
from tvmodel.data.query.measures import numbers
from tvmodel.data.query.survey import Measures, Survey
from tvmodel.data.query.table import Expr, Selection, Table
from tvmodel.data.totals import Totals
from tvmodel.dsl.covariates import Covariate
from tvmodel.errors import TVModelError, TVModelWarning, counted
from tvmodel.kpi.breaks import Denoiser
from tvmodel.kpi.periods import Kinds, Periods, weekdays_of
from tvmodel.kpi.timeline import Timeline
from tvmodel.kpi.windows import (
    WHOLE_WEEKS,
    Windows,
    found_windows,
    given_windows,
    incomplete_periods,
    weekday_mix,
)
from tvmodel.linalg.sums import sums

_MOST_TIMES = 2_000
"""A column with more distinct times than this has those of single events, and is cut to days."""
_MOST_DAYS = 100_000


@dataclass(frozen=True)
class Request:
    """The columns by role, and the periods as the user gave them."""

    columns: Mapping[str, Hashable]
    before: Any
    after: Any

    @staticmethod
    def of(table: Table, before: Any, after: Any, **named: str | None) -> Request:
        """Check the columns."""
        given = {
            role: name for role, name in named.items() if name is not None or role == "numerator"
        }
        columns = {role: table.find(name, role) for role, name in given.items()}
        if "expected" in columns and before is not None:
            raise TVModelError("`expected` takes the place of `before`; give one of them.")
        if "period" not in columns and ("expected" not in columns or after is not None):
            raise TVModelError("Name the `period` column; or, to compare with a plan, `expected`.")
        return Request(columns, before, after)

    @property
    def measures(self) -> Measures:
        """The numeric columns."""
        roles = {"y": "numerator", "d": "denominator", "e": "expected"}
        roles = {key: role for key, role in roles.items() if role in self.columns}
        return Measures({key: self.columns[role] for key, role in roles.items()}, roles)


def read_periods(
    table: Table, covariates: Sequence[Covariate], request: Request, level: float, denoise: Denoiser
) -> tuple[Periods, Windows]:
    """The rows of the periods to compare. `level` and `denoise` serve to find a break."""
    measures, when = request.measures, request.columns.get("period")
    reserved = {column: role for role, column in request.columns.items()}
    labels = [] if when is None else [when]
    grouping = Grouping(table, covariates, labels, [*measures.columns.values()], reserved)
    selection, notes = grouping.selection, []
    if when is None:
        selection.add(
            when := ("all",), selection.column(measures.columns["y"]).is_null().cast(nw.Int32) * 0
        )
    elif (
        selection.dtype(when) == nw.Datetime
        and len(selection.distinct(when, _MOST_TIMES)) == _MOST_TIMES
    ):
        selection.add(when, selection.column(when).dt.truncate("1d"))
        notes.append(f"The times in {when} were cut to days.")
    values = measures.values(selection)
    probes = {f"{key}_fraction": (value - value.round()).abs() for key, value in values.items()}
    survey = Survey.of(
        selection, measures, when, {**probes, "over": values["y"] - values.get("d", 0.0)}
    )
    style = table.dates(when) if labels else None
    timeline = Timeline.of(when, factorize(survey.found["label"])[1], style)
    place = encode_labels(survey.found["label"], timeline.periods)
    windows, alerts = _windows(request, timeline, survey, place, level, denoise)
    chosen = [*windows.before, *windows.after]
    number = np.full(len(timeline.periods) + 1, -1)
    number[chosen] = np.arange(len(chosen))
    if others := numbers(survey.found, "rows")[number[place] < 0].sum():
        notes.append(f"Left out {counted(others, 'row')} of other periods.")
    survey = survey.chosen(number[place], len(chosen))
    for at, exposure in zip(chosen, survey.exposure, strict=True):
        if exposure <= 0:
            needed = measures.columns.get("d", measures.columns["y"])
            raise TVModelError(f"Period {timeline.name(at)} has no {needed}; choose another.")
    shift = float(survey.total("y_sum").sum() / survey.exposure.sum())
    found = _summed(grouping, values, when, shift)
    period = number[encode_labels(found["period"], timeline.periods)]
    found, period = found[period >= 0], period[period >= 0]
    layout, cell, said = grouping.layout(found)
    periods = Periods(
        layout=layout,
        groups=moments.totals(found),
        cell=cell,
        period=period,
        before=len(windows.before),
        shift=shift,
        kinds=_kinds(survey),
        name=measures.name,
        is_ratio="d" in measures.columns,
        labels=(timeline.words(windows.before), timeline.words(windows.after) * bool(labels)),
        notes=(*said, *notes, *windows.notes, *survey.notes),
        blank=numbers(found, "rows") - numbers(found, "n"),
    )
    if "e" in values:
        return _against_plan(periods, found, survey), windows
    names = (
        [timeline.periods[at][0] for at in chosen]
        if timeline.times is None
        else timeline.times[chosen]
    )
    periods = replace(periods, names=tuple(names) * timeline.is_ordered)
    periods, mixed = _with_weekdays(periods, table, request, timeline, chosen)
    for alert in (*alerts, *mixed):
        warnings.warn(alert, TVModelWarning, stacklevel=3)
    return replace(periods, notes=(*alerts, *mixed, *periods.notes)), windows


def _windows(
    request: Request,
    timeline: Timeline,
    survey: Survey,
    place: Ints,
    level: float,
    denoise: Denoiser,
) -> tuple[Windows, list[str]]:
    """The periods to compare, and any that are incomplete."""
    count, given = len(timeline.periods), {"before": request.before, "after": request.after}
    if "expected" in request.columns:
        chosen = (
            [*range(count)] if request.after is None else timeline.choose("after", request.after)
        )
        return Windows([], chosen), []
    if request.before is not None or request.after is not None:
        windows = given_windows(timeline, request.before, request.after)
        rows = sums(place[place >= 0], numbers(survey.found, "rows")[place >= 0], count)
        return windows, incomplete_periods(timeline, windows, rows, given)
    survey = survey.chosen(place, count)
    exposure = survey.exposure if "denominator" in request.columns else 1.0 * (survey.exposure > 0)
    values = survey.total("y_sum") / np.where(exposure > 0, exposure, np.nan)
    return found_windows(timeline, values, survey.total("rows"), level, denoise), []


def _summed(
    grouping: Grouping, values: dict[str, Expr], when: Hashable, shift: float
) -> pd.DataFrame:
    """The moments of each cell and period. A group with only blank rows has zeros."""
    own = {"y": values["y"] - values.get("d", 1.0) * shift} | {
        k: values[k] for k in "d" if k in values
    }
    derived, results = moments.request(own, scatter=True)
    results["rows"] = nw.len()
    if "e" in values:
        derived |= {"plan": values["e"], "planned": values["e"] * values.get("d", 1.0)}
        results |= {name: nw.col(name).sum() for name in ("plan", "planned")}
    found = grouping.aggregate({"period": grouping.selection.column(when)}, derived, results)
    return found.assign(**{name: np.nan_to_num(numbers(found, name)) for name in results})


def _kinds(survey: Survey) -> Kinds:
    def counts(key: str) -> bool:
        whole = key in survey.measures.columns and not survey.total(f"{key}_fraction").any()
        return whole and bool(np.nanmin(numbers(survey.found, f"{key}_min")) >= 0)

    within = bool(np.nanmax(numbers(survey.found, "over")) <= 0)
    return Kinds(counts("y"), counts("d"), counts("y") and counts("d") and within)


def _against_plan(periods: Periods, found: pd.DataFrame, survey: Survey) -> Periods:
    """The plan as the one period before, and all the chosen periods together as the one after."""
    name, exposure, notes = survey.measures.columns["e"], periods.groups.exposure, []
    actual, plan = periods.groups.total + periods.shift * exposure, numbers(found, "plan")
    if periods.is_ratio:
        planned = numbers(found, "planned")
        ratios = np.abs([planned.sum(), plan.sum()]) / (abs(actual.sum()) or 1.0)
        is_rate = bool(np.abs(np.log(ratios.clip(1e-300))).argmin() == 0)
        plan = planned if is_rate else plan
        what = periods.name if is_rate else survey.measures.columns["y"]
        notes.append(f"Took {name} as the expected {what}, going by its size.")
    count = len(periods.layout.codes)
    plan, actual, exposure, rows = (
        sums(periods.cell, own, count) for own in (plan, actual, exposure, periods.groups.rows)
    )
    totals = Totals.of_pieces(np.tile(rows, 2), np.append(plan, actual), np.tile(exposure, 2))
    return replace(
        periods,
        groups=totals,
        cell=np.tile(np.arange(count), 2),
        period=np.repeat([0, 1], count),
        blank=np.zeros(2 * count),
        before=1,
        shift=0.0,
        kinds=replace(periods.kinds, is_plan=True),
        labels=(str(name), f"actual, in {periods.labels[1]}" if periods.labels[1] else "actual"),
        notes=(*periods.notes, *notes),
    )


def _with_weekdays(
    periods: Periods, table: Table, request: Request, timeline: Timeline, chosen: list[int]
) -> tuple[Periods, list[str]]:
    """With each period's number of each weekday, if the data show it; and any unequal mix."""
    days = _days(table, request, timeline, chosen)
    if days is None:
        return _weekdays_from_rows(periods)
    counts = np.array([np.bincount(own.day_of_week, minlength=7) for own in days], dtype=float)
    sides = days[: periods.before], days[periods.before :]
    before, after = (pd.DatetimeIndex(np.sort(np.concatenate(own))) for own in sides)
    return replace(periods, days=counts), weekday_mix(before, after, timeline)


def _days(
    table: Table, request: Request, timeline: Timeline, chosen: list[int]
) -> list[pd.DatetimeIndex] | None:
    """The days of each chosen period: its own, or those in the table's one column of dates."""
    if timeline.is_daily:
        assert timeline.times is not None
        return [timeline.times[[at]].normalize() for at in chosen]
    others = [
        c for c in table.columns if "date" in str(c).lower() and c not in request.columns.values()
    ]
    if len(others) != 1:
        return None
    try:
        selection: Selection = table.select([timeline.column, others[0]])
        keys = {"period": selection.column(timeline.column), "day": selection.column(others[0])}
        found = selection.aggregate(keys, {}, {"rows": nw.len()}, _MOST_DAYS).dropna()
    except TVModelError:  # the column was not asked for, so it need not be readable
        return None
    own = Timeline.of(others[0], factorize(found["day"])[1], table.dates(others[0]))
    place, day = (
        encode_labels(found["period"], timeline.periods),
        encode_labels(found["day"], own.periods),
    )
    if own.times is None or not own.is_daily or len(found) > len(own.periods):
        return None  # such as a date of birth, which lies in several periods
    days = [own.times[day[place == at]].normalize().unique() for at in chosen]
    return days if all(map(len, days)) else None


def _weekdays_from_rows(periods: Periods) -> tuple[Periods, list[str]]:
    """With no dates, a row for each day shows as four or five of each weekday in a cell."""
    for place, axis in enumerate(periods.layout.axes):
        if (weekday := weekdays_of(axis.coding.levels)) is not None:
            day, days = (
                weekday[periods.layout.codes[:, place]],
                np.zeros((len(periods.totals.rows), 7)),
            )
            for own, rows in zip(days, periods.totals.rows, strict=True):
                np.maximum.at(own, day, rows)
            seen: Floats = days[:, weekday]
            halves = periods.halves(seen)
            if seen.min() > 1 and np.ptp(seen, axis=1).max() == 1 and np.ptp(halves[1] / halves[0]):
                note = (
                    f"The periods have an unequal mix of weekdays in {axis.name}, which may move "
                    f"the KPI by itself. {WHOLE_WEEKS}"
                )
                return replace(periods, days=days), [note]
    return periods, []

"""From a table to a `Record`: every cell's sums in every period, from which two sets are cut."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Bools, Ints
from tvmodel.data.levels.coding import factorize
from tvmodel.data.levels.matching import encode_labels
from tvmodel.data.query import moments
from tvmodel.data.query.grouping import Grouping
from tvmodel.data.query.measures import LARGEST, numbers
from tvmodel.data.query.survey import Measures, Survey
from tvmodel.data.query.table import Expr, Table
from tvmodel.data.totals import Totals
from tvmodel.dsl.covariates import Covariate
from tvmodel.errors import TVModelError, counted
from tvmodel.kpi.history.panel import Panel
from tvmodel.kpi.periods import Kinds, Periods, Step
from tvmodel.kpi.timeline import Timeline
from tvmodel.kpi.windows import Windows, given_windows, incomplete_periods, searched_periods
from tvmodel.linalg.sums import sums

_MOST_TIMES = 2_000
"""A column with more distinct times than this has those of single events, and is cut to days."""
_FEW_BEFORE, _MOST_SLID = 2, 8
"""So few periods before show little noise, so the same comparison is slid back this many times."""


@dataclass(frozen=True)
class Request:
    """The columns by role, a funnel's `steps`, and the periods as the user gave them."""

    columns: Mapping[str, Hashable]
    before: Any
    after: Any
    steps: tuple[Hashable, ...] = ()

    @staticmethod
    def of(table: Table, before: Any, after: Any, steps: Any, **named: str | None) -> Request:
        """Check the columns."""
        given = {
            role: name for role, name in named.items() if name is not None or role == "numerator"
        }
        columns = {role: table.find(name, role) for role, name in given.items()}
        if "expected" in columns and before is not None:
            raise TVModelError("`expected` takes the place of `before`; give one of them.")
        if "period" not in columns and ("expected" not in columns or after is not None):
            raise TVModelError("Name the `period` column; or, to compare with a plan, `expected`.")
        listed = [] if steps is None else steps if isinstance(steps, list | tuple) else [steps]
        found = tuple(table.find(name, "steps") for name in listed)
        if found and "expected" in columns:
            raise TVModelError("`steps` cannot be used with `expected`, which plans only the KPI.")
        for at, column in enumerate(found):
            if column in (*found[:at], *columns.values()):
                raise TVModelError(
                    f"steps has {column!r}, which is already in use; list only the columns "
                    "between the denominator and the numerator, each once."
                )
        return Request(columns, before, after, found)

    @property
    def roles(self) -> dict[Hashable, str]:
        """That of each column that has one."""
        named = {column: role for role, column in self.columns.items()}
        return dict.fromkeys(self.steps, "step of a funnel") | named

    @property
    def funnel(self) -> list[Step]:
        """Each step's denominator and numerator. The first has none if it is traffic."""
        chain = [self.columns.get("denominator"), *self.steps, self.columns["numerator"]]
        return [*itertools.pairwise(chain)] if self.steps else []

    def measures(self, step: Step | None) -> Measures:
        """The numeric columns of the KPI, or of one step."""
        if step:
            columns = {key: own for key, own in zip("dy", step, strict=True) if own is not None}
            return Measures(columns, {"y": "numerator", "d": "denominator"})
        roles = {"y": "numerator", "d": "denominator", "e": "expected"}
        roles = {key: role for key, role in roles.items() if role in self.columns}
        return Measures({key: self.columns[role] for key, role in roles.items()}, roles)


@dataclass(frozen=True, eq=False)
class Record:
    """`every` period of the `timeline`. Row i of the `survey` is of period `place[i]`.

    Its `windows` are those that were given, or None if they are to be found. A history is made of
    the `usable` periods. `alerts` are the notes that are also warnings.
    """

    every: Periods
    timeline: Timeline
    survey: Survey
    place: Ints
    usable: Bools
    windows: Windows | None
    alerts: tuple[str, ...]
    against_plan: Periods | None = None

    def between(self, windows: Windows) -> Periods:
        """The periods to compare."""
        if self.against_plan:
            return self.against_plan
        chosen, timeline = [*windows.before, *windows.after], self.timeline
        survey, notes = _among(self.survey, self.place, chosen), list[str]()
        if self.windows and (others := _rows(self.survey) - _rows(survey)):
            notes.append(f"The change leaves out {counted(others, 'row')} of other periods.")
        periods = replace(
            self.every.taken(windows.before, windows.after),
            kinds=_kinds(survey),
            labels=(timeline.words(windows.before), timeline.words(windows.after)),
            notes=(*self.every.notes, *notes, *windows.notes, *survey.notes),
        )
        return replace(periods, slid=self._slid(windows, periods))

    def panel(self, as_recorded: bool = False) -> Panel:
        """The history of the KPI. A total may be taken `as_recorded`, so a blank is no fall."""
        every, kept = self.every, self.usable[self.every.period]
        amount, exposure = (
            every.amounts[kept],
            every.groups.exposure[kept] if every.is_ratio else None,
        )
        counts = 1.0 * self._kinds.are_events(amount, exposure)
        where = every.layout, every.cell[kept], every.period[kept]
        panel = Panel(*where, amount, exposure, self.usable, counts, is_total=not every.is_ratio)
        if as_recorded and not every.is_ratio:
            rows = every.groups.rows[kept]
            panel = panel.recorded(rows / (rows + every.blank[kept]))
        return panel.positive(self._kinds.proportion)

    def volumes(self) -> Panel:
        """The history of the denominator."""
        every, kept = self.every, self.usable[self.every.period]
        groups = every.cell[kept], every.period[kept], every.groups.exposure[kept]
        counts = 1.0 * self._kinds.denominator_counts
        return Panel(every.layout, *groups, None, self.usable, counts, is_total=True)

    @cached_property
    def _kinds(self) -> Kinds:
        return _kinds(_among(self.survey, self.place, np.flatnonzero(self.usable).tolist()))

    def _slid(self, windows: Windows, periods: Periods) -> tuple[Periods, ...]:
        """The same comparison at earlier times, as far as those are as whole as this one."""
        before, after, found = np.array(windows.before), np.array(windows.after), []
        if len(before) > _FEW_BEFORE or before[-1] > after[0] or not self.timeline.is_ordered:
            return ()
        least = min(periods.numerator.min(), 0.0)
        for turn in range(1, _MOST_SLID + 1):
            back = turn * (np.ptp(after) + 1)
            if back > before[0] or not self.usable[np.append(before, after) - back].all():
                break
            own = self.every.taken(before - back, after - back, like=periods)
            if own.numerator.any(axis=1).all() and (least < 0 or own.numerator.min() >= 0):
                found.append(own)
        return tuple(found)


def read_record(
    table: Table, covariates: Sequence[Covariate], request: Request, step: Step | None = None
) -> Record:
    """Survey the periods, and then sum up the rows, of the KPI or of one step of its funnel."""
    measures, when = request.measures(step), request.columns.get("period")
    labels = [] if when is None else [when]
    grouping = Grouping(table, covariates, labels, [*measures.columns.values()], request.roles)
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
    windows, alerts, usable = _windows(request, timeline, survey, place)
    chosen = [*windows.before, *windows.after] if windows else np.flatnonzero(usable).tolist()
    own = _among(survey, place, chosen)
    for at, exposure in zip(chosen, own.exposure, strict=True):
        if exposure <= 0 and not step:
            needed = measures.columns.get("d", measures.columns["y"])
            raise TVModelError(f"Period {timeline.name(at)} has no {needed}; choose another.")
    shift = float(own.total("y_sum").sum() / (own.exposure.sum() or 1.0))
    found = _summed(grouping, values, when, shift)
    period = encode_labels(found["period"], timeline.periods)
    is_chosen = np.isin(period, chosen) if windows else period >= 0
    kept = is_chosen | (
        np.append(usable, False)[period] & _has_levels_of(found, is_chosen, covariates)
    )
    if not kept.all():
        found, period = found[kept], period[kept]
    layout, cell, said = grouping.layout(found)
    names = [own[0] for own in timeline.periods] if timeline.times is None else timeline.times
    every = Periods(
        layout=layout,
        groups=moments.totals(found),
        cell=cell,
        period=period,
        before=0,
        count=len(usable),
        shift=shift,
        kinds=_kinds(own),
        name=measures.name,
        is_ratio="d" in measures.columns,
        labels=("", timeline.words(chosen) * bool(labels)),
        notes=(*said, *notes),
        blank=numbers(found, "rows") - numbers(found, "n"),
        names=tuple(names) * timeline.is_ordered,
        step=step,
    )
    record = Record(every, timeline, survey, place, usable, windows, tuple(alerts))
    if "e" not in values:
        return record
    others = _rows(survey) - _rows(own)
    said = [f"Left out {counted(others, 'row')} of other periods."] * bool(others) + own.notes
    plan = _against_plan(replace(every, notes=(*every.notes, *said)), found, own)
    return replace(record, against_plan=plan)


def _windows(
    request: Request, timeline: Timeline, survey: Survey, place: Ints
) -> tuple[Windows | None, list[str], Bools]:
    """The periods to compare, if they are known; warnings; and the periods that make a history."""
    count, given = len(timeline.periods), {"before": request.before, "after": request.after}
    if "expected" in request.columns:
        chosen = (
            [*range(count)] if request.after is None else timeline.choose("after", request.after)
        )
        return Windows([], chosen), [], np.zeros(count, dtype=bool)

    def each(name: str) -> Any:
        return sums(
            place[place >= 0], np.nan_to_num(numbers(survey.found, name))[place >= 0], count
        )

    is_ratio = "denominator" in request.columns and "d" in survey.measures.columns
    usable = each("d_sum" if is_ratio else "y_count") > 0
    if request.before is None and request.after is None:
        _among(survey, place, [*range(count)])  # checks the range of every value
        return searched_periods(timeline, usable, each("rows"))
    for key in survey.measures.columns:  # a bad value in another period is no error
        low, high = each(f"{key}_min"), each(f"{key}_max")
        usable &= (high < LARGEST) & (low >= 0 if key == "d" else low > -LARGEST)
    windows = given_windows(timeline, request.before, request.after)
    usable[max(windows.before[-1], windows.after[-1]) + 1 :] = False
    return windows, incomplete_periods(timeline, windows, each("rows"), given), usable


def _among(survey: Survey, place: Ints, chosen: list[int]) -> Survey:
    """The survey of some periods, in their order."""
    number = np.full(max([-1, *place.tolist(), *chosen]) + 2, -1)
    number[chosen] = np.arange(len(chosen))
    return survey.chosen(number[place], len(chosen))


def _rows(survey: Survey) -> float:
    return float(numbers(survey.found, "rows").sum())


def _has_levels_of(found: pd.DataFrame, chosen: Bools, covariates: Sequence[Covariate]) -> Bools:
    """Which groups have only levels that the `chosen` ones have. Others must not shape a model."""
    inside = np.ones(len(found), dtype=bool)
    for axis in range(len(covariates) * (not chosen.all())):
        codes = factorize(found[f"k{axis}"])[0]
        inside &= np.isin(codes, codes[chosen], kind="table")
    return inside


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
        count=2,
        names=(),
        shift=0.0,
        kinds=replace(periods.kinds, is_plan=True),
        labels=(str(name), f"actual, in {periods.labels[1]}" if periods.labels[1] else "actual"),
        notes=(*periods.notes, *notes),
    )

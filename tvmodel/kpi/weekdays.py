"""The days of the week in two sets of periods, and a warning if they are in unlike shares."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import replace

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Floats
from tvmodel.data.levels.coding import factorize
from tvmodel.data.levels.matching import encode_labels
from tvmodel.data.query.table import Selection, Table
from tvmodel.dsl.levels import WEEKDAYS
from tvmodel.errors import TVModelError
from tvmodel.kpi.periods import Periods, weekdays_of
from tvmodel.kpi.timeline import Timeline

WHOLE_WEEKS = "For a matched baseline, compare whole weeks."
_WEEK = 7
_MOST_DAYS = 100_000


def with_weekdays(
    periods: Periods,
    table: Table,
    taken: Collection[Hashable],
    timeline: Timeline,
    chosen: list[int],
) -> tuple[Periods, list[str]]:
    """With each period's number of each weekday, if the data show it; and any unequal mix.

    `taken` are the columns that have a role.
    """
    days = _days(table, taken, timeline, chosen)
    if days is None:
        return _weekdays_from_rows(periods)
    counts = np.array([np.bincount(own.day_of_week, minlength=7) for own in days], dtype=float)
    sides = days[: periods.before], days[periods.before :]
    before, after = (pd.DatetimeIndex(np.sort(np.concatenate(own))) for own in sides)
    return replace(periods, days=counts), _weekday_mix(before, after, timeline)


def _days(
    table: Table, taken: Collection[Hashable], timeline: Timeline, chosen: list[int]
) -> list[pd.DatetimeIndex] | None:
    """The days of each chosen period: its own, or those in the table's one column of dates."""
    if timeline.is_daily:
        assert timeline.times is not None
        return [timeline.times[[at]].normalize() for at in chosen]
    others = [c for c in table.columns if "date" in str(c).lower() and c not in taken]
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


def _weekday_mix(
    before: pd.DatetimeIndex, after: pd.DatetimeIndex, timeline: Timeline
) -> list[str]:
    """A note if these days hold the days of the week in unlike shares, with a matched baseline.

    A day is listed once for each period in it.
    """
    counts = np.array([np.bincount(days.day_of_week, minlength=_WEEK) for days in (before, after)])
    excess = counts[1] * len(before) - counts[0] * len(after)
    if not excess.any():
        return []
    counts = counts / before.append(after).value_counts().max()
    seen = "; ".join(
        f"{WEEKDAYS[day].title()}s: {counts[0, day]:.3g} before, {counts[1, day]:.3g} after"
        for day in (int(excess.argmin()), int(excess.argmax()))
    )
    weeks = max(
        round((after[0] - before[0]).days / _WEEK), -(-((after[-1] - after[0]).days + 1) // _WEEK)
    )
    shifted = after - pd.Timedelta(weeks=weeks if after[0] > before[0] else -weeks)
    dates = "..".join(dict.fromkeys(f"{day:%Y-%m-%d}" for day in shifted[[0, -1]]))
    offer = f"A matched baseline is the days {dates}."
    if timeline.is_daily:
        assert timeline.times is not None
        inside = timeline.times[0].normalize() <= shifted[0] and shifted[-1] <= timeline.times[-1]
        offer = f"A matched baseline is before='{dates}'." if inside else WHOLE_WEEKS
    return [
        f"The periods have an unequal mix of weekdays ({seen}), which may move the KPI by itself. "
        + offer
    ]

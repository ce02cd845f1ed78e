"""The periods to compare, as given or as found, and whether the calendar makes them unlike."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.dsl.levels import WEEKDAYS
from tvmodel.errors import TVModelError, counted, listing
from tvmodel.kpi.breaks import FEWEST_PERIODS, Denoiser, find_break
from tvmodel.kpi.cycles import WEEK, Cycle, cycles, matched
from tvmodel.kpi.timeline import Timeline

WHOLE_WEEKS = "For a matched baseline, compare whole weeks."
_WEEK = 7
_INCOMPLETE, _ROWS_TO_JUDGE = 0.7, 20
"""The last period may be incomplete if it has under this share of the usual rows."""


@dataclass(frozen=True)
class Windows:
    """Places on a timeline. If they were `found`, the KPI `moved_at` a period, or not at all."""

    before: list[int]
    after: list[int]
    found: bool = False
    moved_at: Hashable = None
    notes: tuple[str, ...] = ()


def given_windows(timeline: Timeline, before: Any, after: Any) -> Windows:
    """With only one of the two given, the other is all the periods on its far side."""
    if (before is None or after is None) and not timeline.is_ordered:
        raise TVModelError(
            f"The order of {listing(own[0] for own in timeline.periods)} is not known; give both "
            "`before` and `after`."
        )
    later = [] if after is None else timeline.choose("after", after)
    earlier = [*range(later[0])] if before is None else timeline.choose("before", before)
    later = later or [*range(earlier[-1] + 1, len(timeline.periods))]
    if not (earlier and later):
        side = "before" if later else "after"
        raise TVModelError(
            f"No period of {timeline.column!r} comes {side} that; give `{side}` too."
        )
    if both := sorted({*earlier} & {*later}):
        raise TVModelError(
            f"{timeline.words(both)} is both before and after; give each period once."
        )
    return Windows(earlier, later)


def found_windows(
    timeline: Timeline, values: Floats, rows: Floats, level: float, denoise: Denoiser
) -> Windows:
    """The steady stretches on both sides of the clearest shift in the KPI's `values`."""
    places = np.flatnonzero(np.isfinite(values))
    if not timeline.is_ordered or len(places) < 2:
        raise TVModelError(
            f"Column {timeline.column!r} holds {listing(own[0] for own in timeline.periods)}, "
            "which is no series; give `before` and `after`."
        )
    notes = []
    if len(places) > FEWEST_PERIODS and _is_incomplete(timeline, rows, int(places[-1])):
        notes.append(
            f"Left out {timeline.name(places[-1])}, the last period, which seems incomplete: it "
            f"has {counted(rows[places[-1]], 'row')}. Give it as `after` to include it."
        )
        places = places[:-1]
    if len(places) < FEWEST_PERIODS:
        note = "There are too few periods to find when the KPI moved, so the last was compared."
        return Windows(
            places[:-1].tolist(), places[-1:].tolist(), notes=(note,) * (len(places) > 2)
        )
    possible = cycles(timeline)
    seen_twice = [own for own in possible if own.span(places) >= 2 * own.length]
    course = find_break(values[places], [own.columns[places] for own in seen_twice], level, denoise)
    kept = [seen_twice[at].name for at in course.cycles]
    notes += [f"Allowed for the KPI's pattern over {' and '.join(kept)}."] * bool(kept)
    notes += ["The KPI has a steady slope, which is no step."] * course.has_slope
    # Segments may have weekly patterns that the total does not show.
    felt = [own for own in possible if own.name in (*kept, WEEK)]
    if (step := course.step) is None:
        half = len(places) // 2
        return Windows(
            *_alike(felt, places[:half], places[half:], len(places)), True, None, tuple(notes)
        )
    if step.returns:
        notes.append(f"The KPI moved back at {timeline.name(places[step.stop])}.")
    if step.others:
        others = ", ".join(timeline.name(places[at]) for at in step.others)
        notes.append(f"The KPI also moved at {others}.")
    sides = _alike(felt, places[step.start : step.at], places[step.at : step.stop], step.reach)
    return Windows(*sides, True, timeline.periods[places[step.at]][0], tuple(notes))


def incomplete_periods(
    timeline: Timeline, windows: Windows, rows: Floats, given: dict[str, Any]
) -> list[str]:
    """A month or a range with days that have no rows, and a last period with too few."""
    notes = []
    for role, places in (("before", windows.before), ("after", windows.after)):
        if timeline.is_daily and (asked := timeline.asked(given[role])):
            assert timeline.times is not None
            first, final = timeline.times[[places[0], places[-1]]].normalize()
            at_an_end = places[0] == 0 or places[-1] == len(rows) - 1
            # The few days allow for a file that has no weekends.
            if at_an_end and (have := (final - first).days + 1) < asked - 2 * _has_gaps(timeline):
                notes.append(f"`{role}` is incomplete: the data have {have} of its {asked} days.")
    if (last := windows.after[-1]) == len(rows) - 1 and _is_incomplete(timeline, rows, last):
        notes.append(
            f"The last period, {timeline.name(last)}, may be incomplete: it has "
            f"{counted(rows[last], 'row')}, against {_usual(timeline, rows, last):,.0f} as a rule."
        )
    return notes


def weekday_mix(before: pd.DatetimeIndex, after: pd.DatetimeIndex, timeline: Timeline) -> list[str]:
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


def _weekdays(timeline: Timeline) -> Ints:
    assert timeline.times is not None
    return np.asarray(timeline.times.day_of_week)


def _has_gaps(timeline: Timeline) -> bool:
    return len(set(_weekdays(timeline).tolist())) < _WEEK


def _usual(timeline: Timeline, rows: Floats, last: int) -> float:
    """The median rows of the earlier periods; of days, those on the same day of the week."""
    alike = _weekdays(timeline)[:last] == _weekdays(timeline)[last] if timeline.is_daily else []
    return float(np.median(rows[:last][alike] if np.any(alike) else rows[:last])) if last else 0.0


def _is_incomplete(timeline: Timeline, rows: Floats, last: int) -> bool:
    """Not so if the period before was as short: the KPI's own rows may have fallen."""
    usual = _usual(timeline, rows, last)
    short = usual >= _ROWS_TO_JUDGE and rows[last] < _INCOMPLETE * usual
    return bool(short and rows[last - 1] >= _INCOMPLETE * _usual(timeline, rows, last - 1))


def _alike(
    felt: list[Cycle], earlier: Ints, later: Ints, reach: int
) -> tuple[list[int], list[int]]:
    """The two sides, matched in the longest cycle that allows it."""
    for cycle in reversed(felt):
        if min(cycle.span(earlier), cycle.span(later)) < cycle.least:
            # A few days are better compared with the weeks beside them than with another year.
            reach = min(reach, max(cycle.least // cycle.span(later[:1]), 1))
        elif len((sides := matched(cycle, earlier, later, reach))[0]):
            return sides[0].tolist(), sides[1].tolist()
    return earlier[-reach:].tolist(), later[:reach].tolist()

"""The periods to compare, as given or as they lie around a move; and those that are incomplete."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._types import Bools, Floats, Ints
from tvmodel.errors import TVModelError, counted, listing
from tvmodel.kpi.cycles import Cycle, matched
from tvmodel.kpi.history.moves import Move
from tvmodel.kpi.history.series import Series
from tvmodel.kpi.timeline import Timeline

_WEEK = 7
_FEWEST_PERIODS = 5
_INCOMPLETE, _ROWS_TO_JUDGE = 0.7, 20
"""The last period may be incomplete if it has under this share of the usual rows."""
_REACHES, _ASTRAY = (56, 28, 14, 7, 3, 1), 0.25
"""The periods to try on each side of a move; and how far from its size their difference may be."""


@dataclass(frozen=True)
class Windows:
    """Places on a timeline."""

    before: list[int]
    after: list[int]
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


def searched_periods(
    timeline: Timeline, usable: Bools, rows: Floats
) -> tuple[Windows | None, list[str], Bools]:
    """The windows, if the series is too short to search; notes; and the periods to search."""
    places, notes = np.flatnonzero(usable), _absent_days(timeline)
    if not timeline.is_ordered or len(places) < 2:
        fault = (
            "which is no series" if timeline.is_ordered else "whose order in time is not certain"
        )
        raise TVModelError(
            f"Column {timeline.column!r} holds {listing(own[0] for own in timeline.periods)}, "
            f"{fault}. Write the periods as dates such as 2024-03-07, or give `before` and `after`."
        )
    if len(places) < _FEWEST_PERIODS:
        note = "There are too few periods to find when the KPI moved, so the last was compared."
        last = Windows(places[:-1].tolist(), places[-1:].tolist(), (note,) * (len(places) > 2))
        return last, [], usable
    if len(places) > _FEWEST_PERIODS and _is_incomplete(timeline, rows, int(places[-1])):
        notes.append(
            f"Left out {timeline.name(places[-1])}, the last period, which seems incomplete: it "
            f"has {counted(rows[places[-1]], 'row')}. Give it as `after` to include it."
        )
        usable = usable & (np.arange(len(usable)) < places[-1])
    return None, notes, usable


def around(move: Move, others: Sequence[Move], series: Series, felt: Sequence[Cycle]) -> Windows:
    """Stretches that differ in this move, and as little as can be in the `felt` cycles or others.

    They are the longest whose difference in the move's own `series` is still about its size. So a
    slope, or the series' wandering, adds little to it.
    """
    shape, places = move.shape, series.places
    if shape.is_drift:
        first, last = np.searchsorted(places, [shape.first, shape.stop - 1])
        width = stretch(felt, places, (last - first) // 4)
        first, last = max(first + 1 - width, 0), min(last + width, len(places))
        return Windows(places[first : first + width].tolist(), places[last - width : last].tolist())
    earlier, later = places[places < shape.first], places[shape.column[places] > 0]
    for other in (own.shape for own in others if not own.shape.is_drift):
        is_brief = other.brief.any()
        is_apart = ~other.brief if is_brief else other.column == other.column[later[0]]
        kept = earlier[is_apart[earlier]], later[is_apart[later]]
        least = 1 if is_brief else _WEEK
        if len(kept[0]) >= min(least, len(earlier)) and len(kept[1]) >= min(least, len(later)):
            earlier, later = kept
    values, found = np.zeros(shape.periods), []
    values[places] = series.values
    for reach in _REACHES:
        before, after = _alike(felt, earlier, later, reach)
        off = abs((values[after].mean() - values[before].mean()) / move.tested.verdict.size - 1)
        found.append((max(off, _ASTRAY), -reach, before, after))
    return Windows(*min(found)[2:])


def halves(felt: Sequence[Cycle], places: Ints) -> Windows:
    """The first and the second, matched in their cycles."""
    half = len(places) // 2
    return Windows(*_alike(felt, places[:half], places[half:], len(places)))


def stretch(felt: Sequence[Cycle], places: Ints, wanted: int) -> int:
    """About so many periods, as whole turns of the longest cycle that fits in half of them all."""
    turns = [np.searchsorted(own.clock[places], own.clock[places[0]] + own.length) for own in felt]
    turn = int(max((own for own in turns if 2 * own <= len(places)), default=1))
    return turn * max(min(round(wanted / turn), len(places) // (2 * turn)), 1)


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


def _absent_days(timeline: Timeline) -> list[str]:
    """A note on days with no rows, apart from weekdays that never have any."""
    if timeline.times is None or not timeline.is_daily:
        return []
    days = timeline.times.normalize()
    absent = pd.date_range(days[0], days[-1]).difference(days)
    absent = absent[absent.day_of_week.isin(days.day_of_week)]
    return [
        f"There are no rows for {counted(len(absent), 'day')} ({listing(absent.date)}). If that "
        "means none, and not missing data, add rows of zeros so that it can be found."
    ] * bool(len(absent))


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
    felt: Sequence[Cycle], earlier: Ints, later: Ints, reach: int
) -> tuple[list[int], list[int]]:
    """The two sides, matched in the longest cycle that allows it."""
    for cycle in reversed(felt):
        if min(cycle.span(earlier), cycle.span(later)) < cycle.least:
            # A few days are better compared with the weeks beside them than with another year.
            reach = min(reach, max(cycle.least // cycle.span(later[:1]), 1))
        elif len((sides := matched(cycle, earlier, later, reach))[0]):
            return sides[0].tolist(), sides[1].tolist()
    return earlier[-reach:].tolist(), later[:reach].tolist()

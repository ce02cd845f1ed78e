"""The seasonal cycles that a series may have, and stretches of it that are alike in a cycle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.kpi.timeline import Timeline

WEEK = "the week"
_DAY = 24 * 60
_UNDATED = (4, 7, 12, 24)
"""Numbered periods may be quarters, days, months or hours."""
_HARMONICS = 12
"""Enough for any pattern over the hours of a day or the months of a year."""


class Cycle(NamedTuple):
    """Periods are at the same point of the cycle if their `clock` differs by whole `length`s.

    `columns` span its patterns. A stretch under `least` on the clock is too short to feel it.
    """

    name: str
    clock: Ints
    length: int
    columns: Floats
    least: int = 0

    def span(self, places: Ints) -> int:
        """The time that these periods take, on the clock."""
        return int(np.ptp(self.clock[places]) + np.diff(self.clock).clip(1).min())


def cycles(timeline: Timeline) -> list[Cycle]:
    """The candidates, shortest first."""
    if (times := timeline.times) is None:
        clock = _numbers(timeline)
        return [Cycle(f"every {n} periods", clock, n, _waves(clock / n)) for n in _UNDATED]
    minutes = times.to_numpy().astype("datetime64[m]").astype(np.int64)
    days, gap = minutes // _DAY, np.diff(minutes).min()
    if gap >= 28 * _DAY:
        months = np.asarray(12 * times.year + times.month, dtype=np.int64)
        return [Cycle("the year", months, 12, _waves(months / 12))] * bool(gap < 365 * _DAY)
    found, weekly = [], _waves(days / 7)
    if times.normalize().has_duplicates:
        hourly, weekend = _waves(minutes / _DAY), np.asarray(times.day_of_week >= 5)
        found.append(Cycle("the day", minutes, _DAY, hourly))
        weekly = np.hstack([weekly, hourly * weekend[:, None]])
    else:
        minutes = days * _DAY
    found += [Cycle(WEEK, minutes, 7 * _DAY, weekly)] * timeline.is_daily
    # A year of 52 weeks keeps the weekdays in step.
    return [*found, Cycle("the year", minutes, 364 * _DAY, _waves(days / 365.25), 28 * _DAY)]


def matched(cycle: Cycle, earlier: Ints, later: Ints, reach: int) -> tuple[Ints, Ints]:
    """Whole turns on both sides of a move; or, if one is shorter, the same points of the cycle.

    A side keeps the turns that its nearest `reach` periods fill, and at least one. Both are empty
    if they have no point in common.
    """
    kept = []
    for places, near in ((earlier, earlier[::-1][:reach]), (later, later[:reach])):
        away = np.abs(cycle.clock[places] - cycle.clock[near[0]])
        kept.append(places[away < max(cycle.span(near) // cycle.length, 1) * cycle.length])
    first, second = (cycle.clock[places] % cycle.length for places in kept)
    return kept[0][np.isin(first, second)], kept[1][np.isin(second, first)]


def _numbers(timeline: Timeline) -> Ints:
    """The periods' own numbers, if they count up with few gaps; else their places."""
    names = [own[0] for own in timeline.periods]
    whole = [name for name in names if isinstance(name, int)]
    counts_up = len(whole) == len(names) and whole[-1] - whole[0] < 2 * len(names)
    return np.array([name - whole[0] for name in whole] if counts_up else range(len(names)))


def _waves(turns: Floats) -> Floats:
    angles = 2 * np.pi * np.outer(turns % 1, np.arange(1, _HARMONICS + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])

"""The values of a period column, and those that a date, a month, a year or a range names."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._runtime.quiet import ignoring_warnings
from tvmodel.data.levels.matching import Spellings, match, spellings
from tvmodel.dsl.levels import calendar_order, natural_order, plain, spelling, stable_order
from tvmodel.errors import TVModelError, listing

_NUMERIC_DATE = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(.*)")
_COMPACT_DATE = re.compile(r"(19|20)\d{6}")
_YEAR = re.compile(r"(19|20)\d\d")
_SHORTEST_DATE = 6
DAY = pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The `periods` in order, if they have one. `times` has the local times of dates."""

    column: Hashable
    periods: list[Spellings]
    times: pd.DatetimeIndex | None
    is_ordered: bool
    dayfirst: bool | None

    @staticmethod
    def of(column: Hashable, values: Sequence[Hashable], style: str | None) -> Timeline:
        """`style` is how a file spelt the dates, as `Table.dates` gives it."""
        periods = {own[0]: own for own in spellings(values).values()}
        names = stable_order(list(periods))
        times, dayfirst = _as_times(names)
        if times is not None:
            # Daily values at local midnight come from a file as times of day in UTC.
            if style == "zoned" and (times.sort_values().diff()[1:] >= DAY * 23 / 24).all():
                times = times.round("D")
            names, times = [names[place] for place in times.argsort()], times.sort_values()
        ordered = times is not None
        if not ordered and any(isinstance(name, str) for name in names):
            if ordered := bool(keys := _certain_order(names)):
                names = sorted(names, key=keys.__getitem__)
        elif not ordered:
            ordered = natural_order(names) is not None
        dayfirst = {"day first": True, "month first": False}.get(style or "", dayfirst)
        return Timeline(column, [periods[name] for name in names], times, ordered, dayfirst)

    @property
    def is_daily(self) -> bool:
        """Whether the periods are days, or parts of days."""
        times = self.times
        return times is not None and len(times) > 1 and times.diff()[1:].min() <= DAY

    def choose(self, role: str, given: Any) -> list[int]:
        """The places of the periods that `given`, or each of its items, names."""
        several = isinstance(given, Iterable) and not isinstance(given, str)
        found = {at for one in (given if several else [given]) for at in self._named(role, one)}
        if not found:
            raise TVModelError(f"{role} is empty; give at least one value of {self.column!r}.")
        return sorted(found)

    def asked(self, given: Any) -> float | None:
        """The number of days that one month, year or range of dates has."""
        (one,) = given if isinstance(given, list) and len(given) == 1 else [given]
        span = self._span("", one) if isinstance(one, str) and self.times is not None else None
        return None if span is None else round((span[1] - span[0]) / DAY)

    def words(self, places: Sequence[int]) -> str:
        """The periods, as a range if they are several in a row."""
        names = [self.name(place) for place in places]
        if len(names) > 2 and self.is_ordered and places[-1] - places[0] == len(places) - 1:
            return f"{names[0]}..{names[-1]}"
        return ", ".join(names) if len(names) < 4 else f"{names[0]} ... {names[-1]}"

    def name(self, place: int) -> str:
        """One period, as it is printed."""
        own = self.periods[place][0]
        return period_name(
            own if self.times is None or isinstance(own, str | int) else self.times[place]
        )

    def _named(self, role: str, wanted: Any) -> Sequence[int]:
        values = [value for own in self.periods for value in own]
        is_text = bool(values) and isinstance(values[0], str)
        if self.times is not None and not (is_text and wanted in values):
            if (span := self._span(role, wanted)) is not None:
                places = np.flatnonzero((self.times >= span[0]) & (self.times <= span[1])).tolist()
                if not places:
                    raise TVModelError(
                        f"{role}={spelling(plain(wanted))!r} has no rows; column {self.column!r} "
                        f"runs from {self.name(0)} to {self.name(-1)}."
                    )
                return places
        elif isinstance(wanted, str) and ".." in wanted and wanted not in values:
            return self._range(role, *map(str.strip, wanted.split("..", 1)))
        first = match(role, wanted, self.column, values)[0]
        return [next(at for at, own in enumerate(self.periods) if first in own)]

    def _range(self, role: str, low: str, high: str) -> Sequence[int]:
        """Of periods that are not dates. Its ends need no rows if they are numbers."""
        if not self.is_ordered:
            raise TVModelError(
                f"{role}='{low}..{high}' is a range, but the order of "
                f"{listing(own[0] for own in self.periods)} is not known; list the periods."
            )
        with contextlib.suppress(ValueError, TypeError):
            numbers: list[Any] = [own[0] for own in self.periods]
            least, most = float(low or "-inf"), float(high or "inf")
            if places := [at for at, number in enumerate(numbers) if least <= number <= most]:
                return places
        first = self._named(role, low)[0] if low else 0
        return range(first, (self._named(role, high)[0] if high else len(self.periods) - 1) + 1)

    def _span(self, role: str, wanted: Any) -> tuple[pd.Timestamp, pd.Timestamp] | None:
        """The first and the last moment of what is wanted; None if it is no date."""
        assert self.times is not None
        wanted = plain(wanted)
        if isinstance(wanted, str) and ".." in wanted:
            low, high = (
                self._span(role, end.strip()) if end.strip() else (self.times[0], self.times[-1])
                for end in wanted.split("..", 1)
            )
            return None if low is None or high is None else (low[0], high[1])
        timed = self.times.normalize().has_duplicates
        if isinstance(wanted, dt.datetime) and (timed or wanted.time() != dt.time()):
            return (moment := pd.Timestamp(wanted).tz_localize(None)), moment
        if not isinstance(wanted, pd.Period):
            text = spelling(wanted).strip()
            if parts := _NUMERIC_DATE.fullmatch(text):
                text = self._month_first(role, parts)
            elif zoned := re.fullmatch(r"(\d{4}-\d\d-\d\d[ T].*?)(Z|[-+]\d\d:?\d\d)", text):
                text = zoned[1]
            if not re.search(r"\d{4}|\d[-/.]\d.*[-/.]\d", text):
                return None
            try:
                wanted = pd.Period(text)
            except (ValueError, OverflowError):
                return None
        return wanted.start_time, wanted.end_time

    def _month_first(self, role: str, parts: re.Match[str]) -> str:
        """A date such as 04/01/2024, in the file's order, or else the only one that has rows."""
        assert self.times is not None
        readings = [f"{parts[a]}/{parts[b]}/{parts[4]}{parts[5]}" for a, b in ((1, 3), (3, 1))]
        if self.dayfirst is not None:
            return readings[self.dayfirst]
        days = pd.DatetimeIndex([pd.to_datetime(own, errors="coerce") for own in readings])
        present = days.normalize().isin(self.times.normalize())
        if present.all() and days[0] != days[1]:
            raise TVModelError(
                f"{role}={parts[0]!r} can be read in two ways; write it as {days[0]:%Y-%m-%d} or "
                f"{days[1]:%Y-%m-%d}."
            )
        return readings[int(present[1] and not present[0])]


def period_name(period: Hashable) -> str:
    """As it is printed. A fraction of a year has three decimals, which tell the days apart."""
    return spelling(round(period, 3) if isinstance(period, float) and period > 100 else period)


def _certain_order(names: Sequence[Hashable]) -> dict[Hashable, Any]:
    """A key for each text, if its place in time is certain; else nothing.

    It is if the texts differ only in one number, as `Week 9` does; or in numbers that start with a
    year or an hour; or in a number and then a year, as `Q1 2020` and `03.2024` do. So it is for
    names of months or days with no gap, which would show that they run round the year or the week.
    """
    if places := calendar_order(names):
        is_run = sorted(places) == [*range(min(places), max(places) + 1)]
        return dict(zip(names, places, strict=True)) if is_run else {}
    texts = [*map(str, names)]
    if len({re.sub(r"\d+", "0", text) for text in texts}) > 1:
        return {}
    runs = [re.findall(r"\d+", text) for text in texts]
    years = [all(map(_YEAR.fullmatch, own)) for own in zip(*runs, strict=True)]
    varying = sum(len(set(own)) > 1 for own in zip(*runs, strict=True))
    way = -1 if years == [False, True] else 1
    is_certain = varying < 2 or way < 0 or years[0] or re.match(r"\d+:", texts[0])
    keys = {name: [*map(int, own[::way])] for name, own in zip(names, runs, strict=True)}
    return keys if is_certain and len({*map(tuple, keys.values())}) == len(keys) else {}


def _as_times(names: Sequence[Any]) -> tuple[pd.DatetimeIndex | None, bool | None]:
    """The local times of dates, also of those in text; and whether that puts the day first."""
    if names and all(isinstance(name, dt.date | pd.Period) for name in names):
        starts = (name.start_time if isinstance(name, pd.Period) else name for name in names)
        return pd.DatetimeIndex([pd.Timestamp(own).tz_localize(None) for own in starts]), None
    if names and all(_COMPACT_DATE.fullmatch(str(name)) for name in names):
        times = pd.to_datetime([*map(str, names)], format="%Y%m%d", errors="coerce")
        return None if times.hasnans else times, None
    if not names or not all(
        isinstance(name, str) and len(name) >= _SHORTEST_DATE for name in names
    ):
        return None, None
    numeric = [_NUMERIC_DATE.fullmatch(name) for name in names]
    dayfirst = None
    if all(numeric):
        dayfirst, monthfirst = (any(int(own[at]) > 12 for own in numeric if own) for at in (1, 3))
        firsts, lasts = ({own[at] for own in numeric if own} for at in (1, 4))
        may_start_with_year = len(min(lasts)) == 2 and len(lasts) >= max(len(firsts), 2)
        if dayfirst == monthfirst or (dayfirst and may_start_with_year):
            return None, None
    elif not all(re.search(r"\d{4}[-/]\d|[A-Za-z]{3}.*\d{4}", name) for name in names):
        return None, None
    local = [re.sub(r"(:\d\d)(Z|[-+]\d\d:?\d\d)$", r"\1", name) for name in names]
    with ignoring_warnings(message=".*(infer format|Parsing dates)"):
        times = pd.to_datetime(local, errors="coerce", dayfirst=bool(dayfirst))
    return (None, None) if times.hasnans else (times, dayfirst)

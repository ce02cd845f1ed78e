"""Levels as plain Python values: their order, and how they are matched and written."""

from __future__ import annotations

import datetime as dt
import decimal
import math
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)

_DAY = 86_400
_LEADING_NUMBER = re.compile(
    r"\s*(?P<side>[<>≤≥]=?)?\s*[\[($€£]*\s*(?P<number>[-−+]?\d+(?:,\d{3}(?!\d))*(?:\.\d+)?)"
    r"(?P<unit>[kKM](?![a-zA-Z]))?"
)
_YEAR_FIRST = re.compile(r"\d{4}[-/]\d{1,2}([-/]\d{1,2})?([ T].*)?")
_YEAR_LAST = re.compile(
    r"\d{1,2}([-/. ])\w{1,9}\1\d{4}\b.*|\d{1,2}[-/]\d{4}|\d\d?[. ](19|20)\d\d"
    r"|\d\d?(-\d\d?-|/)\d\d?(/\d\d)?"
)
_ENUMERATED = re.compile(r"[).:]|\s+[-–]\s+\D")
_NOT_UNITS = re.compile(r"to|or|and|more|less|over|under|plus|older|up|st|nd|rd|th|k|K|M")
_VERSION = re.compile(r"\d+(\.\d+){2,}.*")


def plain(value: Any) -> Hashable:
    """A NumPy scalar as a Python one, and any missing value as None."""
    if type(value) in (int, str):
        return value  # type: ignore[no-any-return]
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    elif isinstance(value, list):
        value = tuple(value)
    missing = value is None or value is pd.NA or value is pd.NaT
    return None if missing or (isinstance(value, float) and value != value) else value


def spelling(level: Hashable) -> str:
    """A level as it is printed. Levels of different types match if they are spelt alike."""
    if level is None:
        return "missing"
    if isinstance(level, float) and level.is_integer() and abs(level) < 1e16:
        return str(int(level))
    if isinstance(level, float) and 1e-30 < abs(level) < 1e30 and float(np.float32(level)) == level:
        return str(np.float32(level)) if len(repr(level)) > 15 else repr(level)
    if isinstance(level, dt.datetime) and level.time() == dt.time():
        return level.date().isoformat()
    if isinstance(level, pd.Interval):
        opening, closing = "[" if level.closed_left else "(", "]" if level.closed_right else ")"
        return f"{opening}{spelling(level.left)}, {spelling(level.right)}{closing}"
    return str(level)


def position(level: Hashable) -> float:
    """A level's place on a line: a number, a time in days, or a bin's middle; else NaN."""
    if isinstance(level, pd.Interval):
        return (position(level.left) + position(level.right)) / 2
    if isinstance(level, pd.Period):
        return position(level.start_time)
    if isinstance(level, dt.date):
        return float(pd.Timestamp(level).timestamp() / _DAY)
    if isinstance(level, dt.timedelta):
        return level.total_seconds() / _DAY
    return float(level) if isinstance(level, numbers.Real | decimal.Decimal) else math.nan


def calendar_order(levels: Sequence[Hashable]) -> list[int] | None:
    """Each level's place in the week or the year, if all are weekday names or all month names."""
    words = [str(level).strip().rstrip(".").casefold() for level in levels]
    for names in (WEEKDAYS, MONTHS):
        places = [
            next((i for i, name in enumerate(names) if len(word) > 2 and name.startswith(word)), -1)
            for word in words
        ]
        if places and min(places) >= 0:
            return places
    return None


def natural_order(levels: Sequence[Hashable]) -> list[Hashable] | None:
    """The levels in the order that their values imply, or None if they imply none."""
    values: list[Any] = list(levels)
    kinds = set(map(type, values))
    keys: Sequence[Any] | None
    if all(issubclass(kind, numbers.Real | decimal.Decimal) for kind in kinds):
        return sorted(values)
    if kinds == {str}:
        keys = calendar_order(values) or _label_order(values)
    elif all(issubclass(kind, dt.date) for kind in kinds):
        keys = [pd.Timestamp(value) for value in values]
    elif len(kinds) == 1 and isinstance(
        values[0], dt.time | dt.timedelta | pd.Interval | pd.Period
    ):
        keys = values
    else:
        keys = None
    if keys is None or len(set(keys)) < len(keys):
        return None
    return [values[i] for i in sorted(range(len(values)), key=keys.__getitem__)]


def stable_order(levels: Sequence[Hashable]) -> list[Hashable]:
    """The natural order, or else an alphabetical one; it never depends on the order of rows."""
    return natural_order(levels) or sorted(levels, key=lambda v: (str(v), type(v).__name__))


def _label_order(labels: Sequence[str]) -> list[Any] | None:
    """Sort keys for labels that start with a number: `<18`, `18-24`, `2) $100`, `2024-03`."""
    if any(_YEAR_LAST.fullmatch(label) for label in labels):
        return None  # the leading number is a day or a month, which would misorder the years
    dotted = all(re.fullmatch(r"\d+(\.\d+)*", label) for label in labels)
    versions = any(_VERSION.fullmatch(label) for label in labels) or (
        dotted and len({float(label) for label in labels}) < len(labels)
    )
    if not versions and dotted and _may_be_versions(labels):
        return None
    keys, units = [], set()
    for label in labels:
        match = _LEADING_NUMBER.match(label)
        if match is None:
            return None
        if versions or _YEAR_FIRST.fullmatch(label):
            keys.append((0.0, 0, _pieces(label)))
            continue
        units |= _unit(label[match.end() :])
        number = float(match["number"].replace(",", "").replace("−", "-"))
        number *= {None: 1, "k": 1e3, "K": 1e3, "M": 1e6}[match["unit"]]
        side = {"<": -1, "≤": -1, ">": 1, "≥": 1}.get((match["side"] or " ")[0], 0)
        keys.append((number, side, _pieces(label[match.end() :])))
    return keys if len(units) < 2 else None


def _unit(rest: str) -> set[str]:
    """The word after a label's number. Labels that differ in it (9am, 1pm) have no order."""
    words = [] if _ENUMERATED.match(rest) else re.findall(r"[^\W\d_]+", rest)
    units = [word.casefold().removesuffix("s") for word in words if not _NOT_UNITS.fullmatch(word)]
    return set(units[:1])


def _may_be_versions(labels: Sequence[str]) -> bool:
    """Whether 1.10 might come after 1.9."""
    places = [label.partition(".")[2] for label in labels]
    return (
        any(len(own) > 1 and own[-1] == "0" for own in places)
        and len(set(map(len, filter(None, places)))) > 1
    )


def _pieces(text: str) -> tuple[tuple[str, int], ...]:
    """Text cut so that runs of digits compare as numbers."""
    return tuple((word, int(run or -1)) for word, run in re.findall(r"(\D*)(\d*)", text))

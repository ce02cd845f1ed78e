"""Date and time formats, and whether a column puts the day or the month first."""

from __future__ import annotations

import re

from tvmodel.errors import TVModelError
from tvmodel.io.profiles import Column, ColumnProfile, TextColumn
from tvmodel.io.workspace import literal, literals, matches

_CLOCK = r"[0-9]{1,2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?"
_TIME = f"(,?[ T] *{_CLOCK}([ \u202f]?[AaPp][Mm])?)?"
_ISO_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ZONED = f"{_ISO_DAY}[ T]{_CLOCK} ?(Z|UTC|[-+][0-9]{{2}}(:?[0-9]{{2}})?)"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*\.?"
_YEAR = "[0-9]{2}([0-9]{2})?"
_YEAR_FIRST = f"[0-9]{{4}}[-/.][0-9]{{1,2}}[-/.][0-9]{{1,2}}{_TIME}"
_NAMED = rf"([0-9]{{1,2}}\.?[- /]?{_MONTH},?[- /]?|{_MONTH} [0-9]{{1,2}},? ){_YEAR}{_TIME}"
# A short year needs slashes or padding, or else the version 1.2.10 would be a date.
_YEAR_LAST = (
    "([0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{4}|[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}"
    f"|[0-9]{{2}}[-.][0-9]{{2}}[-.][0-9]{{2}}){_TIME}"
)
_SHORT = f"[0-9]{{2}}[-/.][0-9]{{2}}[-/.][0-9]{{2}}{_TIME}"
CANDIDATE = "|".join([_ZONED, _YEAR_FIRST, _NAMED, _YEAR_LAST])

_DAY_FIRST = ("%d %m %y", "%d %m %Y")
_MONTH_FIRST = ("%m %d %y", "%m %d %Y")
_BY_NAME = tuple(
    f"{start} {year}" for start in ("%d %b", "%d %B", "%b %d", "%B %d") for year in ("%y", "%Y")
)
_CLOCKS = ("", " %H:%M:%S", " %H:%M", " %H:%M:%S.%n", " %I:%M:%S %p", " %I:%M %p")

_ORDERED = ("day first", "month first", "either order", "same either way")
_SPELLINGS = ("iso", "zoned", "year first", "named", *_ORDERED)
KINDS = frozenset(spelling + clock for spelling in _SPELLINGS for clock in ("", " timed"))


def kinds(cell: str) -> str:
    """The branches of an SQL CASE that name the kind of a date. One like 30 February is text."""
    day, month = _parse(cell, _DAY_FIRST), _parse(cell, _MONTH_FIRST)
    order = f"""CASE WHEN {day} IS NULL THEN if({month} IS NULL, NULL, 'month first')
        WHEN {month} IS NULL THEN 'day first'
        WHEN {day} = {month} THEN 'same either way' ELSE 'either order' END"""
    spellings = {
        f"{_ISO_DAY}([ T]{_CLOCK})?": _if_valid(f"TRY_CAST({cell} AS TIMESTAMP)", "iso"),
        _ZONED: _if_valid(_in_utc(cell), "zoned"),
        _YEAR_FIRST: _if_valid(_parse(cell, ("%Y %m %d",)), "year first"),
        _NAMED: _if_valid(_parse(cell, _BY_NAME), "named"),
        _YEAR_LAST: order,
    }
    timed = f"if(contains({cell}, ':'), ' timed', '')"
    return " ".join(
        f"WHEN {matches(cell, pattern)} THEN coalesce({kind} || {timed}, 'text')"
        for pattern, kind in spellings.items()
    )


def year_first_column(column: TextColumn, cell: str) -> Column | None:
    """If every cell is a date such as 24/03/07 with the year first."""
    parsed = f"if({matches(cell, _SHORT)}, {_parse(cell, ('%y %m %d',))}, NULL)"
    if not re.fullmatch(_SHORT, column.cells[0]) or column.distinct(
        f"if({parsed} IS NULL, {cell}, NULL)"
    ):
        return None
    return Column(f"CAST({parsed} AS {'TIMESTAMP' if ':' in ''.join(column.cells) else 'DATE'})")


def _check_year_is_last(column: TextColumn, cell: str) -> None:
    """If the year could come first, the proof that it does not is that the days vary more."""
    if not year_first_column(column, cell):
        return
    first, last = (column.distinct(f"substr({cell}, {at}, 2)", 100) for at in (1, 7))
    if len(last) >= max(len(first), 2):
        example = column.cells[0][:8]
        raise TVModelError(
            f"Column {column.name!r} has {example!r}, which can be read in two ways. Pass "
            f"yearfirst=True if its year is {example[:2]}, or dayfirst=True if it is {example[6:]} "
            "and the day comes first."
        )


def date_column(column: TextColumn, cell: str, dayfirst: bool | None) -> Column:
    """How to read a column of dates: as TIMESTAMP if any has a time of day, else as DATE."""
    name, profile = column.name, column.profile
    if dayfirst is None:
        _check_year_is_last(column, cell)
    spellings = {kind.removesuffix(" timed") for kind in profile.kinds}
    readers, notes, style = [], [], "zoned" if "zoned" in spellings else None
    if spellings & {*_ORDERED}:
        found = _day_is_first(name, profile, dayfirst)
        readers.append((_YEAR_LAST, _parse(cell, _DAY_FIRST if found else _MONTH_FIRST)))
        style = "day first" if found else "month first"
        notes += _order_notes(name, profile, dayfirst)
    if "named" in spellings:
        readers.append((_NAMED, _parse(cell, _BY_NAME)))
    if "zoned" in spellings:
        readers.append((_ZONED, _in_utc(cell)))
        notes.append(f"The times in column {name!r} are given in UTC.")
    if "iso" in spellings:
        readers.append((f"{_ISO_DAY}([ T]{_CLOCK})?", f"CAST({cell} AS TIMESTAMP)"))
    if "year first" in spellings:
        readers.append((_YEAR_FIRST, _parse(cell, ("%Y %m %d",))))
    branches = " ".join(f"WHEN {matches(cell, pattern)} THEN {sql}" for pattern, sql in readers)
    sql = readers[0][1] if len(readers) == 1 else f"CASE {branches} END"
    timed = any(kind.endswith(" timed") for kind in profile.kinds)
    notes += _century_notes(name, profile)
    return Column(f"CAST({sql} AS {'TIMESTAMP' if timed else 'DATE'})", tuple(notes), style)


def _if_valid(parsed: str, kind: str) -> str:
    return f"if({parsed} IS NULL, NULL, '{kind}')"


def _in_utc(cell: str) -> str:
    """DuckDB wants seconds before an offset, and no space."""
    with_seconds = rf"regexp_replace({cell}, '^(.{{11}}\d+:\d+)([^:\d])', '\1:00\2')"
    joined = f"regexp_replace({with_seconds}, ' ?UTC$| ([-+Z])', '\\1')"
    return f"TRY_CAST({joined} AS TIMESTAMPTZ)::TIMESTAMP"


def _parse(cell: str, days: tuple[str, ...]) -> str:
    """Parse with one space between the parts, whatever stood there."""
    parts = literal(r"[0-9]+:[0-9:.]+|[0-9]+|[A-Za-z]{2,}")
    spaced = f"array_to_string(regexp_extract_all({cell}, {parts}), ' ')"
    formats = literals(day + clock for clock in _CLOCKS for day in days)
    return f"try_strptime({spaced}, [{formats}])::TIMESTAMP"


def _example(profile: ColumnProfile, spelling: str) -> str | None:
    return profile.example({spelling, f"{spelling} timed"})


def _day_is_first(name: str, profile: ColumnProfile, dayfirst: bool | None) -> bool:
    day, month = _example(profile, "day first"), _example(profile, "month first")
    if day and month:
        raise TVModelError(
            f"Column {name!r} has both {day!r}, with the day first, and {month!r}, with the month "
            "first; write its dates in one way."
        )
    if dayfirst is None:
        if not (day or month) and (unsure := _example(profile, "either order")):
            raise TVModelError(
                f"Column {name!r} has {unsure!r}, which can be read in two ways. Pass "
                "dayfirst=True if the day comes first, or dayfirst=False if the month does."
            )
        return not month
    if odd := month if dayfirst else day:
        raise TVModelError(
            f"Column {name!r} has {odd!r}, which is not a date with dayfirst={dayfirst}; "
            f"pass dayfirst={not dayfirst}."
        )
    return dayfirst


def _order_notes(name: str, profile: ColumnProfile, dayfirst: bool | None) -> list[str]:
    return [
        f"Column {name!r} was read with the {order}, going by {proof!r}."
        for order in ("day first", "month first")
        if dayfirst is None and (proof := _example(profile, order))
    ]


def _century_notes(name: str, profile: ColumnProfile) -> list[str]:
    short = [value for value in profile.examples(KINDS) if not re.search(r"(?<!\d)\d{4}\b", value)]
    return [
        f"In column {name!r}, {value!r} was taken to end in a year from 1969 to 2068."
        for value in short[:1]
    ]

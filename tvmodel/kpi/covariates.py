"""The covariates of a diagnosis that was given none: the columns that define segments.

They are the columns of text, categories, yes or no, and few whole numbers; less any that is derived
from the period or from the metric, and so would explain every move; and less the times and
the identifiers of single events.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial

import narwhals.stable.v2 as nw
import numpy as np

from tvmodel.data.levels.coding import factorize
from tvmodel.data.query.measures import measure, numbers
from tvmodel.data.query.table import Selection, Table, collect
from tvmodel.kpi.reading import Request
from tvmodel.kpi.timeline import Timeline

_MOST_NUMBERS, _SAMPLED = 100, 2_000
_AMOUNT = re.compile(r"\W*\d[\d.,' ]*\W*")
_MARKED = re.compile(r"[%$€£¥₹]|\d,\d")
_RECURRING = 0.75
_MANY = 200
"""Among single events, an identifier has more levels than this, and than the root of the rows."""
_CLOCK = re.compile(r"(?i)day([ _]?of[ _]?(month|year))?|minute|second")
_FEWEST_DAYS = 28
_UNEVEN = 31.5 / 28
"""Months count as evenly spaced."""
_ROWS_TO_TELL, _ABUTTING = 100, 0.02


def default_covariates(table: Table, request: Request) -> tuple[list[str], list[str]]:
    """Their names, and notes on the columns that were left out."""
    roles, others = request.columns, [c for c in table.columns if c not in request.roles]
    selection = table.select([*others, *roles.values()], [roles["numerator"]])
    sampled = {c: selection.distinct(c, _SAMPLED) for c in others if _may_be_levels(selection, c)}
    levels = {c: len(own) for c, own in sampled.items() if _are_levels(own)}
    times = [c for c in others if _is_time(selection, c, sampled.get(c, ()))]
    period = [roles["period"]] if "period" in roles else []

    @cache
    def combinations(*columns: Hashable) -> int:
        keys = {f"k{at}": selection.column(column) for at, column in enumerate(columns)}
        return selection.count_groups(keys) if keys else 1

    counted = selection.frame.select(n=nw.len())
    rows, periods = int(collect(counted)["n"].iloc[0]), combinations(*period)
    is_series = periods == rows and bool(period) and _is_regular(selection, period[0], rows)
    recur = is_series or periods <= rows / 2  # unlike the times of single events
    derived = [c for c in levels if recur and 1 < levels[c] <= periods == combinations(*period, c)]
    unique = [c for c in levels if recur and 1 < periods < rows == levels[c]]  # as row numbers
    kept = [column for column in levels if column not in derived + unique + times]
    are_totals = recur and combinations(*period, *kept) == rows
    many = [c for c in kept if levels[c] > _MANY and combinations(c) > math.sqrt(rows)]
    # In a table of totals, however many the levels, the same cells come back in each period.
    if many and not (are_totals and (periods == 1 or combinations(*kept) <= _RECURRING * rows)):
        unique, kept, are_totals = unique + many, [c for c in kept if c not in many], False
    if are_totals:
        # Of a table of totals, a true dimension tells rows apart, or is fixed by those that do.
        numeric = [column for column in kept if selection.dtype(column).is_numeric()]
        key = _key({c: levels[c] for c in kept}, numeric, rows, partial(combinations, *period))
        spare = [column for column in kept if column not in key]
        if not period:
            derived += [column for column in spare if column in numeric]
        elif spare and (cells := combinations(*key)) <= _RECURRING * rows:
            derived += [column for column in spare if combinations(*key, column) > cells]
    elif rows >= _ROWS_TO_TELL:
        derived += [column for column in kept if _bins_the_metric(selection, column, roles)]
    kept = [column for column in kept if column not in derived]
    names = [str(column) for column in others if column in kept]
    notes = [f"Took {', '.join(names) or 'no columns'} as the covariates."]
    reasons = {
        "as times": times,
        "as identifiers": unique,
        "which follow the period or the metric": derived,
        "which are numbers and not levels": others,
    }
    for reason, columns in reasons.items():
        if left := [column for column in columns if column not in kept]:
            notes.append(f"Left out {', '.join(map(str, left))}, {reason}.")
            kept += left
    return names, notes


def _is_time(selection: Selection, column: Hashable, values: Sequence[Hashable]) -> bool:
    """A date or a time, also as text; or a day of the month, or a minute."""
    if selection.dtype(column) in (nw.Date, nw.Datetime, nw.Time):
        return True
    if len(values) < _FEWEST_DAYS:  # a few dates may name releases or cohorts
        return False
    if isinstance(values[0], int):
        return bool(_CLOCK.fullmatch(str(column)))
    return Timeline.of(column, values, None).times is not None


def _key(
    levels: Mapping[Hashable, int],
    numeric: Sequence[Hashable],
    rows: int,
    groups: Callable[..., int],
) -> list[Hashable]:
    """Columns that tell a period's rows apart, with none to spare. `groups` counts in all periods.

    Numbers are the first to go, starting with those whose values recur least from period to period.
    """
    key = list(levels)

    def is_spare(column: Hashable) -> bool:
        return len(key) > 1 and groups(*(other for other in key if other != column)) == rows

    spare = [column for column in key if is_spare(column)]
    for column in sorted(
        spare, key=lambda c: (c not in numeric, groups(c) / levels[c], -levels[c])
    ):
        if is_spare(column):
            key.remove(column)
    return key


def _is_regular(selection: Selection, period: Hashable, rows: int) -> bool:
    """Whether periods of one row each are evenly spaced times, or too few to be single events."""
    if rows < _ROWS_TO_TELL and selection.dtype(period) != nw.Datetime:
        return True
    first = selection.frame.select(time=selection.column(period)).sort("time").head(_SAMPLED)
    values = factorize(collect(first)["time"])[1]
    times = Timeline.of(period, values, None).times
    numbers = sorted(own for own in values if isinstance(own, int | float))
    gaps = np.diff(numbers if times is None else times.to_numpy()).astype(float)
    return bool(len(gaps) and np.median(gaps) <= _UNEVEN * gaps.min())


def _may_be_levels(selection: Selection, column: Hashable) -> bool:
    dtype = selection.dtype(column)
    return bool(dtype.is_integer() or dtype in (nw.String, nw.Boolean, nw.Categorical, nw.Enum))


def _are_levels(values: Sequence[Hashable]) -> bool:
    """Not so for many whole numbers, nor for amounts that are written as text."""
    if all(isinstance(value, int) for value in values):
        return 0 < len(values) <= _MOST_NUMBERS
    texts = list(map(str, values))
    return not (all(map(_AMOUNT.fullmatch, texts)) and all(map(_MARKED.search, texts)))


def _bins_the_metric(selection: Selection, column: Hashable, roles: Mapping[str, Hashable]) -> bool:
    """Whether the levels are ranges of the numerator or the rate that meet and do not overlap."""
    values = {"y": measure(selection, roles["numerator"], "numerator")}
    if "denominator" in roles:
        d = measure(selection, roles["denominator"], "denominator")
        values["rate"] = values["y"] / nw.when(d > 0).then(d)
    ends = {f"{k}_{end}": getattr(nw.col(k), end)() for k in values for end in ("min", "max")}
    found = selection.aggregate({"level": selection.column(column)}, values, ends, _SAMPLED)
    for key in values:
        own = found.dropna(subset=f"{key}_min").sort_values(f"{key}_min")
        low, high = numbers(own, f"{key}_min"), numbers(own, f"{key}_max")
        gaps = low[1:] - high[:-1]
        if len(gaps) and gaps.min() > 0:
            near = max(_ABUTTING * (high[-1] - low[0]), float(np.all(low % 1 == 0)))
            if gaps.max() <= near:
                return True
    return False

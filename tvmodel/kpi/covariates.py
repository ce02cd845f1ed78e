"""The covariates of a diagnosis that was given none: the columns that define segments.

They are the columns of text, categories, yes or no, and few whole numbers; less any that is derived
from the period or from the metric, and so would explain every move.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence

import narwhals.stable.v2 as nw
import numpy as np

from tvmodel.data.query.measures import measure, numbers
from tvmodel.data.query.table import Selection, Table, collect

_MOST_NUMBERS, _SAMPLED = 100, 2_000
_AMOUNT = re.compile(r"\W*\d[\d.,' ]*\W*")
_MARKED = re.compile(r"[%$€£¥₹]|\d,\d")
_RECURRING = 0.75
_ROWS_TO_TELL, _ABUTTING = 100, 0.02


def default_covariates(table: Table, roles: Mapping[str, Hashable]) -> tuple[list[str], list[str]]:
    """Their names, and notes on the columns that were left out."""
    others = [column for column in table.columns if column not in roles.values()]
    selection = table.select([*others, *roles.values()], [roles["numerator"]])
    sampled = {c: selection.distinct(c, _SAMPLED) for c in others if _may_be_levels(selection, c)}
    levels = {c: len(own) for c, own in sampled.items() if _are_levels(own)}
    period = [roles["period"]] if "period" in roles else []

    def combinations(*columns: Hashable) -> int:
        keys = {f"k{at}": selection.column(column) for at, column in enumerate(columns)}
        return selection.count_groups(keys) if keys else 1

    counted = selection.frame.select(n=nw.len())
    rows, periods = int(collect(counted)["n"].iloc[0]), combinations(*period)
    recur = periods <= rows / 2  # unlike the times of single events
    derived = [c for c in levels if recur and 1 < levels[c] <= periods == combinations(*period, c)]
    unique = [c for c in levels if recur and periods > 1 and levels[c] == rows]  # as row numbers
    kept = [column for column in levels if column not in derived + unique]
    kept.sort(key=lambda column: (-selection.dtype(column).is_numeric(), -levels[column]))
    is_keyed = recur and combinations(*period, *kept) == rows
    for column in list(kept):
        rest = [other for other in kept if other != column]
        if is_keyed and rest and combinations(*period, *rest) == rows:
            # Of a table of totals, a true dimension tells rows apart, or is fixed by those that do.
            cells = combinations(*rest)
            moves = cells <= _RECURRING * rows and combinations(*kept) > cells
            is_derived = moves or (not period and selection.dtype(column).is_numeric())
        else:
            can_tell = not is_keyed and rows >= _ROWS_TO_TELL
            is_derived = can_tell and _bins_the_metric(selection, column, roles)
        if is_derived:
            kept, derived = rest, [*derived, column]
    names = [str(column) for column in others if column in kept]
    notes = [f"Took {', '.join(names) or 'no columns'} as the covariates."]
    if unique:
        notes.append(f"Left out {', '.join(map(str, unique))}, in which no value recurs.")
    if derived:
        notes.append(
            f"Left out {', '.join(map(str, derived))}, which follow the period or the metric."
        )
    return names, notes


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

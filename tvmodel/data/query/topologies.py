"""Topologies guessed from a column's type, values and name."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw

from tvmodel.data.query.table import Selection, Table
from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.levels import calendar_order, natural_order
from tvmodel.dsl.terms import Terms, main_effect, union
from tvmodel.errors import TVModelError

_MOST_LEVELS = 31
_MOST_DATES = 92
_BINS = 10
_CODES = {"id", "code", "key", "zip", "zipcode", "postcode", "postal", "fips", "sku", "uuid"}
_THINGS = (
    "account|agent|branch|campaign|class|classroom|client|clinic|cluster|county|cust|customer|"
    "dept|district|employee|firm|group|hh|hospital|household|item|market|merchant|patient|person|"
    "product|region|sch|school|seller|session|shop|site|state|store|stratum|student|subject|"
    "teacher|team|user|village"
)
_IDENTIFIER = re.compile(
    rf"({_THINGS})(id[a-z]{{0,2}}|no|nr|num|number|code|key)|id({_THINGS})|"
    r"branch|clinic|cluster|county|district|hospital|region|shop|site|state|store|stratum|village"
)
"""Names of whole numbers that only tell things apart, such as `schoolidk` or `store_no`."""
_CYCLES = {"weekday": 7, "dow": 7, "dayofweek": 7, "month": 12, "hour": 24, "hourofday": 24}


def infer(frame: Any, columns: str | Iterable[str]) -> Terms:
    """First-order terms for these columns, with topologies guessed; a fit's notes say which.

    Weekdays, months and hours are cyclic. Numbers, dates, ordered categories and labels that start
    with a number are ordinal, in ten bins if there are many. Identifiers, codes and the rest are
    nominal.
    """
    table, names = Table(frame), [columns] if isinstance(columns, str) else list(columns)
    found = [table.find(name, "covariate") for name in names]
    if not found:
        raise TVModelError("columns is empty; name at least one.")
    selection = table.select(found)
    guesses = (replace(_guess(selection, column), guessed=True) for column in found)
    return union(term for guess in guesses for term in main_effect(guess))


def _guess(selection: Selection, column: Hashable) -> Covariate:
    name, dtype = str(column), selection.dtype(column)
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    values: list[Any] = selection.distinct(column, _MOST_DATES + 1)
    if len(values) > 2 and calendar_order(values) and natural_order(values):
        return Covariate(name, "cyclic")
    if selection.order(column):
        return Covariate(name, "ordinal")
    if len(values) <= 2 or _CODES & set(words) or natural_order(values) is None:
        return Covariate(name, "nominal")
    whole = dtype.is_numeric() and all(value % 1 == 0 for value in values)
    if whole and any(
        _IDENTIFIER.fullmatch("".join(own)) for own in (words, words[-1:], words[-2:])
    ):
        return Covariate(name, "nominal")
    if isinstance(values[0], str):
        coded = any(re.fullmatch(r"0\d{2,}", value) for value in values)
        return Covariate(name, "nominal" if coded or len(values) > _MOST_DATES else "ordinal")
    period = _CYCLES.get("".join(words)) or _CYCLES.get("".join(words[-1:]))
    if (
        dtype.is_numeric()
        and len(values) == period
        and max(values) - min(values) == len(values) - 1
    ):
        return Covariate(name, "cyclic")
    many = len(values) > (_MOST_LEVELS if dtype.is_numeric() else _MOST_DATES)
    binnable = dtype.is_numeric() or dtype in (nw.Date, nw.Datetime, nw.Object)
    return Covariate(name, "ordinal", bins=_BINS if many and binnable else None)

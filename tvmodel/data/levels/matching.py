"""Finding a user's arm or period among the values of a column, however each is spelt."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._types import Ints
from tvmodel.data.levels.coding import factorize
from tvmodel.dsl.levels import plain, spelling, stable_order
from tvmodel.errors import TVModelError, listing, quoted, suggestion

Spellings = tuple[Hashable, ...]
"""The ways in which one arm or period is written in a column."""

_TRUTH = {
    **dict.fromkeys(("true", "t", "yes", "y", "1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0"), False),
}


def truth(value: Hashable) -> bool | None:
    """What a spelling of yes or no stands for; None for any other value."""
    return _TRUTH.get(spelling(value).strip().casefold())


def encode_labels(column: pd.Series[Any], groups: Sequence[Spellings]) -> Ints:
    """The number of each row's group, or -1."""
    rows, values = factorize(column)
    known = {label: place for place, labels in enumerate(groups) for label in labels}
    return np.array([known.get(value, -1) for value in values], dtype=np.int64)[rows]


def spellings(values: Sequence[Hashable]) -> dict[str, tuple[Hashable, ...]]:
    """The labels, gathered where they differ only in letter case or outer spaces."""
    gathered: dict[str, tuple[Hashable, ...]] = {}
    for value in stable_order([value for value in values if value is not None]):
        gathered[_folded(value)] = (*gathered.get(_folded(value), ()), value)
    return {key: tuple(sorted(v, key=lambda label: len(str(label)))) for key, v in gathered.items()}


def match(
    role: str, wanted: Hashable, column: Hashable, values: Sequence[Hashable]
) -> tuple[Hashable, ...]:
    """The labels in a column that stand for `wanted`."""
    gathered, wanted = spellings(values), plain(wanted)
    found = gathered.get(_folded(wanted))
    if found is None and isinstance(wanted, str):
        found = _same_number(wanted, gathered)
    if found is None and isinstance(wanted, str | dt.date):
        found = _same_time(wanted, gathered)
    if found is None and truth(wanted) is not None:
        alike = [labels for labels in gathered.values() if truth(labels[0]) == truth(wanted)]
        two_valued = all(truth(labels[0]) is not None for labels in gathered.values())
        found = alike[0] if two_valued and len(alike) == 1 else None
    if found is None:
        names = [labels[0] for labels in gathered.values()]
        raise TVModelError(
            f"{role}={quoted(wanted)} is not in column {column!r}; it holds {listing(names)}."
            + suggestion(wanted, names)
        )
    return tuple(sorted(found, key=lambda label: label != wanted))


def _same_number(wanted: str, gathered: dict[str, Spellings]) -> Spellings | None:
    """The number that `wanted` is another spelling of, as `0.0`, `0,50` or `1,000` may be."""
    readings = set()
    for text in (wanted.replace(",", "."), wanted.replace(",", "")):
        with contextlib.suppress(ValueError):
            readings.add(float(text))
    found = [own for own in gathered.values() if not isinstance(own[0], str) and own[0] in readings]
    return found[0] if len(found) == 1 else None


def _same_time(
    wanted: Any, gathered: dict[str, tuple[Hashable, ...]]
) -> tuple[Hashable, ...] | None:
    """The date or time that `wanted` spells in ISO's way, or with its month's name."""
    try:
        named = isinstance(wanted, str) and re.search(r"[A-Za-z]{3}.*\d{4}", wanted)
        moment = pd.Timestamp(wanted) if named else pd.to_datetime(wanted, format="ISO8601")
    except (TypeError, ValueError):
        return None
    dated = (
        (labels, pd.Timestamp(labels[0]))
        for labels in gathered.values()
        if isinstance(labels[0], dt.date)
    )
    return next(
        (
            labels
            for labels, own in dated
            if (own if moment.tz else own.tz_localize(None)) == moment
        ),
        None,
    )


def _folded(value: Hashable) -> str:
    return spelling(value).strip().casefold()

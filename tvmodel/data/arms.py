"""Which rows are control and which are treatment."""

from __future__ import annotations

import datetime as dt
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.data.coding import factorize
from tvmodel.data.measures import truth
from tvmodel.dsl.levels import plain, spelling, stable_order
from tvmodel.errors import TVModelError, counted, listing, suggestion

Spellings = tuple[Hashable, ...]
"""The ways in which one arm or period is written in a column."""


@dataclass(frozen=True)
class Arms:
    """The labels of the control arm, then of the treatment. Each may be spelt in several ways."""

    column: Hashable
    labels: tuple[Spellings, Spellings]

    @property
    def names(self) -> tuple[Hashable, Hashable]:
        """One label for each arm."""
        return self.labels[0][0], self.labels[1][0]

    def encode(self, column: pd.Series[Any]) -> Ints:
        """0 for control, 1 for treatment, -1 for any other row."""
        return encode_labels(column, self.labels)

    def notes(self, column: pd.Series[Any], rows: Floats) -> list[str]:
        """What was merged or left out, given the `rows` that each label has."""
        other = (self.encode(column) < 0) & column.notna().to_numpy()
        notes = [
            f"Took {listing(labels)} in {self.column} as one arm."
            for labels in self.labels
            if len(labels) > 1
        ]
        if other.any():
            names = listing(stable_order([plain(value) for value in column[other]]))
            notes.append(
                f"Left out {counted(rows[other].sum(), 'row')} where {self.column} is {names}."
            )
        if missing := rows[column.isna().to_numpy()].sum():
            notes.append(f"Dropped {counted(missing, 'row')} with no {self.column}.")
        return notes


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
    if found is None and isinstance(wanted, str | dt.date):
        found = _same_time(wanted, gathered)
    if found is None and truth(wanted) is not None:
        alike = [labels for labels in gathered.values() if truth(labels[0]) == truth(wanted)]
        two_valued = all(truth(labels[0]) is not None for labels in gathered.values())
        found = alike[0] if two_valued and len(alike) == 1 else None
    if found is None:
        names = [labels[0] for labels in gathered.values()]
        raise TVModelError(
            f"{role}={wanted!r} is not in column {column!r}; it holds {listing(names)}."
            + suggestion(wanted, names)
        )
    return tuple(sorted(found, key=lambda label: label != wanted))


def choose_arms(
    column: Hashable, values: Sequence[Hashable], control: Hashable, treatment: Hashable
) -> Arms:
    """The two arms among a column's distinct `values`."""
    base = match("control", control, column, values)
    if treatment is not None:
        treated = match("treatment", treatment, column, values)
        if set(treated) != set(base):
            return Arms(column, (base, treated))
        if treated[0] != base[0]:
            return Arms(column, (base[:1], treated[:1]))
        raise TVModelError(f"control and treatment are both {control!r}; name two different arms.")
    others = [labels for labels in spellings(values).values() if base[0] not in labels]
    if not others:
        raise TVModelError(
            f"Column {column!r} holds only {listing(base)}, so the treatment arm is empty; "
            "give data with both arms."
        )
    if len(others) > 1:
        raise TVModelError(
            f"Column {column!r} has {len(others) + 1} arms; choose the treatment from "
            f"{listing(labels[0] for labels in others)}, as in treatment={others[0][0]!r}."
        )
    return Arms(column, (base, others[0]))


def _same_time(
    wanted: Any, gathered: dict[str, tuple[Hashable, ...]]
) -> tuple[Hashable, ...] | None:
    """The date or time that `wanted` is another ISO spelling of."""
    try:
        moment = pd.to_datetime(wanted, format="ISO8601")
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

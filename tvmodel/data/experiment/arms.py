"""Which rows are control and which are treatment."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.data.levels.matching import Spellings, encode_labels, match, spellings
from tvmodel.dsl.levels import plain, stable_order
from tvmodel.errors import TVModelError, counted, listing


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

"""Which rows are control and which are treatment."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.data.levels.matching import Spellings, encode_labels, match, spellings
from tvmodel.data.query.table import Expr, Selection, collect
from tvmodel.dsl.levels import plain, spelling, stable_order
from tvmodel.errors import TVModelError, counted, listing


@dataclass(frozen=True)
class Arms:
    """The labels of the control arm, then of the treatment. Each may be spelt in several ways.

    An arm that pools several values has a `title` that names them.
    """

    column: Hashable
    labels: tuple[Spellings, Spellings]
    titles: tuple[str | None, str | None] = (None, None)
    _spelt: list[list[str]] = field(default_factory=list, compare=False, repr=False)

    @property
    def names(self) -> tuple[Hashable, Hashable]:
        """One label for each arm."""
        return self.titles[0] or self.labels[0][0], self.titles[1] or self.labels[1][0]

    def encode(self, column: pd.Series[Any]) -> Ints:
        """0 for control, 1 for treatment, -1 for any other row."""
        return encode_labels(column, self.labels)

    def indicator(self, selection: Selection) -> Expr:
        """The same in the engine, with null for any other row.

        The engine spells the labels itself, so none has to be written as a literal of its type.
        """
        text = selection.column(self.column).cast(nw.String)
        if not self._spelt:
            distinct = selection.frame.select(arm=selection.column(self.column)).drop_nulls()
            labels = collect(distinct.unique().with_columns(text=nw.col("arm").cast(nw.String)))
            side = self.encode(labels["arm"])
            self._spelt[:] = [labels["text"][side >= least].tolist() for least in (0, 1)]
        either, treated = self._spelt
        return nw.when(text.is_in(either).fill_null(False)).then(text.is_in(treated).cast(nw.Int64))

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


def choose_arms(column: Hashable, values: Sequence[Hashable], control: Any, treatment: Any) -> Arms:
    """The two arms among a column's distinct `values`. A list of values is pooled as one arm."""
    base, title = _pooled("control", control, column, values)
    if treatment is None:
        others = other_arms(column, values, control)
        if len(others) > 1:
            raise TVModelError(
                f"Column {column!r} has {len(others) + 1} arms; choose the treatment from "
                f"{listing(others)}, as in treatment={others[0]!r}."
            )
        treatment = others[0]
    treated, own = _pooled("treatment", treatment, column, values)
    if not set(treated) & set(base):
        return Arms(column, (base, treated), (title, own))
    if treated[0] != base[0] and not (title or own):
        return Arms(column, (base[:1], treated[:1]))
    shared = next(label for label in base if label in treated)
    raise TVModelError(f"control and treatment are both {shared!r}; name two different arms.")


def other_arms(column: Hashable, values: Sequence[Hashable], control: Any) -> list[Hashable]:
    """A label for each arm but the control."""
    base = _pooled("control", control, column, values)[0]
    others = [labels[0] for labels in spellings(values).values() if labels[0] not in base]
    if not others:
        raise TVModelError(
            f"Column {column!r} holds only {listing(base)}, so the treatment arm is empty; "
            "give data with both arms."
        )
    return others


def _pooled(
    role: str, wanted: Any, column: Hashable, values: Sequence[Hashable]
) -> tuple[Spellings, str | None]:
    if not isinstance(wanted, list):
        return match(role, wanted, column, values), None
    if not wanted:
        raise TVModelError(f"{role}=[] names no arm; list at least one value of {column!r}.")
    found = dict.fromkeys(match(role, own, column, values) for own in wanted)
    title = " or ".join(spelling(labels[0]) for labels in found) if len(found) > 1 else None
    return tuple(label for labels in found for label in labels), title

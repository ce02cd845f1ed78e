"""Columns that are worked out from one column of a table, in the same way for any later rows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from tvmodel.data.levels.coding import Coding
from tvmodel.data.query.table import Table, collect
from tvmodel.errors import TVModelError

Kind = Literal["date", "month", "weekday", "hour", "pooled", "clipped"]

OTHER = "(other)"


@dataclass(frozen=True)
class Derived:
    """The column `name`, of this `kind`, from the column `source`.

    "date" reads text as times. "month", "weekday" and "hour" are those parts of a time. "pooled"
    keeps the levels in `given`, and makes one of the rest. "clipped" is a number held between the
    first two in `given`; where it is missing, it is the third.
    """

    name: str
    source: str
    kind: Kind
    given: tuple[Hashable, ...] = ()

    def of(self, column: pd.Series[Any]) -> pd.Series[Any]:
        """The derived column."""
        if self.kind == "pooled":
            places = Coding(self.name, "nominal", self.given).encode(column)
            return pd.Series(pd.Series([*self.given, OTHER], dtype=object).to_numpy()[places])
        try:
            if self.kind == "clipped":
                low, high, usual = np.array(self.given, dtype=float)
                return pd.to_numeric(column).astype(float).clip(low, high).fillna(usual)
            times = as_times(column)
        except (TypeError, ValueError):
            need = "numbers" if self.kind == "clipped" else "dates"
            raise TVModelError(
                f"Column {self.source!r} held {need} when the model was learnt; give {need}."
            ) from None
        if self.kind == "date":
            return times
        parts = times.dt
        if self.kind == "hour":
            return pd.Series(parts.hour)
        return pd.Series(parts.month_name() if self.kind == "month" else parts.day_name())


def as_times(column: pd.Series[Any]) -> pd.Series[Any]:
    """Times, from dates of any type or from text in the ISO format."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.Series(column.dt.to_timestamp())
    if column.dtype.kind in "iufb" and column.notna().any():
        raise TypeError("numbers are not dates")
    return pd.to_datetime(column, format="ISO8601")


def columns_of(table: Table, names: Sequence[Hashable]) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """These columns in memory, and the notes from reading them."""
    found = [table.find(name, "column") for name in names]
    selection = table.select(found)
    rows = collect(
        selection.frame.select(**{selection.aliases[c]: selection.column(c) for c in found})
    )
    columns = {name: rows[selection.aliases[own]] for name, own in zip(names, found, strict=True)}
    return pd.DataFrame(columns), selection.notes


def with_derived(rows: pd.DataFrame, derived: Sequence[Derived]) -> pd.DataFrame:
    """The rows with the derived columns, each of which replaces any of its name."""
    return rows.assign(
        **{own.name: own.of(rows[own.source]).set_axis(rows.index) for own in derived}
    )

"""New rows, coded with the levels of a fit, for prediction."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints, Matrix
from tvmodel.data.levels.coding import Coding
from tvmodel.data.query.numeric import NumericColumns
from tvmodel.data.query.table import Table, collect
from tvmodel.dsl.levels import plain, stable_order
from tvmodel.errors import TVModelWarning, counted, listing


class NewRows(NamedTuple):
    """The column of `levels` of each covariate, the `numbers` of numeric ones, and any offset."""

    length: int
    levels: dict[str, pd.Series[Any]]
    numbers: dict[str, Matrix]
    offset: Floats | None

    @staticmethod
    def of(
        frame: Any,
        names: Mapping[str, str],
        numeric: Mapping[str, Sequence[Hashable]],
        offset: Hashable | None = None,
        optional: Collection[str] = (),
    ) -> NewRows:
        """Read them from a frame. `names` maps each covariate with levels to its column.

        The `offset`, and the `optional` covariates, may be absent.
        """
        table = Table(frame)
        present = (name for name in names if name not in optional or table.has(name))
        found = {name: table.find(names[name], "covariate") for name in present}
        declared = dict(numeric) | (
            {"": [offset]} if offset is not None and table.has(offset) else {}
        )
        columns = NumericColumns(table, declared)
        if not table.columns:
            return NewRows(len(frame), {}, {}, None)
        wanted = [*found.values(), *columns.queried] or table.columns[:1]
        selection = table.select(wanted, columns.queried)
        rows = collect(selection.frame.select(nw.all(), **columns.expressions(selection)))
        levels = {name: rows[selection.aliases[column]] for name, column in found.items()}
        numbers = columns.matrices(rows)
        return NewRows(
            len(rows), levels, numbers, numbers.pop("") @ np.ones(1) if "" in numbers else None
        )


def encode_rows(
    frame: Any, codings: Sequence[Coding], outcome: str, needed: Collection[str]
) -> tuple[int, dict[str, Ints]]:
    """The number of rows, and each covariate's codes. An unseen level is -1, with a warning."""
    names = {coding.name: coding.name for coding in codings}
    rows = NewRows.of(frame, names, {}, optional={*names} - {*needed})
    codes = {c.name: c.encode(rows.levels[c.name]) for c in codings if c.name in rows.levels}
    for name, values in rows.levels.items():
        warn_of_unseen(name, values[codes[name] < 0], outcome, stacklevel=5)
    return rows.length, codes


def warn_of_unseen(name: str, unseen: pd.Series[Any], outcome: str, stacklevel: int = 4) -> None:
    """Say what becomes of these values of a covariate, if there are any."""
    if len(unseen):
        levels = stable_order(list(dict.fromkeys(map(plain, unseen.unique()))))
        warnings.warn(
            f"{name} has unseen levels in {counted(len(unseen), 'row')} "
            f"({listing(levels)}); {outcome}.",
            TVModelWarning,
            stacklevel=stacklevel,
        )

"""New rows, coded with the levels of a fit, for prediction."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from tvmodel._types import Ints
from tvmodel.data.levels.coding import Coding
from tvmodel.data.query.table import Table, collect
from tvmodel.dsl.levels import plain, stable_order
from tvmodel.errors import TVModelWarning, counted, listing


def read_rows(
    frame: Any, codings: Sequence[Coding], needed: Collection[str]
) -> tuple[int, dict[str, pd.Series[Any]]]:
    """The number of rows, and each covariate's column. Only the `needed` ones must be there."""
    table = Table(frame)
    names = [coding.name for coding in codings if coding.name in needed or table.has(coding.name)]
    columns = {name: table.find(name, "covariate") for name in names}
    if not table.columns:
        return len(frame), {}
    selection = table.select(list(columns.values()) or table.columns[:1])
    rows = collect(selection.frame)
    return len(rows), {name: rows[selection.aliases[column]] for name, column in columns.items()}


def encode_rows(
    frame: Any, codings: Sequence[Coding], outcome: str, needed: Collection[str]
) -> tuple[int, dict[str, Ints]]:
    """The number of rows, and each covariate's codes. An unseen level is -1, with a warning."""
    count, columns = read_rows(frame, codings, needed)
    codes = {c.name: c.encode(columns[c.name]) for c in codings if c.name in columns}
    for name, values in columns.items():
        warn_of_unseen(name, values[codes[name] < 0], outcome)
    return count, codes


def warn_of_unseen(name: str, unseen: pd.Series[Any], outcome: str) -> None:
    """Say what becomes of these values of a covariate, if there are any."""
    if len(unseen):
        levels = stable_order(list(dict.fromkeys(map(plain, unseen.unique()))))
        warnings.warn(
            f"{name} has unseen levels in {counted(len(unseen), 'row')} "
            f"({listing(levels)}); {outcome}.",
            TVModelWarning,
            stacklevel=4,
        )

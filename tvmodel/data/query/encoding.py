"""New rows, coded with the levels of a fit, for prediction."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from typing import Any

from tvmodel._types import Ints
from tvmodel.data.levels.coding import Coding
from tvmodel.data.query.table import Table, collect
from tvmodel.dsl.levels import plain, stable_order
from tvmodel.errors import TVModelWarning, counted, listing


def encode_rows(
    frame: Any, codings: Sequence[Coding], outcome: str, needed: Collection[str]
) -> tuple[int, dict[str, Ints]]:
    """The number of rows, and each covariate's codes. An unseen level is -1, with a warning.

    Only the `needed` covariates must be in the frame.
    """
    table = Table(frame)
    codings = [coding for coding in codings if coding.name in needed or table.has(coding.name)]
    columns = [table.find(coding.name, "covariate") for coding in codings]
    if not table.columns:
        return len(frame), {}
    selection = table.select(columns or table.columns[:1])
    rows, codes = collect(selection.frame), {}
    for coding, column in zip(codings, columns, strict=True):
        values = rows[selection.aliases[column]]
        codes[coding.name] = coding.encode(values)
        unseen = codes[coding.name] < 0
        if unseen.any():
            levels = stable_order(list(dict.fromkeys(map(plain, values[unseen].unique()))))
            warnings.warn(
                f"{coding.name} has unseen levels in {counted(unseen.sum(), 'row')} "
                f"({listing(levels)}); {outcome}.",
                TVModelWarning,
                stacklevel=4,
            )
    return len(rows), codes

"""The columns of numeric terms, as matrices. pandas's sparse columns stay sparse."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._types import Matrix
from tvmodel.data.query.measures import measure, numbers
from tvmodel.data.query.table import Expr, Selection, Table
from tvmodel.errors import TVModelError


class NumericColumns:
    """For each numeric covariate, its columns in a table.

    Numbers in pandas are read as they are stored, since there may be thousands of columns. The
    others are `queried` along with the rest of each row, since an engine may reorder rows.
    """

    def __init__(self, table: Table, declared: Mapping[str, Sequence[Hashable]]) -> None:
        self.columns = {name: table.find_all(own, "column") for name, own in declared.items()}
        self._frame, every = table.in_pandas, [c for own in self.columns.values() for c in own]
        types = {} if self._frame is None else dict(self._frame.dtypes.items())
        self.queried = [c for c in dict.fromkeys(every) if not _is_number(types.get(c))]
        self._aliases = {column: f"x{place}" for place, column in enumerate(self.queried)}

    def expressions(self, selection: Selection) -> dict[str, Expr]:
        """What to collect, for `matrices`."""
        return {alias: measure(selection, c, "column") for c, alias in self._aliases.items()}

    def matrices(self, rows: pd.DataFrame) -> dict[str, Matrix]:
        """For each covariate, rows × columns, with NaN where a number is missing."""
        return {name: self._matrix(own, rows) for name, own in self.columns.items()}

    def _matrix(self, columns: list[Hashable], rows: pd.DataFrame) -> Matrix:
        frame, aliases = self._frame, self._aliases
        stored = (
            pd.DataFrame() if frame is None else frame[[c for c in columns if c not in aliases]]
        )
        matrix: Matrix
        if any(isinstance(dtype, pd.SparseDtype) for dtype in stored.dtypes):
            each = [rows[aliases[c]] if c in aliases else stored[c] for c in columns]
            matrix = _sparse(each, len(rows))
        elif stored.shape[1] == len(columns):
            matrix = stored.to_numpy(dtype=float, na_value=np.nan)
        else:
            picked = [(rows, aliases[c]) if c in aliases else (stored, c) for c in columns]
            matrix = np.array([numbers(*pair) for pair in picked]).T
        sizes = np.abs(matrix.data if sparse.issparse(matrix) else matrix.ravel("F"))
        for place in np.flatnonzero(sizes > 1e150)[:1]:
            column = columns[
                matrix.indices[place] if sparse.issparse(matrix) else place // len(rows)
            ]
            size = (
                "an infinite number" if np.isinf(sizes[place]) else "a number too large to square"
            )
            raise TVModelError(f"Column {column!r} holds {size}; remove or cap those rows.")
        return matrix


def _is_number(dtype: object) -> bool:
    return getattr(getattr(dtype, "subtype", dtype), "kind", "O") in "biuf"


def _sparse(columns: list[pd.Series[float]], height: int) -> Matrix:
    """The columns side by side. Only one at a time is ever made dense."""
    rows, values = [], []
    for column in columns:
        array = column.array
        if (
            isinstance(array, pd.arrays.SparseArray)
            and pd.notna(array.fill_value)
            and not array.fill_value
        ):
            rows.append(array.sp_index.indices)
            values.append(array.sp_values.astype(float))
        else:
            dense = column.to_numpy(dtype=float, na_value=np.nan)
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    entries = np.concatenate(values), np.concatenate(rows), starts
    return sparse.csc_array(entries, shape=(height, len(columns))).tocsr()

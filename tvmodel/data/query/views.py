"""Arrow's `string_view` and `binary_view` columns, cast to types that Arrow can compute on."""

from __future__ import annotations

from typing import Any

import pandas as pd


def without_views(table: Any) -> Any:
    """An Arrow table with the same values, and no column of a view type."""
    for at, field in enumerate(table.schema):
        if _has_views(field.type):
            table = table.set_column(at, field.name, _cast(table.column(at)))
    return table


def without_views_in_pandas(series: pd.Series[Any]) -> pd.Series[Any]:
    """The same for a pandas column, which holds views if its dtype is an `ArrowDtype`."""
    if not isinstance(series.dtype, pd.ArrowDtype) or not _has_views(series.dtype.pyarrow_dtype):
        return series
    stored: Any = series.array
    return pd.Series(_cast(stored.__arrow_array__()).to_pandas().array, index=series.index)


def _has_views(kind: Any) -> bool:
    from pyarrow import types

    values = kind.value_type if types.is_dictionary(kind) else kind
    return bool(types.is_string_view(values) or types.is_binary_view(values))


def _cast(column: Any) -> Any:
    import pyarrow as pa

    kind = column.type
    encoded = pa.types.is_dictionary(kind)
    is_text = pa.types.is_string_view(kind.value_type if encoded else kind)
    values = pa.large_string() if is_text else pa.large_binary()
    return column.cast(pa.dictionary(kind.index_type, values, kind.ordered) if encoded else values)

"""Parquet files, which carry their own types and so need no checking pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tvmodel.errors import TVModelError
from tvmodel.io.layout import tidy_name
from tvmodel.io.options import Options
from tvmodel.io.profiles import Column
from tvmodel.io.sources import Source, check_headers
from tvmodel.io.workspace import Workspace, path_list


def open_parquet(sources: Sequence[Source], options: Options, workspace: Workspace) -> ParquetTable:
    """Parquet files as one table. No option applies to them."""
    return ParquetTable(sources, workspace)


class ParquetTable:
    """One or more Parquet files with the same columns."""

    notes: tuple[str, ...] = ()

    def __init__(self, sources: Sequence[Source], workspace: Workspace) -> None:
        import duckdb

        schemas, empties = zip(*map(_footer, sources), strict=True)
        self._may_be_empty = set().union(*empties)
        headers = [tuple(map(tidy_name, schema.names)) for schema in schemas]
        check_headers([source.label for source in sources], headers)
        _check_types(sources, schemas)
        self.names = tuple(name or f"column{at + 1}" for at, name in enumerate(headers[0]))
        # Without union_by_name, whole numbers in the first file would round those of the rest.
        widen = any(schema.types != schemas[0].types for schema in schemas)
        self.sql = (
            f"read_parquet({path_list(source.path for source in sources)}, "
            f"hive_partitioning = false, union_by_name = {widen}) "
            f"AS stored({', '.join(f'f{at}' for at in range(len(self.names)))})"
        )
        try:
            self._types = workspace.connection.sql(f"FROM {self.sql}").types
        except duckdb.Error as error:
            raise _unreadable(sources[0], error) from error

    def columns(self, positions: Sequence[int]) -> list[Column]:
        """How to read the columns at these positions."""
        return [
            _column(self.names[at], f"f{at}", str(self._types[at]), at in self._may_be_empty)
            for at in positions
        ]


def _column(name: str, field: str, stored: str, may_be_empty: bool) -> Column:
    if stored in ("FLOAT", "DOUBLE"):
        # Comparing with NaN can be optimised away, since Parquet statistics leave NaN out.
        return Column(f"if(isnan({field}), NULL, {field})")
    if stored == "VARCHAR" and may_be_empty:
        return Column(f"nullif({field}, '')")
    if stored.startswith("DECIMAL") and stored.endswith(")") and not stored.endswith(",0)"):
        return Column(f"{field}::DOUBLE")
    if stored == "TIMESTAMP WITH TIME ZONE":
        return Column(
            f"{field}::TIMESTAMP", (f"The times in column {name!r} are given in UTC.",), "zoned"
        )
    return Column(field)


def _footer(source: Source) -> tuple[Any, set[int]]:
    """The schema, and the positions of the columns that may hold empty text.

    Testing every row for it slows a group-by, and the statistics can mostly rule it out.
    """
    import pyarrow
    import pyarrow.parquet

    try:
        with source.open() as stream:
            file = pyarrow.parquet.ParquetFile(stream)
            schema, metadata = file.schema_arrow, file.metadata
    except (pyarrow.ArrowException, ValueError) as error:
        raise _unreadable(source, error) from error
    empties = set(range(len(schema)))
    if not any(pyarrow.types.is_nested(field.type) for field in schema):  # One chunk to a column.
        groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
        for at, field in enumerate(schema):
            if _family(field.type) == "string" and all(_is_filled(g.column(at)) for g in groups):
                empties.remove(at)
    return schema, empties


def _is_filled(chunk: Any) -> bool:
    """Whether a column chunk's statistics show that it holds no empty string."""
    statistics = chunk.statistics
    return statistics is not None and statistics.has_min_max and bool(statistics.min_raw)


def _unreadable(source: Source, error: Exception) -> TVModelError:
    reason = str(error).partition("\n")[0]
    return TVModelError(f"{source.label} is Parquet, but cut short or damaged: {reason}")


def _check_types(sources: Sequence[Source], schemas: Sequence[Any]) -> None:
    seen: dict[str, tuple[Source, Any]] = {}
    for source, schema in zip(sources, schemas, strict=True):
        for field in schema:
            if _family(field.type) == "null":
                continue
            first, stored = seen.setdefault(field.name, (source, field.type))
            if _family(stored) != _family(field.type):
                raise TVModelError(
                    f"Column {field.name!r} is {stored} in {first.label}, but {field.type} in "
                    f"{source.label}; write the files with one type for it."
                )


def _family(stored: Any) -> str:
    """Types of one family can be widened to hold each other's values."""
    from pyarrow import types

    if types.is_dictionary(stored):
        return _family(stored.value_type)
    if types.is_integer(stored) or types.is_floating(stored) or types.is_decimal(stored):
        return "number"
    if types.is_timestamp(stored) or types.is_date(stored):
        return "time"
    return "string" if str(stored) in ("large_string", "string_view") else str(stored)

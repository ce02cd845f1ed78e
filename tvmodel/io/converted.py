"""Formats that another library reads, copied in pieces to one that DuckDB can stream."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from tvmodel._runtime.quiet import ignoring_warnings
from tvmodel.errors import TVModelError
from tvmodel.io.delimited import DelimitedTable
from tvmodel.io.options import Options
from tvmodel.io.parquet import ParquetTable
from tvmodel.io.sources import Source
from tvmodel.io.text import TextFile
from tvmodel.io.workspace import Workspace, literal, path_list

_ROWS_AT_A_TIME, _MOST_KEYS = 200_000, 500


def open_arrow(sources: Sequence[Source], options: Options, workspace: Workspace) -> ParquetTable:
    """Feather files, or Arrow streams, as one table."""
    copies = [_as_parquet(own, "Arrow", _arrow_batches, workspace) for own in sources]
    return ParquetTable(copies, options, workspace)


def open_stata(sources: Sequence[Source], options: Options, workspace: Workspace) -> ParquetTable:
    """Stata files as one table. A value that has a label is read as its label."""
    copies = [_as_parquet(own, "Stata", _stata_batches, workspace) for own in sources]
    return ParquetTable(copies, options, workspace)


def open_json(sources: Sequence[Source], options: Options, workspace: Workspace) -> DelimitedTable:
    """JSON lines, or an array of records. Values are typed as the cells of a CSV file are."""
    files = [TextFile(_json_as_csv(source, workspace), "utf-8", ",") for source in sources]
    options = replace(options, header=1, decimal=options.decimal or ".")
    return DelimitedTable(files, options, workspace)


def _json_as_csv(source: Source, workspace: Workspace) -> Source:
    import duckdb

    path, connection = workspace.new_path(), workspace.connection
    rows = (
        f"read_json({path_list([source.path])}, records = true, maximum_depth = 1, "
        "sample_size = -1, hive_partitioning = false)"
    )
    try:
        columns = {
            name: f"#{at}" for at, name in enumerate(connection.sql(f"FROM {rows}").columns, 1)
        }
        flat = _flattened(columns, rows, source, workspace)
        cells = ", ".join(f"{sql} ->> '$' AS {_name(name)}" for name, sql in flat.items())
        connection.execute(
            f"COPY (SELECT {cells} FROM {rows}) TO {literal(str(path))} (FORMAT csv)"
        )
    except (duckdb.Error, UnicodeError) as error:
        raise _unreadable(source, "JSON", error) from error
    return replace(source, path=path, temporary=True)


def _flattened(
    columns: dict[str, str], rows: str, source: Source, workspace: Workspace
) -> dict[str, str]:
    """Each column's SQL, with a column `user.os` for each key of an object in `user`."""
    keys = (f"list_distinct(flatten(list(DISTINCT json_keys({sql}))))" for sql in columns.values())
    [(count, *found)] = workspace.connection.sql(
        f"SELECT count(*), {', '.join(keys)} FROM {rows}"
    ).fetchall()
    if count == 1 and all(found):
        raise TVModelError(
            f"{source.label} is JSON with an object for each column; write a record for each row, "
            "as pandas does with orient='records'."
        )
    flat = {}
    for (name, sql), own in zip(columns.items(), found, strict=True):
        if not own or len(own) > _MOST_KEYS:
            flat[name] = sql
            continue
        for key in sorted(own):
            pointer = "/" + key.replace("~", "~0").replace("/", "~1")
            flat[f"{name}.{key}"] = f"({sql} -> {literal(pointer)})"
    return flat


def _name(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _as_parquet(
    source: Source, kind: str, batches: Callable[[str], Iterator[Any]], workspace: Workspace
) -> Source:
    import pyarrow
    import pyarrow.parquet

    path = workspace.new_path()
    damage = pyarrow.ArrowException, OSError, ValueError, LookupError, struct.error
    try:
        rest = batches(str(source.path))
        if (first := next(rest, None)) is None:
            raise TVModelError(f"{source.label} has no rows of data.")
        with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
            writer.write(first)
            for batch in rest:
                writer.write(batch.cast(first.schema))
    except (*damage, TypeError, OverflowError, AttributeError, MemoryError) as error:
        raise _unreadable(source, kind, error) from error
    return replace(source, path=path, temporary=True)


def _arrow_batches(path: str) -> Iterator[Any]:
    import pyarrow

    with pyarrow.OSFile(path) as file:
        is_stream = file.read_at(6, 0) != b"ARROW1"
        file.seek(0)
        reader = pyarrow.ipc.open_stream(file) if is_stream else pyarrow.ipc.open_file(file)
        for batch in (
            reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
        ):
            batch.validate(full=True)
            yield batch


def _stata_batches(path: str) -> Iterator[Any]:
    import pandas as pd
    import pyarrow

    with (
        ignoring_warnings(module="pandas|tvmodel"),
        pd.read_stata(path, chunksize=_ROWS_AT_A_TIME) as reader,
    ):
        for chunk in reader:
            labelled = chunk.select_dtypes("category").columns
            yield pyarrow.Table.from_pandas(
                chunk.astype(dict.fromkeys(labelled, "string")), preserve_index=False
            )


def _unreadable(source: Source, kind: str, error: Exception) -> TVModelError:
    reason = str(error).partition("\n")[0][:200]
    return TVModelError(f"{source.label} is {kind}, but cut short, damaged or no table: {reason}")

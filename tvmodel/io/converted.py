"""Formats that another library reads, copied in pieces to one that DuckDB can stream."""

from __future__ import annotations

import struct
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from tvmodel._runtime.quiet import ignoring_warnings
from tvmodel.errors import WARNING, TVModelError, listing
from tvmodel.io.classify import FALSE, TRUE
from tvmodel.io.delimited import DelimitedTable
from tvmodel.io.layout import tidy_name
from tvmodel.io.options import Options
from tvmodel.io.parquet import Coded, ParquetTable
from tvmodel.io.sources import Source
from tvmodel.io.text import TextFile
from tvmodel.io.workspace import Workspace, literal, path_list

_ROWS_AT_A_TIME, _MOST_KEYS = 200_000, 500


def open_arrow(sources: Sequence[Source], options: Options, workspace: Workspace) -> ParquetTable:
    """Feather files, or Arrow streams, as one table."""
    copies = [_as_parquet(own, "Arrow", _arrow_batches, workspace) for own in sources]
    return ParquetTable(copies, options, workspace)


def open_stata(sources: Sequence[Source], options: Options, workspace: Workspace) -> ParquetTable:
    """Stata files as one table. A value that has a label is read as that, unless as an amount."""
    labels: dict[str, Mapping[float, str]] = {}
    batches = partial(_stata_batches, labels)
    copies = [_as_parquet(own, "Stata", batches, workspace) for own in sources]
    return ParquetTable(copies, options, workspace, {k: _coded(k, v) for k, v in labels.items()})


def _coded(name: str, labels: Mapping[float, str]) -> Coded:
    """Labels of yes and no are amounts themselves. A code such as 99 may be no amount at all."""
    shared = [label for label, count in Counter(labels.values()).items() if count > 1]
    merged = (f"In column {name!r}, the codes that share a label are one: {listing(shared)}.",)
    pairs = listing(f"{code:g} = {label}" for code, label in sorted(labels.items()))
    codes = f"Column {name!r} was read as its codes, which have the labels {pairs}."
    if not labels.keys() <= {0, 1}:
        codes = f"{WARNING}{codes} Check that each is an amount, and no mark of a missing value."
    are_truths = {label.lower() for label in labels.values()} <= {*TRUE, *FALSE}
    return Coded(merged * bool(shared), (codes,) * (not are_truths))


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


def _stata_batches(labels: dict[str, Mapping[float, str]], path: str) -> Iterator[Any]:
    """With each labelled column's codes after all the columns. This also fills in its `labels`.

    pandas refuses a label that two codes share, so they are applied here.
    """
    import pandas as pd
    import pyarrow

    def opened() -> Any:
        return pd.read_stata(path, chunksize=_ROWS_AT_A_TIME, convert_categoricals=False)

    with ignoring_warnings(module="pandas|tvmodel"), opened() as header, opened() as reader:
        sets = header.value_labels()
        pairs = zip(header.variable_labels(), header._lbllist, strict=True)  # it has no public name
        own = {name: sets[key] for name, key in pairs if sets.get(key)}
        labels.update({tidy_name(name): each for name, each in own.items()})
        for chunk in reader:
            for name, each in own.items():
                codes = chunk[f"{name} code"] = chunk[name].astype(float)
                spelt = {code: each.get(code, f"{code:.15g}") for code in codes.dropna().unique()}
                chunk[name] = codes.map(spelt).astype("string")
            yield pyarrow.Table.from_pandas(chunk, preserve_index=False)


def _unreadable(source: Source, kind: str, error: Exception) -> TVModelError:
    reason = str(error).partition("\n")[0][:200]
    return TVModelError(f"{source.label} is {kind}, but cut short, damaged or no table: {reason}")

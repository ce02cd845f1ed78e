"""Parquet files, which carry their own types and so need no checking pass."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from tvmodel.errors import TVModelError
from tvmodel.io.layout import tidy_name
from tvmodel.io.options import Options
from tvmodel.io.profiles import Column
from tvmodel.io.sources import Source, check_headers, partition_columns
from tvmodel.io.subtotals import find_subtotals, may_have_subtotals
from tvmodel.io.workspace import Workspace, literal, path_list

_SMALL_BYTES, _HEAD_ROWS = 200_000, 200


class Coded(NamedTuple):
    """The notes on a column of labelled codes, for when it is read as labels and as amounts."""

    as_labels: tuple[str, ...]
    as_amounts: tuple[str, ...]


def open_parquet(sources: Sequence[Source], options: Options, workspace: Workspace) -> ParquetTable:
    """Parquet files as one table."""
    return ParquetTable(sources, options, workspace)


class ParquetTable:
    """One or more Parquet files with the same columns.

    The labelled columns in `coded` have their codes too, in the same order, after all the others.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        options: Options,
        workspace: Workspace,
        coded: Mapping[str, Coded] = {},
    ) -> None:
        import duckdb

        schemas = [_schema(source) for source in sources]
        headers = [tuple(map(tidy_name, schema.names)) for schema in schemas]
        check_headers([source.label for source in sources], headers)
        _check_types(sources, schemas)
        if options.fill:
            raise TVModelError("`fill` is for text files and sheets; here a blank is missing.")
        self._schema, self._text, self._coded = schemas[0], options.text, coded
        names = [name or f"column{at + 1}" for at, name in enumerate(headers[0])]
        names = names[: len(names) - len(coded)]
        added = partition_columns(sources, names)
        # Without union_by_name, whole numbers in the first file would round those of the rest.
        by_name = any((s.types, s.names) != (schemas[0].types, schemas[0].names) for s in schemas)
        cells = [f"#{at + 1}" for at in range(len(names))]
        cells += [f"{_typed_list(values)}[file_index::BIGINT + 1]" for values in added.values()]
        cells += [f"#{len(names) + at + 1}" for at in range(len(coded))]
        self.names = (*names, *added)
        self._stored = len(names)
        self.sql = (
            f"(SELECT {', '.join(f'{cell} AS f{at}' for at, cell in enumerate(cells))} FROM "
            f"read_parquet({path_list(source.path for source in sources)}, "
            f"hive_partitioning = false, union_by_name = {by_name}))"
        )
        self.notes: tuple[str, ...] = ()
        try:
            self._types = workspace.connection.sql(f"FROM {self.sql}").types
            self._filled = _filled_columns(sources, workspace)
            if not options.verbatim:
                self._drop_subtotals(sources, workspace)
        except (duckdb.Error, UnicodeError) as error:
            raise _unreadable(sources[0], error) from error

    def columns(self, positions: Sequence[int], are_labels: Sequence[bool | None]) -> list[Column]:
        """How to read the columns at these positions."""
        return [self._column(*own) for own in zip(positions, are_labels, strict=True)]

    def _column(self, at: int, is_label: bool | None) -> Column:
        name, field = self.names[at], self._schema.field(at) if at < self._stored else None
        if name in self._text:
            return Column(f"f{at}::VARCHAR")
        if coded := self._coded.get(name):
            codes = f"f{len(self.names) + [*self._coded].index(name)}"
            is_amount = is_label is False and coded.as_amounts
            return (
                Column(codes, coded.as_amounts) if is_amount else Column(f"f{at}", coded.as_labels)
            )
        if field is not None and (starts := _period_starts(field, f"f{at}")):
            return Column(starts, (f"The periods in column {name!r} are given by their starts.",))
        may_be_empty = field is not None and field.name not in self._filled
        return _column(name, f"f{at}", str(self._types[at]), may_be_empty)

    def _drop_subtotals(self, sources: Sequence[Source], workspace: Workspace) -> None:
        """As a ROLLUP or a CUBE leaves them."""
        cells = (f"coalesce(f{at}::VARCHAR, '') AS f{at}" for at in range(len(self.names)))
        text = f"FROM (SELECT {', '.join(cells)} FROM {self.sql})"

        def query(rest: str) -> list[Any]:
            return workspace.connection.execute(f"{text} {rest}").fetchall()

        head = query(f"LIMIT {_HEAD_ROWS}")
        last = head[-1:]
        if len(head) == _HEAD_ROWS and sum(s.path.stat().st_size for s in sources) < _SMALL_BYTES:
            last = query(f"OFFSET (SELECT count(*) - 1 FROM {self.sql})")
        if not (head and may_have_subtotals(head, last[0], query)):
            return
        with workspace.connection.cursor() as cursor:
            result = cursor.execute(text)
            rows = enumerate(chain.from_iterable(iter(lambda: result.fetchmany(10_000), [])), 1)
            places, self.notes = find_subtotals(rows, self.names, sources[0].label, "row")
        if places:
            path = workspace.new_path()
            numbered = f"SELECT *, row_number() OVER () AS place FROM {self.sql}"
            kept = f"FROM ({numbered}) WHERE place NOT IN (SELECT unnest({sorted(places)}))"
            workspace.connection.execute(f"COPY ({kept}) TO {literal(str(path))} (FORMAT parquet)")
            self.sql = f"read_parquet({path_list([path])}, hive_partitioning = false)"


def _typed_list(values: Sequence[str | None]) -> str:
    """Partitions' values in SQL: whole numbers or dates if all are, and otherwise text."""
    kinds = {
        "BIGINT": r"-?[1-9]\d{0,17}|0",
        "DATE": r"\d{4}-(0[1-9]|1[0-2])-([0-2]\d|3[01])",
        "VARCHAR": ".*",
    }
    present = [value for value in values if value is not None]
    kind = next(k for k, own in kinds.items() if all(re.fullmatch(own, v, re.S) for v in present))
    return f"([{', '.join('NULL' if v is None else literal(v) for v in values)}]::{kind}[])"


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


def _period_starts(field: Any, ordinal: str) -> str | None:
    """SQL for the start of each of pandas's periods, which are stored as their numbers."""
    import pandas as pd

    about = field.metadata or {}
    frequency = getattr(field.type, "freq", None)
    if about.get(b"ARROW:extension:name") == b"pandas.period":  # its type is not registered
        frequency = json.loads(about[b"ARROW:extension:metadata"])["freq"]
    if frequency is None or frequency == "B":  # business days are not evenly spaced
        return None
    first, second = (pd.Period(ordinal=own, freq=frequency).start_time for own in (0, 1))
    if (step := second - first) >= pd.Timedelta(days=28):
        later = f"to_months(({ordinal} * {round(step.days / 30.4)})::INTEGER)"
    else:
        later = f"to_microseconds({ordinal} * {step // pd.Timedelta(microseconds=1)})"
    return f"(TIMESTAMP '{first}' + {later})::{'DATE' if step.days else 'TIMESTAMP'}"


def _schema(source: Source) -> Any:
    import pyarrow
    import pyarrow.parquet

    try:
        with source.open() as stream:
            return pyarrow.parquet.ParquetFile(stream).schema_arrow
    except (pyarrow.ArrowException, ValueError) as error:
        raise _unreadable(source, error) from error


def _filled_columns(sources: Sequence[Source], workspace: Workspace) -> set[str]:
    """Those whose statistics show that they hold no empty text. Testing each row slows a group-by.

    DuckDB reads the statistics, since damaged ones make PyArrow end the process.
    """
    files = path_list(source.path for source in sources)
    query = (
        f"SELECT path_in_schema FROM parquet_metadata({files}) "
        "GROUP BY 1 HAVING bool_and(coalesce(stats_min_value, '') <> '')"
    )
    return {name for (name,) in workspace.connection.execute(query).fetchall()}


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

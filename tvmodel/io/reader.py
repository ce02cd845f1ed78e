"""`read`, and the `File` that it returns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, BinaryIO

from tvmodel.errors import TVModelError, listing, suggestion
from tvmodel.io.delimited import DelimitedTable
from tvmodel.io.options import Options
from tvmodel.io.parquet import ParquetTable
from tvmodel.io.sources import Source, locate
from tvmodel.io.text import open_text
from tvmodel.io.workbook import export_sheet
from tvmodel.io.workspace import Workspace

if TYPE_CHECKING:
    import duckdb
    import pandas


class File:
    """A table on disk, as returned by `read`. `columns` holds its headers, trimmed."""

    columns: tuple[str, ...]

    def __init__(
        self, label: str, table: DelimitedTable | ParquetTable, workspace: Workspace
    ) -> None:
        self.columns = table.names
        self._label, self._table, self._workspace = label, table, workspace

    def __repr__(self) -> str:
        return f"<File {self._label} with columns {listing(self.columns)}>"

    def scan(self, columns: Sequence[str]) -> tuple[duckdb.DuckDBPyRelation, tuple[str, ...]]:
        """A lazy, typed relation of these columns, renamed c0, c1, ..., and notes on the reading.

        Only these columns are checked. The relation may read temporary files that go with this
        object, so keep it for as long as the relation is in use.
        """
        if isinstance(columns, str) or not columns:
            raise TVModelError(f"columns={columns!r} is not a list of one or more column names.")
        typed = self._table.columns([self._position(name) for name in columns])
        selection = ", ".join(f"{column.sql} AS c{at}" for at, column in enumerate(typed))
        relation = self._workspace.connection.sql(f"SELECT {selection} FROM {self._table.sql}")
        notes = [*self._table.notes, *(note for column in typed for note in column.notes)]
        return relation, tuple(dict.fromkeys(notes))

    def to_pandas(self) -> pandas.DataFrame:
        """Load every column under its own name. The notes are in the frame's `attrs["notes"]`."""
        import duckdb

        relation, notes = self.scan(self.columns)
        try:
            frame: pandas.DataFrame = relation.df()
        except duckdb.Error as error:
            raise TVModelError(f"{self._label} cannot be read: {error}") from error
        frame.columns = list(self.columns)
        frame.attrs["notes"] = notes
        return frame

    def _position(self, name: str) -> int:
        if name not in self.columns:
            raise TVModelError(
                f"Column {name!r} is not in {self._label}; it has {listing(self.columns)}."
                + suggestion(name, self.columns)
            )
        return self.columns.index(name)


def read(
    source: str | os.PathLike[str] | BinaryIO,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | None = None,
) -> File:
    """Open a CSV, TSV, Parquet or xlsx file, gzipped or not, without loading it.

    The options are needed only where the file is ambiguous, and an error then names the one.

    Args:
        source: A local path, a glob of files with the same header, or a stream of bytes.
        encoding: The code page of a text file that is not Unicode, such as `"cp1252"`.
        delimiter: The character between fields.
        decimal: `"."` or `","`. The other one may then mark thousands.
        dayfirst: Whether 01/02/2024 is in February.
        sheet: The name of a workbook's sheet, or its position from 0.
    """
    options = Options(encoding, "\t" if delimiter == r"\t" else delimiter, decimal, dayfirst, sheet)
    workspace = Workspace()
    sources = locate(source, workspace)
    label = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else sources[0].label
    return File(label, _table(sources, options, workspace), workspace)


def _table(
    sources: Sequence[Source], options: Options, workspace: Workspace
) -> DelimitedTable | ParquetTable:
    if sources[0].form == "xlsx":
        sheets = [export_sheet(source, options, workspace) for source in sources]
        notes = [note for _, notes in sheets for note in notes]
        return DelimitedTable([file for file, _ in sheets], options, workspace, notes)
    if options.sheet is not None:
        raise TVModelError(
            f"sheet={options.sheet!r} needs an xlsx workbook, but {sources[0].label} is "
            f"{sources[0].form}; leave it out."
        )
    if sources[0].form == "Parquet":
        return ParquetTable(sources, workspace)
    return DelimitedTable([open_text(source, options) for source in sources], options, workspace)

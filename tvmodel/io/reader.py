"""`read`, and the `File` that it returns."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, BinaryIO

from tvmodel.errors import TVModelError, listing, suggestion
from tvmodel.io.blame import remember
from tvmodel.io.formats import FileTable, open_table
from tvmodel.io.options import Options
from tvmodel.io.sources import Source, locate, spool
from tvmodel.io.workspace import Workspace

if TYPE_CHECKING:
    import duckdb
    import pandas


class File:
    """A table on disk, as returned by `read`. `columns` holds its headers, trimmed.

    Threads may share it. A pickle holds the absolute paths and the options, and the bytes of a
    stream; the copy opens the files again when it is first scanned.
    """

    columns: tuple[str, ...]

    def __init__(
        self, label: str, sources: Sequence[Source], options: Options, workspace: Workspace
    ) -> None:
        self._label, self._sources, self._options = label, sources, options
        self._workspace = workspace
        table = open_table(sources, options, workspace)
        self._table: FileTable | None = table
        self.columns = table.names
        remember(table.notes, is_general=True)
        for name in (*options.text, *options.fill):
            self._position(name)

    def __getstate__(self) -> tuple[Any, ...]:
        stored = [(s, s.path.read_bytes() if s.temporary else None) for s in self._sources]
        return self._label, self.columns, self._options, stored

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        # Opening is left to `scan`: an error here would kill a pool's worker and hang the pool.
        self._label, self.columns, self._options, stored = state
        self._workspace, self._table = Workspace(), None
        self._sources = [
            source if content is None else spool(io.BytesIO(content), source.label, self._workspace)
            for source, content in stored
        ]

    def __repr__(self) -> str:
        return f"<File {self._label} with columns {listing(self.columns)}>"

    def scan(self, columns: Sequence[str]) -> tuple[duckdb.DuckDBPyRelation, tuple[str, ...]]:
        """A lazy, typed relation of these columns, renamed c0, c1, ..., and notes on the reading.

        Only these columns are checked. The relation may read temporary files that go with this
        object, so keep it for as long as the relation is in use. Relations made in one thread
        share a connection: they can be joined, but only one thread at a time may use them.
        """
        return self._scan(columns, [None] * len(columns))

    def _scan(
        self, columns: Sequence[str], are_labels: Sequence[bool | None]
    ) -> tuple[duckdb.DuckDBPyRelation, tuple[str, ...]]:
        """Each column may be known to hold labels, such as arms and levels, or amounts."""
        if isinstance(columns, str) or not columns:
            raise TVModelError(f"columns={columns!r} is not a list of one or more column names.")
        positions = [self._position(name) for name in columns]
        with self._workspace.lock:
            table = self._opened()
            # This may rewrite the file, and so change `sql`.
            typed = table.columns(positions, are_labels)
            rows, notes = table.sql, [*table.notes]
        selection = ", ".join(f"{column.sql} AS c{at}" for at, column in enumerate(typed))
        relation = self._workspace.connection.sql(f"SELECT {selection} FROM {rows}")
        remember(notes, is_general=True)
        remember(said := [note for column in typed for note in column.notes], is_general=False)
        notes += said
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

    def _dates(self, column: str) -> str | None:
        with self._workspace.lock:
            return self._opened().columns([self._position(column)], [True])[0].dates

    def _opened(self) -> FileTable:
        if self._table is None:
            table = open_table(self._sources, self._options, self._workspace)
            if table.names != self.columns:
                raise TVModelError(
                    f"{self._label} had the columns {listing(self.columns)} when it was read, but "
                    f"now has {listing(table.names)}; read it again."
                )
            self._table = table
        return self._table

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
    header: int | None = None,
    verbatim: bool = False,
    text: str | Sequence[str] = (),
    fill: str | Sequence[str] = (),
    yearfirst: bool = False,
) -> File:
    """Open a table without loading it: CSV, TSV, Parquet, xlsx, Feather, JSON lines or Stata.

    It may be compressed, or in an archive. The options are needed only where the file is ambiguous,
    or to override what a note says was guessed.

    Args:
        source: A local path, a stream of bytes, or a folder or glob of files with the same columns.
        encoding: The code page of a text file that is not Unicode, such as `"cp1250"`.
        delimiter: The character between fields.
        decimal: `"."` or `","`. The other one may then mark thousands.
        dayfirst: Whether 01/02/2024 is in February.
        sheet: The name of a workbook's sheet, or its position from 0.
        header: The row of the header, counted from 1.
        verbatim: Take every row below the header as data: skip no totals, and fill in no labels.
        text: Columns to keep as text, whatever they look like.
        fill: Columns of a text file or a sheet in which a blank stands for the value above it.
        yearfirst: Whether 24/03/07 is in 2024.
    """
    delimiter = "\t" if delimiter == r"\t" else delimiter
    kept, filled = ((own,) if isinstance(own, str) else tuple(own) for own in (text, fill))
    layout = sheet, header, bool(verbatim), kept, filled
    options = Options(encoding, delimiter, decimal, dayfirst, *layout, bool(yearfirst))
    workspace = Workspace()
    sources = locate(source, workspace)
    label = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else sources[0].label
    return File(label, sources, options, workspace)

"""The table of file formats: how each is recognised, and the function that opens it."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from tvmodel.errors import TVModelError
from tvmodel.io.delimited import open_delimited
from tvmodel.io.options import Options
from tvmodel.io.parquet import open_parquet
from tvmodel.io.profiles import Column
from tvmodel.io.sources import Source, prepare, unpacked_copy
from tvmodel.io.workbook import open_workbook
from tvmodel.io.workspace import Workspace


class FileTable(Protocol):
    """What an opener returns. `File` calls it from one thread at a time."""

    @property
    def names(self) -> tuple[str, ...]:
        """The column names."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped or assumed in the table as a whole."""

    @property
    def sql(self) -> str:
        """A DuckDB table expression whose columns are named f0, f1 and so on."""

    def columns(self, positions: Sequence[int]) -> list[Column]:
        """For each of these columns, the expression over `sql` that gives its typed values."""


@dataclass(frozen=True)
class Format:
    """A file format. `signature` is a regular expression for a file's first 64 bytes.

    `open` gets all the files of a glob at once. They are unpacked first, unless it `reads_gzip`.
    """

    name: str
    signature: bytes
    open: Callable[[Sequence[Source], Options, Workspace], FileTable]
    reads_gzip: bool = False
    has_sheets: bool = False


@dataclass(frozen=True)
class Unsupported:
    """A format that is recognised only so that the error can say what to do."""

    signature: bytes
    advice: str


FORMATS: tuple[Format | Unsupported, ...] = (
    Format("Parquet", rb"PAR1[^ -~\t\r\n]", open_parquet),
    Format("xlsx", rb"PK\x03\x04", open_workbook, has_sheets=True),
    Unsupported(
        rb"\xd0\xcf\x11\xe0", "an xls or password-protected workbook; save it as plain xlsx or CSV"
    ),
    Unsupported(
        rb"\x28\xb5\x2f\xfd|\xfd7zXZ|BZh\d1AY|7z\xbc\xaf",
        "compressed, but not with gzip; unpack it",
    ),
    Unsupported(rb"%PDF-", "a PDF document; export the table as CSV"),
    Unsupported(
        rb"ARROW1\0|SQLite format 3", "an Arrow or SQLite file; export the table as Parquet or CSV"
    ),
    Unsupported(rb'\s*(\[\s*)?\{\s*"', "JSON; export the table as CSV or Parquet"),
    Unsupported(rb"(?i)\s*<(!doctype|html|\?xml)", "HTML or XML; export the table as CSV"),
    Format("text", rb"", open_delimited, reads_gzip=True),
)
"""The first match wins. Text has no signature and matches every file, so it stays last."""


def open_table(sources: Sequence[Source], options: Options, workspace: Workspace) -> FileTable:
    """Open files of one format as one table."""
    sources = [prepare(source, workspace) for source in sources]
    first, *others = map(_detect, sources)
    for source, other in zip(sources[1:], others, strict=True):
        if other != first:
            raise TVModelError(
                f"{sources[0].label} is {first.name}, but {source.label} is {other.name}; "
                "narrow the pattern to files of one form."
            )
    if options.sheet is not None and not first.has_sheets:
        raise TVModelError(
            f"sheet={options.sheet!r} needs an xlsx workbook, but {sources[0].label} is "
            f"{first.name}; leave it out."
        )
    if not first.reads_gzip:
        sources = [unpacked_copy(s, workspace) if s.gzipped else s for s in sources]
    return first.open(sources, options, workspace)


def _detect(source: Source) -> Format:
    start = source.first_bytes()
    found = next(entry for entry in FORMATS if re.match(entry.signature, start))
    if isinstance(found, Unsupported):
        raise TVModelError(f"{source.label} is {found.advice}.")
    return found

"""The table of file formats: how each is recognised, and the function that opens it."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from tvmodel.errors import TVModelError
from tvmodel.io.archives import unpack
from tvmodel.io.converted import open_arrow, open_json, open_stata
from tvmodel.io.delimited import open_delimited
from tvmodel.io.options import Options
from tvmodel.io.parquet import open_parquet
from tvmodel.io.profiles import Column
from tvmodel.io.sources import Source, unpacked_copy, without_companions
from tvmodel.io.workbook import open_workbook
from tvmodel.io.workspace import Workspace


class FileTable(Protocol):
    """What an opener returns. `File` calls it from one thread at a time."""

    notes: tuple[str, ...]
    """What was skipped or assumed in the table as a whole."""

    @property
    def names(self) -> tuple[str, ...]:
        """The column names."""

    @property
    def sql(self) -> str:
        """A DuckDB table expression whose columns are named f0, f1 and so on."""

    def columns(self, positions: Sequence[int], are_labels: Sequence[bool | None]) -> list[Column]:
        """For each of these columns, the expression over `sql` that gives its typed values.

        Each may be known to hold labels, or amounts.
        """


@dataclass(frozen=True)
class Format:
    """A file format. `signature` is a regular expression for a file's first bytes.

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
    Format("Arrow", rb"ARROW1\0|\xff{4}..\0\0", open_arrow),
    Format("Stata", rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0", open_stata),
    Format("JSON", rb'(\xef\xbb\xbf)?((#|//|```)[^\n]*\n)*\s*(\[\s*)?\{\s*"', open_json),
    Unsupported(
        rb"\xd0\xcf\x11\xe0",
        "an xls or password-protected workbook; open it, and save it as plain xlsx or CSV",
    ),
    Unsupported(
        rb"\$FL[23]@",
        "an SPSS file; export it as CSV, or convert it with pandas.read_spss(path).to_parquet(...)",
    ),
    Unsupported(rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18", "a 7z, rar or lz4 archive; unpack it"),
    Unsupported(rb"%PDF-", "a PDF document; export the table as CSV"),
    Unsupported(
        rb"SQLite format 3|.{8}DUCK|FEA1\0|RD[AX]\d\n|X\n\0\0\0",
        "a database, an R file or an old Feather file; export the table as Parquet or CSV",
    ),
    Unsupported(rb"(?i)\s*<(!doctype|html|\?xml)", "HTML or XML; export the table as CSV"),
    Format("text", rb"", open_delimited, reads_gzip=True),
)
"""The first match wins. Text has no signature and matches every file, so it stays last."""


def open_table(sources: Sequence[Source], options: Options, workspace: Workspace) -> FileTable:
    """Open files of one format as one table."""
    sources = [own for source in sources for own in unpack(source, workspace)]
    sources, notes = without_companions(sources)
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
    table = first.open(sources, options, workspace)
    table.notes = notes + table.notes
    return table


def _detect(source: Source) -> Format:
    start = source.first_bytes()
    found = next(entry for entry in FORMATS if re.match(entry.signature, start, re.S))
    if isinstance(found, Unsupported):
        raise TVModelError(f"{source.label} is {found.advice}.")
    return found

"""One sheet of an xlsx workbook, written out as CSV so that it is checked like any other."""

from __future__ import annotations

import csv
import datetime
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from typing import Any

from tvmodel._runtime.quiet import ignoring_warnings
from tvmodel.errors import TVModelError, counted, listing, suggestion
from tvmodel.io.archives import DAMAGE
from tvmodel.io.delimited import DelimitedTable
from tvmodel.io.numbers import POINT_OR_THOUSANDS
from tvmodel.io.options import Options
from tvmodel.io.sources import Source
from tvmodel.io.text import TextFile
from tvmodel.io.workspace import Workspace

# The last four are what the XML parsers and openpyxl raise for an archive that is no workbook.
_CORRUPTION_ERRORS = (*DAMAGE, LookupError, SyntaxError, TypeError, AttributeError)
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})["']""")


def open_workbook(
    sources: Sequence[Source], options: Options, workspace: Workspace
) -> DelimitedTable:
    """One sheet of each workbook, as one table."""
    sheets = [_export_sheet(source, options, workspace) for source in sources]
    notes = [note for _, notes in sheets for note in notes]
    return DelimitedTable([file for file, _ in sheets], options, workspace, notes)


def _export_sheet(
    source: Source, options: Options, workspace: Workspace
) -> tuple[TextFile, tuple[str, ...]]:
    """The chosen sheet as text, and a note if there were others to choose from."""
    path = workspace.new_path()
    with ignoring_warnings(module="openpyxl"), ExitStack() as stack:
        try:
            title, notes = _choose(book := _load(source, stack), options.sheet, source.label)
            with path.open("w", encoding="utf-8", newline="") as out:
                rows = (
                    [_as_text(cell, options.decimal or ".") for cell in row]
                    for row in _computed_rows(book[title], source, stack)
                )
                merged = {} if options.verbatim else _merged_down(book[title])
                csv.writer(out).writerows(_filled(rows, merged))
        except _CORRUPTION_ERRORS as error:
            raise TVModelError(
                f"{source.label} is a zip archive, but no xlsx workbook that can be read; "
                "unpack it, or save it again as xlsx or CSV."
            ) from error
    label = f"{source.label} (sheet {title!r})"
    if count := sum(map(len, merged.values())):
        ranges = counted(count, "merged range")
        notes += (
            f"Repeated the value of {ranges} of {label} in each row; verbatim=True does not.",
        )
    copy = Source(path, label, temporary=True, name=source.name)
    return TextFile(copy, "utf-8", ",", from_sheet=True), notes


def _merged_down(sheet: Any) -> dict[int, list[tuple[int, int]]]:
    """By its first row, the column and the last row of each range that spans several, from 0.

    A workbook that is read row by row does not give them, so they are taken from the sheet's XML.
    """
    from openpyxl.utils import column_index_from_string

    ranges, tail = set(), b""
    with sheet._get_source() as stream:
        while block := stream.read(1 << 20):
            ranges |= set(_MERGED.findall(tail := tail[-100:] + block))
    found: dict[int, list[tuple[int, int]]] = {}
    for letters, first, last in ranges:
        if int(last) > int(first):
            column = column_index_from_string(letters.decode()) - 1
            found.setdefault(int(first) - 1, []).append((column, int(last) - 1))
    return found


def _filled(
    rows: Iterator[list[str]], merged: dict[int, list[tuple[int, int]]]
) -> Iterator[list[str]]:
    """A row with nothing else in it stays empty."""
    held: dict[int, tuple[str, int]] = {}
    for number, row in enumerate(rows):
        for column, (value, last) in held.items() if any(row) else ():
            if number <= last:
                row += [""] * (column + 1 - len(row))
                row[column] = value
        held |= {at: (row[at], last) for at, last in merged.get(number, ()) if at < len(row)}
        yield row


def _load(source: Source, stack: ExitStack, *, results: bool = False) -> Any:
    import openpyxl

    stream = stack.enter_context(source.path.open("rb"))
    book = openpyxl.load_workbook(stream, read_only=True, data_only=results)
    stack.callback(book.close)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs declare fewer rows than they write.
    return book


def _choose(book: Any, wanted: str | int | None, label: str) -> tuple[str, tuple[str, ...]]:
    titles = [sheet.title for sheet in book.worksheets]
    if wanted is None:
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        filled = [sheet for sheet in shown if _holds(sheet, 1)]
        tables = [sheet for sheet in filled if _holds(sheet, 2)]  # Not a cover page.
        first = (tables or filled or book.worksheets)[0].title
        others = [sheet.title for sheet in filled if sheet.title != first]
        note = f"Read sheet {first!r} of {label}, not {listing(others)}; sheet= picks another."
        return first, (note,) if others else ()
    if isinstance(wanted, str) and wanted in titles:
        return wanted, ()
    if str(wanted).isdecimal() and int(wanted) < len(titles):
        return titles[int(wanted)], ()
    raise TVModelError(
        f"sheet={wanted!r} is not in {label}; it holds {listing(titles)}, counted from 0."
        + suggestion(wanted, titles)
    )


def _holds(sheet: Any, size: int) -> bool:
    """Whether `size` rows have at least `size` values each."""
    rows = sheet.iter_rows(values_only=True)
    wide = (row for row in rows if len(row) - row.count(None) >= size)
    return len(list(islice(wide, size))) == size


def _computed_rows(sheet: Any, source: Source, stack: ExitStack) -> Iterator[Any]:
    """Rows with results in place of formulas. openpyxl gives only one of the two at a time."""
    results = None
    for done, row in enumerate(sheet.iter_rows()):
        if results is None and any(cell.data_type == "f" for cell in row):
            saved = _load(source, stack, results=True)[sheet.title]
            results = islice(saved.iter_rows(), done, None)
        computed = row if results is None else next(results)
        for cell, result in zip(row, computed, strict=True):
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                raise TVModelError(
                    f"Cell {cell.coordinate} of {source.label} holds a formula with no saved "
                    "result; open the workbook in a spreadsheet program and save it."
                )
        yield computed


def _as_text(cell: Any, decimal: str) -> str:
    """A cell's value as text that can be read in only one way."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return (text + "0" if re.fullmatch(POINT_OR_THOUSANDS, text) else text).replace(
            ".", decimal
        )
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return str(value)

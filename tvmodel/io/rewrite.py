"""Copy an untidy table to plain UTF-8 CSV, accounting for every row that is left out."""

from __future__ import annotations

import csv
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from tvmodel.errors import TVModelError, counted, listing
from tvmodel.io.layout import TableShape
from tvmodel.io.sources import Source
from tvmodel.io.text import TextFile
from tvmodel.io.totals import is_totals_row, may_be_totals

Record = tuple[int, list[str]]


def rewrite(file: TextFile, layout: TableShape, path: Path) -> tuple[TextFile, tuple[str, ...]]:
    """Write the header and the rows of data to `path`, with notes on the other rows."""
    label = file.source.label
    copy = TextFile(Source(path, label, temporary=True), "utf-8", ",")
    notes: list[str] = []
    with path.open("w", encoding="utf-8", newline="") as out:
        writer = csv.writer(out)
        writer.writerow(f"f{at}" for at in range(len(layout.names)))
        last: Record | None = None
        for line, row in _data(file, layout, notes):
            if last:
                writer.writerow(last[1])
            last = line, _cells(file, layout, line, row)
        out.flush()
        if last and may_be_totals(last[1], layout) and is_totals_row(*last, copy):
            notes.append(f"Skipped line {last[0]:,} of {label}, which totals the rows above it.")
        elif last:
            writer.writerow(last[1])
    return copy, tuple(notes)


def _data(file: TextFile, layout: TableShape, notes: list[str]) -> Iterator[Record]:
    """Rows other than empty ones, repeats of the header, and remarks set off below the table."""
    records = file.records()
    header = [row for _, row in islice(records, layout.skip)][-1:]
    skipped: Counter[str] = Counter()
    remarks: list[Record] = []
    after_gap = False
    for line, row in records:
        if not any(row):
            after_gap = True
            skipped["empty row"] += len(row) > 1 or len(layout.names) == 1
        elif len(layout.names) > 1 and row in header:
            skipped["repeated header"] += 1
        elif after_gap and _is_remark(row, layout):
            remarks.append((line, row))
        else:
            yield from remarks
            yield line, row
            remarks, after_gap = [], False
    label = file.source.label
    notes += [f"Skipped {counted(count, what)} in {label}." for what, count in (+skipped).items()]
    if remarks:
        texts = listing([max(row)[:60] for _, row in remarks], 3)
        notes.append(f"Skipped {counted(len(remarks), 'row')} below the table in {label}: {texts}.")


def _is_remark(row: list[str], layout: TableShape) -> bool:
    """Whether the row is a footnote: a single cell that holds several words."""
    cells = [cell for cell in row if cell]
    lone = len(cells) == 1 and (len(layout.names) > 2 or len(row) < layout.width)
    return lone and " " in cells[0] and any(letter.isalpha() for letter in cells[0])


def _cells(file: TextFile, layout: TableShape, line: int, row: list[str]) -> list[str]:
    """The row's value for each column."""
    if file.from_sheet:
        row = row + [""] * (layout.width - len(row))
    elif len(row) != layout.width:
        raise TVModelError(
            f"Line {line:,} of {file.source.label} has {counted(len(row), 'field')} where the "
            f"table has {layout.width}: {file.delimiter.join(row)[:80]!r}. Complete or remove the "
            f"line, quote values that hold {file.delimiter!r}, or name another delimiter, as in "
            f"delimiter={',' if file.delimiter == ';' else ';'!r}."
        )
    cells = row
    if len(row) != len(layout.positions):
        cells = [row[at] for at in layout.positions]
        if stray := [cell for at, cell in enumerate(row) if cell and at not in layout.positions]:
            raise TVModelError(
                f"Line {line:,} of {file.source.label} has {stray[0]!r} in a column with no "
                "header; name the column or remove the value."
            )
    if not "".join(cells).isascii():
        file.check_decoded(line, cells, layout.names)
    return cells

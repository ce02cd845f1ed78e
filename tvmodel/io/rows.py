"""The rows of data below a header: what is no data is counted, and a malformed row is an error."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from tvmodel.errors import TVModelError, counted, listing
from tvmodel.io.layout import TableShape, is_furniture, is_remark, starts_another_table
from tvmodel.io.text import LONGEST_ROW, Record, TextFile, too_long, trim
from tvmodel.io.totals import TOTAL

_FURNITURE = " with only a rule, a comment or a count of rows"


class DataRows:
    """Each row's line and cells. They are trimmed unless `padded`, but a blank cell always is.

    Empty rows are skipped. So are repeats of the header, rules, comments, counts of rows and
    remarks below the table, unless `verbatim`. After the last row, `notes` says what was skipped.
    """

    def __init__(
        self, file: TextFile, layout: TableShape, *, verbatim: bool = False, padded: bool = False
    ) -> None:
        self._file, self._layout, self._verbatim, self._padded = file, layout, verbatim, padded
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Record]:
        layout, skipped, after_gap = self._layout, Counter[str](), False
        header = list(layout.header) if len(layout.names) > 1 else None
        remarks, others, count, label = list[Record](), list[str](), 0, self._file.source.label
        for line, raw in islice(self._file.records(), layout.skip, None):
            row = trim(raw)
            if not any(row):
                after_gap = True
                skipped["empty row"] += len(row) > 1 or len(layout.names) == 1
            elif self._verbatim:
                yield line, self._cells(line, row)
            elif row == header:
                skipped["repeated header"] += 1
            elif is_furniture(row, layout.width) or (
                len(row) < layout.width and row == [str(count)]
            ):
                skipped["line"] += 1
            elif after_gap and is_remark(row, len(layout.names), layout.width):
                remarks.append((line, row))
            elif after_gap and count and self._is_another_header(row):
                others.append(f"Left out another table in {label}, from line {line:,} on.")
                break
            else:
                yield from ((at, self._cells(at, own)) for at, own in remarks)
                if self._padded and row != raw:
                    row = [cell and whole for cell, whole in zip(row, raw, strict=True)]
                yield line, self._cells(line, row)
                remarks, after_gap, count = [], False, count + 1
        self.notes = [
            f"Skipped {counted(count, what)} in {label}{_FURNITURE * (what == 'line')}."
            for what, count in (+skipped).items()
        ] + others
        if remarks:
            rows, texts = counted(len(remarks), "row"), [max(row)[:60] for _, row in remarks]
            self.notes.append(f"Skipped {rows} below the table in {label}: {listing(texts, 3)}.")

    def _is_another_header(self, row: list[str]) -> bool:
        names = len(row) > 1 and all(cell[:1].isalpha() for cell in row)
        layout = self._layout
        is_unlike = names and len(row) != layout.width and not self._file.from_sheet
        return is_unlike or starts_another_table(row, layout.header, layout.numeric)

    def _cells(self, line: int, row: list[str]) -> list[str]:
        """The row's value for each column."""
        file, layout = self._file, self._layout
        if len(row) == layout.width + 1 and re.fullmatch(TOTAL, row[-1]) and not row[0]:
            row = [row[-1], *row[1:-1]]  # a totals row that is labelled in a spare field
        if file.from_sheet:
            row = row + [""] * (layout.width - len(row))
        elif len(row) != layout.width:
            raise TVModelError(
                f"Line {line:,} of {file.source.label} has {counted(len(row), 'field')} where the "
                f"table has {layout.width}: {file.delimiter.join(row)[:80]!r}. Complete or remove "
                f"the line, quote values that hold {file.delimiter!r}, or name another delimiter, "
                f"as in delimiter={',' if file.delimiter == ';' else ';'!r}."
            )
        cells = row
        if len(row) != len(layout.positions):
            cells = [row[at] for at in layout.positions]
            if stray := [
                cell for at, cell in enumerate(row) if cell and at not in layout.positions
            ]:
                raise TVModelError(
                    f"Line {line:,} of {file.source.label} has {stray[0]!r} in a column with no "
                    "header; name the column or remove the value."
                )
        if not (whole := "".join(cells)).isascii():
            file.check_decoded(line, cells, layout.names)
        may_be_long = len(whole) + len(cells) > LONGEST_ROW / 8
        if may_be_long and len(whole.encode()) + whole.count('"') + 3 * len(cells) >= LONGEST_ROW:
            raise too_long(line, file.source)
        return cells

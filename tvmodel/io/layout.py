"""Where the table starts in a text file, and what its columns are called."""

from __future__ import annotations

import re
import statistics
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from tvmodel.errors import TVModelError, counted, listing
from tvmodel.io.numbers import COMMA, COMMA_GROUPED
from tvmodel.io.text import SPACES, TextFile

Rows = Sequence[Sequence[str]]

_MOST_TITLE_ROWS = 30
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(rf"(?![-+]?[1-9]\d{{0,2}},\d{{3}}$)({COMMA}|{COMMA_GROUPED})")
_VALUE = re.compile(rf"{_NUMBER.pattern}|\d+[-/.]\d+[-/.]\d.*|(?i:n/?a|nan|null|true|false)")


@dataclass(frozen=True)
class TableShape:
    """The shape of a table, as its first rows show it."""

    names: tuple[str, ...]
    positions: tuple[int, ...]  # Of each name's field; fields with no name and no value have none.
    width: int  # Fields in a row of data.
    skip: int  # Rows above the data.
    plain: bool  # One header row at the top, with a field for every column and no others.
    sample: tuple[tuple[str, ...], ...]  # The first values of each column.
    notes: tuple[str, ...]

    @property
    def label_columns(self) -> list[int]:
        """Columns that label rows: the first and those of text, if they have no empty cells.

        The last sampled row is ignored, since it may be a totals row.
        """
        return [
            at
            for at, values in enumerate(self.sample)
            if all(values[:-1]) and not (at and any(map(_NUMBER.fullmatch, values)))
        ]

    @property
    def decimal_commas(self) -> bool:
        """Whether any of the first values can only be a number with a decimal comma."""
        cells = (cell for values in self.sample for cell in values if "," in cell)
        return any(map(_DECIMAL_COMMA.fullmatch, cells))


def tidy_name(name: str) -> str:
    """A header trimmed, in Unicode NFC, and with ordinary spaces for no-break ones."""
    return unicodedata.normalize("NFC", name.strip(SPACES)).replace("\u00a0", " ")


def find_layout(file: TextFile) -> TableShape:
    """Find the header among the first rows."""
    rows, label = file.head(), file.source.label
    if not any(map(any, rows)):
        raise TVModelError(f"{label} is empty; it needs a header and rows of data.")
    top = _header_row(rows)
    file.check_decoded(top + 1, rows[top])
    headless = all(_NUMBER.fullmatch(cell) for cell in rows[top])
    header = [""] * len(rows[top]) if headless else rows[top]
    skip = top if headless else top + 1
    body = [row for row in rows[skip:] if any(row)]
    width = _width(header, body)
    # In a sheet a row simply ends at its last value, so values may lie beyond the header.
    reach = max(map(len, [header, *body])) if file.from_sheet else len(header)
    spread = [header, *(row for row in body if headless or _filled(row) > 1)]  # No lone remarks.
    positions = [at for at in range(reach) if any(_cell(row, at) for row in spread)]
    names = tuple(tidy_name(_cell(header, at)) or f"column{at + 1}" for at in positions)
    unnamed = [name for name, at in zip(names, positions, strict=True) if not _cell(header, at)]
    return TableShape(
        names=names,
        positions=tuple(positions),
        width=max(width, reach) if file.from_sheet else width,
        skip=skip,
        plain=top == 0 and not headless and len(names) == len(header) == width,
        sample=tuple(tuple(_cell(row, at) for row in body) for at in positions),
        notes=_title_note(rows[:top], label) + _naming_note(unnamed, headless, label),
    )


def _cell(row: Sequence[str], at: int) -> str:
    return row[at] if at < len(row) else ""


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _header_row(rows: Rows) -> int:
    """The index of the header: the first row with as many filled cells as a typical row.

    If that row looks like data, a sparser row of names above it is the header.
    """
    used = [at for at, row in enumerate(rows) if any(row)]
    usual_length = statistics.median_high(len(rows[at]) for at in used)
    named = [at for at in used[:_MOST_TITLE_ROWS] if _reads_as_names(rows[at], rows[at + 1 :])]
    full = max(
        [statistics.median_high(_filled(rows[at]) for at in used)]
        + [_filled(rows[at]) for at in named if _filled(rows[at]) <= usual_length]
    )
    # The first header is often blank, above a frame's index.
    first = next(at for at in used if _filled(rows[at]) + (not rows[at][0]) >= full)
    if first in named:
        return first
    above = [at for at in named if at < first and _filled(rows[at]) > 1]
    if above:
        return max(above, key=lambda at: (_filled(rows[at]), at))
    return used[0] if all(_VALUE.fullmatch(cell) for cell in rows[first]) else first


def _reads_as_names(row: Sequence[str], below: Rows) -> bool:
    """Names are not numbers or dates, and do not come again in their own columns."""
    cells = [(at, cell) for at, cell in enumerate(row) if cell]
    if any(_VALUE.fullmatch(cell) for _, cell in cells):
        return False
    others = (other for other in below if other != row)
    return not any(_cell(other, at) == cell for other in others for at, cell in cells)


def _width(header: Sequence[str], body: Rows) -> int:
    """Fields in a data row: as in the header, unless just one of them ends in a delimiter."""
    usual = statistics.mode(map(len, body)) if body else len(header)
    spare = [*header[usual:], *(cell for row in body for cell in row[len(header) : usual])]
    mixed = any(len(row) == len(header) for row in body)
    return len(header) if mixed or any(spare) else usual


def _title_note(above: Rows, label: str) -> tuple[str, ...]:
    titles = [" ".join(filter(None, row))[:60] for row in above if any(row)]
    if not titles:
        return ()
    skipped = counted(len(titles), "row")
    return (f"Skipped {skipped} above the header of {label}: {listing(titles, 3)}.",)


def _naming_note(unnamed: Sequence[str], headless: bool, label: str) -> tuple[str, ...]:
    if headless:
        return (
            f"The first row of {label} holds only numbers, so it was read as data, "
            f"under the header {listing(unnamed)}.",
        )
    if unnamed:
        return (f"Where the header of {label} is blank, it was read as {listing(unnamed)}.",)
    return ()

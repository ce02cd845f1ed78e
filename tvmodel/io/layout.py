"""Where the table starts in a text file, and what its columns are called."""

from __future__ import annotations

import re
import statistics
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile, pairwise, takewhile

from tvmodel.errors import TVModelError, counted, listing
from tvmodel.io.classify import MISSING
from tvmodel.io.options import Options
from tvmodel.io.text import RULE, SPACES, TextFile
from tvmodel.io.totals import as_numbers

Rows = Sequence[Sequence[str]]

_MOST_TITLE_ROWS = 30
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_RULE = re.compile(f"[{RULE}]+")
_COUNT = re.compile(
    r"(?i)\(?[\d,.]+ (rows?|records?|row\(s\))\b.*|(total )?(rows|records|(row )?count)\W+[\d,.]+"
)
_COMMENT = re.compile(r"(#|--|//)(\s|$|#|\w+\W)")
_MOST_HEADER_ROWS = 3
_YEAR = re.compile(r"(19|20)\d\d([-/]\d\d[-/]\d\d)?")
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
    header: tuple[str, ...] = ()  # As it stands, to know it if it comes again.
    numeric: tuple[int, ...] = ()  # The fields that hold numbers.

    @property
    def rows(self) -> list[tuple[str, ...]]:
        """The first rows of data."""
        return list(zip(*self.sample, strict=True))


def is_furniture(row: Sequence[str], width: int) -> bool:
    """Whether a row is a rule, a count of rows, or a comment, among rows of this `width`."""
    if len(row) == width and row[0][:1].isalnum() and row[-1]:
        return False  # Most rows are settled here.
    cells = [cell for cell in row if cell]
    if all(map(_RULE.fullmatch, cells)):
        return max(map(len, row)) > 2
    is_count = len(cells) < min(width, 3) and _COUNT.fullmatch(" ".join(cells))
    is_comment = _COMMENT.match(row[0]) and (len(cells) == 1 < width or len(row) != width)
    return bool(is_count or is_comment)


def is_remark(row: Sequence[str], columns: int, width: int) -> bool:
    """Whether a row could be a footnote: one cell of words, in a short row or several of them."""
    cells = [cell for cell in row if cell]
    lone = len(cells) == 1 and (len(row) < width or (columns > 2 and " " in cells[0]))
    return lone and any(letter.isalpha() for letter in cells[0])


def starts_another_table(row: Sequence[str], header: Sequence[str], numeric: Sequence[int]) -> bool:
    """Whether a row after a gap is a new header: it has names where the table has numbers.

    One word could be a stray value, so there must be two, or a name that the header has too.
    """
    cells = [_cell(row, at) for at in numeric]
    are_names = all(cell and not _is_value(cell) and cell.lower() not in MISSING for cell in cells)
    is_alike = any(own and own == name for own, name in zip(row, header, strict=False))
    return bool(cells) and are_names and (is_alike or len(cells) > 1) and [*row] != [*header]


def tidy_name(name: str) -> str:
    """A header trimmed, in Unicode NFC, and with ordinary spaces for no-break ones."""
    return unicodedata.normalize("NFC", name.strip(SPACES)).replace("\u00a0", " ")


def find_layout(file: TextFile, options: Options) -> TableShape:
    """Find the header among the first rows, unless the options say which it is."""
    rows, label = file.head(options.header or 0), file.source.label
    if not any(map(any, rows[(options.header or 1) - 1 :])):
        raise TVModelError(f"{label} is empty; it needs a header and rows of data.")
    comments = _comments(rows)
    usual = statistics.mode([len(row) for row in rows[comments:] if any(row)] or [1])
    table = [
        [] if at < comments or (any(row) and is_furniture(row, usual)) else row
        for at, row in enumerate(rows)
    ]
    table = table if any(map(any, table)) else rows
    top = options.header - 1 if options.header else _header_row(table)
    file.check_decoded(top + 1, rows[top])
    headless = not options.header and all(_NUMBER.fullmatch(cell) for cell in rows[top])
    header = [""] * len(rows[top]) if headless else _completed(rows[top], table[:top])
    skip = top if headless else top + 1
    extra = 0 if headless or options.verbatim else _further_headers(table[skip:], len(header))
    notes = _title_note(rows[:top], label) + _extra_note(
        [*filter(any, table[skip : skip + extra])], label
    )
    skip += extra
    body = (rows if options.verbatim else table)[skip:]
    first = [*takewhile(any, dropwhile(lambda row: not any(row), body))]
    numeric = _numeric_fields(first, len(header))
    for at in range(1, len(body) * (not options.verbatim)):
        if not any(body[at - 1]) and starts_another_table(body[at], rows[top], numeric):
            body, table = body[:at], []
            break
    body = [row for row in body if any(row)]
    while len(body) > 1 and is_remark(body[-1], len(header), len(header)):
        body.pop()
    has_row_names = not (options.header or options.verbatim) and _has_row_names(file, header, body)
    if has_row_names:
        header = ["", *header]
        notes += (f"The header of {label} is one field short, so rows start with their names.",)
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
        width=max(width, reach if file.from_sheet else max(positions, default=0) + 1),
        skip=skip,
        plain=skip == 1 and top == 0 and table == rows and len(names) == len(rows[0]) == width,
        sample=tuple(tuple(_cell(row, at) for row in body) for at in positions),
        notes=notes + _naming_note(unnamed, headless, label),
        header=() if headless else tuple(rows[top]),
        numeric=numeric,
    )


def _comments(rows: Rows) -> int:
    """How many rows at the top start with `# `. The last may be the header, as NumPy writes it."""
    count = sum(1 for _ in takewhile(lambda row: row and re.match(r"#(\s|#|$)", row[0]), rows))
    below = [row for row in rows[count:] if any(row)]
    return count if below and _reads_as_names(below[0], below[1:]) else max(count - 1, 0)


def _completed(header: Sequence[str], above: Rows) -> list[str]:
    """With blanks filled from the rows above, where pandas puts the names of aggregated columns."""
    upper = list(takewhile(lambda row: len(row) == len(header) and any(row), reversed(above)))
    return [
        name or " ".join(row[at] for row in reversed(upper) if at and row[at])
        for at, name in enumerate(header)
    ]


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
    """Names are no values, unless a run of years, and do not come again in their own columns."""
    cells = [(at, cell) for at, cell in enumerate(row) if cell]
    values = [cell for _, cell in cells if _VALUE.fullmatch(cell)]
    are_years = len(set(values)) > 1 and all(map(_YEAR.fullmatch, values))
    if values and not (are_years and sorted(set(values)) in (values, values[::-1])):
        return False
    others = (other for other in below if other != row)
    return not any(_cell(other, at) == cell for other in others for at, cell in cells)


def _further_headers(below: Rows, width: int) -> int:
    """How many rows of questions, codes or units follow the header.

    They have words in the columns that otherwise hold numbers, and no value that comes again.
    """
    body = [row for row in below[min(_MOST_HEADER_ROWS, len(below) // 2) :] if any(row)]
    numeric = _numeric_fields(body, width)
    count = 0
    for place, row in enumerate(below[:_MOST_HEADER_ROWS], 1):
        cells = [cell for at in numeric if (cell := _cell(row, at))]
        words = [cell for cell in cells if cell.lower() not in MISSING]
        if words and not any(map(_is_value, cells)) and _reads_as_names(row, body):
            count = place
        elif any(row):
            break
    return count


def _numeric_fields(body: Rows, width: int) -> tuple[int, ...]:
    return tuple(
        at
        for at in range(width)
        if (cells := [cell for row in body if (cell := _cell(row, at))])
        and sum(map(_is_value, cells)) >= 0.9 * len(cells) > 1
    )


def _is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell) or as_numbers(cell))


def _has_row_names(file: TextFile, header: Sequence[str], body: Rows) -> bool:
    """R writes each row's name first, and no header for it.

    Decimal commas that are not quoted also make rows longer, but R would quote its header.
    """
    split = body and any(re.fullmatch(r"-?\d+,\d+", f"{a},{b}") for a, b in pairwise(body[0][1:]))
    is_quoted = file.source.first_bytes().startswith(b'"')
    if file.from_sheet or (file.delimiter == "," and split and not is_quoted):
        return False
    longer = all(len(row) == len(header) + 1 and row[0] for row in body)
    distinct = len({row[0] for row in body}) == len(body) > 1
    return longer and distinct and any(row[-1] for row in body)


def _extra_note(rows: Rows, label: str) -> tuple[str, ...]:
    texts = listing([" ".join(filter(None, row))[:60] for row in rows])
    note = f"Skipped {counted(len(rows), 'further header row')} of {label}: {texts}."
    return (f"{note} verbatim=True reads them as data.",) * bool(rows)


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

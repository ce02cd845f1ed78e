"""Tell a totals row at the top or the foot of a table from a row of data."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence

from tvmodel.errors import TVModelError
from tvmodel.io.numbers import UNIT
from tvmodel.io.text import Record, trim

TOTAL = (
    r"(?i:(grand |sub-?)?totals?|total général|totale|totaal|sum|summe|suma|gesamt(summe|ergebnis)?"
    r"|итого|всего|合计|总计|合計):?"
)

_WORD = "(?i:(sub-?)?total|ergebnis|sum)"
AFFIX = re.compile(rf"(?P<before>.{{1,200}}) {_WORD}:?|{_WORD}( for|:)? (?P<after>.{{1,200}})")

_DECORATION = re.compile(rf"{UNIT}|[\s'’]")
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?[0-9])([0-9]*|[0-9]{{1,3}}([{other}][0-9]{{2,3}})*[{other}][0-9]{{3}})"
        rf"([{mark}][0-9]*)?([eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_HINT = r"(?i)\b(all|overall|totals?|sum)\b"  # Words that data may hold, too.
# Over fewer rows a value equals the sum too easily by chance, as in the row numbers 0, 1, 2, 3.
_FEWEST_UNLABELLED = 4


def names_a_total(cell: str) -> bool:
    """Whether a label is such as `Total`, or `iOS Total`."""
    return bool(re.fullmatch(TOTAL, cell) or AFFIX.fullmatch(cell))


def may_be_totals(row: Sequence[str], label_columns: Sequence[int]) -> bool:
    """Whether a row has a label such as `Total`, or only numbers and no label."""
    if _total_names(row) or re.search(_HINT, row[0]):
        return True
    gap = any(not row[at] for at in label_columns if at < len(row))
    return gap and all(as_numbers(cell) for cell in row if cell)


def end_totals(
    ends: Mapping[int, Sequence[str]],
    records: Iterable[Record],
    label_columns: Sequence[int],
    label: str,
) -> list[int]:
    """Which of the `ends`, rows by their lines, are the sums of the other records.

    It is an error if one can only be meant as a total, but is not the sum.
    """
    numeric = {at for row in ends.values() for at, cell in enumerate(row) if as_numbers(cell)}
    middle = {at: dict.fromkeys(".,", 0.0) for at in numeric}
    names = {line: _total_names(row) for line, row in ends.items()}
    count, recurring, last = 0, set[int](), 0
    for last, cells in records:
        if last not in ends:
            count += 1
            _add(middle, cells)
        for line, own in names.items():
            if any(cells[at] == name for at, name in own.items()) and trim(cells) != ends[line]:
                recurring.add(line)
    found = []
    for line, row in ends.items():
        sums = {at: dict(middle[at]) for at in numeric if as_numbers(row[at])}
        for other in ends.values():  # The totals may stand at both ends.
            if any(other[at] != row[at] for at in sums):
                _add(sums, other)
        agreeing = [at for at, own in sums.items() if _agrees(row[at], own)]
        proven = any(any(sums[at].values()) for at in agreeing)  # A sum of zero proves nothing.
        if not names[line]:
            fewest = 2 if re.search(_HINT, row[0]) else _FEWEST_UNLABELLED
            found += [line] * (proven and len(agreeing) == len(sums) and count >= fewest)
        elif line in recurring:
            continue
        elif proven:
            found.append(line)
        elif line == last or not all(row[at] for at in label_columns):
            raise TVModelError(
                f"Line {line:,} of {label} is labelled {next(iter(names[line].values()))!r}, but "
                "is not the sum of the other rows. Remove it if it is a totals row, or pass "
                "verbatim=True if it is data."
            )
    return found


def _total_names(row: Sequence[str]) -> dict[int, str]:
    return {at: cell for at, cell in enumerate(row) if re.fullmatch(TOTAL, cell)}


def _add(sums: dict[int, dict[str, float]], row: Sequence[str]) -> None:
    for at, running in sums.items():
        for mark, number in as_numbers(row[at]).items():
            running[mark] += number


@functools.lru_cache(maxsize=4096)
def as_numbers(cell: str) -> Mapping[str, float]:
    """The number in `cell` under each decimal mark that makes it one."""
    found, cell = dict[str, float](), _DECORATION.sub("", cell).replace("−", "-")
    if cell[-1:] in ")-":
        cell = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", cell)
    for mark, other in (".,", ",."):
        if _NUMBERS[mark].fullmatch(cell):
            number = float(cell.replace(other, "").replace(mark, "."))
            found |= {mark: number} if abs(number) < 1e200 else {}
    return found


def _agrees(cell: str, sums: dict[str, float]) -> bool:
    """Whether `cell` is the sum, as rounded to the places that it shows."""
    for mark, number in as_numbers(cell).items():
        rounding = 0.501 * 10.0 ** -places(cell, mark)
        if math.isclose(number, sums[mark], rel_tol=1e-9, abs_tol=rounding):
            return True
    return False


def places(cell: str, mark: str) -> int:
    """The decimal places that a number shows."""
    return min(sum(map(str.isdigit, cell.partition(mark)[2])), 30)

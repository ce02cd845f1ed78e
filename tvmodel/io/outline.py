"""Labels that are written only on their group's first row, as in a pivot table.

The proof is that the table is a crossing: the next column starts again under each label, so that
with the blanks its rows could not be told apart. An order's total on its first line has no such
proof, and is no label.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, dropwhile, pairwise, takewhile
from typing import NamedTuple

from tvmodel.io.text import Record
from tvmodel.io.totals import as_numbers, names_a_total

Row = Sequence[str]

_NEARLY_ALL = 0.9


class Outline(NamedTuple):
    """The columns that are `proven` to be in outline form, and those that only look so."""

    proven: list[int]
    suspected: list[int]


def outline_columns(head: Sequence[Row], rows: Iterable[Row]) -> Outline:
    """All `rows` are read only if the `head` has such columns. A pivot has them on the left."""
    head = [row for row in head if not any(map(names_a_total, row[:-1]))]
    likely = [at for at in sorted(_consistent(head, 1)) if _may_be_labels(head, at)]
    likely = [at for at in likely if _starts_again(head, at) or _has_gaps(head, at)]
    likely = sorted(likely and _consistent(rows, 2).intersection(likely))
    leftmost = (at for place, at in enumerate(likely) if place == at)
    proven = [*takewhile(lambda at: _starts_again(head, at), leftmost)]
    return Outline(proven, likely[len(proven) :])


def _consistent(rows: Iterable[Row], fewest_groups: int) -> set[int]:
    """Columns that have a label wherever one on their left starts a group, and never repeat it.

    The last column is not among them. Some labels must have blanks below them.
    """
    held: list[str] = []
    possible, groups, above = set[int](), Counter[int](), list[str]()
    for row in dropwhile(lambda row: any(map(names_a_total, row)), rows):
        if not held:
            held, above = list(row), list(row)
            possible = {at for at, cell in enumerate(row[:-1]) if cell}
        elif not possible:
            break
        elif not any(map(names_a_total, labels := row[: max(possible) + 1])):
            is_new = False
            for at, cell in enumerate(labels):
                if cell == ("" if is_new else held[at]):
                    possible.discard(at)
                groups[at] += bool(above[at] and not cell)
                is_new |= cell not in ("", held[at])
                held[at], above[at] = cell or held[at], cell
    return {at for at in possible if groups[at] >= fewest_groups}


def _may_be_labels(head: Sequence[Row], at: int) -> bool:
    """Numbers are taken for amounts, unless they count up, or recur, or are spelt as codes."""
    cells = [row[at] for row in head if row[at]]
    if not all(found := [as_numbers(cell) for cell in cells]):
        return True
    numbers = [max(own.values()) for own in found]
    counts_up = all(map(str.isdigit, cells)) and numbers == sorted(numbers)
    are_codes = len(set(numbers)) < len(set(cells))
    return counts_up or are_codes or (at > 0 and len(set(cells)) < len(cells))


def _starts_again(head: Sequence[Row], at: int) -> bool:
    """Whether the next column has no level twice under a label, and mostly starts with the same."""
    groups = accumulate(bool(row[at]) for row in head)
    inner = [(group, row[at + 1]) for group, row in zip(groups, head, strict=True) if row[at + 1]]
    firsts = Counter(row[at + 1] for row in head if row[at])
    return len(set(inner)) == len(inner) and max(firsts.values(), default=0) > firsts.total() / 2


def _has_gaps(head: Sequence[Row], at: int) -> bool:
    """Whether nearly every label has a blank below it."""
    gaps = [not below[at] for row, below in pairwise(head) if row[at]]
    return sum(gaps) >= _NEARLY_ALL * len(gaps)


def filled(rows: Iterable[Record], columns: Sequence[int]) -> Iterator[Record]:
    """Numbered rows, with those labels repeated. Nothing to the right of a total's name is."""
    held = dict.fromkeys(columns, "")
    for line, row in rows:
        for at in columns:
            if any(map(names_a_total, row[: at + 1])):
                break
            row[at] = held[at] = row[at] or held[at]
        yield line, row

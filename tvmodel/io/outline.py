"""Labels that are written only on their group's first row, as in a pivot table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, dropwhile, pairwise

from tvmodel.io.text import Record
from tvmodel.io.totals import as_numbers, names_a_total

Row = Sequence[str]

_NEARLY_ALL = 0.9


def outline_columns(head: Sequence[Row], rows: Iterable[Row]) -> list[int]:
    """The columns that are in outline form. All `rows` are read only if the `head` has some."""
    likely = {at for at in _consistent(head, 1) if _holds_labels(head, at)}
    return sorted(likely and likely & _consistent(rows, 2))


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


def _holds_labels(head: Sequence[Row], at: int) -> bool:
    """Whether a column's gaps are those of an outline, rather than missing values.

    They are if the next column runs through its levels under each label. Otherwise nearly every
    label must have a gap below it, and numbers must be sorted or recur, as amounts do not.
    """
    rows = [row for row in head if not any(map(names_a_total, row[: at + 2]))]
    groups = accumulate(bool(row[at]) for row in rows)
    inner = [(group, row[at + 1]) for group, row in zip(groups, rows, strict=True) if row[at + 1]]
    firsts = Counter(row[at + 1] for row in rows if row[at])
    if len(set(inner)) == len(inner) and max(firsts.values(), default=0) > firsts.total() / 2:
        return True
    gaps = [not below[at] for row, below in pairwise(rows) if row[at]]
    values = [as_numbers(row[at]) for row in rows if row[at]]
    numbers = [max(own.values()) for own in values] if all(values) else []
    is_tidy = sorted(numbers) in (numbers, numbers[::-1]) or 2 * len(set(numbers)) <= len(numbers)
    return is_tidy and sum(gaps) >= _NEARLY_ALL * len(gaps)


def filled(rows: Iterable[Record], columns: Sequence[int]) -> Iterator[Record]:
    """Numbered rows, with those labels repeated. Nothing to the right of a total's name is."""
    held = dict.fromkeys(columns, "")
    for line, row in rows:
        for at in columns:
            if any(map(names_a_total, row[: at + 1])):
                break
            row[at] = held[at] = row[at] or held[at]
        yield line, row

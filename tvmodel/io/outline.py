"""Labels that are written only on their group's first row, as in a pivot table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, dropwhile

from tvmodel.io.text import Record
from tvmodel.io.totals import as_numbers, names_a_total

Row = Sequence[str]


def outline_columns(rows: Iterable[Row], fewest_groups: int) -> list[int]:
    """The columns that are in outline form.

    Such a column has a label in the first row, and in each row where a column on its left starts a
    group. It never repeats the label above, half of its labels or more have blanks below them, and
    it is not the last.
    """
    held: list[str] = []
    possible: set[int] = set()
    starts, groups, above = Counter[int](), Counter[int](), list[str]()
    for row in dropwhile(lambda row: any(map(names_a_total, row)), rows):
        if not held:
            held, possible = list(row), {at for at, cell in enumerate(row[:-1]) if cell}
            above = list(row)
        elif not possible:
            break
        elif not any(map(names_a_total, labels := row[: max(possible) + 1])):
            is_new = False
            for at, cell in enumerate(labels):
                if cell == ("" if is_new else held[at]):
                    possible.discard(at)
                starts[at] += bool(cell)
                groups[at] += bool(above[at] and not cell)
                is_new |= cell not in ("", held[at])
                held[at], above[at] = cell or held[at], cell
    return sorted(at for at in possible if groups[at] >= max(starts[at] / 2, fewest_groups))


def holds_labels(head: Sequence[Row], at: int) -> bool:
    """Whether a column with gaps holds labels, rather than numbers of which some are missing.

    Numbers are labels if they are sorted or recur, or if the next column cycles under them.
    """
    values = [as_numbers(row[at]) for row in head if row[at] and not names_a_total(row[at])]
    if not all(values):
        return True
    numbers = [max(own.values()) for own in values]
    groups = accumulate(bool(row[at]) for row in head)
    inner = [(group, row[at + 1]) for group, row in zip(groups, head, strict=True) if row[at + 1]]
    cycles = len({level for _, level in inner}) < len(set(inner)) == len(inner)
    return (
        cycles or sorted(numbers) in (numbers, numbers[::-1]) or 2 * len({*numbers}) <= len(numbers)
    )


def filled(rows: Iterable[Record], columns: Sequence[int]) -> Iterator[Record]:
    """Numbered rows, with those labels repeated. Nothing to the right of a total's name is."""
    held = dict.fromkeys(columns, "")
    for line, row in rows:
        for at in columns:
            if any(map(names_a_total, row[: at + 1])):
                break
            row[at] = held[at] = row[at] or held[at]
        yield line, row

"""Labels that are written only on their group's first row, as in a pivot table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, dropwhile

from tvmodel.io.text import Record
from tvmodel.io.totals import as_numbers, names_a_total

Row = Sequence[str]

_LEAST_BLANK = 0.4


def outline_columns(rows: Iterable[Row]) -> list[int]:
    """The columns that are in outline form.

    Such a column has a label in the first row, and in each row where a column on its left starts a
    group. It is often blank, never repeats the label above, and is not the last.
    """
    held: list[str] = []
    possible: set[int] = set()
    blanks, count = Counter[int](), 0
    for row in dropwhile(lambda row: any(map(names_a_total, row)), rows):
        if not held:
            held, possible = list(row), {at for at, cell in enumerate(row[:-1]) if cell}
        elif not possible:
            break
        elif not any(map(names_a_total, labels := row[: max(possible) + 1])):
            count, is_new = count + 1, False
            for at, cell in enumerate(labels):
                if cell == ("" if is_new else held[at]):
                    possible.discard(at)
                blanks[at] += not cell
                is_new |= cell not in ("", held[at])
                held[at] = cell or held[at]
    return sorted(at for at in possible if blanks[at] >= max(_LEAST_BLANK * count, 2))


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

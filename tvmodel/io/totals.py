"""Tell a totals row at the foot of a table from a last row of data."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import islice

from tvmodel.errors import TVModelError
from tvmodel.io.layout import TableShape
from tvmodel.io.text import TextFile

TOTAL = (
    r"(?i:(grand |sub-?)?totals?|total général|totale|totaal|sum|summe|suma|gesamt(summe|ergebnis)?"
    r"|итого|всего|合计|总计|合計):?"
)

_HINT = r"(?i)\b(all|overall|totals?|sum)\b"  # Words that data may hold, too.
# Over fewer rows a value equals the sum too easily by chance, as in the row numbers 0, 1, 2, 3.
_FEWEST_UNLABELLED = 4


def may_be_totals(row: Sequence[str], layout: TableShape) -> bool:
    """Whether a last row has a label such as `Total`, or only numbers and no label."""
    if any(re.fullmatch(TOTAL, cell) for cell in row) or re.search(_HINT, row[0]):
        return True
    gap = any(not row[at] for at in layout.label_columns if at < len(row))
    return gap and all(_as_numbers(cell) for cell in row if cell)


def is_totals_row(line: int, row: Sequence[str], above: TextFile) -> bool:
    """Whether `row` sums the rows `above`. It is an error if it is labelled so but does not."""
    labels = {at: cell for at, cell in enumerate(row) if re.fullmatch(TOTAL, cell)}
    sums = {at: dict.fromkeys(".,", 0.0) for at, cell in enumerate(row) if _as_numbers(cell)}
    count, label_recurs = 0, False
    for _, other in islice(above.records(), 1, None):
        count += 1
        label_recurs |= any(other[at] == label for at, label in labels.items())
        for at, running in sums.items():
            for mark, number in _as_numbers(other[at]).items():
                running[mark] += number
    agreeing = [at for at, running in sums.items() if _agrees(row[at], running)]
    proven = any(any(sums[at].values()) for at in agreeing)  # A sum of zero proves nothing.
    if not labels:
        fewest = 2 if re.search(_HINT, row[0]) else _FEWEST_UNLABELLED
        return proven and len(agreeing) == len(sums) and count >= fewest
    if label_recurs:
        return False
    if proven:
        return True
    raise TVModelError(
        f"Line {line:,} of {above.source.label} is labelled {next(iter(labels.values()))!r}, but "
        "is not the sum of the rows above it. Remove it if it is a totals row, or move it up if "
        "it is data."
    )


def _as_numbers(cell: str) -> dict[str, float]:
    """The number in `cell` under each decimal mark that makes it one."""
    found = {}
    for mark, other in (".,", ",."):
        try:
            number = float(re.sub(rf"[\s'{other}]", "", cell).replace(mark, "."))
        except ValueError:
            continue
        if math.isfinite(number):
            found[mark] = number
    return found


def _agrees(cell: str, sums: dict[str, float]) -> bool:
    """Whether `cell` is the sum, as rounded to the places that it shows."""
    for mark, number in _as_numbers(cell).items():
        rounding = 0.501 * 10.0 ** -len(cell.partition(mark)[2])
        if math.isclose(number, sums[mark], rel_tol=1e-9, abs_tol=rounding):
            return True
    return False

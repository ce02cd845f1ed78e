"""Subtotal rows inside a table of totals, told by their sums.

A row is a candidate if some of its labels are blank or say `All` or `Total`, or are of a level that
holds as much as all the others together. It is a subtotal if it is the sum of the ordinary rows
that share its other labels, in a column in which its fellows are too.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tvmodel.errors import counted
from tvmodel.io.totals import AFFIX, as_numbers, names_a_total, places

Rows = Sequence[Sequence[str]]

_ALL = re.compile(r"(?i)[(<\[]?(all|any|alle|tous|overall|\*|null|none|nan|na)( \w+)?[)>\]]?|")
_FEWEST_SUMS = 3
"""Sums that must agree where no name says that a row is a total."""


class _Measure(NamedTuple):
    """A numeric column, with NaN where it is blank, and the size of its last digit."""

    values: list[float]
    unit: float

    def is_sum(self, row: int, parts: Sequence[int]) -> bool:
        """Each part may have been rounded, unless that would excuse too much."""
        total = math.fsum(value for part in parts if (value := self.values[part]) == value)
        slack = min(self.unit * (len(parts) + 1) / 2, 1e-3 * abs(total))
        return abs(self.values[row] - total) <= max(slack, 1e-9 * abs(total))


def may_have_subtotals(head: Rows, is_small: bool) -> bool:
    """From the first rows: whether a table is one of totals, and worth reading whole to see."""
    labels, measures = _roles(head)
    keys = [tuple(row[at] for at in labels) for row in head]
    if not (labels and measures) or len(set(keys)) < len(keys):
        return False
    return is_small or any(_is_marked(cell) for key in keys for cell in key)


def find_subtotals(
    numbered: Mapping[int, Sequence[str]], names: Sequence[str], label: str, unit: str
) -> tuple[set[int], tuple[str, ...]]:
    """The numbers of the subtotal rows, and a note. Rows are numbered in `unit`s, such as lines."""
    numbers, rows = list(numbered), list(numbered.values())
    labels, measures = _roles(rows)
    marks = {at: _marks(rows, at, measures) for at in labels}
    patterns: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for place, row in enumerate(rows):
        patterns[tuple(at for at in labels if row[at] in marks[at])].append(place)
    ordinary, found = patterns.pop((), []), set[int]()
    for marked, own in patterns.items():
        # `iOS Total` is of iOS alone, while `Total` is of every level.
        kept = [at for at in labels if at not in marked or _of(rows[own[0]][at])]
        groups = defaultdict(list)
        for place in ordinary:
            groups[tuple(rows[place][at] for at in kept)].append(place)
        parts = {
            p: groups.get(tuple(_of(rows[p][at]) or rows[p][at] for at in kept), []) for p in own
        }
        is_named = any(names_a_total(rows[own[0]][at]) for at in marked)
        found |= _sums_among(parts, measures, 1 if is_named else _FEWEST_SUMS)
    if not found:
        return found, ()
    first = min(found)
    cells = ((at, rows[first][at]) for at in labels if rows[first][at] in marks[at])
    where = " and ".join(f"{names[at]!r} is {repr(own) if own else 'blank'}" for at, own in cells)
    return {numbers[place] for place in found}, (
        f"Skipped {counted(len(found), 'row')} of totals in {label}, from {unit} "
        f"{numbers[first]:,}, where {where}; verbatim=True keeps such rows.",
    )


def _sums_among(parts: dict[int, list[int]], measures: Sequence[_Measure], fewest: int) -> set[int]:
    """The rows that are the sums of their `parts` in every column that adds up."""
    agreeing = [{row for row, own in parts.items() if own and m.is_sum(row, own)} for m in measures]
    proofs, found = 0, set(parts)
    for measure, rows in zip(measures, agreeing, strict=True):
        own = sum(len(parts[row]) > 1 and measure.values[row] != 0 for row in rows)
        # Blanks may be subtotals in half of the rows, and levels that are missing in the rest.
        if own and len(rows) >= len(parts) / 2:
            proofs += own + 2 * any(
                len(parts[row]) > 3 and abs(measure.values[row]) > 999 * measure.unit
                for row in rows
            )
            found &= rows
    return found if proofs >= fewest else set()


def _roles(rows: Rows) -> tuple[list[int], list[_Measure]]:
    """Columns of text are labels, and so are those of a few numbers that come first or recur."""
    labels, measures = list[int](), list[_Measure]()
    for at, cells in enumerate(zip(*rows, strict=True)):
        distinct = {cell: as_numbers(cell) for cell in set(cells) if not _is_marked(cell)}
        marks = [mark for mark in ".," if all(mark in own for own in distinct.values())]
        recurs = len(distinct) <= len(cells) / 3 and len(labels) == at < len(rows[0]) - 1
        if not marks or not distinct or recurs or any(map(names_a_total, set(cells))):
            labels.append(at)
        else:
            digits = max(places(cell, marks[0]) for cell in distinct)
            values = [distinct[cell][marks[0]] if cell in distinct else math.nan for cell in cells]
            measures.append(_Measure(values, 10.0**-digits))
    return labels, measures


def _marks(rows: Rows, at: int, measures: Sequence[_Measure]) -> set[str]:
    """The column's values that may stand for all of its levels."""
    levels = defaultdict(list)
    for place, row in enumerate(rows):
        levels[row[at]].append(place)
    found = set(filter(_is_marked, levels))
    for measure in measures if len(levels) > 2 and not found else ():
        totals = {
            level: math.fsum(v for p in own if (v := measure.values[p]) == v)
            for level, own in levels.items()
        }
        half = math.fsum(totals.values()) / 2
        found |= {
            level for level, own in totals.items() if own and math.isclose(own, half, rel_tol=1e-4)
        }
    return found


def _is_marked(cell: str) -> bool:
    return bool(_ALL.fullmatch(cell)) or names_a_total(cell)


def _of(cell: str) -> str:
    """What a label such as `iOS Total` is the total of."""
    parts = None if cell.casefold().startswith("grand") else AFFIX.fullmatch(cell)
    return (parts["before"] or parts["after"]) if parts else ""

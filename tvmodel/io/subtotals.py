"""Subtotal rows inside a table of totals, told by their sums.

A row is a candidate if some of its labels are blank or say `All` or `Total`, or are of a level that
holds as much as all the others together. It is a subtotal if it is the sum of the ordinary rows
that share its other labels, in a column in which its fellows are too.
"""

from __future__ import annotations

import math
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations, islice
from typing import NamedTuple

from tvmodel.errors import counted
from tvmodel.io.totals import AFFIX, TOTAL, as_numbers, names_a_total, places
from tvmodel.io.workspace import matches

Rows = Sequence[Sequence[str]]

_ALL = r"(?i:[(<\[]?(all|any|alle|tous|overall|\*|null|none|nan|na)( \w+)?[)>\]]?)"
_MOST_CELLS, _MOST_NUMERIC_LABELS, _MOST_TWINS = 10_000_000, 4, 3
_SPARSEST = 4
"""A table of totals has a row for at least one in this many combinations of its labels."""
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


def may_have_subtotals(
    head: Rows, last: Sequence[str] | None, is_small: bool, any_row: Callable[[str], bool]
) -> bool:
    """From its first rows and its last, whether a table is worth reading whole to see.

    `any_row` tests an SQL condition on its text, in the fields f0, f1 and so on. A large list of
    events must not pay for that pass, though some of its labels may be blank.
    """
    labels, measures = _roles(head)
    if not (labels and measures):
        return False
    columns = [[row[at] for row in head] for at in labels]
    is_keyed, levels = _is_key(columns), [len(set(own)) for own in columns]
    if is_keyed and is_small:
        return True
    ends = [*head, *([last] if last and len(last) == len(head[0]) else [])]
    marked = [[_is_marked(row[at]) for at in labels] for row in ends]
    signs = (
        is_small,
        any(names_a_total(row[at]) for row in ends for at in labels),
        is_keyed and math.prod(levels) <= len(head) * (1 if len(head) in levels else _SPARSEST),
        is_keyed and any(map(all, marked)),
        is_keyed and any(marked[-1]) and not any(map(any, marked[:-1])),
    )
    pattern = rf"{TOTAL}|.* (?i:total)|(?i:total) .*|" + (f"{_ALL}|" if is_keyed else "(?i:all)")
    return any(signs) and any_row(" OR ".join(matches(f"trim(f{at})", pattern) for at in labels))


def find_subtotals(
    numbered: Iterable[tuple[int, Sequence[str]]], names: Sequence[str], label: str, unit: str
) -> tuple[set[int], tuple[str, ...]]:
    """The numbers of the subtotal rows, and a note. Rows are numbered in `unit`s, such as lines."""
    numbers, rows, most = list[int](), list[Sequence[str]](), _MOST_CELLS // len(names)
    for number, cells in islice(numbered, most + 1):
        numbers.append(number)
        rows.append(tuple(map(sys.intern, cells)))
    if len(rows) > most:
        return set(), (
            f"{label} is too large to be searched for rows that total others. Remove any that it "
            "has, or they count twice; verbatim=True says that it has none.",
        )
    labels, measures = _roles(rows)
    marks = {at: _marks(rows, at, measures) for at in labels}
    masks = [
        frozenset((at, bool(_of(row[at]))) for at in labels if row[at] in marks[at]) for row in rows
    ]
    singles = {frozenset([own]) for mask in set(masks) for own in mask}
    found = set[int]()
    for mask in sorted({*masks, *singles} - {frozenset()}, key=lambda own: (len(own), sorted(own))):
        # `iOS Total` is of iOS alone, while `Total` is of every level.
        kept = [at for at in labels if (at, False) not in mask]
        candidates, others = defaultdict(list), defaultdict(list)
        for place, row in enumerate(rows):
            if place not in found and mask <= masks[place]:
                key = tuple(_of(row[at]) if (at, True) in mask else row[at] for at in kept)
                candidates[key].append(place)
            elif place not in found:
                others[tuple(row[at] for at in kept)].append(place)
        groups = [(own, others[key]) for key, own in candidates.items() if len(own) <= _MOST_TWINS]
        is_named = any(names_a_total(rows[own[0]][at]) for own, _ in groups for at, _ in mask)
        # After a ROLLUP, a subtotal has the same blanks as the row of a level that is missing.
        for with_twins in (False,) if is_named else (True, False):
            parts = {
                place: rest + [twin for twin in own if with_twins and twin != place]
                for own, rest in groups
                for place in own
                if rest and not found.intersection(own)
            }
            enough = sum(own[0] in parts for own, _ in groups) / 2
            found |= _sums_among(parts, measures, enough, 1 if is_named else _FEWEST_SUMS)
    if not found:
        return found, ()
    first = min(found)
    at = next(at for at in labels if rows[first][at] in marks[at])
    where = f"{names[at]!r} is {repr(rows[first][at]) if rows[first][at] else 'blank'}"
    return {numbers[place] for place in found}, (
        f"Skipped {counted(len(found), 'row')} of totals in {label}, from {unit} "
        f"{numbers[first]:,}, where {where}; verbatim=True keeps such rows.",
    )


def _sums_among(
    parts: dict[int, list[int]], measures: Sequence[_Measure], enough: float, fewest: int
) -> set[int]:
    """The rows that are the sums of their `parts` in every column in which `enough` rows are."""
    agreeing = [{row for row, own in parts.items() if own and m.is_sum(row, own)} for m in measures]
    proofs, found = 0, set(parts)
    for measure, rows in zip(measures, agreeing, strict=True):
        own = sum(len(parts[row]) > 1 and measure.values[row] != 0 for row in rows)
        if own and len(rows) >= enough:
            proofs += own + 2 * any(
                len(parts[row]) > 3 and abs(measure.values[row]) > 999 * measure.unit
                for row in rows
            )
            found &= rows
    return found if proofs >= fewest else set()


def _roles(rows: Rows) -> tuple[list[int], list[_Measure]]:
    """Columns of text are labels. So are the numeric ones, such as weeks, that complete a key."""
    columns, measures, levels = list(zip(*rows, strict=True)), dict[int, _Measure](), {}
    for at, cells in enumerate(columns):
        distinct = {cell: as_numbers(cell) for cell in set(cells) if not _is_marked(cell)}
        marks = [mark for mark in ".," if all(mark in own for own in distinct.values())]
        if marks and distinct and not any(map(names_a_total, set(cells))):
            digits = max(places(cell, marks[0]) for cell in distinct)
            values = [distinct[cell][marks[0]] if cell in distinct else math.nan for cell in cells]
            measures[at], levels[at] = _Measure(values, 10.0**-digits), len(distinct)
    texts = [at for at in range(len(columns)) if at not in measures]
    recurring = sorted((at for at in levels if levels[at] <= len(rows) / 2), key=levels.__getitem__)
    sizes = range(min(len(measures), _MOST_NUMERIC_LABELS + 1))
    choices = [
        own for size in sizes for own in combinations(recurring[:_MOST_NUMERIC_LABELS], size)
    ]
    choices.sort(key=lambda own: math.prod(levels[at] for at in own))
    keys = (own for own in choices if _is_key([columns[at] for at in (*texts, *own)]))
    labels = sorted([*texts, *next(keys, ())])
    return labels, [measure for at, measure in measures.items() if at not in labels]


def _is_key(columns: Rows) -> bool:
    """Whether no two rows have the same labels. Blanks may stand for two things, so may recur."""
    keys = [key for key in zip(*columns, strict=True) if all(key)]
    return len(set(keys)) == len(keys) > 0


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
    return not cell or bool(re.fullmatch(_ALL, cell)) or names_a_total(cell)


def _of(cell: str) -> str:
    """What a label such as `iOS Total` is the total of."""
    parts = None if cell.casefold().startswith("grand") else AFFIX.fullmatch(cell)
    return (parts["before"] or parts["after"]) if parts else ""

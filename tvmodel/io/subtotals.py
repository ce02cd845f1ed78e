"""Rows that total others, at the ends of a table or among its rows.

The proof has two parts: a label that says so, and sums that agree. A blank label says less, so it
needs several sums, and every other column must fit a total too. A row with only one part of the
proof is kept, with a warning.
"""

from __future__ import annotations

import math
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations, islice, pairwise
from typing import Any, NamedTuple

from tvmodel.errors import WARNING, TVModelError, counted
from tvmodel.io.classify import MISSING
from tvmodel.io.totals import (
    TOTAL,
    as_numbers,
    is_marked,
    names_a_total,
    places,
    says_total,
    total_of,
)

Rows = Sequence[Sequence[str]]
Query = Callable[[str], Sequence[Any] | None]
"""Runs a SELECT with no FROM on the table's text, in fields f0, f1 and so on. None if it cannot."""

_MOST_CELLS, _MOST_NUMERIC_LABELS, _MOST_MEASURES, _MOST_TWINS = 10_000_000, 4, 3, 3
_SPARSEST = 4
"""A table of totals has a row for at least one in this many combinations of its labels."""
_FEWEST_SUMS, _MANY_DIGITS = 3, 4
"""Sums that must agree where no label says so; or the digits of a single one, of many parts."""

Marked = dict[int, tuple[int, str]]
"""By each row's place, a column that it may sum over, and its label there."""


class _Measure(NamedTuple):
    """The numeric column `at`, with NaN where it is blank, and the size of each last digit."""

    at: int
    values: list[float]
    units: list[float]

    def sum(self, rows: Sequence[int]) -> float:
        return math.fsum(value for row in rows if (value := self.values[row]) == value)

    def is_sum(self, row: int, parts: Sequence[int]) -> bool:
        """The sum may have been rounded; and so may each part, unless that excuses too much."""
        total = self.sum(parts)
        slack = min(sum(self.units[part] for part in parts) / 2, 1e-3 * abs(total))
        return abs(self.values[row] - total) <= self.units[row] / 2 + slack + 1e-9 * abs(total)

    def fits_totals(self, parts: Mapping[int, Sequence[int]]) -> bool:
        """Whether each row is its parts' sum; or each is blank, or lies among them like a rate."""
        values = self.values
        spans = ((values[row], [values[part] for part in own]) for row, own in parts.items())
        return (
            all(self.is_sum(row, own) for row, own in parts.items())
            or not any(value < min(own) or value > max(own) for value, own in spans)
            or all(after == before + 1 for before, after in pairwise(values))  # row numbers
        )

    def is_largest(self, parts: Mapping[int, Sequence[int]]) -> bool:
        """Whether nearly every row is at least each of its parts, like a count of users."""
        values = self.values
        above = [not any(values[part] > values[row] for part in own) for row, own in parts.items()]
        return sum(above) >= 0.9 * len(above) > 0


def may_have_subtotals(head: Rows, last: Sequence[str] | None, query: Query) -> bool:
    """From its first rows and its last, whether a table is worth reading whole to see.

    Only one that starts like a table of totals pays for a `query`. A list of events does not,
    though some of its labels may be blank.
    """
    labels, measures = _roles(head)
    if not (labels and measures):
        return False
    rows = [*head, *([last] if last and len(last) == len(head[0]) else [])]
    columns = [[row[at] for row in head] for at in labels]
    for row in (rows[0], rows[-1]):
        cells = zip(columns, (row[at] for at in labels), strict=True)
        lone = [cell for own, cell in cells if is_marked(cell) and own.count(cell) <= 2]
        if len(lone) == len(labels) or any(map(says_total, lone)):
            return True
    marked = [[is_marked(row[at]) for at in labels] for row in rows]
    if not _is_key(columns):
        has_names = any(map(names_a_total, set().union(*columns)))
        return has_names and any(_subtotals(head, labels, measures))
    if any(map(all, marked)) or any(_subtotals(head, labels, measures)):
        return True
    levels = [len(set(own)) for own in columns]
    is_crossing = math.prod(levels) <= len(head) * (1 if len(head) in levels else _SPARSEST)
    starts_marks = any(marked[-1]) and not any(map(any, marked[:-1])) and len(head) not in levels
    return starts_marks or (is_crossing and _any_marks(labels, measures, query))


def _any_marks(labels: Sequence[int], measures: Sequence[_Measure], query: Query) -> bool:
    """Whether any level in the whole table may stand for all the others."""
    fields = ", ".join(f"f{at}" for at in labels)
    sums = ", ".join(
        f"coalesce(sum(TRY_CAST(f{own.at} AS DOUBLE)), 0)" for own in measures[:_MOST_MEASURES]
    )
    found = query(
        f"SELECT list_position([{fields}], coalesce({fields})), coalesce({fields}), {sums} "
        f"GROUP BY GROUPING SETS ({fields})"
    )
    totals: dict[int, dict[str, Sequence[float]]] = defaultdict(dict)
    for at, level, *own in found or ():
        totals[at][level or ""] = own
    return found is None or any(map(_marks, totals.values()))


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
            f"{WARNING}{label} is too large to be searched for rows that total others. Remove any "
            "that it has, or they count twice; verbatim=True says that it has none.",
        )
    labels, measures = _roles(rows)
    found, suspects = _subtotals(rows, labels, measures)
    for place in {0, len(rows) - 1} & suspects.keys():
        at, cell = suspects[place]
        is_apart = place or not all(rows[place][other] for other in labels)
        is_alone = sum(row[at] == cell for row in rows) == 1
        if is_apart and is_alone and re.fullmatch(TOTAL, cell) and not total_of(cell):
            raise TVModelError(
                f"{unit.title()} {numbers[place]:,} of {label} is labelled {cell!r}, but is not "
                "the sum of the other rows. Remove it if it is a totals row, or pass "
                "verbatim=True if it is data."
            )

    def where(marked: Marked) -> str:
        at, cell = marked[first := min(marked)]
        said = repr(cell) if cell else "blank"
        return f"in {label}, from {unit} {numbers[first]:,}, where {names[at]!r} is {said}"

    notes = []
    if found:
        skipped = counted(len(found), "row")
        notes.append(f"Skipped {skipped} of totals {where(found)}; verbatim=True keeps such rows.")
    if suspects:
        notes.append(
            f"{WARNING}Kept {counted(len(suspects), 'row')} that may total others {where(suspects)}"
            ". If they do, they count twice. Remove them; or, if they are data, pass verbatim=True."
        )
    return {numbers[place] for place in found}, tuple(notes)


def _subtotals(
    rows: Rows, labels: Sequence[int], measures: Sequence[_Measure]
) -> tuple[Marked, Marked]:
    """The rows that are proven to be totals, and those that only look so."""
    levels = {at: _level_totals(rows, at, measures) for at in labels}
    marks = {at: _marks(own) for at, own in levels.items()}

    def is_of_one(at: int, cell: str) -> bool:
        """`iOS Total` is of iOS alone, while `Total` and `Total: Account` are of every level."""
        return bool(total_of(cell)) and total_of(cell) in levels[at]

    masks = [
        frozenset((at, is_of_one(at, row[at])) for at in labels if row[at] in marks[at])
        for row in rows
    ]
    singles = {frozenset([own]) for mask in set(masks) for own in mask}
    found, suspects = Marked(), Marked()
    for mask in sorted({*masks, *singles} - {frozenset()}, key=lambda own: (len(own), sorted(own))):
        left = {place: mask <= own for place, own in enumerate(masks) if place not in found}
        groups = _groups(rows, labels, mask, left)
        cells = {p: [(at, rows[p][at]) for at, _ in sorted(mask)] for p in left if left[p]}
        shown = {p: max(own, key=lambda cell: says_total(cell[1])) for p, own in cells.items()}
        named = {place for place, (_, cell) in shown.items() if says_total(cell)}
        # After a ROLLUP, a subtotal has the same blanks as the row of a level that is missing.
        for with_twins in (False,) if named else (True, False):
            parts = {
                place: rest + [twin for twin in own if with_twins and twin != place]
                for own, rest in groups
                for place in own
                if found.keys().isdisjoint(own)
            }
            enough = sum(own[0] in parts for own, _ in groups) / 2
            sums, proofs = _sums_among(parts, measures, enough)
            summed = {place: parts[place] for place in sums}
            fitting = sums if all(own.fits_totals(summed) for own in measures) else set()
            strong = fitting if proofs >= _FEWEST_SUMS else set()
            blank = {place for place in parts if all(is_marked(own) for _, own in cells[place])}
            largest = parts.keys() if any(own.is_largest(parts) for own in measures) else set()
            found |= {place: shown[place] for place in (named & sums) | (blank & strong)}
            suspects |= {p: shown[p] for p in strong | (blank & fitting) | (named & largest)}
        suspects |= {p: shown[p] for p in named if re.fullmatch(TOTAL, shown[p][1])}
    return found, {place: own for place, own in suspects.items() if place not in found}


def _groups(
    rows: Rows, labels: Sequence[int], mask: frozenset[tuple[int, bool]], left: Mapping[int, bool]
) -> list[tuple[list[int], list[int]]]:
    """Candidates with the same other labels, and the rows that they would total.

    `mask` has the marked columns, each with whether it names one level. `left` says of each row
    that is still there whether it is a candidate.
    """
    kept = [at for at in labels if (at, False) not in mask]
    candidates, others = defaultdict(list), defaultdict(list)
    for place, is_candidate in left.items():
        row = rows[place]
        if is_candidate:
            key = [total_of(row[at]) if (at, True) in mask else row[at] for at in kept]
            candidates[tuple(key)].append(place)
        elif not any(says_total(row[at]) for at, _ in mask):
            others[tuple(row[at] for at in kept)].append(place)
    groups = [(own, others.get(key, [])) for key, own in candidates.items()]
    if len(groups) == 1 and not groups[0][1]:  # its other cells are no labels, as in `12 stores`
        groups = [(groups[0][0], [place for own in others.values() for place in own])]
    return [
        (own, rest)
        for own, rest in groups
        if rest
        and len(own) <= _MOST_TWINS * len({tuple(rows[p][at] for at in labels) for p in own})
    ]


def _sums_among(
    parts: dict[int, list[int]], measures: Sequence[_Measure], enough: float
) -> tuple[set[int], int]:
    """The rows that are the sums of their `parts` in every column in which `enough` rows are.

    Also the number of those sums that prove anything: not of a single part, and not zero.
    """
    proofs, found = 0, set(parts)
    for measure in measures:
        rows = {row for row, own in parts.items() if measure.is_sum(row, own)}
        telling = [row for row in rows if len(parts[row]) > 1 and measure.values[row] != 0]
        if telling and len(rows) >= enough:
            is_long = any(len(parts[row]) > 3 and _is_long(measure.values[row]) for row in telling)
            proofs += len(telling) + _FEWEST_SUMS * is_long
            found &= rows
    return found if proofs else set(), proofs


def _is_long(number: float) -> bool:
    """Whether it has too many significant digits to be a sum by chance, or by design."""
    return len(f"{abs(number):.12g}".replace(".", "").strip("0")) >= _MANY_DIGITS


def _roles(rows: Rows) -> tuple[list[int], list[_Measure]]:
    """Columns of text are labels. So are the numeric ones, such as weeks, that complete a key."""
    columns, measures, levels = list(zip(*rows, strict=True)), dict[int, _Measure](), {}
    for at, cells in enumerate(columns):
        if not as_numbers(next((cell for cell in cells if not _is_gap(cell)), "")):
            continue
        found = {cell: as_numbers(cell) for cell in set(cells)}
        distinct = {cell: own for cell, own in found.items() if own or not _is_gap(cell)}
        marks = [mark for mark in ".," if all(mark in own for own in distinct.values())]
        if marks and not any(map(says_total, found.keys() - distinct.keys())):
            units = {cell: 10.0 ** -places(cell, marks[0]) for cell in found}
            values = [distinct[cell][marks[0]] if cell in distinct else math.nan for cell in cells]
            measures[at], levels[at] = (
                _Measure(at, values, [*map(units.__getitem__, cells)]),
                len(distinct),
            )
    texts = [at for at in range(len(columns)) if at not in measures]
    recurring = sorted((at for at in levels if levels[at] <= len(rows) / 2), key=levels.__getitem__)
    sizes = range(min(len(measures), _MOST_NUMERIC_LABELS + 1))
    choices = [
        own for size in sizes for own in combinations(recurring[:_MOST_NUMERIC_LABELS], size)
    ]
    choices.sort(key=lambda own: math.prod(levels[at] for at in own))
    keys = (own for own in choices if _is_key([columns[at] for at in (*texts, *own)]))
    labels = sorted([*texts, *next(keys, ())]) or [0] * (len(columns) > 1)
    return labels, [measure for at, measure in measures.items() if at not in labels]


def _is_gap(cell: str) -> bool:
    """Whether a cell that is no number may stand in a column of them."""
    return is_marked(cell) or cell.lower() in MISSING


def _is_key(columns: Rows) -> bool:
    """Whether no two rows have the same labels. Blanks may stand for two things, so may recur."""
    keys = [key for key in zip(*columns, strict=True) if all(key)]
    return len(set(keys)) == len(keys) > 0


def _level_totals(rows: Rows, at: int, measures: Sequence[_Measure]) -> dict[str, list[float]]:
    places = defaultdict(list)
    for place, row in enumerate(rows):
        places[row[at]].append(place)
    return {level: [m.sum(own) for m in measures] for level, own in places.items()}


def _marks(totals: Mapping[str, Sequence[float]]) -> set[str]:
    """The levels that may stand for all the others: by their names, or else by holding half."""
    found = set(filter(is_marked, totals))
    for sums in zip(*totals.values(), strict=True) if len(totals) > 2 and not found else ():
        half = sum(sums) / 2
        pairs = zip(totals, sums, strict=True)
        found |= {level for level, own in pairs if own and math.isclose(own, half, rel_tol=1e-4)}
    return found

"""Subtotal rows inside a table of totals, told by their sums.

A row is a candidate if some of its labels are blank or say `All` or `Total`, or are of a level that
holds as much as all the others together. It is a subtotal if it is the sum of the ordinary rows
that share its other labels, in a column in which its fellows are too.
"""

from __future__ import annotations

import functools
import math
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations, islice, pairwise
from typing import Any, NamedTuple

from tvmodel.errors import counted
from tvmodel.io.totals import AFFIX, as_numbers, names_a_total, places

Rows = Sequence[Sequence[str]]
Query = Callable[[str], Sequence[Any] | None]
"""Runs a SELECT with no FROM on the table's text, in fields f0, f1 and so on. None if it cannot."""

_ALL = r"(?i:[(<\[]?(all|any|alle|tous|overall|\*|null|none|nan|na)( \w+)?[)>\]]?)"
_MOST_CELLS, _MOST_NUMERIC_LABELS, _MOST_MEASURES, _MOST_TWINS = 10_000_000, 4, 3, 3
_SPARSEST = 4
"""A table of totals has a row for at least one in this many combinations of its labels."""
_FEWEST_SUMS = 3
"""Sums that must agree where no name says that a row is a total."""


class _Measure(NamedTuple):
    """The numeric column `at`, with NaN where it is blank, and the size of its last digit."""

    at: int
    values: list[float]
    unit: float

    def sum(self, rows: Sequence[int]) -> float:
        return math.fsum(value for row in rows if (value := self.values[row]) == value)

    def is_sum(self, row: int, parts: Sequence[int]) -> bool:
        """Each part may have been rounded, unless that would excuse too much."""
        total = self.sum(parts)
        slack = min(self.unit * (len(parts) + 1) / 2, 1e-3 * abs(total))
        return abs(self.values[row] - total) <= max(slack, 1e-9 * abs(total))

    def fits_totals(self, parts: Mapping[int, Sequence[int]]) -> bool:
        """Whether each row is its parts' sum, or each lies among them as a rate does.

        This tells a level such as `World` from a control arm that has half of the rows by design.
        """
        values = self.values
        spans = ((values[row], [values[part] for part in own]) for row, own in parts.items())
        return (
            all(self.is_sum(row, own) for row, own in parts.items())
            or all(min(own) <= value <= max(own) for value, own in spans)
            or all(after == before + 1 for before, after in pairwise(values))  # row numbers
        )


def may_have_subtotals(head: Rows, last: Sequence[str] | None, query: Query) -> bool:
    """From its first rows and its last, whether a table is worth reading whole to see.

    Only one that starts like a table of totals pays for a `query`. A list of events does not,
    though some of its labels may be blank.
    """
    labels, measures = _roles(head)
    if not (labels and measures):
        return False
    ends = [*head, *([last] if last and len(last) == len(head[0]) else [])]
    columns = [[row[at] for row in head] for at in labels]
    is_keyed, named = _is_key(columns), any(map(names_a_total, set().union(*columns)))
    for at, own in zip(labels, columns, strict=True):
        if names_a_total(ends[-1][at]) and own.count(ends[-1][at]) < 2:
            return True
    if (is_keyed or named) and _subtotals(head, labels, measures):
        return True
    marked = [[_is_marked(row[at]) for at in labels] for row in ends]
    if not is_keyed or any(map(all, marked)):
        return is_keyed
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
        totals[at][level] = own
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
            f"{label} is too large to be searched for rows that total others. Remove any that it "
            "has, or they count twice; verbatim=True says that it has none.",
        )
    found = _subtotals(rows, *_roles(rows))
    if not found:
        return set(), ()
    at, cell = found[first := min(found)]
    return {numbers[place] for place in found}, (
        f"Skipped {counted(len(found), 'row')} of totals in {label}, from {unit} "
        f"{numbers[first]:,}, where {names[at]!r} is {repr(cell) if cell else 'blank'}; "
        "verbatim=True keeps such rows.",
    )


def _subtotals(
    rows: Rows, labels: Sequence[int], measures: Sequence[_Measure]
) -> dict[int, tuple[int, str]]:
    """By each subtotal's place, a column that it sums over, and its label there."""
    marks = {at: _marks(_level_totals(rows, at, measures)) for at in labels}
    masks = [
        frozenset((at, bool(_of(row[at]))) for at in labels if row[at] in marks[at]) for row in rows
    ]
    singles = {frozenset([own]) for mask in set(masks) for own in mask}
    found: dict[int, tuple[int, str]] = {}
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
                if rest and found.keys().isdisjoint(own)
            }
            enough = sum(own[0] in parts for own, _ in groups) / 2
            sums = _sums_among(parts, measures, enough, 1 if is_named else _FEWEST_SUMS)
            said = all(_says_all(rows[place][at]) for place in parts for at, _ in mask)
            if sums and not (said or all(own.fits_totals(parts) for own in measures)):
                continue
            found |= {place: (min(mask)[0], rows[place][min(mask)[0]]) for place in sums}
    return found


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
        if not as_numbers(next((cell for cell in cells if not _is_marked(cell)), "")):
            continue
        found = {cell: as_numbers(cell) for cell in set(cells)}
        distinct = {cell: own for cell, own in found.items() if own or not _is_marked(cell)}
        marks = [mark for mark in ".," if all(mark in own for own in distinct.values())]
        if marks and not any(map(names_a_total, found.keys() - distinct.keys())):
            digits = max(places(cell, marks[0]) for cell in distinct)
            values = [distinct[cell][marks[0]] if cell in distinct else math.nan for cell in cells]
            measures[at], levels[at] = _Measure(at, values, 10.0**-digits), len(distinct)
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


def _level_totals(rows: Rows, at: int, measures: Sequence[_Measure]) -> dict[str, list[float]]:
    places = defaultdict(list)
    for place, row in enumerate(rows):
        places[row[at]].append(place)
    return {level: [m.sum(own) for m in measures] for level, own in places.items()}


def _marks(totals: Mapping[str, Sequence[float]]) -> set[str]:
    """The levels that may stand for all the others: by their names, or else by holding half."""
    found = set(filter(_is_marked, totals))
    for sums in zip(*totals.values(), strict=True) if len(totals) > 2 and not found else ():
        half = sum(sums) / 2
        pairs = zip(totals, sums, strict=True)
        found |= {level for level, own in pairs if own and math.isclose(own, half, rel_tol=1e-4)}
    return found


@functools.lru_cache(maxsize=4096)
def _is_marked(cell: str) -> bool:
    return not cell or bool(re.fullmatch(_ALL, cell)) or names_a_total(cell)


def _says_all(cell: str) -> bool:
    """`None`, `NA` and `any` are likelier to be levels."""
    return _is_marked(cell) and not re.match(r"(?i)\W*(none|na|any)", cell)


def _of(cell: str) -> str:
    """What a label such as `iOS Total` is the total of."""
    parts = None if cell.casefold().startswith("grand") else AFFIX.fullmatch(cell)
    return (parts["before"] or parts["after"]) if parts else ""

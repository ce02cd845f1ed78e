"""The quick pass over a table of text: prove that columns go on as plainly as they start.

The first rows only propose a spelling, and every cell is then tested against it. A column with
one cell that fails is left to the full census, which is several times slower.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tvmodel.io import dates, numbers
from tvmodel.io.census import FALSE, MISSING, TRUE
from tvmodel.io.kinds import Census, Tally
from tvmodel.io.text import SPACES
from tvmodel.io.totals import TOTAL
from tvmodel.io.workspace import literals, matches

if TYPE_CHECKING:
    import duckdb

_MISFIT = "~"  # Sorts after every mark of a missing value.
_INTEGER = "-?(?:0|[1-9][0-9]{0,17})"
_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_CLOCK = r"[ T][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?"
_BOOLEAN = f"(?i:{'|'.join(TRUE + FALSE)})"
_EDGE = "[^" + SPACES.replace("\0", r"\x00") + "]"
_LETTER = "[^-+0-9.,/:" + SPACES.replace("\0", r"\x00") + "]"
_NOT_WORDS = [numbers.CANDIDATE, numbers.INFINITY, numbers.DECORATED, dates.CANDIDATE, _BOOLEAN]

# For each kind: what all cells must match, and what one must match to rule out other readings.
_SPELLINGS = {
    "integer": (_INTEGER, ".*"),
    "point": (
        rf"{_INTEGER}(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{{1,2}})?",
        rf"(?!{numbers.POINT_OR_THOUSANDS}$).*\..*",
    ),
    "zero-led": ("[0-9]+", "0.+"),
    "iso": (_DAY, ".*"),
    "iso timed": (f"{_DAY}(?:{_CLOCK})?", ".*:.*"),
    "boolean": (_BOOLEAN, "(?!NO$).*"),
    "text": (f"(?:{_EDGE}.*)?{_LETTER}(?:.*{_EDGE})?", f"(?!(?:{'|'.join(_NOT_WORDS)})$).*"),
}


@dataclass(frozen=True)
class Guess:
    """The kind that a column's first values share, and a value that shows it."""

    kind: str
    witness: str


def guess(values: Sequence[str]) -> Guess | None:
    """The plain spelling of these values, if they have one."""
    present = [value for value in dict.fromkeys(values) if value and value.lower() not in MISSING]
    for kind, (every, one) in _SPELLINGS.items():
        if all(re.fullmatch(every, value) for value in present):
            witnesses = [value for value in present if re.fullmatch(one, value)]
            # A few words among dates or booleans are strays, which only the census can name.
            needed = len(present) / 2 if kind == "text" else 0
            return Guess(kind, witnesses[0]) if len(witnesses) > needed else None
    return None


def confirm(
    connection: duckdb.DuckDBPyConnection, table: str, guesses: Mapping[int, Guess], label: str
) -> tuple[int, dict[int, Census], Tally]:
    """The number of rows, a census of each column guessed rightly, and a tally of `label`.

    `label` is an SQL expression that is NULL in most rows.
    """
    cells = [label, *(_exception(f"f{at}", item.kind) for at, item in guesses.items())]
    named = ", ".join(f"{cell} AS e{at}" for at, cell in enumerate(cells))
    sums = ", ".join(
        f"count(e{at}), count(nullif(e{at}, '')), min(nullif(e{at}, '')), max(e{at})"
        for at in range(len(cells))
    )
    query = f"SELECT count(*), {sums} FROM (SELECT {named} FROM {table})"
    [(rows, *found)] = connection.execute(query).fetchall()
    labels, *exceptions = (
        Tally(found[at + 1], found[at + 2], found[at + 3], False) for at in range(0, len(found), 4)
    )
    censuses = {
        at: _census(item, rows - absent, marks)
        for (at, item), absent, marks in zip(guesses.items(), found[4::4], exceptions, strict=True)
        if marks.last != _MISFIT
    }
    return rows, censuses, labels


def _exception(field: str, kind: str) -> str:
    """SQL that gives NULL for a plain cell, the cell if it is missing, and otherwise `_MISFIT`."""
    plain = matches(field, _SPELLINGS[kind][0])
    if kind == "integer":
        plain = f"{field} = '0' OR {field} = '1' OR {plain}"
    elif kind == "text":
        plain += f" AND NOT {matches(field, TOTAL)}"
    elif kind in dates.KINDS:
        plain += f" AND TRY_CAST({field} AS TIMESTAMP) IS NOT NULL"
    missing = f"list_contains(['', {literals(MISSING)}], lower({field}))"
    return f"CASE WHEN {plain} THEN NULL WHEN {missing} THEN {field} ELSE '{_MISFIT}' END"


def _census(item: Guess, count: int, marks: Tally) -> Census:
    plain = {item.kind: Tally(count, item.witness, item.witness, False)}
    return Census(plain | ({"missing": marks} if marks.count else {}))

"""The fast path of type inference: guess a column's kind from its first rows, then verify it.

Every cell is tested against the guessed pattern. A column with a cell that fails goes to
`classify`, which is several times slower.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tvmodel.io import dates, numbers
from tvmodel.io.classify import FALSE, MISSING, TRUE
from tvmodel.io.profiles import ColumnProfile, KindSummary
from tvmodel.io.text import SPACES
from tvmodel.io.totals import TOTAL
from tvmodel.io.workspace import literals, matches

if TYPE_CHECKING:
    import duckdb

_MISMATCH = "~"  # Sorts after every mark of a missing value.
_WHOLE = "(?:0|[1-9][0-9]{0,14})"
_INTEGER = "-?(?:0|[1-9][0-9]{0,17})"
_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_CLOCK = r"[ T][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?"
_BOOLEAN = f"(?i:{'|'.join(TRUE + FALSE)})"
_EDGE = "[^" + SPACES.replace("\0", r"\x00") + "]"
_LETTER = "[^-+0-9.,/:" + SPACES.replace("\0", r"\x00") + "]"
_NOT_WORDS = [numbers.CANDIDATE, numbers.INFINITY, numbers.DECORATED, dates.CANDIDATE, _BOOLEAN]

# For each kind: what all cells must match, and what one must match to rule out other readings.
_PATTERNS = {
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


# Narrower patterns, under which no value has two spellings.
_ONE_WAY = {
    "point": [
        rf"-?{_WHOLE}(?:\.[0-9]*[1-9]|\.0)?(?:e[-+][0-9]{{2}})?",
        *(rf"-?{_WHOLE}\.[0-9]{{{places}}}" for places in range(2, 10)),
    ],
    "boolean": ["true|false", "True|False", "TRUE|FALSE", "yes|no", "Yes|No"],
}


@dataclass(frozen=True)
class Guess:
    """The kind that a column's first values share, a value that shows it, and their pattern."""

    kind: str
    example: str
    pattern: str


def guess(values: Sequence[str]) -> Guess | None:
    """The kind of these values, if they all match one of the common patterns."""
    present = [value for value in dict.fromkeys(values) if value and value.lower() not in MISSING]
    for kind, (every, one) in _PATTERNS.items():
        for pattern in (*_ONE_WAY.get(kind, ()), every):
            if all(re.fullmatch(pattern, value) for value in present):
                examples = [value for value in present if re.fullmatch(one, value)]
                # A few words among dates or booleans are errors, which only `classify` reports.
                needed = len(present) / 2 if kind == "text" else 0
                return Guess(kind, examples[0], pattern) if len(examples) > needed else None
    return None


def check_guesses(
    connection: duckdb.DuckDBPyConnection, table: str, guesses: Mapping[int, Guess], label: str
) -> tuple[int, dict[int, ColumnProfile], KindSummary]:
    """The number of rows, the profile of each correctly guessed column, and a summary of `label`.

    `label` is an SQL expression that is NULL in most rows.
    """
    cells = [label, *(_exception(f"f{at}", item) for at, item in guesses.items())]
    named = ", ".join(f"{cell} AS e{at}" for at, cell in enumerate(cells))
    sums = ", ".join(
        f"count(e{at}), count(nullif(e{at}, '')), min(nullif(e{at}, '')), max(e{at})"
        for at in range(len(cells))
    )
    query = f"SELECT count(*), {sums} FROM (SELECT {named} FROM {table})"
    [(rows, *found)] = connection.execute(query).fetchall()
    labels, *exceptions = (
        KindSummary(found[at + 1], found[at + 2], found[at + 3], False)
        for at in range(0, len(found), 4)
    )
    profiles = {
        at: _profile(item, rows - absent, marks)
        for (at, item), absent, marks in zip(guesses.items(), found[4::4], exceptions, strict=True)
        if marks.last != _MISMATCH
    }
    return rows, profiles, labels


def _exception(field: str, item: Guess) -> str:
    """SQL that is NULL for a cell of this kind, the cell if it is missing, or else `_MISMATCH`."""
    plain, kind = matches(field, item.pattern), item.kind
    if kind == "integer":
        plain = f"{field} = '0' OR {field} = '1' OR {plain}"
    elif kind == "text":
        plain += f" AND NOT {matches(field, TOTAL)}"
    elif kind in dates.KINDS:
        plain += f" AND TRY_CAST({field} AS TIMESTAMP) IS NOT NULL"
    missing = f"list_contains(['', {literals(MISSING)}], lower({field}))"
    return f"CASE WHEN {plain} THEN NULL WHEN {missing} THEN {field} ELSE '{_MISMATCH}' END"


def _profile(item: Guess, count: int, marks: KindSummary) -> ColumnProfile:
    plain = {item.kind: KindSummary(count, item.example, item.example, False)}
    one_way = item.kind not in _ONE_WAY or item.pattern in _ONE_WAY[item.kind]
    return ColumnProfile(plain | ({"missing": marks} if marks.count else {}), one_way)

"""Profile text columns in one pass, by classifying every cell as a number, a date and so on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from tvmodel.io import dates, numbers
from tvmodel.io.profiles import ColumnProfile, KindSummary
from tvmodel.io.text import SPACES
from tvmodel.io.totals import TOTAL
from tvmodel.io.workspace import literal, literals, matches

if TYPE_CHECKING:
    import duckdb

MISSING = (
    *("na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "\\n", "none", "missing", "n.a."),
    *("-", "--", "–", "—", ".", "..", "?", "n.a", "(null)", "[null]", "(not set)", "(blank)"),
    *("#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "#nv", "nil"),
)
TRUE = ("true", "yes")
FALSE = ("false", "no")


def trimmed(field: str) -> str:
    """SQL for a field without spaces around it. Trimming is slow, so a test comes first."""
    plain = f"{field} >= '!' AND {field} < '~' AND unicode({field}[-1]) BETWEEN 33 AND 126"
    return f"CASE WHEN {plain} THEN {field} ELSE trim({field}, {literal(SPACES)}) END"


def profile_columns(
    connection: duckdb.DuckDBPyConnection, table: str, fields: Sequence[str], *, small: bool
) -> list[ColumnProfile]:
    """Profile each of `fields`, which are SQL expressions over `table`.

    In a `small` table each distinct value is classified only once. In a large one that would hold
    all the distinct values in memory.
    """
    cells = (
        f"SELECT unnest({list(range(len(fields)))}) AS field, unnest([{', '.join(fields)}]) AS raw "
        f"FROM {table}"
    )
    weighted = "count(*) AS weight FROM cells GROUP BY ALL" if small else "1 AS weight FROM cells"
    found = connection.execute(
        f"WITH cells AS ({cells}), weighted AS (SELECT field, raw, {weighted}), "
        f"tidy AS (SELECT *, {trimmed('raw')} AS cell FROM weighted) "
        f"SELECT field, {_kind('cell')}, sum(weight), min(cell), max(cell), bool_or(cell <> raw) "
        "FROM tidy GROUP BY 1, 2 ORDER BY 1, 2"
    ).fetchall()
    summaries: list[dict[str, KindSummary]] = [{} for _ in fields]
    for field, kind, *summary in found:
        summaries[field][kind] = KindSummary(*summary)
    return [ColumnProfile(kinds) for kinds in summaries]


def _kind(cell: str) -> str:
    """SQL for a cell's kind. The commonest come first, since a cell stops at its first match."""
    decorated = matches(cell, numbers.DECORATED)
    return f"""CASE
        WHEN {cell} = '' THEN 'empty'
        WHEN {cell} IN ('0', '1') THEN 'bit'
        WHEN {matches(cell, numbers.CANDIDATE)} THEN CASE {numbers.kinds(cell)}
            {dates.kinds(cell)} WHEN {decorated} THEN 'decorated' ELSE 'text' END
        WHEN lower({cell}) IN ({literals(MISSING)}) THEN 'missing'
        WHEN {cell} = 'NO' THEN 'NO'
        WHEN lower({cell}) IN ({literals(TRUE + FALSE)}) THEN 'boolean'
        WHEN {matches(cell, numbers.INFINITY)} THEN 'real'
        WHEN {matches(cell, dates.CANDIDATE)} THEN CASE {dates.kinds(cell)} ELSE 'text' END
        WHEN {decorated} THEN 'decorated'
        WHEN {matches(cell, TOTAL)} THEN 'total'
        WHEN contains({cell}, chr(10)) THEN 'lines'
        ELSE 'text' END"""

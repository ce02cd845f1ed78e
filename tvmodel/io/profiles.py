"""A text column, its profile (how many cells of each kind it has), and the SQL that parses it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import duckdb

_MOST_LEVELS = 150
"""A column with more distinct values among its first ones is no column of levels."""


@dataclass(frozen=True)
class Column:
    """An SQL expression for a typed column, and notes on what it assumes."""

    sql: str
    notes: tuple[str, ...] = ()
    dates: str | None = None
    """For dates that were spelt so: "day first", "month first" or "zoned"."""


@dataclass(frozen=True)
class KindSummary:
    """The cells of one kind: their count, minimum and maximum, and whether any needs trimming."""

    count: int
    first: str
    last: str
    padded: bool


@dataclass(frozen=True)
class ColumnProfile:
    """The kinds of cell in a column, such as "integer" or "day first", each with a summary."""

    summaries: Mapping[str, KindSummary]
    spelt_one_way: bool = False
    """Whether cells that differ are known to be values that differ."""

    @property
    def kinds(self) -> frozenset[str]:
        """The kinds present, other than empty cells and marks such as `NA`."""
        return frozenset(self.summaries) - {"empty", "missing"}

    def count(self, kinds: Collection[str]) -> int:
        """The number of cells of these kinds."""
        return sum(summary.count for kind, summary in self.summaries.items() if kind in kinds)

    def examples(self, kinds: Collection[str]) -> list[str]:
        """Up to two values of each of these kinds, cut to a length that suits a message."""
        summaries = [summary for kind, summary in self.summaries.items() if kind in kinds]
        values = (value[:60] for summary in summaries for value in (summary.first, summary.last))
        return list(dict.fromkeys(values))

    def example(self, kinds: Collection[str]) -> str | None:
        """A value of one of these kinds, if there is any."""
        return next(iter(self.examples(kinds)), None)


@dataclass(frozen=True)
class TextColumn:
    """The text in `field` of the SQL `table`, with its profile and its first values."""

    name: str
    field: str
    profile: ColumnProfile
    sample: Sequence[str]
    connection: duckdb.DuckDBPyConnection
    table: str

    @property
    def cells(self) -> list[str]:
        """Some values that are not missing: the first, and the extremes of each kind."""
        absent = {"", *self.profile.examples({"missing"})}
        first = (cell for cell in self.sample if cell not in absent)
        return [*first, *self.profile.examples(self.profile.kinds)]

    def distinct(self, value: str, most: int = 9) -> list[str]:
        """Some of the values of an expression, in order, without nulls and empty text."""
        query = (
            f"SELECT DISTINCT {value} AS v FROM {self.table} WHERE v <> '' ORDER BY v LIMIT {most}"
        )
        return [own for (own,) in self.connection.execute(query).fetchall()]

    def spellings(self, value: str) -> list[list[str]]:
        """The cells, grouped by the value that an expression gives them. None if they are many."""
        if self.profile.spelt_one_way or len(set(self.sample)) > _MOST_LEVELS:
            return []
        query = (
            f"SELECT list({self.field} ORDER BY {self.field}) AS cells "
            f"FROM (SELECT DISTINCT {self.field} FROM {self.table}) WHERE {value} IS NOT NULL "
            f"GROUP BY {value} ORDER BY len(cells) DESC, cells LIMIT 5000"
        )
        return [cells for (cells,) in self.connection.execute(query).fetchall()]

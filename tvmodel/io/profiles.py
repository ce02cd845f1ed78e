"""A text column's profile (how many cells of each kind it has), and the SQL that parses it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass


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

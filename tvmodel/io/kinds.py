"""What a census found in one column, and the way to read the column that follows from it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Column:
    """An SQL expression for a typed column, and notes on what it assumes."""

    sql: str
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Tally:
    """The cells of one kind: how many, the first and last in text order, and if any is padded."""

    count: int
    first: str
    last: str
    padded: bool


@dataclass(frozen=True)
class Census:
    """A column's tallies by the name of their kind."""

    tallies: Mapping[str, Tally]

    @property
    def kinds(self) -> frozenset[str]:
        """The kinds present, other than empty cells and marks such as `NA`."""
        return frozenset(self.tallies) - {"empty", "missing"}

    def count(self, kinds: Collection[str]) -> int:
        """The number of cells of these kinds."""
        return sum(tally.count for kind, tally in self.tallies.items() if kind in kinds)

    def examples(self, kinds: Collection[str]) -> list[str]:
        """Up to two values of each of these kinds, cut to a length that suits a message."""
        tallies = [tally for kind, tally in self.tallies.items() if kind in kinds]
        values = (value[:60] for tally in tallies for value in (tally.first, tally.last))
        return list(dict.fromkeys(values))

    def example(self, kinds: Collection[str]) -> str | None:
        """A value of one of these kinds, if there is any."""
        return next(iter(self.examples(kinds)), None)

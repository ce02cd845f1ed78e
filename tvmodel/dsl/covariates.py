"""Covariates: a column's name and the topology of its levels."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Literal

from tvmodel.dsl.edges import EdgeSet
from tvmodel.errors import TVModelError, counted, listing

Topology = Literal["nominal", "ordinal", "cyclic", "graph", "star", "numeric"]

ORDERED = ("ordinal", "cyclic")
_SHAPES = {"nominal": "complete graph", "ordinal": "chain", "cyclic": "cycle"}


@dataclass(frozen=True)
class Covariate:
    """A declaration. Levels that it leaves open are read from the data.

    A covariate with `columns` is numeric: its coefficients multiply those columns. They are its
    levels, unless its topology is "numeric", which is a single slope with no graph of its own.
    If a model declares one column in two ways, the second has another `name`, and is `of` that one.
    """

    name: str
    topology: Topology
    levels: tuple[Hashable, ...] | None = None
    bins: int | tuple[Any, ...] | None = None
    edges: EdgeSet | None = None
    reference: Hashable = None
    guessed: bool = field(default=False, compare=False)
    columns: tuple[Hashable, ...] | None = None
    of: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TVModelError(f"{self.name!r} cannot name a covariate; give its column's name.")

    @property
    def column(self) -> str:
        """The column that holds its levels."""
        return self.of or self.name

    @property
    def bin_count(self) -> int | None:
        """How many bins were asked for, by number or by their edges."""
        return len(self.bins) - 1 if isinstance(self.bins, tuple) else self.bins

    def describe(self) -> str:
        """The topology in words."""
        if self.topology == "numeric":
            return "numeric"
        if self.columns is not None:
            size = counted(len(self.columns), "column")
            edges = "a chain" if self.edges is None else counted(len(self.edges.pairs), "edge")
            return f"features ({size}, {edges})"
        if self.topology == "star":
            return f"star around {self.reference!r}"
        if self.edges is not None:
            size = counted(len(self.edges.levels), "level")
            return f"graph of {size} and {counted(len(self.edges.pairs), 'edge')}"
        detail = ""
        if self.bin_count is not None:
            detail = f" of {counted(self.bin_count, 'bin')}"
        elif self.levels is not None:
            detail = f" of {listing(self.levels, 7)}"
        return f"{self.topology} ({_SHAPES[self.topology]}{detail})"

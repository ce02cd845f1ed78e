"""The Gram matrix as dense tiles, whose products need no index for each entry.

The block of two terms holds the total precision at each combination of their covariates' levels: a
contingency table. It is zero wherever the terms disagree on a covariate that they share. So for
each level of what is shared, the rest is a dense tile. A term whose tables would be mostly empty
has a tile for each of its sparse rows instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Bools, Floats, Ints
from tvmodel.linalg.csr import CSR
from tvmodel.program.indicators import Indicators

_MOST_PADDING = 3
"""Tables are used if they have at most this many times the entries that the cells could fill."""


class Tiles(NamedTuple):
    """Tile after tile: its height and width in `shapes`, its `rows`, `columns` and `values`.

    `starts[k]` has the place in each of those four arrays at which the tiles of group k begin.
    """

    starts: Ints
    shapes: Ints
    rows: Ints
    columns: Ints
    values: Floats


class TiledGram:
    """Each term's rows, formed when first needed. The intercept is a last term, of no factor.

    A term is one of the design's runs. `rows` gives the sparse rows at a vector's non-zeros.
    """

    def __init__(
        self, design: Indicators, precision: Floats, totals: Floats, rows: Callable[[Floats], CSR]
    ) -> None:
        self._index, self._precision, self._rows = design.index.T, precision, rows
        self._size = len(totals)
        self._levels = {name: length for axes in design.axes for name, length in axes.items()}
        self._factors = [*(tuple(axes) for axes in design.axes), ()]
        self._nodes = np.split(np.arange(self._size), design.bounds[1:])
        self._tables = {
            frozenset(factors): (factors, totals[nodes].reshape(self._shape(factors)))
            for factors, nodes in zip(self._factors, self._nodes, strict=True)
        }
        none = np.empty(0, np.int64)
        starts = np.zeros((len(self._nodes) + 1, 4), np.int64)
        self._formed = Tiles(starts, none, none, none, np.empty(0))

    def of(self, groups: Bools) -> Tiles:
        """The matrix, complete at least in the rows of these groups.

        The tiles are replaced whole and never changed, so threads may share them.
        """
        tiles = self._formed
        starts = tiles.starts
        needed = groups & (starts[1:, 0] == starts[:-1, 0])
        if not needed.any():
            return tiles
        pieces = [
            self._of_term(term)
            if needed[term]
            else [[own[a:b]] for own, a, b in zip(tiles[1:], *starts[term : term + 2], strict=True)]
            for term in range(len(groups))
        ]
        lengths = [[sum(part.size for part in parts) for parts in own] for own in pieces]
        arrays = [
            np.concatenate([part for own in pieces for part in own[k]], axis=None) for k in range(4)
        ]
        self._formed = tiles = Tiles(np.cumsum([[0] * 4, *lengths], axis=0), *arrays)
        return tiles

    def _of_term(self, term: int) -> list[list[Any]]:
        """The parts of each of the four arrays, for one term's rows."""
        own, nodes = self._factors[term], self._nodes[term]
        sizes = [math.prod(self._shape({*own, *other})) for other in self._factors]
        cells = len(self._precision)
        if own and sum(sizes) > _MOST_PADDING * sum(min(size, cells) for size in sizes):
            rows = self._rows(1.0 * np.bincount(nodes, minlength=self._size))
            starts = rows.starts[nodes[0] : nodes[-1] + 2]
            run, shapes = slice(starts[0], starts[-1]), np.c_[np.ones_like(nodes), np.diff(starts)]
            return [[shapes], [nodes], [rows.columns[run]], [rows.values[run]]]
        sharing: dict[tuple[str, ...], list[int]] = {}
        for other, factors in enumerate(self._factors):
            sharing.setdefault(tuple(name for name in own if name in factors), []).append(other)
        panels = [self._panel(term, shared, others) for shared, others in sharing.items()]
        return [list(parts) for parts in zip(*panels, strict=True)]

    def _panel(
        self, term: int, shared: tuple[str, ...], others: list[int]
    ) -> tuple[Ints, Ints, Ints, Floats]:
        """A tile for each level of the `shared` factors, against all the terms that share those."""
        count, own = math.prod(self._shape(shared)), self._factors[term]

        def nodes(k: int, names: list[str]) -> Ints:
            laid_out = self._nodes[k].reshape(self._shape(self._factors[k]))
            return laid_out.transpose([*map(self._factors[k].index, names)]).reshape(count, -1)

        down = [*shared, *(name for name in own if name not in shared)]
        rows, columns, values = nodes(term, down), [], []
        for other in others:
            rest = [name for name in self._factors[other] if name not in shared]
            axes, table = self._table(term, other)
            columns.append(nodes(other, [*shared, *rest]))
            values.append(table.transpose([*map(axes.index, down + rest)]).reshape(rows.size, -1))
        across = np.concatenate(columns, axis=1)
        shapes = np.full((count, 2), (rows.shape[1], across.shape[1]))
        return shapes, rows, across, np.concatenate(values, axis=1)

    def _table(self, term: int, other: int) -> tuple[tuple[str, ...], Floats]:
        """The factors of two terms, and the total precision at each combination of their levels."""
        own, theirs = self._factors[term], self._factors[other]
        if (key := frozenset(own + theirs)) not in self._tables:
            rest = tuple(name for name in theirs if name not in own)
            table, index = np.zeros(self._shape(own + rest)), self._index
            width, places = math.prod(self._shape(rest)), np.empty(self._size, np.int64)
            places[self._nodes[term]] = np.arange(0, table.size, width)
            spread = [self._levels[name] if name in rest else 1 for name in theirs]
            across = np.broadcast_to(np.arange(width).reshape(spread), self._shape(theirs))
            places[self._nodes[other]] = across.ravel()
            _tabulate(index[term], index[other], places, self._precision, table.ravel())
            self._tables[key] = own + rest, table
        return self._tables[key]

    def _shape(self, names: Iterable[str]) -> list[int]:
        return [self._levels[name] for name in names]


@kernel
def _tabulate(first: Ints, second: Ints, places: Ints, precision: Floats, table: Floats) -> None:
    """Add each cell's precision to `table`, at the sum of the places of its two nodes."""
    for cell in range(len(precision)):
        place = places[np.uint32(first[cell])] + places[np.uint32(second[cell])]
        table[np.uint64(place)] += precision[cell]


@kernel
def subtract_rows(
    tiles: Tiles, first: int, end: int, x: Floats, total: Floats, sums: Floats
) -> None:
    """Take from `total` each row of the groups from `first` to `end`, times its entry of `x`.

    `sums` is workspace as long as a whole row. It is zero before and after.
    """
    starts, shapes, rows, columns, values = tiles
    row, column, entry = (
        np.uint64(starts[first, 1]),
        np.uint64(starts[first, 2]),
        np.uint64(starts[first, 3]),
    )
    for tile in range(starts[first, 0], starts[end, 0], 2):
        height, width = np.uint64(shapes[tile]), np.uint64(shapes[tile + 1])
        for i in range(height):
            factor = x[rows[row + i]]
            if factor != 0.0:
                for j in range(width):
                    sums[j] += factor * values[entry + j]
            entry += width
        for j in range(width):
            total[np.uint64(columns[column + j])] -= sums[j]
            sums[j] = 0.0
        row, column = row + height, column + width

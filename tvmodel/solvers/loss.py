"""The loss as a quadratic form, whose Gram matrix is built one term at a time, on demand."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from tvmodel._types import Floats, Ints, Sparse
from tvmodel.compiler.design import Design
from tvmodel.solvers.kernel import kernel
from tvmodel.solvers.rows import Rows, buckets, to_scipy, transposed_times
from tvmodel.solvers.threads import in_threads


class Loss:
    """½ xᵀ gram x − linearᵀ x + null loss, where x is the coefficients and then the intercept.

    The response is centred. The Gram matrix is not, since that would make it dense. Only the rows
    of terms that have been non-zero are ever formed.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.size = design.size + 1
        self.bounds = np.array([*(c.nodes.start for c in design.components), design.size])
        self._columns = design.index.T
        self.mass = self.margins(design.precision)
        self.linear = self.margins(design.precision * design.centred)
        everything = np.flatnonzero(self.mass)
        self._intercept_row = Rows(
            np.array([0, len(everything)]), everything, self.mass[everything]
        )
        self._blocks: dict[int, Rows] = {}
        self._formed = np.zeros(self.size, dtype=bool)
        self._formed[-1] = True
        self._rows = self._stacked()

    def margins(self, values: Floats) -> Floats:
        """The sum of `values` over the cells of each coefficient, and over all cells."""
        return _margins(self._columns, values, self.size)

    def rows(self, x: Floats) -> Rows:
        """The Gram matrix, complete at least in the rows where `x` is not zero."""
        lacking = np.flatnonzero((x != 0) & ~self._formed)
        if len(lacking):
            self._form(np.unique(np.searchsorted(self.bounds, lacking, side="right") - 1))
        return self._rows

    @cached_property
    def gram(self) -> Sparse:
        """The whole Gram matrix."""
        return to_scipy(self.rows(np.ones(self.size)), self.size)

    def force(self, x: Floats) -> Floats:
        """Minus the gradient."""
        return self.linear - transposed_times(self.rows(x), x, self.size)

    def value(self, x: Floats, force: Floats) -> float:
        """The loss at `x`, given its force; from the cells, if the short way would lose digits."""
        design = self.design
        value = design.null_loss - float(x @ (self.linear + force)) / 2
        if value < 1e-4 * design.null_loss:
            residual = design.centred - design.fitted(x[:-1]) - x[-1]
            value = float(design.precision @ residual**2) / 2
        return value

    def shift(self, coefficients: Floats) -> float:
        """The best intercept for the centred response; 0 in a model without one."""
        if not self.design.intercept:
            return 0.0
        return float(self.linear[-1] - self.mass[:-1] @ coefficients) / float(self.mass[-1])

    def _form(self, terms: Iterable[int]) -> None:
        terms = [int(term) for term in terms]
        blocks = in_threads(self._block, terms, work=len(terms) * self._columns.size)
        for term, block in zip(terms, blocks, strict=True):
            self._blocks[term] = block
        self._rows = self._stacked()
        for term in terms:
            self._formed[self.bounds[term] : self.bounds[term + 1]] = True

    def _block(self, term: int) -> Rows:
        start, stop = self.bounds[term : term + 2]
        small = (stop - start) * self.size <= 4 * self._columns.size
        form = _rows_in_full if small else _rows_by_node
        return form(self._columns, self.design.precision, term, start, stop, self.size)

    def _stacked(self) -> Rows:
        lengths = np.zeros(self.size + 1, dtype=np.int64)
        placed = [(self.bounds[term], self._blocks[term]) for term in sorted(self._blocks)]
        placed.append((self.size - 1, self._intercept_row))
        for start, block in placed:
            lengths[start + 1 : start + len(block.starts)] = np.diff(block.starts)
        columns = np.concatenate([block.columns for _, block in placed])
        values = np.concatenate([block.values for _, block in placed])
        return Rows(np.cumsum(lengths), columns, values)


@kernel
def _margins(columns: Ints, values: Floats, size: int) -> Floats:
    total = np.zeros(size)
    for term in range(len(columns)):
        for cell in range(len(values)):
            total[columns[term, cell]] += values[cell]
    for value in values:
        total[size - 1] += value
    return total


@kernel
def _rows_in_full(
    columns: Ints, precision: Floats, term: int, start: int, stop: int, size: int
) -> Rows:
    """A term's Gram rows by way of a dense table, which reads the cells in order."""
    table = np.zeros((stop - start, size))
    for other in range(len(columns)):
        for cell in range(len(precision)):
            table[columns[term, cell] - start, columns[other, cell]] += precision[cell]
    starts = np.zeros(stop - start + 1, np.int64)
    found, values = np.zeros(table.size, np.int64), np.zeros(table.size)
    used = 0
    for node in range(stop - start):
        table[node, size - 1] = table[node, start + node]
        for column in range(size):
            if table[node, column] != 0.0:
                found[used], values[used] = column, table[node, column]
                used += 1
        starts[node + 1] = used
    return Rows(starts, found[:used].copy(), values[:used].copy())


@kernel
def _rows_by_node(
    columns: Ints, precision: Floats, term: int, start: int, stop: int, size: int
) -> Rows:
    """The same rows one node at a time, in memory that grows with the cells alone."""
    keys = np.zeros(len(precision), np.int64)
    for cell in range(len(precision)):
        keys[cell] = columns[term, cell] - start
    first, cells = buckets(keys, stop - start)
    starts = np.zeros(stop - start + 1, np.int64)
    room = len(precision) * (len(columns) + 1)
    found, values = np.zeros(room, np.int64), np.zeros(room)
    after = np.zeros(size, np.int64)  # one past the place where a column was last written
    used = 0
    for node in range(stop - start):
        for cell in cells[first[node] : first[node + 1]]:
            for other in range(len(columns) + 1):
                column = columns[other, cell] if other < len(columns) else size - 1
                if after[column] <= starts[node]:
                    found[used] = column
                    used += 1
                    after[column] = used
                values[after[column] - 1] += precision[cell]
        starts[node + 1] = used
    return Rows(starts, found[:used].copy(), values[:used].copy())

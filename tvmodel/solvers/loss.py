"""The loss as a quadratic form, whose Gram matrix is built one row at a time, on demand."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tvmodel._kernel import kernel
from tvmodel._threads import in_threads
from tvmodel._types import Floats, Ints, Sparse
from tvmodel.compiler.design import Design
from tvmodel.solvers.rows import Rows, buckets, to_scipy, transposed_times


class Loss:
    """½ xᵀ gram x − linearᵀ x + null loss, where x is the coefficients and then the intercept.

    The response is centred. The Gram matrix is not, since that would make it dense. Only the rows
    of coefficients that have been non-zero are ever formed.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.size = design.size + 1
        self.bounds = np.array([*(c.nodes.start for c in design.components), design.size])
        self._columns = design.index.T
        self.mass = self.margins(design.precision)
        self.linear = self.margins(design.precision * design.centred)
        everything = np.flatnonzero(self.mass)
        self._formed = np.zeros(self.size, dtype=bool)
        self._formed[-1] = True
        starts = np.append(np.zeros(self.size, dtype=np.int64), len(everything))
        self._rows = Rows(starts, everything, self.mass[everything])

    def margins(self, values: Floats) -> Floats:
        """The sum of `values` over the cells of each coefficient, and over all cells."""
        return _margins(self._columns, values, self.size)

    def rows(self, x: Floats) -> Rows:
        """The Gram matrix, complete at least in the rows where `x` is not zero."""
        lacking = np.flatnonzero((x != 0) & ~self._formed)
        if len(lacking):
            self._form(lacking)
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

    def _form(self, nodes: Ints) -> None:
        """Add the rows of these nodes, which rise. A row costs a pass over its own cells alone."""
        cuts, precision = np.searchsorted(nodes, self.bounds), self.design.precision
        wanted = np.full(self.size, -1)
        wanted[nodes] = np.arange(len(nodes))

        def block(term: int) -> Rows:
            first, count = cuts[term], cuts[term + 1] - cuts[term]
            return _gram_rows(self._columns, precision, term, wanted, first, count)

        terms = np.flatnonzero(np.diff(cuts)).tolist()
        blocks = in_threads(block, terms, work=len(terms) * self._columns.size / 4)
        old, lengths = self._rows, np.diff(self._rows.starts)
        lengths[nodes] = np.concatenate([np.diff(block.starts) for block in blocks])
        fresh = np.repeat(wanted >= 0, lengths)
        columns, values = np.empty(len(fresh), dtype=np.int64), np.empty(len(fresh))
        columns[~fresh], values[~fresh] = old.columns, old.values
        columns[fresh] = np.concatenate([block.columns for block in blocks])
        values[fresh] = np.concatenate([block.values for block in blocks])
        self._rows = Rows(np.append(0, np.cumsum(lengths)), columns, values)
        self._formed[nodes] = True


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
def _gram_rows(
    columns: Ints, precision: Floats, term: int, wanted: Ints, first: int, count: int
) -> Rows:
    """The rows of a term's nodes whose `wanted` numbers are `first` and the `count` after it."""
    size, keys = len(wanted), np.zeros(len(precision), np.int64)
    for cell in range(len(precision)):
        keys[cell] = wanted[columns[term, cell]] - first
    bounds, cells = buckets(keys, count)
    room = min(len(cells) * len(columns) + count, count * size)
    starts, found, values = (
        np.zeros(count + 1, np.int64),
        np.zeros(room + 1, np.int64),
        np.zeros(room),
    )
    line, used = np.zeros(size), 0
    for row in range(count):
        for other in range(len(columns)):
            for place in range(bounds[row], bounds[row + 1]):
                column = columns[other, cells[place]]
                found[used] = column  # kept only if the column is new in this row
                used += line[column] == 0.0
                line[column] += precision[cells[place]]
        if used > starts[row]:
            line[size - 1], found[used] = line[columns[term, cells[bounds[row]]]], size - 1
            used += 1
        for entry in range(starts[row], used):
            values[entry], line[found[entry]] = line[found[entry]], 0.0
        starts[row + 1] = used
    return Rows(starts, found[:used], values[:used])

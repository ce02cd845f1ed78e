"""The loss as a quadratic form, whose Gram matrix is built one row at a time, on demand."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats, Ints, Sparse
from tvmodel.compiler.design import Design
from tvmodel.linalg.csr import CSR, inserted, to_scipy, transposed_times
from tvmodel.linalg.sums import dot
from tvmodel.solvers.gram import GramRows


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
        self._gram_rows = GramRows(design, self.bounds)
        self.diagonal = self.margins(design.precision)
        self.linear = self.margins(design.precision * design.centred)
        everything = np.flatnonzero(self.diagonal)
        self._unformed = np.arange(self.size) < design.size
        starts = np.append(np.zeros(self.size, dtype=np.int64), len(everything))
        self._rows = CSR(starts, everything, self.diagonal[everything])

    def margins(self, values: Floats) -> Floats:
        """The sum of `values` over the cells of each coefficient, and over all cells."""
        return _margins(self._columns, values, self.size)

    def rows(self, x: Floats) -> CSR:
        """The Gram matrix, complete at least in the rows where `x` is not zero."""
        (lacking,) = np.logical_and(x, self._unformed).nonzero()
        if len(lacking):
            self._rows = inserted(self._rows, lacking, self._gram_rows.of(lacking))
            self._unformed[lacking] = False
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
        value = design.null_loss - dot(x, self.linear + force) / 2
        if value < 1e-4 * design.null_loss:
            residual = design.centred - design.fitted(x[:-1]) - x[-1]
            value = dot(design.precision, residual**2) / 2
        return value

    def shift(self, coefficients: Floats) -> float:
        """The best intercept for the centred response; 0 in a model without one."""
        if not self.design.intercept:
            return 0.0
        return float((self.linear[-1] - dot(self.diagonal[:-1], coefficients)) / self.diagonal[-1])


@kernel
def _margins(columns: Ints, values: Floats, size: int) -> Floats:
    total = np.zeros(size)
    for term in range(len(columns)):
        for cell in range(len(values)):
            total[columns[term, cell]] += values[cell]
    for value in values:
        total[size - 1] += value
    return total

"""The loss as a quadratic form, whose Gram matrix is built one row at a time, on demand."""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Bools, Floats, Ints, Sparse
from tvmodel.compiler.design import Design
from tvmodel.linalg.csr import CSR, inserted, to_scipy, transposed_times
from tvmodel.linalg.sums import dot
from tvmodel.solvers.gram import GramRows


class QuadraticLoss(Shareable):
    """½ xᵀ gram x − linearᵀ x + null loss, where x is the coefficients and then the intercept.

    The response is centred. The Gram matrix is not, since that would make it dense. Only the rows
    of coefficients that have been non-zero are ever formed.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.size = design.size + 1
        self.bounds = np.array([*(c.nodes.start for c in design.components), design.size])
        self.diagonal = self.margins(design.precision)
        self.linear = self.margins(design.precision * design.centred)

    def margins(self, values: Floats) -> Floats:
        """The sum of `values` over the cells of each coefficient, and over all cells."""
        return _margins(self.design.index.T, values, self.size)

    def rows(self, x: Floats) -> CSR:
        """The Gram matrix, complete at least in the rows where `x` is not zero."""
        rows, missing = self._partial_gram
        (needed,) = np.logical_and(x, missing).nonzero()
        if len(needed):
            rows, missing = inserted(rows, needed, self._gram_rows.of(needed)), missing.copy()
            missing[needed] = False
            self._partial_gram = rows, missing
        return rows

    @cached
    def _partial_gram(self) -> tuple[CSR, Bools]:
        """The rows formed so far, at first only the intercept's, and a mask of the missing ones.

        The pair is replaced whole and never changed, so a thread always reads a consistent one. If
        two threads extend it at once, the rows of one are dropped, and formed again when needed.
        """
        columns = np.flatnonzero(self.diagonal)
        starts = np.append(np.zeros(self.size, dtype=np.int64), len(columns))
        return CSR(starts, columns, self.diagonal[columns]), np.arange(self.size) < self.design.size

    @cached
    def _gram_rows(self) -> GramRows:
        return GramRows(self.design, self.bounds)

    @cached
    def gram(self) -> Sparse:
        """The whole Gram matrix."""
        return to_scipy(self.rows(np.ones(self.size)), self.size)

    def negative_gradient(self, x: Floats) -> Floats:
        """`linear − gram @ x`."""
        return self.linear - transposed_times(self.rows(x), x, self.size)

    def value(self, x: Floats, negative_gradient: Floats) -> float:
        """The loss at `x`: from its gradient, or from the cells if that would lose digits."""
        design = self.design
        value = design.null_loss - dot(x, self.linear + negative_gradient) / 2
        if value < 1e-4 * design.null_loss:
            residual = design.centred - design.fitted(x[:-1]) - x[-1]
            value = dot(design.precision, residual**2) / 2
        return value

    def best_intercept(self, coefficients: Floats) -> float:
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

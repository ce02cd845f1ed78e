"""The loss as a quadratic form, whose Gram matrix is built one row at a time, on demand."""

from __future__ import annotations

import copy

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Bools, Floats, Ints, Matrix, Sparse
from tvmodel.compiler.columns import weighted_gram, with_ones
from tvmodel.compiler.design import Design
from tvmodel.linalg.csr import CSR, from_scipy, inserted, merge, to_scipy, transposed_times
from tvmodel.linalg.sums import dot
from tvmodel.solvers.gram import GramRows


class QuadraticLoss(Shareable):
    """½ xᵀ gram x − linearᵀ x + null loss, where x is the coefficients and then the intercept.

    The response is centred. The Gram matrix is not, since that would make it dense. Only the rows
    of coefficients that have been non-zero are ever formed; with numeric terms, all of it or none.
    `totals` is its last row.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.size = design.size + 1
        self.bounds = np.array([*(c.nodes.start for c in design.components), design.size])
        self.totals = self.diagonal = self.margins(design.precision)
        if design.columns is not None:
            self.diagonal = np.append(design.columns.squares(design.precision), self.totals[-1])
        self.linear = self.margins(design.precision * design.centred)
        self._same_curvature: QuadraticLoss | None = None

    @property
    def curvature(self) -> QuadraticLoss:
        """The loss that keeps this one's Gram matrix, and whatever else is derived from that."""
        return self._same_curvature or self

    def with_response(self, design: Design) -> QuadraticLoss:
        """The loss of a design that differs from this one only in its response."""
        other = copy.copy(self)
        other.design, other._same_curvature = design, self.curvature
        other.linear = self.margins(design.precision * design.centred)
        return other

    def margins(self, values: Floats) -> Floats:
        """The product of `values` with each coefficient's column, and then their sum."""
        if self.design.columns is not None:
            return np.append(self.design.columns.transposed_times(values), values.sum())
        return _margins(self.design.index.T, values, self.size)

    def rows(self, x: Floats) -> CSR:
        """The Gram matrix, complete at least in the rows where `x` is not zero."""
        if self._same_curvature is not None:
            return self._same_curvature.rows(x)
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
        if self.design.columns is not None:
            whole = self.design.columns.gram(self.design.precision, self.totals)
            return whole, np.zeros(self.size, dtype=bool)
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

    @cached
    def root(self) -> Matrix:
        """The design's columns and a column of ones, times the root of each cell's precision."""
        columns = with_ones(self.design.times(sparse.eye_array(self.design.size)), True)
        weighted = columns * np.sqrt(self.design.precision)[:, None]
        return sparse.csr_array(weighted) if sparse.issparse(weighted) else weighted

    def grouped(self, label: Ints, count: int) -> CSR:
        """The Gram matrix of the sums of the columns that share a label. -1 leaves one out."""
        if not self.design.is_wide:
            return merge(self.rows(label + 1.0), label, label, count)
        (kept,) = np.nonzero(label[:-1] >= 0)
        shape = self.design.size, count - int(label[-1] >= 0)
        basis = sparse.csr_array((np.ones(len(kept)), (kept, label[kept])), shape=shape)
        columns = with_ones(self.design.times(basis), label[-1] >= 0)
        return from_scipy(weighted_gram(columns, self.design.precision))

    def negative_gradient(self, x: Floats) -> Floats:
        """`linear − gram @ x`."""
        if (design := self.design).is_wide:
            return self.margins(design.precision * (design.centred - design.fitted(x[:-1]) - x[-1]))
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
        return float((self.linear[-1] - dot(self.totals[:-1], coefficients)) / self.diagonal[-1])


@kernel
def _margins(columns: Ints, values: Floats, size: int) -> Floats:
    """Cells are sorted, so one term's sums would wait on each other. Three take turns."""
    total, whole, first = np.zeros(size), 0.0, len(columns) % 3
    for term in range(first):
        for cell in range(len(values)):
            total[np.uint32(columns[term, cell])] += values[cell]
    for term in range(first, len(columns), 3):
        for cell in range(len(values)):
            value = values[cell]
            total[np.uint32(columns[term, cell])] += value
            total[np.uint32(columns[term + 1, cell])] += value
            total[np.uint32(columns[term + 2, cell])] += value
    for value in values:
        whole += value
    total[size - 1] = whole
    return total

"""The design matrix of a model with numeric terms, with its dense and sparse columns kept apart."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints, Matrix, Sparse
from tvmodel.dsl.graphs import Graph
from tvmodel.linalg.csr import CSR, from_scipy

_SMALL = 250_000


@dataclass(frozen=True, eq=False)
class Columns(Shareable):
    """The matrix `scattered`, plus the `dense` columns at `places`, where that is empty.

    `means` have been taken off the columns, which changes only the intercept.
    """

    scattered: Sparse
    dense: Floats
    places: Ints
    means: Floats

    @staticmethod
    def of(blocks: Sequence[Matrix], weights: Floats | None) -> Columns:
        """The blocks side by side. With `weights`, the dense columns are centred."""
        is_dense = np.repeat([not sparse.issparse(b) for b in blocks], [b.shape[1] for b in blocks])
        scattered = [b if sparse.issparse(b) else sparse.csr_array(b.shape) for b in blocks]
        dense = [block for block in blocks if not sparse.issparse(block)]
        whole, means = (
            np.hstack([np.empty((blocks[0].shape[0], 0)), *dense]),
            np.zeros(len(is_dense)),
        )
        if weights is not None:
            first = whole[0].copy()  # so that a constant column becomes exactly zero
            whole -= first
            rest = weights @ whole / weights.sum()
            whole -= rest
            means[is_dense] = first + rest
        return Columns(sparse.hstack(scattered, "csr"), whole, np.flatnonzero(is_dense), means)

    @cached
    def is_wide(self) -> bool:
        """Whether the Gram matrix is far larger than the matrix and its rows' products."""
        (height, width), own = self.scattered.shape, np.diff(self.scattered.indptr)
        entries = min(float(own @ (1.0 * own)) + 2.0 * width * len(self.places), width**2)
        return bool(entries > _SMALL + 2 * (self.dense.size + own.sum() + height**2))

    @cached
    def units(self) -> Floats:
        """1 over the root mean square of each column's stored entries; 1 for an empty column."""
        counts = np.bincount(self.scattered.indices, minlength=len(self.means))
        counts[self.places] = len(self.dense)
        squares = self.squares(np.ones(len(self.dense)))
        return np.sqrt(np.divide(counts, squares, out=np.ones(len(counts)), where=squares > 0))

    def times(self, u: Floats | Sparse) -> Matrix:
        """The product with a vector, or with a sparse matrix."""
        if not len(self.places):
            return self.scattered @ u
        if sparse.issparse(u):
            return self._combined(sparse.csr_array(u))
        own = u[self.places]
        (nonzero,) = own.nonzero()
        few = 16 * len(nonzero) < len(own)
        return self.scattered @ u + (
            self.dense[:, nonzero] @ own[nonzero] if few else self.dense @ own
        )

    def transposed_times(self, values: Floats) -> Floats:
        """`values @ matrix`."""
        total = self._transposed @ values if self.scattered.nnz else np.zeros(len(self.means))
        total[self.places] = values @ self.dense
        return np.asarray(total)

    def squares(self, weights: Floats) -> Floats:
        """Each column's weighted sum of squares."""
        total = (
            self._transposed.power(2) @ weights if self.scattered.nnz else np.zeros(len(self.means))
        )
        total[self.places] = np.einsum("i,ij,ij->j", weights, self.dense, self.dense)
        return np.asarray(total)

    def gram(self, weights: Floats, totals: Floats) -> CSR:
        """The weighted Gram matrix, bordered by the `totals` of a last column of ones."""
        size = len(totals)
        if len(self.places) == size - 1 or len(weights) * size**2 <= _SMALL:
            whole = np.empty((size, size))
            whole[:-1, :-1], whole[-1], whole[:, -1] = (
                weighted_gram(self._array, weights),
                totals,
                totals,
            )
            rows, columns = whole.nonzero()
            return CSR(rows.searchsorted(np.arange(size + 1)), columns.copy(), whole[rows, columns])
        weighted, border = self.dense * weights[:, None], sparse.csr_array(totals[None])
        place = sparse.eye_array(size - 1, format="csr")[self.places]
        cross = sparse.csr_array(self._transposed @ weighted) @ place
        corner = place.T @ sparse.csr_array(weighted.T @ self.dense) @ place
        inner = weighted_gram(self.scattered, weights) + cross + cross.T + corner
        return from_scipy(sparse.vstack([sparse.hstack([inner, border[:, :-1].T]), border]))

    def whole(self) -> Sparse:
        """The matrix in sparse form."""
        place = sparse.eye_array(len(self.means), format="csr")[self.places]
        return sparse.csr_array(self.scattered + sparse.csr_array(self.dense) @ place)

    def block(self, nodes: slice) -> Matrix:
        """The columns of one term."""
        first, last = self.places.searchsorted([nodes.start, nodes.stop])
        return self.dense[:, first:last] if first < last else self.scattered[:, nodes]

    def _combined(self, basis: Sparse) -> Matrix:
        """Dense if most of the product's columns are, and otherwise sparse."""
        scattered, own = self.scattered @ basis, basis[self.places]
        touched = np.unique(own.indices)
        (rows,) = np.diff(own.indptr).nonzero()
        dense = (own[rows][:, touched].T @ self._by_column[rows]).T
        if 2 * len(touched) < basis.shape[1] or not basis.shape[1]:
            place = sparse.eye_array(basis.shape[1], format="csr")[touched]
            return sparse.csr_array(scattered + sparse.csr_array(dense) @ place)
        if len(touched) == basis.shape[1] and not scattered.nnz:
            return dense
        total = scattered.toarray()
        total[:, touched] += dense
        return total

    @cached
    def _transposed(self) -> Sparse:
        return self.scattered.T

    @cached
    def _array(self) -> Floats:
        return self.dense if len(self.places) == len(self.means) else self.whole().toarray()

    @cached
    def _by_column(self) -> Floats:
        return np.ascontiguousarray(self.dense.T)


def weighted_gram(matrix: Matrix, weights: Floats) -> Matrix:
    """`matrixᵀ diag(weights) matrix`, dense or sparse as the matrix is."""
    return matrix.T @ (matrix * weights[:, None])


def with_ones(matrix: Matrix, wanted: bool) -> Matrix:
    """The matrix, and then a column of ones if that is `wanted`."""
    ones = np.ones((matrix.shape[0], int(wanted)))
    if sparse.issparse(matrix):
        return sparse.hstack([matrix, sparse.csr_array(ones)], format="csr")
    return np.hstack([matrix, ones])


def term_matrix(
    graph: Graph, slopes: Sequence[str], codes: Mapping[str, Ints], numbers: Mapping[str, Matrix]
) -> Matrix:
    """A term's columns: the row-wise Kronecker product of its factors' and its `slopes`' own.

    A covariate's own are indicators of its `codes`, of which -1 is no level; or else its `numbers`.
    """
    factors = [
        _indicators(codes[f.name], f.size) if f.name in codes else numbers[f.name]
        for f in graph.factors
        if f.name in codes or (f.name in numbers and f.name not in slopes)
    ]
    return functools.reduce(_row_products, [*factors, *(numbers[name] for name in slopes)])


def _indicators(codes: Ints, size: int) -> Sparse:
    known = codes >= 0
    entries = np.ones(known.sum()), codes[known], np.append(0, np.cumsum(known))
    return sparse.csr_array(entries, shape=(len(codes), size))


def _row_products(left: Matrix, right: Matrix) -> Matrix:
    if not sparse.issparse(left) and not sparse.issparse(right):
        return (left[:, :, None] * right[:, None, :]).reshape(
            len(left), left.shape[1] * right.shape[1]
        )
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    counts = np.diff(left.indptr).astype(np.int64), np.diff(right.indptr).astype(np.int64)
    rows = np.repeat(np.arange(left.shape[0]), counts[0])
    repeats = counts[1][rows]
    first = np.repeat(np.arange(left.nnz), repeats)
    second = np.arange(len(first)) + (right.indptr[rows] - np.cumsum(repeats) + repeats)[first]
    columns = left.indices[first].astype(np.int64) * right.shape[1] + right.indices[second]
    entries = (
        left.data[first] * right.data[second],
        columns,
        np.append(0, np.cumsum(counts[0] * counts[1])),
    )
    return sparse.csr_array(entries, shape=(left.shape[0], left.shape[1] * right.shape[1]))

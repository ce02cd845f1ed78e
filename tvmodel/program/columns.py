"""A design with any numbers in it, with its dense and sparse columns kept apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats, Ints, Matrix, Sparse
from tvmodel.linalg.csr import CSR, from_matrix, from_scipy
from tvmodel.linalg.sums import dot
from tvmodel.program.design import Design, weighted_gram

_SMALL, _MOST_DENSE = 250_000, 2.5e7


@dataclass(frozen=True, eq=False, repr=False)
class Columns(Design):
    """The matrix `scattered`, plus the `dense` columns at `places`, where that is empty.

    `means` have been taken off the columns, which changes only the intercept. Of the runs, those
    in `indicator_runs` are partitions.
    """

    scattered: Sparse
    dense: Floats
    places: Ints
    means: Floats
    bounds: Ints
    intercept: bool
    indicator_runs: tuple[int, ...] = ()

    @staticmethod
    def of(blocks: Sequence[Matrix], intercept: bool, weights: Floats | None = None) -> Columns:
        """The blocks side by side, each a run. With `weights`, the dense columns are centred."""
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
        places, bounds = np.flatnonzero(is_dense), np.cumsum([0, *(b.shape[1] for b in blocks)])
        return Columns(sparse.hstack(scattered, "csr"), whole, places, means, bounds, intercept)

    @property
    def height(self) -> int:
        return len(self.dense)

    @property
    def entries(self) -> int:
        return int(self.dense.size + self.scattered.nnz)

    @property
    def partitions(self) -> list[slice]:
        runs = self.runs
        return [runs[k] for k in self.indicator_runs]

    @property
    def is_wide(self) -> bool:
        """Whether the Gram matrix is far larger than the matrix and its rows' products."""
        return self._gram_entries > _SMALL + 2 * (self.entries + self.height**2)

    @property
    def is_lazy(self) -> bool:
        """Many terms of indicators have a Gram matrix that is dearer to use than the rows are."""
        is_dearer = self.scattered.nnz and self._gram_entries > _SMALL / 2 + self.entries
        return bool(is_dearer) or self.is_wide

    @property
    def units(self) -> Floats:
        return self._units

    @cached
    def _gram_entries(self) -> float:
        width, own = self.scattered.shape[1], np.diff(self.scattered.indptr)
        return float(min(own @ (1.0 * own) + 2.0 * width * len(self.places), width**2))

    @cached
    def _units(self) -> Floats:
        """1 over the root mean square of each column's stored entries; 1 for an empty column."""
        counts = np.bincount(self.scattered.indices, minlength=len(self.means))
        counts[self.places] = len(self.dense)
        squares = self.squares(np.ones(len(self.dense)))
        return np.sqrt(np.divide(counts, squares, out=np.ones(len(counts)), where=squares > 0))

    def times(self, basis: Sparse) -> Matrix:
        if not len(self.places):
            return self.scattered @ basis
        return self._combined(sparse.csr_array(basis))

    def taken(self, support: Ints) -> Matrix:
        if len(self.places) < self.width:
            return super().taken(support)
        found, own = np.ones((len(support), self.height)), support[support < self.width]
        found[: len(own)] = self._by_column[own]
        return found.T

    def uncentred(self, x: Floats) -> Floats:
        return np.append(x[:-1], x[-1] - dot(self.means, x[:-1])) if self.intercept else x

    def fitted(self, u: Floats) -> Floats:
        own = u[self.places]
        (nonzero,) = own.nonzero()
        few = 16 * len(nonzero) < len(own)
        dense = self.dense[:, nonzero] @ own[nonzero] if few else self.dense @ own
        return np.asarray(self.scattered @ u + dense)

    def margins(self, values: Floats) -> Floats:
        total = self._transposed @ values if self.scattered.nnz else np.zeros(len(self.means))
        total[self.places] = values @ self.dense
        return np.append(total, values.sum())

    def squares(self, weights: Floats) -> Floats:
        total = (
            self._transposed.power(2) @ weights if self.scattered.nnz else np.zeros(len(self.means))
        )
        total[self.places] = np.einsum("i,ij,ij->j", weights, self.dense, self.dense)
        return np.asarray(total)

    def gram(self, weights: Floats, totals: Floats) -> CSR:
        size = len(totals)
        if len(self.places) == size - 1 or len(weights) * size**2 <= _SMALL:
            whole = np.empty((size, size))
            whole[:-1, :-1], whole[-1], whole[:, -1] = (
                weighted_gram(self._array, weights),
                totals,
                totals,
            )
            return from_matrix(whole)
        if (summed := self.grouped_gram(np.arange(size), size, weights)) is not None:
            return summed
        weighted, border = self.dense * weights[:, None], sparse.csr_array(totals[None])
        place = sparse.eye_array(size - 1, format="csr")[self.places]
        cross = sparse.csr_array(self._transposed @ weighted) @ place
        corner = place.T @ sparse.csr_array(weighted.T @ self.dense) @ place
        inner = weighted_gram(self.scattered, weights) + cross + cross.T + corner
        return from_scipy(sparse.vstack([sparse.hstack([inner, border[:, :-1].T]), border]))

    def grouped_gram(self, label: Ints, count: int, weights: Floats) -> CSR | None:
        """It is summed in a dense array, unless that would be mostly zeros."""
        own = self.scattered
        if not own.nnz or count**2 > _SMALL + min(4 * self._gram_entries, _MOST_DENSE):
            return None
        (used,) = np.nonzero(label[self.places] >= 0)
        labels = np.append(label[self.places[used]], label[-1:][label[-1:] >= 0])
        dense = np.ones((self.height, len(labels)))
        dense[:, : len(used)] = self.dense[:, used]
        whole = _summed(self._rows, dense, label, labels, weights, count)
        np.add.at(whole, (labels[:, None], labels), weighted_gram(dense, weights))
        return from_matrix(whole)

    @cached
    def _rows(self) -> CSR:
        return from_scipy(self.scattered)

    def _as_sparse(self) -> Sparse:
        place = sparse.eye_array(len(self.means), format="csr")[self.places]
        return sparse.csr_array(self.scattered + sparse.csr_array(self.dense) @ place)

    def run(self, columns: slice) -> Matrix:
        first, last = self.places.searchsorted([columns.start, columns.stop])
        return self.dense[:, first:last] if first < last else self.scattered[:, columns]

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
        return self.dense if len(self.places) == len(self.means) else self.matrix.toarray()

    @cached
    def _by_column(self) -> Floats:
        return np.ascontiguousarray(self.dense.T)


@kernel
def _summed(
    rows: CSR, dense: Floats, label: Ints, dense_labels: Ints, weights: Floats, count: int
) -> Floats:
    """The Gram matrix by label, without the products of `dense` columns with each other.

    Each pair of a row's entries is added on one side of the diagonal, and mirrored at the end.
    """
    half, cross = np.zeros((count, count)), np.zeros((count, dense.shape[1]))
    labels, values = np.empty(len(label), np.uint32), np.empty(len(label))
    for row in range(len(weights)):
        found = 0
        for place in range(rows.starts[row], rows.starts[row + 1]):
            own = label[rows.columns[place]]
            if own >= 0:
                labels[found], values[found] = own, rows.values[place]
                scaled, line, beside = weights[row] * values[found], half[own], cross[own]
                line[own] += scaled * values[found] / 2
                for earlier in range(found):
                    line[labels[earlier]] += scaled * values[earlier]
                for column in range(dense.shape[1]):
                    beside[column] += scaled * dense[row, column]
                found += 1
    for own in range(count):
        for column in range(dense.shape[1]):
            half[own, dense_labels[column]] += cross[own, column]
    return half + half.T


def widened(design: Design, count: int) -> Columns:
    """The design with a last run of so many columns of zeros."""
    if not isinstance(design, Columns):
        runs = tuple(range(len(design.partitions)))
        own = Columns.of([design.matrix], design.intercept)
        design = replace(own, bounds=design.bounds, indicator_runs=runs)
    return replace(
        design,
        scattered=sparse.hstack(
            [design.scattered, sparse.csr_array((design.height, count))], "csr"
        ),
        means=np.pad(design.means, (0, count)),
        bounds=np.append(design.bounds, design.width + count),
    )

"""Sparse matrices as bare arrays, for loops that cannot afford SciPy's cost per call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel, subroutine
from tvmodel._types import Floats, Ints, Matrix, Sparse


class CSR(NamedTuple):
    """Compressed rows: row i has `values[starts[i]:starts[i + 1]]` in those `columns`."""

    starts: Ints
    columns: Ints
    values: Floats


def from_scipy(matrix: Sparse) -> CSR:
    """The same matrix as `CSR`."""
    matrix = sparse.csr_array(matrix)
    return CSR(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.copy())


def from_matrix(matrix: Matrix) -> CSR:
    """The entries of a dense or sparse matrix that are not zero."""
    if sparse.issparse(matrix):
        return from_scipy(matrix)
    rows, columns = matrix.nonzero()
    return CSR(rows.searchsorted(np.arange(len(matrix) + 1)), columns.copy(), matrix[rows, columns])


def to_scipy(rows: CSR, width: int) -> Sparse:
    """The same matrix as a SciPy array."""
    shape = (len(rows.starts) - 1, width)
    return sparse.csr_array((rows.values, rows.columns, rows.starts), shape=shape, copy=True)


def differences(edges: Ints, size: int) -> Sparse:
    """The matrix that maps `u` to `u[j] - u[i]` for each row `(i, j)` of `edges`."""
    signs = np.tile([-1.0, 1.0], len(edges))
    starts = np.arange(0, 2 * len(edges) + 1, 2)
    return sparse.csr_array((signs, edges.ravel().copy(), starts), shape=(len(edges), size))


def is_identity(matrix: Sparse) -> bool:
    """Whether it is an identity matrix."""
    return bool(matrix.shape[0] == matrix.shape[1] == matrix.nnz and (matrix.diagonal() == 1).all())


def inserted(rows: CSR, places: Ints, blocks: Sequence[CSR]) -> CSR:
    """`rows`, whose empty rows at the rising `places` are filled by those of the blocks in turn."""
    starts, old = np.zeros(len(rows.starts), np.int64), rows.starts
    np.subtract(old[1:], old[:-1], out=starts[1:])
    starts[places + 1] = np.concatenate([b.starts[1:] - b.starts[:-1] for b in blocks])
    starts.cumsum(out=starts)
    whole = CSR(starts, np.empty(starts[-1], np.int64), np.empty(starts[-1]))
    _copy(rows, np.arange(len(old) - 1), whole)
    for block in blocks:
        _copy(block, places, whole)
        places = places[len(block.starts) - 1 :]
    return whole


@kernel
def _copy(rows: CSR, places: Ints, into: CSR) -> None:
    """Write row i over row `places[i]`, which has room for it."""
    for i in range(len(rows.starts) - 1):
        source, target = np.uint64(rows.starts[i]), np.uint64(into.starts[places[i]])
        for k in range(np.uint64(rows.starts[i + 1] - rows.starts[i])):
            into.columns[target + k] = rows.columns[source + k]
            into.values[target + k] = rows.values[source + k]


@kernel
def transposed_times(rows: CSR, vector: Floats, width: int) -> Floats:
    """`rows.T @ vector`. Rows where `vector` is zero are not read."""
    total = np.zeros(width)
    for i in range(len(vector)):
        if vector[i] != 0.0:
            factor = vector[i]
            for entry in range(np.uint64(rows.starts[i]), np.uint64(rows.starts[i + 1])):
                total[np.uint64(rows.columns[entry])] += rows.values[entry] * factor
    return total


@kernel
def diagonal(rows: CSR) -> Floats:
    """The diagonal of a square matrix."""
    found = np.zeros(len(rows.starts) - 1)
    for i in range(len(found)):
        for entry in range(rows.starts[i], rows.starts[i + 1]):
            if rows.columns[entry] == i:
                found[i] += rows.values[entry]
    return found


@kernel
def dense(rows: CSR) -> Floats:
    """A square matrix in full."""
    size = len(rows.starts) - 1
    full = np.zeros((size, size))
    for i in range(size):
        for entry in range(rows.starts[i], rows.starts[i + 1]):
            full[i, rows.columns[entry]] += rows.values[entry]
    return full


@subroutine
def buckets(keys: Ints, count: int) -> tuple[Ints, Ints]:
    """A counting sort: `order[starts[k]:starts[k + 1]]` are the places of key k, rising.

    Negative keys are left out.
    """
    starts = np.zeros(count + 2, np.int64)
    for key in keys:
        if key >= 0:
            starts[key + 2] += 1
    for k in range(count):
        starts[k + 2] += starts[k + 1]
    order = np.zeros(starts[count + 1], np.int64)
    for place in range(len(keys)):
        if keys[place] >= 0:
            order[starts[keys[place] + 1]] = place
            starts[keys[place] + 1] += 1
    return starts[: count + 1], order


@kernel
def merge(rows: CSR, row_label: Ints, column_label: Ints, count: int) -> CSR:
    """Add up the rows, and the columns, that share a label. Those labelled -1 are dropped."""
    first, members = buckets(row_label, count)
    most = 0
    for i in members:
        most += rows.starts[i + 1] - rows.starts[i]
    most = min(most, count * count)
    starts = np.zeros(count + 1, np.int64)
    columns, values = np.zeros(most, np.int64), np.zeros(most)
    after = np.zeros(count, np.int64)  # one past the place where a column was last written
    used = 0
    for group in range(count):
        for i in members[first[group] : first[group + 1]]:
            for entry in range(np.uint64(rows.starts[i]), np.uint64(rows.starts[i + 1])):
                column = column_label[np.uint64(rows.columns[entry])]
                if column < 0:
                    continue
                if after[column] <= starts[group]:
                    columns[used] = column
                    used += 1
                    after[column] = used
                values[after[column] - 1] += rows.values[entry]
        starts[group + 1] = used
    return CSR(starts, columns[:used], values[:used])

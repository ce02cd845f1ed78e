"""The matrix G + DᵀHD, in a sparsity pattern that does not depend on H's values.

H is diagonal in ADMM. In the interior-point method it is also less a rank-one term r rᵀ on each
group of rows, which takes c cᵀ from the matrix, with c = Dᵀr. If a group touches many unknowns,
that would fill the matrix. The group then gets an unknown of its own, with c as its column and 1 on
the diagonal, whose elimination has the same effect.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats, Indices, Ints, Sparse
from tvmodel.linalg.csr import CSR, from_scipy

_SMALL_GROUP = 64
_MOST_PRODUCTS = 8
"""The products' places are listed only if there are at most this many for each entry."""


class NormalMatrix:
    """`groups` is each row's group or -1. The matrix has `size` unknowns, G's being the first.

    It is G + leftᵀ diag(weights) right. The rows of `left` and `right` are those of D, and then one
    or two for each group. They hold the places of their values among D's entries, the c's, and 1.
    """

    def __init__(self, gram: Sparse, operator: Sparse, groups: Ints | None = None) -> None:
        self.size, self._values = gram.shape[0], operator.data
        left = right = _numbered(operator, 0)
        self._signs = np.empty(0)
        if groups is not None:
            left, right = self._with_groups(left, groups)
            gram = sparse.block_diag([gram, sparse.csr_array((self.size - gram.shape[0],) * 2)])
        self._gram, self._pattern = from_scipy(gram), from_scipy(abs(gram) + left.T @ right)
        self._left, self._right = _places(left.T), _places(right)
        self._targets: Indices | None = None
        if groups is not None and left is right:
            self._list_products()

    def assemble(self, rho: Floats, rank_one: Floats | None = None) -> CSR:
        """The matrix for H = diag(`rho`), less `rank_one`'s outer product on each group."""
        values = self._values
        if rank_one is not None:
            values = np.concatenate([values, self._to_columns @ rank_one, [1.0]])
            rho = np.concatenate([rho, self._signs])
        if self._targets is None:
            return _assemble(self._pattern, self._gram, self._left, self._right, values, rho)
        total = self._pattern.values.copy()
        _add_products(self._right[0], values, rho, self._targets, total)
        return self._pattern._replace(values=total)

    def _list_products(self) -> None:
        """Note where each product of two entries of a row goes, and put G's values in the pattern.

        That costs about one assembly, and makes each of the later ones four times faster.
        """
        firsts = np.append(0, np.cumsum(np.diff(self._right[0]).astype(np.int64) ** 2))
        if firsts[-1] <= min(_MOST_PRODUCTS * len(self._pattern.values), np.iinfo(np.uint32).max):
            self._targets = np.empty(firsts[-1], np.uint32)
            _find_targets(self._pattern, self._gram, self._left, self._right, firsts, self._targets)

    def _with_groups(self, rows: Sparse, groups: Ints) -> tuple[Sparse, Sparse]:
        width, entries = self.size, rows.tocoo()
        (grouped,) = np.nonzero(groups[entries.row] >= 0)
        row, column = entries.row[grouped], entries.col[grouped]
        keys, place = np.unique(groups[row] * width + column, return_inverse=True)
        shape = len(keys), len(groups)
        self._to_columns = sparse.csr_array((self._values[grouped], (place, row)), shape=shape)
        c = sparse.csr_array((np.ones(len(keys)), divmod(keys, width)), (groups.max() + 1, width))
        c, is_large = _numbered(c, rows.nnz), np.diff(c.indptr) > _SMALL_GROUP
        count = int(is_large.sum())
        self.size += count
        self._signs = np.append(-np.ones(len(is_large) - count), np.ones(2 * count))
        shared = sparse.vstack([rows, c[~is_large]], format="csr")
        if not count:
            return shared, shared
        own = (rows.nnz + len(keys) + 1) * sparse.eye_array(count)
        return (
            sparse.block_array([[shared, None], [c[is_large], None], [None, own]], format="csr"),
            sparse.block_array([[shared, None], [None, own], [c[is_large], own]], format="csr"),
        )


def _numbered(matrix: Sparse, first: int) -> Sparse:
    """The same pattern, with the entries `first` + 1, `first` + 2 and so on."""
    numbers = np.arange(first + 1.0, first + 1 + matrix.nnz)
    return sparse.csr_array((numbers, matrix.indices.copy(), matrix.indptr), shape=matrix.shape)


def _places(numbered: Sparse) -> tuple[Ints, Ints, Ints]:
    """The starts of the rows, and each entry's column and the place of its value."""
    rows = sparse.csr_array(numbered)
    places = (rows.data - 1).astype(np.uint32)
    return rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), places


@kernel
def _assemble(
    pattern: CSR,
    gram: CSR,
    left_columns: tuple[Ints, Ints, Ints],
    right_rows: tuple[Ints, Ints, Ints],
    entries: Floats,
    weights: Floats,
) -> CSR:
    """`gram + leftᵀ diag(weights) right` in `pattern`, one row at a time."""
    column_starts, rows, left = left_columns
    row_starts, columns, right = right_rows
    values, accumulator = np.empty(len(pattern.values)), np.zeros(len(pattern.starts))
    for i in range(len(pattern.starts) - 1):
        for entry in range(gram.starts[i], gram.starts[i + 1]):
            accumulator[gram.columns[entry]] += gram.values[entry]
        for place in range(column_starts[i], column_starts[i + 1]):
            row = rows[place]
            factor = weights[row] * entries[left[place]]
            for entry in range(row_starts[row], row_starts[row + 1]):
                accumulator[columns[entry]] += factor * entries[right[entry]]
        for entry in range(np.uint64(pattern.starts[i]), np.uint64(pattern.starts[i + 1])):
            column = np.uint64(pattern.columns[entry])
            values[entry], accumulator[column] = accumulator[column], 0.0
    return CSR(pattern.starts, pattern.columns, values)


@kernel
def _find_targets(
    pattern: CSR,
    gram: CSR,
    left_columns: tuple[Ints, Ints, Ints],
    right_rows: tuple[Ints, Ints, Ints],
    firsts: Ints,
    targets: Indices,
) -> None:
    """Write `gram` over the pattern's values, and each product's place there in `targets`.

    Left and right are one matrix, whose values are numbered row by row. Each row's products are a
    square in `targets`, which begins at its entry of `firsts`.
    """
    column_starts, rows, left = left_columns
    row_starts, columns, right = right_rows
    slots = np.empty(len(pattern.starts), np.uint32)
    for i in range(len(pattern.starts) - 1):
        for entry in range(pattern.starts[i], pattern.starts[i + 1]):
            slots[pattern.columns[entry]], pattern.values[entry] = entry, 0.0
        for entry in range(gram.starts[i], gram.starts[i + 1]):
            pattern.values[slots[gram.columns[entry]]] += gram.values[entry]
        for place in range(column_starts[i], column_starts[i + 1]):
            row = rows[place]
            low, high = np.int64(row_starts[row]), np.int64(row_starts[row + 1])
            start = firsts[row] + (left[place] - low) * (high - low) - low
            for entry in range(row_starts[row], row_starts[row + 1]):
                targets[np.uint64(start + right[entry])] = slots[columns[entry]]


@kernel
def _add_products(
    starts: Ints, entries: Floats, weights: Floats, targets: Indices, total: Floats
) -> None:
    """Add each row's weighted outer product to `total`, at the `targets`."""
    done = np.uint64(0)
    for row in range(len(weights)):
        low, high = starts[row], starts[row + 1]
        for first in range(low, high):
            factor = weights[row] * entries[first]
            for second in range(low, high):
                total[targets[done]] += factor * entries[second]
                done += np.uint64(1)

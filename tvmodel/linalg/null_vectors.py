"""The null space of a sparse matrix, as a basis that is sparse where the matrix allows.

Rows that fix one unknown, tie two together, or have an unknown to themselves are eliminated
exactly. What remains falls into independent blocks. A small block gets a singular value
decomposition. A large one is solved as a recurrence if it is a stable one, and otherwise by inverse
subspace iteration.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Ints, Sparse
from tvmodel.errors import SolverError
from tvmodel.linalg.cholesky import Cholesky
from tvmodel.linalg.csr import from_scipy

_ZERO = 1e-13
"""A sum or a singular value counts as zero below this share of the terms that it comes from."""
_BASIS_ERROR = 1e-10

_CLEAR_OF_ZERO = 1e-6
"""Smaller singular values than this are blurred in the normal equations."""
_ALWAYS_DENSE = 150
_LARGEST_DENSE = 5_000
_MOST_ENTRIES = _LARGEST_DENSE**2
_LEAST_PIVOT = 0.1
_SPARE_VECTORS = 6
_ITERATIONS = 4
_MOST_GROWTH = 1e7
"""A recurrence is trusted if its solutions, and their condition number, stay below this."""


class TooDense(Exception):
    """The basis would have too many entries."""


def null_vectors(matrix: Sparse, within: Sparse | None = None) -> Sparse:
    """Independent columns that span the null space, or its part in the span of `within`."""
    basis = sparse.eye_array(matrix.shape[1], format="csr") if within is None else within
    rest = _product(matrix, basis)
    while rest.nnz:
        size = rest.shape[1]
        for eliminate in (_without_ties, _without_private_columns):
            if rest.nnz and (step := eliminate(rest)) is not None:
                basis, rest = basis @ step, _product(rest, step)
        if rest.nnz and rest.shape[1] > 0.95 * size:
            return sparse.csr_array(basis @ _by_blocks(rest))
    return sparse.csr_array(basis)


def pivot_rows(basis: Sparse) -> Ints:
    """As many rows as there are columns, on which the columns are still independent."""
    from scipy.linalg import qr

    basis = sparse.csr_array(basis, copy=True)
    basis.eliminate_zeros()
    private = np.flatnonzero(np.diff(basis.indptr) == 1)
    owners, sizes = basis.indices[basis.indptr[private]], np.abs(basis.data[basis.indptr[private]])
    clear = sizes > _CLEAR_OF_ZERO * np.sqrt(basis.power(2).sum(axis=0))[owners]
    private = private[clear][np.argsort(-sizes[clear], kind="stable")]
    served, places = np.unique(basis.indices[basis.indptr[private]], return_index=True)
    found = [private[places]]
    for rows, columns, block in _blocks(basis[:, np.setdiff1d(np.arange(basis.shape[1]), served)]):
        found.append(rows[qr(block.toarray().T, mode="r", pivoting=True)[1][: len(columns)]])
    return np.concatenate(found)


def clean_product(matrix: Sparse, basis: Sparse) -> Sparse:
    """`matrix @ basis`, without the entries that a computed basis leaves in place of zeros."""
    matrix, basis = matrix.copy(), basis.copy()  # `abs` sorts in place, under other threads
    image = sparse.coo_array(matrix @ basis)
    if image.nnz:
        rows, columns = abs(matrix).sum(axis=1), abs(basis).max(axis=0).toarray().ravel()
        image.data *= np.abs(image.data) > _BASIS_ERROR * rows[image.row] * columns[image.col]
        image.eliminate_zeros()
    return sparse.csr_array(image)


def _product(matrix: Sparse, basis: Sparse) -> Sparse:
    """`matrix @ basis`, with each row divided by the size of the terms in its largest sum.

    Entries that are only rounding errors are dropped, and then the rows that are empty.
    """
    matrix, basis = matrix.copy(), basis.copy()  # `abs` sorts in place, under other threads
    image, sizes = matrix @ basis, abs(matrix) @ abs(basis)
    image = sparse.csr_array(image.multiply(abs(image) > _ZERO * sizes))
    image.eliminate_zeros()
    if image.nnz:
        image.data /= sizes.max(axis=1).toarray().ravel().repeat(np.diff(image.indptr))
    return image[np.diff(image.indptr) > 0]


def _without_ties(matrix: Sparse) -> Sparse | None:
    """The null space of the rows that have one entry, or two opposite ones; None if none has."""
    starts, counts, columns = matrix.indptr[:-1], np.diff(matrix.indptr), matrix.indices
    pairs, fixed = starts[counts == 2], columns[starts[counts == 1]]
    pairs = pairs[matrix.data[pairs] == -matrix.data[pairs + 1]]
    if not len(pairs) + len(fixed):
        return None
    return free_components(matrix.shape[1], columns[pairs], columns[pairs + 1], fixed)


def free_components(size: int, heads: Ints, tails: Ints, fixed: Ints) -> Sparse:
    """A column of ones for each connected component of a graph that has no `fixed` node."""
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array((np.ones(len(heads)), (heads, tails)), shape=(size, size))
    count, label = connected_components(links, directed=False)
    indicators = sparse.csr_array((np.ones(size), label, np.arange(size + 1)), shape=(size, count))
    return indicators[:, np.setdiff1d(np.arange(count), label[fixed])]


def _without_private_columns(matrix: Sparse) -> Sparse | None:
    """The null space of the rows that can be solved for an unknown which is in no other row.

    None if they are too few to help, as at the two ends of a band.
    """
    entries, size = matrix.tocoo(), matrix.shape[1]
    alone = np.bincount(entries.col, minlength=size)[entries.col] == 1
    usable = np.flatnonzero(alone & (np.abs(entries.data) >= _LEAST_PIVOT))
    rows, places = np.unique(entries.row[usable], return_index=True)
    if len(rows) < 0.05 * matrix.shape[0] or size <= _ALWAYS_DENSE:
        return None
    solved, pivots = entries.col[usable[places]], entries.data[usable[places]]
    identity, free = sparse.eye_array(size, format="csc"), np.setdiff1d(np.arange(size), solved)
    values = matrix[rows][:, free] / pivots[:, None]
    return sparse.csr_array(identity[:, free] - identity[:, solved] @ values)


def _blocks(matrix: Sparse) -> Iterator[tuple[Ints, Ints, Sparse]]:
    """The rows, columns and entries of each block that shares no row or column with another."""
    from scipy.sparse.csgraph import connected_components

    if not matrix.nnz:
        return
    entries, (height, width) = matrix.tocoo(), matrix.shape
    links = np.ones(entries.nnz), (entries.row, height + entries.col)
    count, label = connected_components(
        sparse.coo_array(links, shape=(height + width,) * 2), directed=False
    )
    rows, columns = (np.argsort(own, kind="stable") for own in (label[:height], label[height:]))
    tops = np.searchsorted(label[:height][rows], np.arange(count + 1))
    lefts = np.searchsorted(label[height:][columns], np.arange(count + 1))
    ordered = matrix[rows][:, columns]
    for k in np.flatnonzero(np.diff(tops) * np.diff(lefts)):
        down, across = slice(tops[k], tops[k + 1]), slice(lefts[k], lefts[k + 1])
        yield rows[down], columns[across], ordered[down, across]


def _by_blocks(matrix: Sparse) -> Sparse:
    size = matrix.shape[1]
    places = [np.flatnonzero(np.bincount(matrix.indices, minlength=size) == 0)]
    bases = [sparse.eye_array(len(places[0]))]
    for _, columns, block in _blocks(matrix):
        places.append(columns)
        bases.append(_of_one_block(block))
    return sparse.csr_array(sparse.block_diag(bases))[np.argsort(np.concatenate(places))]


def _of_one_block(matrix: Sparse) -> Floats:
    """Orthonormal null vectors. Iteration is tried with more vectors until some are not null."""
    height, size = matrix.shape
    if size > _ALWAYS_DENSE and (found := _by_recurrence(matrix)) is not None:
        return found
    count, damp = max(size - height, 0) + _SPARE_VECTORS, None
    entries = np.bincount(matrix.indices).max() * np.diff(matrix.indptr).max()
    zero = _ZERO * float(np.sqrt(entries))
    methods = [_by_augmented_system, _by_normal_equations]
    while size > _ALWAYS_DENSE and count < size / 4 and count * size <= _MOST_ENTRIES:
        try:
            damp = damp or methods.pop()(matrix)
        except SolverError:
            continue
        vectors = np.random.default_rng(0).standard_normal((size, count))
        for _ in range(_ITERATIONS):
            vectors = np.linalg.qr(damp(vectors))[0]
        sizes, directions = _singular(matrix @ vectors)
        if methods and ((zero < sizes) & (sizes < _CLEAR_OF_ZERO)).any():
            damp = None
        elif (sizes > zero).sum() < 2:
            count *= 4
        else:
            return np.asarray(vectors @ directions[sizes <= zero].T)
    if size > _LARGEST_DENSE or height * size > 10 * _MOST_ENTRIES:
        raise TooDense
    sizes, directions = _singular(matrix.toarray())
    return np.asarray(directions[sizes <= zero].T)


def _by_recurrence(matrix: Sparse) -> Floats | None:
    """Orthonormal null vectors, if each row gives a last unknown of its own from earlier ones.

    It is run twice, since starting values that make the solutions orthonormal keep more digits than
    combining the solutions would. None if there is no such recurrence, or if it is unstable.
    """
    from scipy.sparse.linalg import splu

    matrix, (height, size) = matrix.sorted_indices(), matrix.shape
    last, free = matrix.indices[matrix.indptr[1:] - 1], np.ones(size, dtype=bool)
    free[last] = False
    if not 0 < free.sum() == size - height <= _SPARE_VECTORS:
        return None
    ordered = matrix[np.argsort(last)].tocsc()
    factor = splu(
        ordered[:, ~free], permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1
    )
    given, vectors = ordered[:, free], np.empty((size, size - height))
    start = np.eye(size - height)
    for most in (_MOST_GROWTH, 1.01):
        vectors[free], vectors[~free] = start, -factor.solve(given @ start)
        if not np.abs(vectors).max() <= _MOST_GROWTH:
            return None
        triangle = np.linalg.qr(vectors, mode="r")
        if not np.linalg.cond(triangle) <= most:
            return None
        start = np.linalg.inv(triangle)
    return np.asarray(vectors @ start)


def _singular(matrix: Floats) -> tuple[Floats, Floats]:
    """One singular value for each column, and the right singular vectors as rows."""
    _, sizes, directions = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return np.append(sizes, np.zeros(len(directions) - len(sizes))), directions


def _by_normal_equations(matrix: Sparse) -> Callable[[Floats], Floats]:
    """A map that keeps null vectors, and shrinks those of singular value σ by about 1e-14 / σ²."""
    gram = matrix.T @ matrix
    factor = Cholesky(from_scipy(gram), 1e-14 * gram.diagonal())
    return lambda x: x - np.apply_along_axis(factor.solve, 0, matrix.T @ (matrix @ x))


def _by_augmented_system(matrix: Sparse) -> Callable[[Floats], Floats]:
    """The same by about 1e-26 / σ². Pivoted LU is slower, but does not square the condition."""
    from scipy.sparse.linalg import splu

    height, size = matrix.shape
    ridges = _ZERO * sparse.eye_array(height), -_ZERO * sparse.eye_array(size)
    factor = splu(sparse.block_array([[ridges[0], matrix], [matrix.T, ridges[1]]], format="csc"))
    return lambda x: x - factor.solve(np.vstack([matrix @ x, 0 * x]))[height:]

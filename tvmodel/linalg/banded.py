"""Factors of diag(shift) + Aᵀ diag(weights) A for a banded A, by Givens rotations.

The product is never formed, so the error grows with the condition number of A and not with its
square, as Cholesky's would. The rotations are Gentleman's, which need no square root.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats, Indices, Sparse


class Band(NamedTuple):
    """Row i has `values[i]` in the columns from `first[i]` on, and `first` never falls.

    There are `size` columns. `width` has one item for each entry of a row: numba compiles a kernel
    for each length of tuple, and so unrolls the loops over the band.
    """

    first: Indices
    values: Floats
    size: int
    width: tuple[int, ...]


def band_of(matrix: Sparse, widest: int) -> Band | None:
    """The matrix as a band; None if that would have over `widest` entries in a row."""
    matrix = sparse.csr_array(matrix).sorted_indices()
    (height, size), counts = matrix.shape, np.diff(matrix.indptr)
    first = np.full(height, size)
    first[counts > 0] = matrix.indices[matrix.indptr[:-1][counts > 0]]
    first = np.minimum.accumulate(first[::-1])[::-1]
    rows = np.repeat(np.arange(height), counts)
    width = int((matrix.indices - first[rows]).max(initial=0)) + 1
    if width > widest:
        return None
    first, values = np.minimum(first, size - width), np.zeros((height, width))
    values[rows, matrix.indices - first[rows]] = matrix.data
    return Band(first.astype(np.uint32), values, size, (0,) * width)


class BandedFactor:
    """Uᵀ diag(pivots) U, where U is upper triangular with a unit diagonal. `shift` is positive."""

    def __init__(self, band: Band, weights: Floats, shift: Floats) -> None:
        self._width = band.width
        self._pivots, self._upper = shift.copy(), np.zeros((len(shift), len(self._width) - 1))
        _rotate_in(band, weights, self._pivots, self._upper)

    def solve(self, rhs: Floats) -> Floats:
        """The solution of the system."""
        x = np.zeros(len(rhs) + len(self._width))
        x[: len(rhs)] = rhs
        _substitute(self._pivots, self._upper, x, self._width)
        return x[: len(rhs)]


@kernel
def _rotate_in(band: Band, weights: Floats, pivots: Floats, upper: Floats) -> None:
    """Add each row's weighted outer product to the factor; `upper[k, j]` is U[k, k + 1 + j].

    No earlier row reaches further to the right, so nothing fills in outside the band.
    """
    width = band.width
    row = np.empty(len(width))
    for i in range(len(weights)):
        weight = weights[i]
        for j in range(len(width)):
            row[j] = band.values[i, j]
        for j in range(len(width)):
            k, entry = np.uint64(band.first[i] + j), row[j]
            pivot = pivots[k] + weight * entry * entry
            inverse = 1.0 / pivot
            cosine, sine = pivots[k] * inverse, weight * entry * inverse
            pivots[k], weight = pivot, weight * cosine
            for offset in range(len(width) - 1 - j):
                own, other = upper[k, offset], row[j + 1 + offset]
                upper[k, offset] = cosine * own + sine * other
                row[j + 1 + offset] = other - entry * own


@kernel
def _substitute(pivots: Floats, upper: Floats, x: Floats, width: tuple[int, ...]) -> None:
    """Forward and back substitution in place. `x` is padded with a band's width of zeros."""
    for k in range(len(pivots)):
        value = x[k]
        for offset in range(len(width) - 1):
            x[k + 1 + offset] -= upper[k, offset] * value
        x[k] = value / pivots[k]
    for back in range(len(pivots)):
        row = np.uint64(len(pivots) - 1 - back)
        value = x[row]
        for offset in range(len(width) - 2, -1, -1):
            value -= upper[row, offset] * x[row + np.uint64(1 + offset)]
        x[row] = value

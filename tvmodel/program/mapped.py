"""Designs that are built on another: a linear map of its rows, or a copy of it for each class.

The inner design's intercept is no longer a column of ones, so it becomes a last coefficient.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats, Ints, Matrix, Sparse
from tvmodel.program.design import Design, weighted_gram, with_ones


class LinearMap:
    """A matrix that is known by its products. This one is the identity."""

    is_matrix_free = False
    """Whether it is too large to be formed."""

    @property
    def gain(self) -> float:
        """About the most by which it lengthens a vector."""
        return 1.0

    def times(self, values: Matrix) -> Matrix:
        """Its product with a vector, or with the columns of a dense or sparse matrix."""
        return values

    def adjoint(self, values: Floats) -> Floats:
        """Its transpose's product with a vector."""
        return values

    def squares(self, weights: Floats) -> Floats:
        """Roughly, each column's weighted sum of squares. It only sets scales."""
        return weights

    def gram(self, design: Design, support: Ints, weights: Floats) -> Matrix:
        """The weighted Gram matrix of its product with these columns of a design."""
        return weighted_gram(self.times(design.taken(support)), weights)

    def on(self, design: Design) -> Design:
        """The design whose predictor is this map of another's."""
        return design


@dataclass(frozen=True, eq=False, repr=False)
class _Outer(Design):
    inner: Design

    intercept = False

    @cached
    def _inner_bounds(self) -> Ints:
        return np.unique(np.append(self.inner.bounds, self.inner.shape[1]))

    @cached
    def _inner_units(self) -> Floats:
        own = np.broadcast_to(self.inner.units, self.inner.width)
        return np.append(own, 1.0)[: self.inner.shape[1]]

    def _inner_times(self, basis: Sparse) -> Matrix:
        """The inner design, with its intercept, times a basis."""
        inner = self.inner
        columns = inner.times(basis[: inner.width])
        if not (levels := basis[inner.width :]).nnz:
            return columns
        if sparse.issparse(columns):
            return columns + sparse.csr_array(np.ones((inner.height, 1))) @ levels
        return columns + levels.toarray()

    def _inner_squares(self, weights: Floats) -> Floats:
        return np.append(self.inner.squares(weights), weights.sum())[: self.inner.shape[1]]


@dataclass(frozen=True, eq=False, repr=False)
class Mapped(_Outer):
    """`map`, which has so many `rows`, times the `inner` design."""

    map: LinearMap
    rows: int

    @property
    def bounds(self) -> Ints:  # type: ignore[override]
        return self._inner_bounds

    @property
    def height(self) -> int:
        return self.rows

    @property
    def entries(self) -> int:
        return self.inner.entries

    @property
    def units(self) -> Floats:
        return self._inner_units / self.map.gain

    @property
    def is_wide(self) -> bool:
        return self.is_matrix_free or self.inner.is_wide

    @property
    def is_lazy(self) -> bool:
        return True

    @property
    def is_matrix_free(self) -> bool:
        return self.map.is_matrix_free or self.inner.is_matrix_free

    def fitted(self, u: Floats) -> Floats:
        return np.asarray(self.map.times(self.inner @ u))

    def margins(self, values: Floats) -> Floats:
        return np.append(self.inner.T @ self.map.adjoint(values), values.sum())

    def squares(self, weights: Floats) -> Floats:
        return self._inner_squares(self.map.squares(weights))

    def times(self, basis: Sparse) -> Matrix:
        return self.map.times(self._inner_times(sparse.csr_array(basis)))

    def gram_of(self, support: Ints, weights: Floats) -> Matrix:
        return self.map.gram(self.inner, support, weights)

    def run(self, columns: slice) -> Matrix:
        """As a SciPy operator, if the design is matrix-free."""
        from scipy.sparse.linalg import LinearOperator

        place = sparse.eye_array(self.width, format="csr")[:, columns]
        if not self.is_matrix_free:
            return self.times(place)
        return LinearOperator(
            (self.height, place.shape[1]),
            lambda u: self.fitted(place @ u.ravel()),
            lambda values: self.margins(values.ravel())[columns],
            lambda basis: self.times(place @ sparse.csr_array(basis)),
            float,
        )

    def _as_sparse(self) -> Sparse:
        return sparse.csr_array(self.times(sparse.eye_array(self.width, format="csr")))


@dataclass(frozen=True, eq=False, repr=False)
class Repeated(_Outer):
    """So many `copies` of the `inner` design, down the diagonal."""

    copies: int

    @property
    def bounds(self) -> Ints:  # type: ignore[override]
        return np.append(0, np.tile(np.diff(self._inner_bounds), self.copies).cumsum())

    @property
    def height(self) -> int:
        return self.copies * self.inner.height

    @property
    def entries(self) -> int:
        return self.copies * self.inner.entries

    @property
    def units(self) -> Floats:
        return np.tile(self._inner_units, self.copies)

    @property
    def is_wide(self) -> bool:
        return self.inner.is_wide

    def fitted(self, u: Floats) -> Floats:
        return np.concatenate([self.inner @ own for own in self._each(u)])

    def margins(self, values: Floats) -> Floats:
        return np.concatenate([*(self.inner.T @ own for own in self._each(values)), [values.sum()]])

    def squares(self, weights: Floats) -> Floats:
        return np.concatenate([self._inner_squares(own) for own in self._each(weights)])

    def times(self, basis: Sparse) -> Matrix:
        basis, size = sparse.csr_array(basis), self.inner.shape[1]
        parts = [self._inner_times(basis[k * size : (k + 1) * size]) for k in range(self.copies)]
        if any(map(sparse.issparse, parts)):
            return sparse.vstack(list(map(sparse.csr_array, parts)), format="csr")
        return np.vstack(parts)

    def by_copy(self, support: Ints) -> list[Matrix]:
        copy, column = divmod(support, self.inner.shape[1])
        return [self.inner.taken(column[copy == k]) for k in range(self.copies)]

    def taken(self, support: Ints) -> Matrix:
        return sparse.block_diag(list(map(sparse.csr_array, self.by_copy(support))), "csr")

    def uncentred(self, x: Floats) -> Floats:
        return np.concatenate([self.inner.uncentred(own) for own in self._each(x)])

    def _as_sparse(self) -> Sparse:
        return sparse.block_diag(
            [with_ones(self.inner.matrix, self.inner.intercept)] * self.copies, "csr"
        )

    def _each(self, values: Floats) -> Floats:
        return values.reshape(self.copies, -1)

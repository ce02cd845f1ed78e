"""The matrix that maps x to the linear predictor η, by what solvers ask of it."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints, Matrix, Sparse
from tvmodel.linalg.csr import CSR, from_scipy

_SMALL = 100_000


class Design(Shareable, ABC):
    """`width` columns of coefficients, and then a column of ones if there is an `intercept`.

    The coefficients' columns come in runs, of which run k is `bounds[k]:bounds[k + 1]`.
    """

    bounds: Ints
    intercept: bool

    @property
    @abstractmethod
    def height(self) -> int:
        """The number of rows."""

    @property
    @abstractmethod
    def entries(self) -> int:
        """The number of stored entries."""

    @property
    @abstractmethod
    def units(self) -> Floats | float:
        """For each coefficient, the size at which it moves its rows by about 1."""

    @abstractmethod
    def fitted(self, u: Floats) -> Floats:
        """The product with the coefficients alone."""

    @abstractmethod
    def margins(self, values: Floats) -> Floats:
        """The product of `values` with each coefficient's column, and then their sum."""

    @abstractmethod
    def _as_sparse(self) -> Sparse: ...

    @cached
    def matrix(self) -> Sparse:
        """The coefficients' columns in sparse form."""
        return self._as_sparse()

    @cached
    def width(self) -> int:
        """The number of coefficients."""
        return int(self.bounds[-1])

    @cached
    def shape(self) -> tuple[int, int]:
        """The rows, and the columns with the intercept's."""
        return self.height, self.width + self.intercept

    @cached
    def runs(self) -> list[slice]:
        """The columns of each run."""
        return [slice(*pair) for pair in itertools.pairwise(self.bounds.tolist())]

    @property
    def partitions(self) -> list[slice]:
        """The runs in which each row has a single 1, so that their columns sum to the intercept."""
        return []

    @property
    def is_partitioned(self) -> bool:
        """Whether every run is a partition, so that each has a diagonal block in a Gram matrix."""
        return False

    @cached
    def is_separable(self) -> bool:
        """Whether each row has a single coefficient."""
        return self.is_partitioned and len(self.bounds) == 2

    @property
    def is_wide(self) -> bool:
        """Whether the Gram matrix is too large to be worth forming."""
        return False

    @property
    def is_lazy(self) -> bool:
        """Whether an active-set method should form the Gram matrix of its own columns alone."""
        return self.is_wide

    @property
    def is_matrix_free(self) -> bool:
        """Whether even the matrix is, so that solvers should use only its products."""
        return False

    def squares(self, weights: Floats) -> Floats:
        """Each column's weighted sum of squares. This is for columns of zeros and ones."""
        return self.margins(weights)[:-1]

    def gram(self, weights: Floats, totals: Floats) -> CSR:
        """The weighted Gram matrix, bordered by the `totals` of a last column of ones."""
        inner, border = self.gram_of(np.arange(self.width), weights), totals[None]
        blocks = [[inner, border[:, :-1].T], [border[:, :-1], border[:, -1:]]]
        return from_scipy(sparse.block_array([list(map(sparse.csr_array, row)) for row in blocks]))

    def grouped_gram(self, label: Ints, count: int, weights: Floats) -> CSR | None:
        """That of the sums of the columns that share a label, if there is a quick way to it."""
        return None

    def gram_of(self, support: Ints, weights: Floats) -> Matrix:
        """That of some columns, as `taken` gives them."""
        return weighted_gram(self.taken(support), weights)

    def taken(self, support: Ints) -> Matrix:
        """The columns with these rising numbers. The number `width` is a column of ones."""
        if self.height * self.width <= _SMALL:  # sparse arrays would cost more than they save
            return self._with_ones[:, support]
        own = support[support < self.width]
        basis = sparse.csc_array(
            (np.ones(len(own)), own, np.arange(len(own) + 1)), (self.width, len(own))
        )
        return with_ones(self.times(basis.tocsr()), len(own) < len(support))

    @cached
    def _with_ones(self) -> Floats:
        return np.asarray(with_ones(self.matrix.toarray(), True))

    def by_copy(self, support: Ints) -> list[Matrix]:
        """Those columns, as the blocks of a block-diagonal matrix whose heights are equal."""
        return [self.taken(support)]

    def times(self, basis: Sparse) -> Matrix:
        """`matrix @ basis`, dense if most of it is."""
        return self.matrix @ basis

    def run(self, columns: slice) -> Matrix:
        """The columns of one run."""
        return self.matrix[:, columns]

    def uncentred(self, x: Floats) -> Floats:
        """The x that has the same fit on the columns as they were before any centring."""
        return x

    def __matmul__(self, x: Any) -> Floats:
        if np.ndim(x) != 1 or len(x) != self.shape[1]:  # SciPy takes a matrix, or names the fault
            return np.asarray(with_ones(self.matrix, self.intercept) @ x)
        x = np.asarray(x, dtype=float)
        eta = self.fitted(x[: self.width])
        if self.intercept:
            eta += x[-1]
        return eta

    @property
    def T(self) -> Transposed:
        """The transpose."""
        return Transposed(self)

    def __repr__(self) -> str:
        return f"<design: {self.shape[0]:,} rows, {self.shape[1]:,} columns>"


class Transposed(NamedTuple):
    """The transpose of the design `T`."""

    T: Design

    @property
    def shape(self) -> tuple[int, int]:
        """The design's, reversed."""
        return self.T.shape[::-1]

    def __matmul__(self, values: Any) -> Floats:
        design = self.T
        if np.ndim(values) != 1 or len(values) != design.height:
            return np.asarray(with_ones(design.matrix, design.intercept).T @ values)
        return design.margins(np.ascontiguousarray(values, dtype=float))[: design.shape[1]]


def weighted_gram(matrix: Matrix, weights: Floats) -> Matrix:
    """`matrixᵀ diag(weights) matrix`, dense or sparse as it is. No weight is negative."""
    if sparse.issparse(matrix):
        return matrix.T @ (matrix * weights[:, None])
    scaled = matrix * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def with_ones(matrix: Matrix, wanted: bool) -> Matrix:
    """The matrix, and then a column of ones if that is `wanted`."""
    ones = np.ones((matrix.shape[0], int(wanted)))
    if sparse.issparse(matrix):
        return sparse.hstack([matrix, sparse.csr_array(ones)], format="csr")
    return np.hstack([matrix, ones])

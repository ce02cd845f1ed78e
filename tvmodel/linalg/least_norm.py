"""Least-norm solutions of Dᵀz = b for many b, from one factor."""

from __future__ import annotations

import contextlib

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.errors import SolverError
from tvmodel.linalg.cholesky import Analyses, Cholesky
from tvmodel.linalg.csr import from_scipy

_ACCURATE = 1e-7
_LARGEST_INVERSE = 150
_AUGMENTATION = 1e-6


class LeastNorm:
    """A factored matrix D with independent columns. Arguments have one vector in each column.

    It uses the Cholesky factor of DᵀD if that solves a trial problem accurately. Otherwise it uses
    pivoted LU on the augmented system, which is slower but does not square the condition number.
    """

    def __init__(self, matrix: Sparse) -> None:
        from scipy.sparse.linalg import splu

        self.matrix, self._adjoint = sparse.csr_array(matrix), sparse.csr_array(matrix.T)
        height, size = matrix.shape
        self._inverse, self._augmented = None, None
        with contextlib.suppress(SolverError):
            gram = from_scipy(self._adjoint @ self.matrix)
            self._factor = Cholesky(gram, np.zeros(size), Analyses())
            if size <= _LARGEST_INVERSE:
                self._inverse = np.array([self._factor.solve(row) for row in np.eye(size)])
            trial = 1 + np.random.default_rng(0).standard_normal((size, 1))
            if np.abs(self._adjoint @ self.solve(trial)[0] - trial).max() <= _ACCURATE * size**0.5:
                return
        lengths = abs(self.matrix).max(axis=1).data
        self._corner = _AUGMENTATION * float(lengths[lengths > 0].min())
        blocks = [[self._corner * sparse.eye_array(height), self.matrix], [self._adjoint, None]]
        try:
            self._augmented = splu(sparse.block_array(blocks, format="csc"))
        except RuntimeError as error:
            raise SolverError("A linear system is singular to working precision.") from error

    def solve(self, b: Floats) -> tuple[Floats, Floats]:
        """The shortest z with Dᵀz = b, and the u with z = Du."""
        if self._augmented is not None:
            height = self.matrix.shape[0]
            found = self._augmented.solve(np.vstack([np.zeros((height, b.shape[1])), b]))
            return found[:height], found[height:] / -self._corner
        if self._inverse is not None:
            u = self._inverse @ b
        else:
            u = np.array([self._factor.solve(column) for column in b.T.copy()]).T
        return self.matrix @ u, u

    def project(self, v: Floats) -> Floats:
        """The nearest point to `v` of the form Du."""
        if self._augmented is None:
            return self.solve(self._adjoint @ v)[0]
        found = self._augmented.solve(np.vstack([v, np.zeros((self.matrix.shape[1], v.shape[1]))]))
        return np.asarray(v - self._corner * found[: len(v)])

"""A sparse matrix plus RᵀR, where R has few rows, factored without forming that product."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Matrix
from tvmodel.errors import SolverError
from tvmodel.linalg.cholesky import Cholesky, positive
from tvmodel.linalg.csr import CSR, transposed_times

_SHIFT = 1e-8
"""Woodbury's identity needs the sparse part to be safely invertible by itself. So this share of
RᵀR's diagonal is added to it, and iterative refinement takes that out again."""
_REFINEMENTS = 4
_BATCH_ENTRIES = 4_000_000


class Woodbury:
    """A factor of `matrix + diag(ridge) + rootᵀ root`, used as a `Cholesky` is."""

    def __init__(self, matrix: CSR, ridge: Floats, root: Matrix) -> None:
        self._root, self.cost = root, 3 + root.shape[0] / 40
        self._shift = _SHIFT * positive(np.asarray((root * root).sum(axis=0)))
        self._sparse: Cholesky | None = None
        self.update(matrix, ridge)

    def update(self, matrix: CSR, ridge: Floats) -> None:
        """Factor another matrix in place of this one."""
        from scipy.linalg import lapack

        self._matrix, self._ridge, root = matrix, ridge, self._root
        if self._sparse is None:
            self._sparse = Cholesky(matrix, ridge + self._shift)
        else:
            self._sparse.update(matrix, ridge + self._shift)
        capacitance, batch = np.eye(root.shape[0]), max(_BATCH_ENTRIES // root.shape[1], 1)
        for first in range(0, len(capacitance), batch):
            rows = root[first : first + batch]
            rows = rows.toarray() if sparse.issparse(rows) else rows
            solved = np.array([self._sparse.solve(row) for row in rows])
            capacitance[:, first : first + batch] += root @ solved.T
        self._capacitance, failed = lapack.dpotrf(capacitance, overwrite_a=True)
        if failed:
            raise SolverError("A linear system is not positive definite to working precision.")

    def solve(self, rhs: Floats) -> Floats:
        """The solution. Unknowns beyond the root's columns are not in RᵀR."""
        x, left = np.zeros(len(rhs)), rhs
        for _ in range(_REFINEMENTS):
            x += self._roughly(left)
            left = rhs - transposed_times(self._matrix, x, len(x)) - self._ridge * x
            left -= (self._root @ x) @ self._root
            if np.abs(left).max() <= 1e-12 * np.abs(rhs).max():
                break
        return x

    def _roughly(self, rhs: Floats) -> Floats:
        from scipy.linalg import lapack

        assert self._sparse is not None
        first = self._sparse.solve(rhs)
        correction = lapack.dpotrs(self._capacitance, self._root @ first)[0] @ self._root
        return self._sparse.solve(rhs - correction)

"""The linear system of a Newton step: by conjugate gradients if those are quick, or Cholesky."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats
from tvmodel.linalg.cholesky import Cholesky
from tvmodel.linalg.csr import CSR, diagonal, transposed_times

_MOST_ITERATIONS = 60
_REDUCTION = 1e-5
"""The share of the residual that may be left, since the next Newton step removes it."""


class NewtonSystem:
    """`matrix + diag(ridge)`. It is `iterative` until conjugate gradients are once too slow."""

    def __init__(self, matrix: CSR, ridge: Floats, iterative: bool) -> None:
        self._matrix, self._ridge, self.iterative = matrix, ridge, iterative

    def solve(self, rhs: Floats) -> Floats:
        """The solution, to five digits or more."""
        if self.iterative:
            solution, self.iterative = _conjugate_gradients(self._matrix, self._ridge, rhs)
            if self.iterative:
                return solution
        return self._factor.solve(rhs)

    @cached_property
    def _factor(self) -> Cholesky:
        return Cholesky(self._matrix, self._ridge)


@kernel
def _conjugate_gradients(matrix: CSR, ridge: Floats, rhs: Floats) -> tuple[Floats, bool]:
    """With the diagonal as preconditioner; says whether the residual fell far enough."""
    size, pivots = len(rhs), diagonal(matrix)
    solution, direction, residual, squares = np.zeros(size), np.zeros(size), rhs.copy(), 0.0
    for i in range(size):
        pivots[i] += ridge[i]
        direction[i] = rhs[i] / pivots[i]
        squares += rhs[i] * direction[i]
    goal = _REDUCTION**2 * squares
    for _ in range(_MOST_ITERATIONS):
        image, curvature = transposed_times(matrix, direction, size), 0.0
        for i in range(size):
            image[i] += ridge[i] * direction[i]
            curvature += image[i] * direction[i]
        length, previous, squares = squares / curvature, squares, 0.0
        for i in range(size):
            solution[i] += length * direction[i]
            residual[i] -= length * image[i]
            squares += residual[i] ** 2 / pivots[i]
        if squares <= goal:
            return solution, True
        for i in range(size):
            direction[i] = residual[i] / pivots[i] + squares / previous * direction[i]
    return solution, False

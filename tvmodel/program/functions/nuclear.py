"""The nuclear norm, whose prox shrinks singular values and whose dual norm is the largest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tvmodel._types import Expression, Floats
from tvmodel.program.functions.base import Norm

_MOST_SPREAD = 1e3


@dataclass(frozen=True, eq=False)
class NuclearNorm(Norm):
    """`weights` times the sum of the singular values of z, as a matrix of this `shape`."""

    weights: float
    shape: tuple[int, int]

    def value(self, z: Floats) -> float:
        return self.weights * float(self._singular_values(z).sum())

    def gauge(self, y: Floats) -> float:
        return float(self._singular_values(y).max()) / self.weights

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        """By the eigenvectors of the smaller Gram matrix, unless squaring would cost digits."""
        matrix, level = v.reshape(self.shape), self.weights * float(np.max(step))
        if not np.linalg.norm(v) < _MOST_SPREAD * level:
            return self._remade(v, level, keeps_excess=True)
        is_tall = self.shape[0] >= self.shape[1]
        tall = matrix if is_tall else matrix.T
        squares, right = np.linalg.eigh(tall.T @ tall)
        right, values = right[:, squares > level**2], np.sqrt(squares[squares > level**2])
        shrunk = tall @ right * (1 - level / values) @ right.T
        return np.ravel(shrunk if is_tall else shrunk.T)

    def projected(self, y: Floats, lam: float) -> Floats:
        return np.apply_along_axis(self._remade, 0, y, lam * self.weights, keeps_excess=False)

    def expression(self, z: Expression) -> Expression:
        import cvxpy as cp

        return self.weights * cp.normNuc(cp.reshape(z, self.shape, order="C"))

    def _remade(self, v: Floats, level: float, keeps_excess: bool) -> Floats:
        """The matrix with the part of each singular value that is above `level`, or below it."""
        left, values, right = np.linalg.svd(v.reshape(self.shape), full_matrices=False)
        capped = np.minimum(values, level)
        return np.ravel(left * (values - capped if keeps_excess else capped) @ right)

    def _singular_values(self, z: Floats) -> Floats:
        if not np.isfinite(z).all():
            return np.array([np.inf])
        return np.linalg.svd(z.reshape(self.shape), compute_uv=False)

"""A weighted sum of squares."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from tvmodel._types import Expression, Floats
from tvmodel.linalg.sums import dot
from tvmodel.program.functions.base import Curvature, Face, Function, Minorant, Optimum


@dataclass(frozen=True, eq=False)
class Squares(Function):
    """Σ weights·z²."""

    weights: Floats

    @property
    def has_conjugate(self) -> bool:
        return True

    def value(self, z: Floats) -> float:
        return dot(self.weights * z, z)

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        return np.asarray(v / (1 + step * self.curvature))

    def expression(self, z: Expression) -> Expression:
        import cvxpy as cp

        return cp.sum_squares(cp.multiply(np.sqrt(self.weights), z))

    def evened(self, steps: Floats) -> Floats:
        return steps

    def minorant(self, y: Floats, lam: float) -> Minorant:
        if not lam:
            return Minorant(np.zeros(len(y)), 0.0)
        return Minorant(y, dot(y / (2 * lam * self.curvature), y))

    @property
    def curvature(self) -> Floats:
        return 2 * self.weights

    def face(self, at: Optimum) -> Face:
        count = len(at.z)
        rows, ungrouped = sparse.eye_array(count, format="csr"), np.full(count, -1)
        return Face(None, Curvature(rows, at.lam * self.curvature, np.zeros(count), ungrouped))

    @property
    def kin(self) -> Hashable:
        return Squares

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        return cls(np.concatenate([own.weights for own in several]))

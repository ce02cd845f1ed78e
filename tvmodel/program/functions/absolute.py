"""The weighted ℓ₁ norm."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from tvmodel._types import Expression, Floats
from tvmodel.linalg.sums import dot
from tvmodel.program.functions.base import Face, Freedom, Norm, Optimum
from tvmodel.program.functions.cones import Slopes
from tvmodel.program.functions.kinks import Kinks


@dataclass(frozen=True, eq=False)
class AbsoluteValues(Norm):
    """Σ weights·|z|."""

    weights: Floats

    def value(self, z: Floats) -> float:
        return dot(self.weights, np.abs(z))

    def values(self, columns: Floats) -> Floats:
        return np.asarray(self.weights @ np.abs(columns))

    def gauge(self, y: Floats) -> float:
        return float((np.abs(y) / self.weights).max(initial=0.0))

    def gauges(self, columns: Floats) -> Floats:
        return np.asarray((np.abs(columns).T / self.weights).max(axis=-1))

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        reach = step * self.weights
        return np.asarray(v - np.minimum(np.maximum(v, -reach), reach))

    def projected(self, y: Floats, lam: float) -> Floats:
        limit = lam * self.weights
        return np.asarray(np.minimum(np.maximum(y.T, -limit), limit).T)

    def expression(self, z: Expression) -> Expression:
        import cvxpy as cp

        return cp.norm1(cp.multiply(self.weights, z))

    def evened(self, steps: Floats) -> Floats:
        return steps

    def freedom(self, y: Floats, lam: float) -> Freedom:
        return Freedom((lam * self.weights - np.abs(y)).clip(0))

    @property
    def cone(self) -> Slopes:
        return Slopes(-self.weights, self.weights)

    def kinks(self, size: int, scale: float) -> Kinks:
        return Kinks.in_rows(np.arange(size), 0.0, -self.weights, self.weights)

    def face(self, at: Optimum) -> Face:
        cost = at.lam * self.weights
        at_zero = cost * np.abs(at.z) / at.size <= self.freedom(at.dual, at.lam).room / cost
        return Face(sparse.eye_array(len(cost), format="csr")[at_zero])

    @property
    def kin(self) -> Hashable:
        return AbsoluteValues

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        return cls(np.concatenate([own.weights for own in several]))

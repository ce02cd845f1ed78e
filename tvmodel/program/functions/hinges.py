"""Functions of each entry that grow linearly, but are no norms: a hinge, and Huber's function."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from tvmodel._types import Expression, Floats
from tvmodel.linalg.sums import dot
from tvmodel.program.family import Shape
from tvmodel.program.functions.base import Curvature, Face, Freedom, Function, Minorant, Optimum
from tvmodel.program.functions.cones import Slopes
from tvmodel.program.functions.kinks import Kinks
from tvmodel.program.functions.limits import Limits


@dataclass(frozen=True, eq=False)
class Hinges(Function):
    """Σ weights·h(z), where h has this `shape`. With no smoothing it is max(z, 0)."""

    weights: Floats
    shape: Shape

    @property
    def has_conjugate(self) -> bool:
        return True

    def value(self, z: Floats) -> float:
        return dot(self.weights, self.shape.value(z))

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        return self.shape.prox(v, step * self.weights)

    def expression(self, z: Expression) -> Expression:
        return self.weights @ self.shape.expression(z)

    def evened(self, steps: Floats) -> Floats:
        return steps

    def minorant(self, y: Floats, lam: float) -> Minorant:
        (low, high, smoothing), cost = self.shape, lam * self.weights
        slope = y.clip(low * cost, high * cost)
        return Minorant(slope, smoothing * dot(slope, slope / cost) / 2 if lam else 0.0)

    def freedom(self, y: Floats, lam: float) -> Freedom:
        cost = lam * self.weights
        return Freedom(np.minimum(y - self.shape.low * cost, self.shape.high * cost - y).clip(0))

    @property
    def zero_set(self) -> Limits | None:
        zeros = np.zeros(len(self.weights))
        return None if self.shape.smoothing else Limits(zeros - np.inf, zeros, zeros)

    @property
    def cone(self) -> Slopes:
        (low, high, smoothing), weights = self.shape, self.weights
        return Slopes(low * weights, high * weights, 0.0, smoothing / weights)

    def kinks(self, size: int, scale: float) -> Kinks | None:
        return None if self.shape.smoothing else Kinks.in_rows(np.arange(size), 0.0, *self.cone[:2])

    def face(self, at: Optimum) -> Face:
        """A hinge has a kink at zero. Huber's function bends up to its threshold."""
        (_, high, smoothing), cost = self.shape, at.lam * self.weights
        rows = sparse.eye_array(len(cost), format="csr")
        if not smoothing:
            room = self.freedom(at.dual, at.lam).room
            return Face(rows[cost * np.abs(at.z) / at.size <= room / cost])
        (inner,) = np.nonzero(np.abs(at.z) < high * smoothing)
        none = np.zeros(len(inner)), np.full(len(inner), -1)
        return Face(None, Curvature(rows[inner], cost[inner] / smoothing, *none))

    @property
    def kin(self) -> Hashable:
        return Hinges, self.shape

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        return cls(np.concatenate([own.weights for own in several]), several[0].shape)

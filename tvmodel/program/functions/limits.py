"""The constraint that each entry of a vector is within an interval."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from operator import eq, ge, le
from typing import Any, Self

import numpy as np
from scipy import sparse

from tvmodel._types import Expression, Floats
from tvmodel.program.functions.base import Face, Freedom, Function, Minorant, Optimum
from tvmodel.program.functions.cones import Interval
from tvmodel.program.functions.kinks import Kinks


@dataclass(frozen=True, eq=False)
class Limits(Function):
    """Zero where `lower` ≤ z ≤ `upper`, to within `slack`, and infinite elsewhere."""

    lower: Floats
    upper: Floats
    slack: Floats

    is_constraint = True

    @property
    def has_conjugate(self) -> bool:
        return True

    def value(self, z: Floats) -> float:
        return 0.0 if (np.abs(z - self.prox(z, 1.0)) <= self.slack).all() else math.inf

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        return np.asarray(np.minimum(np.maximum(v, self.lower), self.upper))

    def constraints(self, z: Expression, unit: float = 1.0) -> list[Any]:
        """Its constraints in CVXPY, on `unit * z`."""
        lower, upper, is_fixed = self.lower / unit, self.upper / unit, self.lower == self.upper
        floored, capped = (np.isfinite(side) & ~is_fixed for side in (lower, upper))
        kinds = (is_fixed, eq, lower), (floored, ge, lower), (capped, le, upper)
        return [compare(z[rows], limit[rows]) for rows, compare, limit in kinds if rows.any()]

    def evened(self, steps: Floats) -> Floats:
        return steps

    def minorant(self, y: Floats, lam: float) -> Minorant:
        """A multiplier is positive at an upper limit and negative at a lower one, whatever λ."""
        limit = np.where(y > 0, self.upper, self.lower)
        exists = np.isfinite(limit)
        return Minorant(np.where(exists, y, 0.0), float(y[exists] @ limit[exists]))

    def freedom(self, y: Floats, lam: float) -> Freedom:
        return Freedom(np.where(self.lower == self.upper, np.inf, np.abs(y)))

    @property
    def cone(self) -> Interval:
        return Interval(self.lower, self.upper)

    def kinks(self, size: int, scale: float) -> Kinks:
        floored, capped = (np.flatnonzero(np.isfinite(own)) for own in self.cone)
        floors = Kinks.in_rows(floored, self.lower[floored], -np.inf, 0.0)
        return Kinks.joined([floors, Kinks.in_rows(capped, self.upper[capped], 0.0, np.inf)])

    def face(self, at: Optimum) -> Face:
        distance = np.minimum(at.z - self.lower, self.upper - at.z)
        is_met = distance * at.size <= np.abs(at.dual) * at.reach**2
        return Face(sparse.eye_array(len(at.z), format="csr")[is_met])

    @property
    def kin(self) -> Hashable:
        return Limits

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        fields = zip(*((own.lower, own.upper, own.slack) for own in several), strict=True)
        return cls(*map(np.concatenate, fields))

"""Sums of Euclidean or maximum norms over disjoint groups of a vector's entries."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from tvmodel._types import Expression, Floats, Ints, Sparse
from tvmodel.linalg.csr import is_identity
from tvmodel.linalg.sums import divide
from tvmodel.program.functions.absolute import AbsoluteValues
from tvmodel.program.functions.base import Curvature, Face, Freedom, Function, Norm, Optimum
from tvmodel.program.functions.cones import Balls, Groups


@dataclass(frozen=True, eq=False)
class GroupNorms(Norm):
    """The sum over the `groups` of their `weights` times their norms of this `order`: 2 or ∞."""

    weights: Floats
    groups: Groups
    order: float

    def value(self, z: Floats) -> float:
        return float(self.values(z))

    def values(self, columns: Floats) -> Floats:
        return np.asarray(self.weights @ self.groups.norms(columns, self.order))

    def gauge(self, y: Floats) -> float:
        return float(self.gauges(y))

    def gauges(self, columns: Floats) -> Floats:
        return np.asarray((self._dual_norms(columns).T / self.weights).max(axis=-1))

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        groups = self.groups
        first = groups.members[groups.starts[:-1]]
        reach = self.weights * (step[first] if isinstance(step, np.ndarray) else step)
        reach = reach if v.ndim == 1 else reach[:, None]
        if self.order == 2:
            lengths = groups.norms(v, 2)
            return v * divide((lengths - reach).clip(0), lengths)[groups.labels]
        ceiling = self._ceilings(np.abs(v), reach)[groups.labels]
        return v.clip(-ceiling, ceiling)

    def projected(self, y: Floats, lam: float) -> Floats:
        if self.order != 2:
            y = y - self.prox(y, lam)  # far outside the ball, that leaves a large rounding error
        excess = np.maximum(self._dual_norms(y).T / (lam * self.weights), 1.0).T
        return np.asarray(y / excess[self.groups.labels])

    def expression(self, z: Expression) -> Expression:
        import cvxpy as cp

        groups, order, total = self.groups, 2 if self.order == 2 else "inf", cp.Constant(0.0)
        for size in np.unique(groups.sizes).tolist():  # one matrix, with a column for each group
            own = groups.sizes == size
            rows = groups.members[own.repeat(groups.sizes)]
            columns = cp.reshape(z[rows], (size, len(rows) // size), order="F")
            total += self.weights[own] @ cp.norm(columns, order, axis=0)
        return total

    def evened(self, steps: Floats) -> Floats:
        groups = self.groups
        return np.asarray(np.exp(groups.sums(np.log(steps)) / groups.sizes)[groups.labels])

    def freedom(self, y: Floats, lam: float) -> Freedom:
        return Freedom((lam * self.weights - self._dual_norms(y)).clip(0)[self.groups.labels])

    @property
    def cone(self) -> Balls:
        return Balls(self.groups, self.order, self.weights)

    def face(self, at: Optimum) -> Face:
        """A Euclidean norm bends across its own direction. A maximum ties its largest entries."""
        labels, rows = self.groups.labels, sparse.eye_array(len(at.z), format="csr")
        cost = at.lam * self.weights[labels]
        lengths = self.groups.norms(at.z, self.order)[labels]
        vanishes = cost * lengths / at.size <= self.freedom(at.dual, at.lam).room / cost
        if self.order == 2:
            (kept,) = np.nonzero(~vanishes)
            weights, groups = (cost / lengths.clip(1e-300))[kept], labels[kept]
            rank_one = np.sqrt(weights) * at.z[kept] / lengths[kept]
            bend = Curvature(rows[kept], weights, rank_one, np.unique_inverse(groups)[1])
            return Face(rows[vanishes], bend if len(kept) else None)
        is_largest = cost * (lengths - np.abs(at.z)) / at.size <= np.abs(at.dual) / cost
        largest = self.groups.members[(~vanishes & is_largest)[self.groups.members]]
        signed = sparse.csr_array(rows[largest] * np.sign(at.z[largest])[:, None])
        (pairs,) = np.nonzero(np.diff(labels[largest]) == 0)
        return Face(sparse.vstack([rows[vanishes], signed[pairs] - signed[pairs + 1]], "csr"))

    @property
    def kin(self) -> Hashable:
        return GroupNorms, self.order

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        firsts = np.cumsum([0, *(len(own.weights) for own in several)])
        labels = [own.groups.labels + first for own, first in zip(several, firsts, strict=False)]
        weights = np.concatenate([own.weights for own in several])
        return cls(weights, Groups(np.concatenate(labels)), several[0].order)

    def _dual_norms(self, y: Floats) -> Floats:
        return self.groups.norms(y, 2 if self.order == 2 else 1)

    def _ceilings(self, sizes: Floats, reach: Floats) -> Floats:
        """For each group, the level above which `sizes` sum to `reach`, by Michelot's iteration."""
        groups, above = self.groups, np.ones(sizes.shape, dtype=bool)
        largest = groups.norms(sizes, np.inf)  # the mean of equal sizes may round above this
        while True:
            level = (groups.sums(sizes * above) - reach) / groups.sums(1.0 * above).clip(1)
            level = np.minimum(level, largest)
            fewer = above & (sizes >= level[groups.labels])
            if np.array_equal(fewer, above):
                return np.asarray(level.clip(0))
            above = fewer


def sum_of_norms(order: float, groups: Ints, scale: float) -> Norm:
    """`scale` times the sum of the groups' norms. Groups of one row each make an ℓ₁ norm."""
    rows, count = len(groups), int(groups.max(initial=-1)) + 1
    if order == 1 or count == rows != 1:
        return AbsoluteValues(np.full(rows, scale))
    return GroupNorms(np.full(count, scale), Groups(groups), float(order))


def euclidean_weight(function: Function, matrix: Sparse) -> float:
    """The w for which the `function` of `matrix @ u` is w‖u‖₂; or 0, if there is none."""
    match function.cone:
        case Balls(_, 2, weights) if len(weights) == 1 and is_identity(matrix):
            return float(weights[0])
    return 0.0

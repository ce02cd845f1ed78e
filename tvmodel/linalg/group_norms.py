"""Sums of norms over disjoint groups of a vector's entries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints, Sparse
from tvmodel.linalg.sums import divide


@dataclass(frozen=True, eq=False)
class GroupNorm(Shareable):
    """The sum of the groups' norms of this `order`: 1, 2 or infinity.

    `labels` is each entry's group, numbered from 0 with none left out. An argument is a vector, or
    a matrix with one in each column.
    """

    order: float
    labels: Ints

    @cached
    def sizes(self) -> Ints:
        """The number of entries in each group."""
        return np.bincount(self.labels)

    @cached
    def starts(self) -> Ints:
        """Group g has the entries `members[starts[g]:starts[g + 1]]`."""
        return np.append(0, np.cumsum(self.sizes))

    @cached
    def members(self) -> Ints:
        """The entries, sorted by group."""
        return np.argsort(self.labels, kind="stable")

    @cached
    def _summation(self) -> Sparse:
        return sparse.csr_array((np.ones(len(self.labels)), self.members, self.starts))

    def sums(self, values: Floats) -> Floats:
        """Each group's sum."""
        return np.asarray(self._summation @ values)

    def norms(self, z: Floats) -> Floats:
        """Each group's norm."""
        return self._of_order(z, self.order)

    def dual_norms(self, y: Floats) -> Floats:
        """Each group's dual norm. The largest is the dual norm of the whole sum."""
        return self._of_order(y, {1: np.inf, 2: 2, np.inf: 1}[self.order])

    def prox(self, v: Floats, step: Floats | float) -> Floats:
        """The minimiser of `step` times the sum plus ‖z − v‖² / 2, for an order above 1.

        Each group of a vector may have its own step.
        """
        if self.order == 2:
            lengths = self.norms(v)
            return v * divide((lengths - step).clip(0), lengths)[self.labels]
        ceiling = self._ceilings(np.abs(v), step)[self.labels]
        return v.clip(-ceiling, ceiling)

    def _of_order(self, z: Floats, order: float) -> Floats:
        if len(self.sizes) == 1:
            return np.asarray(np.linalg.norm(z, order, axis=0, keepdims=True))
        if order == np.inf:
            return np.asarray(np.maximum.reduceat(np.abs(z)[self.members], self.starts[:-1]))
        return np.sqrt(self.sums(z * z)) if order == 2 else self.sums(np.abs(z))

    def _ceilings(self, sizes: Floats, step: Floats | float) -> Floats:
        """For each group, the level above which `sizes` sum to `step`, by Michelot's iteration."""
        above = np.ones(sizes.shape, dtype=bool)
        while True:
            level = (self.sums(sizes * above) - step) / self.sums(1.0 * above).clip(1)
            level = np.minimum(level, self.norms(sizes))  # the mean of equal sizes may round up
            fewer = above & (sizes >= level[self.labels])
            if np.array_equal(fewer, above):
                return np.asarray(level.clip(0))
            above = fewer

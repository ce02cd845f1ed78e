"""The three standard forms that a function can offer to an interior-point method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints, Sparse
from tvmodel.linalg.sums import sums


class Slopes(NamedTuple):
    """Σ h(z − `centre`), where each h has the slope `low` far below zero and `high` far above.

    In between, its conjugate has the curvature `smoothing`. So h is an absolute value or a pinball
    if that is zero, and otherwise Huber's function.
    """

    low: Floats
    high: Floats
    centre: Floats | float = 0.0
    smoothing: Floats | float = 0.0


class Interval(NamedTuple):
    """The constraint `lower` ≤ z ≤ `upper`."""

    lower: Floats
    upper: Floats


class Balls(NamedTuple):
    """The sum over the `groups` of their `weights` times their norms of this `order`."""

    groups: Groups
    order: float
    weights: Floats


Cone = Slopes | Interval | Balls


@dataclass(frozen=True, eq=False)
class Groups(Shareable):
    """A partition of a vector's entries. `labels` are numbered from 0, with none left out.

    An argument is a vector, or a matrix with one in each column.
    """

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
        return np.asarray(
            sums(self.labels, values) if values.ndim == 1 else self._summation @ values
        )

    def norms(self, z: Floats, order: float) -> Floats:
        """Each group's norm of this order: 1, 2 or infinity."""
        if len(self.sizes) == 1:
            return np.asarray(np.linalg.norm(z, order, axis=0, keepdims=True))
        if order == np.inf:
            return np.asarray(np.maximum.reduceat(np.abs(z)[self.members], self.starts[:-1]))
        return np.sqrt(self.sums(z * z)) if order == 2 else self.sums(np.abs(z))

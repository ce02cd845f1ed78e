"""A sum of norms as one norm N of z = Du, with bounds on its dual norm γ(b).

γ(b) is the largest bᵀu / N(Du), and also the least N*(y) with Dᵀy = b. So each u gives a lower
bound, and each such y an upper bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.parts import Part
from tvmodel.linalg.least_norm import LeastNorm
from tvmodel.linalg.null_vectors import pivot_rows
from tvmodel.program.functions.base import Norm
from tvmodel.program.functions.cones import Balls


class Summand(NamedTuple):
    """A norm of some `rows` of z."""

    rows: slice
    norm: Norm


def norm_of(part: Part) -> Norm:
    """The function of a part that is a norm."""
    assert isinstance(part.function, Norm)
    return part.function


class StackedNorms:
    """N and D for some parts. Arguments have one vector in each column.

    One node for each dimension of the null space is held at zero, which changes no γ and makes the
    columns of D independent. The others are `kept`. `matrix` has every column, and `operator`
    only those. The parts sum to `unit` times N.
    """

    def __init__(self, parts: Sequence[Part], null: Sparse) -> None:
        self.kept = np.setdiff1d(np.arange(null.shape[0]), pivot_rows(null))
        self.summands, matrices, used = list[Summand](), [], 0
        self.name = parts[0].graph.name
        for part in parts:
            if count := part.matrix.shape[0]:
                # This brings the entries of a dual point to like sizes in all the summands.
                cone = part.function.cone
                radius = (count / len(cone.weights)) ** 0.25 if isinstance(cone, Balls) else 1.0
                norm = norm_of(part).scaled(radius / part.scale)
                self.summands.append(Summand(slice(used, used + count), norm))
                matrices.append(part.scale / radius * part.matrix)
                used += count
        self.has_cones = all(norm.cone is not None for _, norm in self.summands)
        matrix = sparse.vstack(matrices, format="csr")
        self.null, self.unit = (
            sparse.csr_array(null, copy=True),
            float(np.median(np.abs(matrix.data))),
        )
        self.matrix = matrix / self.unit
        self.operator = LeastNorm(self.matrix[:, self.kept])

    def value(self, z: Floats) -> Floats:
        """N(z)."""
        return np.asarray(sum(norm.values(z[rows]) for rows, norm in self.summands))

    def dual(self, y: Floats) -> Floats:
        """N*(y)."""
        return np.asarray(np.max([norm.gauges(y[rows]) for rows, norm in self.summands], axis=0))

    def clipped(self, y: Floats) -> Floats:
        """The nearest point at which N* is at most 1."""
        return np.concatenate([norm.projected(y[rows], 1.0) for rows, norm in self.summands])

    def least_norm(self, draws: Floats) -> tuple[Floats, Floats]:
        """For each row b of `draws`, the shortest z with `unit`·Dᵀz = b, and the u with z = Du."""
        return self.operator.solve(draws.T[self.kept] / self.unit)

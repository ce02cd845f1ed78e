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


class Block(NamedTuple):
    """`radius` times a part's norm of some `rows` of z."""

    rows: slice
    radius: float
    part: Part


class StackedNorms:
    """N and D for some parts. Arguments have one vector in each column.

    One node for each dimension of the null space is held at zero, which changes no γ and makes the
    columns of D independent. The others are `kept`. `matrix` has every column, and `operator`
    only those. The parts sum to `unit` times N.
    """

    def __init__(self, parts: Sequence[Part], null: Sparse) -> None:
        self.kept = np.setdiff1d(np.arange(null.shape[0]), pivot_rows(null))
        self.blocks, matrices, used = list[Block](), [], 0
        for part in parts:
            if count := part.matrix.shape[0]:
                # This brings the entries of a dual point to like sizes in all blocks.
                radius = 1.0 if part.kind == "l1" else (count / len(part.norm.sizes)) ** 0.25
                self.blocks.append(Block(slice(used, used + count), radius, part))
                matrices.append(part.scale / radius * part.matrix)
                used += count
        matrix = sparse.vstack(matrices, format="csr")
        self.null, self.unit = (
            sparse.csr_array(null, copy=True),
            float(np.median(np.abs(matrix.data))),
        )
        self.matrix = matrix / self.unit
        self.operator = LeastNorm(self.matrix[:, self.kept])

    def value(self, z: Floats) -> Floats:
        """N(z)."""
        norms = [
            radius * part.norm.norms(z[rows]).sum(axis=0) for rows, radius, part in self.blocks
        ]
        return np.asarray(np.sum(norms, axis=0))

    def dual(self, y: Floats) -> Floats:
        """N*(y)."""
        norms = [
            part.norm.dual_norms(y[rows]).max(axis=0) / radius for rows, radius, part in self.blocks
        ]
        return np.asarray(np.max(norms, axis=0))

    def clipped(self, y: Floats) -> Floats:
        """The nearest point at which N* is at most 1."""
        inside = y.clip(-1, 1)
        for rows, radius, part in self.blocks:
            if part.kind != "l1":
                inside[rows] = y[rows] - part.norm.prox(y[rows], radius)
        return inside

    def least_norm(self, draws: Floats) -> tuple[Floats, Floats]:
        """For each row b of `draws`, the shortest z with `unit`·Dᵀz = b, and the u with z = Du."""
        return self.operator.solve(draws.T[self.kept] / self.unit)

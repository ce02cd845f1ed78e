"""The face of a solution: which of its penalties' rows are at a kink, and which limits it meets.

Near the solution those rows stay as they are, and the rest of each penalty is smooth.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._types import Ints, Sparse
from tvmodel.compiler.objective import Objective
from tvmodel.linalg.null_vectors import null_vectors
from tvmodel.program.functions.base import Curvature, Optimum
from tvmodel.program.network import fused_groups
from tvmodel.solvers.run import Result


@dataclass
class TermFace:
    """It is in the span of `within`, with no change along `kinks` or `limits`."""

    within: Sparse
    kinks: list[Sparse] = field(default_factory=list)
    limits: list[Sparse] = field(default_factory=list)
    curvatures: list[Curvature] = field(default_factory=list)

    def basis(self, with_limits: bool, within: Sparse | None = None) -> Sparse:
        """Columns that span the face, or its part in the span of other columns."""
        rows, within = (
            [*self.kinks, *self.limits * with_limits],
            self.within if within is None else within,
        )
        return null_vectors(sparse.vstack(rows, format="csr"), within) if rows else within


class Faces(NamedTuple):
    """Each of the `terms`' faces, and that of the `links`, on all the coefficients."""

    terms: list[TermFace]
    links: TermFace

    def basis(self, with_limits: bool = True) -> Sparse:
        """Columns that span the solution's face."""
        own = sparse.block_diag([face.basis(with_limits) for face in self.terms], format="csr")
        return self.links.basis(with_limits, own)

    def curvatures(self) -> list[Curvature]:
        """The penalties', with a column for each coefficient."""
        found, first, width = [*self.links.curvatures], 0, self.links.within.shape[0]
        for face in self.terms:
            place = sparse.eye_array(size := face.within.shape[0], width, k=first, format="csr")
            found += [bend._replace(rows=bend.rows @ place) for bend in face.curvatures]
            first += size
        return found


def faces(objective: Objective, result: Result, lam: float) -> Faces | None:
    """The faces of a result with a dual point; None if some block cannot tell its own."""
    assert result.bound.duals is not None
    x, fit, found = result.x, objective.fit, []
    duals, size = iter(objective.joined.split(result.bound.duals)), fit.gap_scale(result.objective)
    reach = objective.quadratic.response_scale * np.broadcast_to(fit.units, len(x))
    for term, blocks in zip(
        (*objective.components, objective.whole), objective.blocks, strict=True
    ):
        found.append(face := TermFace(sparse.eye_array(term.graph.size, format="csr")))
        for block, dual in zip(blocks, duals, strict=False):
            function = block.function
            if not lam and not function.is_constraint:
                continue
            if block.network is not None and result.has_exact_ties:
                face.within = indicators(fused_groups(block.network, x[term.nodes].copy(), -1)[0])
                continue
            moves = abs(block.matrix) @ reach[term.nodes]
            if (own := function.face(Optimum(block.mapped(x), dual, lam, size, moves))) is None:
                return None
            if own.fixed is not None:
                (face.limits if function.is_constraint else face.kinks).append(
                    own.fixed @ block.matrix
                )
            if own.curvature is not None:
                face.curvatures.append(
                    own.curvature._replace(rows=own.curvature.rows @ block.matrix)
                )
    return Faces(found[:-1], found[-1])


def indicators(labels: Ints) -> Sparse:
    """A column for each label from 0 up, with ones at its nodes. Nodes labelled -1 are in none."""
    (nodes,) = np.nonzero(labels >= 0)
    shape = len(labels), int(labels.max()) + 1
    return sparse.csr_array((np.ones(len(nodes)), (nodes, labels[nodes])), shape=shape)

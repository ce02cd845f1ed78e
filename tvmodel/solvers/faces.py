"""The face of a solution: which of its penalties' rows are at a kink, and which limits it meets.

Near the solution those rows stay as they are, and the rest of each penalty is smooth. A solver that
gives multipliers has neither an exact zero in a row nor in its multiplier's slack, but their
product is tiny. The smaller of the two, each in its natural unit, is taken as the zero.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Ints, Sparse
from tvmodel.compiler.design import Component
from tvmodel.compiler.parts import NORMS, Part
from tvmodel.linalg.null_vectors import null_vectors
from tvmodel.solvers.admm.assembly import duals_by_part
from tvmodel.solvers.cut_pursuit.contraction import fused_groups
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Result


class Curvature(NamedTuple):
    """The Hessian `rowsᵀ (diag(weights) − rank_one rank_oneᵀ in each of the groups) rows`."""

    rows: Sparse
    weights: Floats
    rank_one: Floats
    groups: Ints


@dataclass
class Face:
    """One term's face. It is in the span of `within`, with no change along `kinks` or `limits`."""

    within: Sparse
    kinks: list[Sparse] = field(default_factory=list)
    limits: list[Sparse] = field(default_factory=list)
    curvatures: list[Curvature] = field(default_factory=list)

    def basis(self, with_limits: bool = True) -> Sparse:
        """Columns that span the face."""
        rows = [*self.kinks, *(self.limits if with_limits else [])]
        return null_vectors(sparse.vstack(rows, format="csr"), self.within) if rows else self.within


def faces(objective: Objective, result: Result, lam: float) -> list[Face]:
    """Each term's face. The `result` has multipliers, or is the exact minimiser of a graph TV."""
    design, u = objective.design, result.coefficients
    found = {c.name: Face(sparse.eye_array(c.graph.size, format="csr")) for c in design.components}
    if result.dual is None:
        for term, net in zip(design.components, objective.networks, strict=True):
            if net is not None and lam > 0:
                found[term.name] = Face(indicators(fused_groups(net, u[term.nodes].copy(), -1)[0]))
        return list(found.values())
    duals, size = duals_by_part(objective, result.dual), design.gap_scale(result.objective)
    for term, weight, part in objective.parts():
        face, z, cost = found[term.name], part.matrix @ u[term.nodes], lam * weight * part.scale
        if part.kind == "constraint":
            slack = np.minimum(z - part.limits[0], part.limits[1] - z)
            reach = _reach(objective, term, part)
            face.limits.append(part.matrix[slack * size <= np.abs(duals[part]) * reach**2])
        elif part.kind == "squared" and cost:
            flat = np.zeros(len(z))
            face.curvatures.append(
                Curvature(part.matrix, flat + 2 * cost, flat, np.full(len(z), -1))
            )
        elif part.kind in NORMS and cost and len(z):
            _add_norm(face, part, cost * z / size, duals[part] / cost, cost**2 / size)
    return list(found.values())


def indicators(labels: Ints) -> Sparse:
    """A column for each label from 0 up, with ones at its nodes. Nodes labelled -1 are in none."""
    (nodes,) = np.nonzero(labels >= 0)
    shape = len(labels), int(labels.max()) + 1
    return sparse.csr_array((np.ones(len(nodes)), (nodes, labels[nodes])), shape=shape)


def _reach(objective: Objective, term: Component, part: Part) -> Floats:
    """How far each row would move if its coefficients explained the whole response."""
    design = objective.design
    units = np.broadcast_to(design.units, design.size)[term.nodes]
    return np.asarray(design.response_scale * (abs(part.matrix) @ units))


def _add_norm(face: Face, part: Part, z: Floats, dual: Floats, bend: float) -> None:
    """`z` is in shares of the objective, and `dual` within the unit ball.

    An ℓ₂ norm's curvature across its own direction is `bend` over its length.
    """
    if part.kind == "l1":
        face.kinks.append(part.matrix[np.abs(z) <= (1 - np.abs(dual)).clip(0)])
        return
    norm = part.norm
    lengths = norm.norms(z)[norm.labels]
    vanishes = lengths <= (1 - norm.dual_norms(dual)).clip(0)[norm.labels]
    face.kinks.append(part.matrix[vanishes])
    if norm.order == 2:
        (rows,) = np.nonzero(~vanishes)
        weights, groups = bend / lengths[rows], np.unique(norm.labels[rows], return_inverse=True)[1]
        rank_one = np.sqrt(weights) * z[rows] / lengths[rows]
        face.curvatures += [Curvature(part.matrix[rows], weights, rank_one, groups)] * bool(
            len(rows)
        )
        return
    order = norm.members
    largest = order[(~vanishes & (lengths - np.abs(z) <= np.abs(dual)))[order]]
    signed = sparse.csr_array(part.matrix[largest] * np.sign(z[largest])[:, None])
    (pairs,) = np.nonzero(np.diff(norm.labels[largest]) == 0)
    face.kinks.append(signed[pairs] - signed[pairs + 1])

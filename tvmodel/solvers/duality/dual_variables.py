"""The multipliers of the penalties' operators, as a solution shows them to the user."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.compiler.parts import Part
from tvmodel.solvers.admm.assembly import duals_by_part
from tvmodel.solvers.maxflow.min_cut import max_gain_set
from tvmodel.solvers.maxflow.network import listed_network
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Result


def multipliers(objective: Objective, solved: Result, lam: float) -> dict[str, Floats]:
    """For each term, one entry for each row of its summands' operators, one summand after another.

    `solved` is a result with its dual; or the exact minimiser of a graph TV.
    """
    design, u = objective.design, solved.coefficients
    known = {} if solved.dual is None else duals_by_part(objective, solved.dual)
    found, gradient = {}, objective.negative_gradient(u) if solved.dual is None else u
    for term, weight in zip(design.components, objective.weights, strict=True):
        own, parts = u[term.nodes], term.parts
        if solved.dual is None and parts:
            known = _by_flow(parts, lam * weight, own, gradient[term.nodes])
        pieces = [np.zeros(len(part.filled)) for part in parts]
        for piece, part in zip(pieces, parts, strict=True):
            if part.kind == "squared":
                piece[part.filled] = 2 * lam * weight * part.scale * (part.matrix @ own)
            else:
                piece[part.filled] = known.get(part, 0.0)
        found[term.name] = np.concatenate([np.empty(0), *pieces])
    return found


def _by_flow(
    parts: Sequence[Part], factor: float, u: Floats, gradient: Floats
) -> dict[Part, Floats]:
    """Each row is an edge, or joins one node to a ground node at zero.

    A row whose ends differ is saturated. A maximum flow on the others carries the rest of the
    negative `gradient`.
    """
    matrix = sparse.vstack([part.matrix for part in parts], format="csr")
    counts = [part.matrix.shape[0] for part in parts]
    limits = factor * np.repeat([part.scale for part in parts], counts)
    mapped, ground = matrix @ u, len(u)
    dual, tied = limits * np.sign(mapped), np.flatnonzero(mapped == 0)
    first, last = matrix.indptr[tied], matrix.indptr[tied + 1] - 1
    heads, entries = matrix.indices[first].astype(np.int64), matrix.data[first]
    tails = np.where(first < last, matrix.indices[last], ground).astype(np.int64)
    net = listed_network(np.zeros(ground + 1), heads, tails, limits[tied] * np.abs(entries))
    excess = gradient - dual @ matrix
    excess, flow = np.append(excess, -excess.sum()), np.zeros(len(tied))
    tolerance = np.full(ground + 1, 1e-13 * np.abs(excess).max())
    max_gain_set(net, excess, np.zeros(ground + 1, np.int64), flow, tolerance)
    dual[tied] = flow / entries
    return dict(zip(parts, np.split(dual, np.cumsum(counts)[:-1]), strict=True))

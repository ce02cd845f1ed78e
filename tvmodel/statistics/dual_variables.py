"""The multipliers of the penalties' own operators, as a solution shows them to the user."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.compiler.parts import Part
from tvmodel.errors import TVModelError
from tvmodel.program.network import listed_network
from tvmodel.solvers.maxflow.min_cut import max_gain_set
from tvmodel.solvers.run import Result
from tvmodel.solving.certifier import Certifier


def dual_variables(certifier: Certifier, lam: float, result: Result) -> dict[str, Floats]:
    """For each term, one entry for each row of its summands' operators, in their order."""
    objective, found = certifier.objective, dict[str, Floats]()
    if not objective.compact.has_prox:
        raise TVModelError(
            "With a penalty or a loss that is only a CVXPY expression, there are no dual variables "
            "here; solve to_cvxpy() with it written as constraints, and read their dual_value."
        )
    if objective.links:
        raise TVModelError(
            f"{objective.links[0].label} reaches beyond one term's coefficients, so its dual "
            "variables belong to no term; solution.point has them for each block of the program."
        )
    result = certifier.with_dual_point(result, lam)
    assert result.bound.duals is not None
    duals = iter(objective.joined.split(result.bound.duals))
    for term, weight, blocks in zip(
        objective.components, objective.weights, objective.blocks, strict=False
    ):
        known = dict[int, Floats]()  # by the identity of each part's matrix, which its block shares
        for block, dual in zip(blocks, duals, strict=False):
            if block.network is None:
                known[id(block.matrix)] = dual
                continue
            norms = [part for part in term.parts if part.is_l1]
            flows = _by_flow(norms, lam * weight, result.x[term.nodes], dual @ block.matrix)
            known |= {id(part.matrix): own for part, own in zip(norms, flows, strict=True)}
        pieces = [np.zeros(len(part.filled)) for part in term.parts]
        for piece, part in zip(pieces, term.parts, strict=True):
            piece[part.filled] = known.get(id(part.matrix), 0.0)
        if not term.is_hidden:  # each class of a multinomial adds its own
            found[term.name] = np.concatenate([found.get(term.name, np.empty(0)), *pieces])
    return found


def _by_flow(parts: Sequence[Part], factor: float, u: Floats, total: Floats) -> list[Floats]:
    """Multipliers of the rows of a graph TV, which together have this `total` at each node.

    Each row is an edge, or joins one node to a ground node at zero. A maximum flow finds them, from
    a start that fills each row whose ends differ.
    """
    matrix = sparse.vstack([part.matrix for part in parts], format="csr")
    counts = [part.matrix.shape[0] for part in parts]
    limits = factor * np.repeat([part.scale for part in parts], counts)
    first, last, ground = matrix.indptr[:-1], matrix.indptr[1:] - 1, len(u)
    heads, entries = matrix.indices[first].astype(np.int64), matrix.data[first]
    tails = np.where(first < last, matrix.indices[last], ground).astype(np.int64)
    net = listed_network(np.zeros(ground + 1), heads, tails, limits * np.abs(entries))
    excess, flow = np.append(total, -total.sum()), limits * np.sign(matrix @ u) * entries
    tolerance = np.full(ground + 1, 1e-13 * np.abs(excess).max())
    max_gain_set(net, excess, np.zeros(ground + 1, np.int64), flow, tolerance)
    return np.split(flow * total.any() / entries, np.cumsum(counts)[:-1])

"""Exact dual norms: γ(b) = max of bᵀu over the u whose penalty is at most 1.

Each b must be orthogonal to the penalty's null space, or γ would be infinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import cvxpy_lock
from tvmodel._types import Floats, Sparse
from tvmodel.compiler.design import Component
from tvmodel.compiler.parts import Part
from tvmodel.solvers.duality.dinkelbach import dual_norm_by_cuts
from tvmodel.solvers.duality.null_space import norm_parts
from tvmodel.solvers.maxflow.network import graph_network
from tvmodel.solvers.objective import Objective

DualNorm = Callable[[Floats], Floats]
"""From a matrix with one b in each row to the γ of each."""

_DUALS = {"l1": math.inf, "l2": 2, "max": 1}


def dual_norm(component: Component, null: Sparse) -> DualNorm:
    """The quickest exact method for the norms in this term's penalty, whose null basis is given."""
    graph = component.graph
    if null.shape[1] == graph.size:
        return lambda b: np.zeros(len(b))
    if component.total_variation is not None:
        fusion, sparsity = component.total_variation
        if not fusion:
            return lambda b: np.abs(b).max(axis=1) / sparsity
        if graph.kind == "complete":
            return lambda b: _by_sorting(b, fusion, sparsity)
        if graph.kind == "chain" and not sparsity:
            return lambda b: (
                np.abs(np.cumsum(b[:, : graph.linked - 1], axis=1)).max(axis=1) / fusion
            )
        net = graph_network(graph, fusion, sparsity)
        return lambda b: dual_norm_by_cuts(net, b)
    parts = norm_parts(component)
    if len(parts) == 1 and parts[0].matrix.shape[0] + null.shape[1] == graph.size:
        return _by_solving(parts[0], null)
    return dual_norm_by_conic_program(parts, null)


def largest_dual_norm(
    objective: Objective, negative_gradient: Floats, at_least: float, u: Floats
) -> float:
    """The largest dual norm of the negative gradient at `u`, over the terms with a graph TV.

    Each term's search starts from the largest value so far, and the first from `at_least`.
    """
    for component, net in zip(objective.design.components, objective.networks, strict=True):
        if net is not None:
            own = component.nodes
            at_least = float(
                dual_norm_by_cuts(net, negative_gradient[None, own], at_least, u[own])[0]
            )
    return at_least


def _by_sorting(b: Floats, fusion: float, sparsity: float) -> Floats:
    """On a complete graph a set's penalty depends only on its size k.

    So the best set holds the k largest or the k smallest entries of b, for some k.
    """
    size = b.shape[1]
    counts = np.arange(1, size + (sparsity > 0))
    ranked = np.sort(b, axis=1)
    sums = np.maximum(-np.cumsum(ranked, axis=1), np.cumsum(ranked[:, ::-1], axis=1))
    costs = sparsity * counts + fusion * counts * (size - counts)
    return np.asarray((sums[:, : len(counts)] / costs).max(axis=1))


def _by_solving(part: Part, null: Sparse) -> DualNorm:
    """With independent rows, Dᵀz = b has one solution, and γ is the dual norm of that z.

    As many equations as the null space has dimensions follow from the others, and are left out.
    """
    from scipy.linalg import qr
    from scipy.sparse.linalg import splu

    size, nullity = null.shape
    implied = qr(null.toarray().T, mode="r", pivoting=True)[1][:nullity] if nullity else []
    kept = np.setdiff1d(np.arange(size), implied)
    factor = splu(sparse.csc_array(part.matrix[:, kept].T))
    order = _DUALS[part.kind]
    return lambda b: np.linalg.norm(factor.solve(b[:, kept].T), order, axis=0) / part.scale


@cvxpy_lock()
def dual_norm_by_conic_program(
    parts: Sequence[Part], null: Sparse, cone: Sequence[Sparse] = ()
) -> DualNorm:
    """γ from its definition, by Clarabel, over the u for which each `cone @ u` is not negative."""
    import cvxpy as cp

    from tvmodel.solvers.reference import run

    size = parts[0].graph.size
    unit = sum(part.scale * abs(part.matrix).sum() for part in parts) / size
    u, direction = cp.Variable(size), cp.Parameter(size)
    ball = sum(part.scale / unit * part.expression(u) for part in parts) <= 1
    inside = [rows @ u >= 0 for rows in cone if rows.shape[0]]
    # Rounding leaves b a small part in the null space, along which u must therefore be bounded.
    pinned = [cp.norm(null.T @ u, "inf") <= (1e4 * size if inside else 0)] if null.shape[1] else []
    problem = cp.Problem(cp.Maximize(direction @ u), [ball, *inside, *pinned])

    def one(b: Floats) -> float:
        length = float(np.abs(b).max())
        if length == 0:
            return 0.0
        direction.value = b / length
        run(problem, "clarabel", {})
        return max(float(problem.value), 0.0) * length / float(unit)

    return lambda b: np.array([one(row) for row in b])

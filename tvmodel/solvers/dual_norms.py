"""Exact dual norms: γ(b) = max of bᵀu over the u whose penalty is at most 1.

Each b must be orthogonal to the penalty's null space, or γ would be infinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.design import Component
from tvmodel.compiler.parts import Part
from tvmodel.solvers.cuts import best_set
from tvmodel.solvers.kernel import kernel
from tvmodel.solvers.network import Network, graph_network, slope
from tvmodel.solvers.null_space import norm_parts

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
        return lambda b: by_cuts(net, np.ascontiguousarray(b), 0.0)
    parts = norm_parts(component)
    if len(parts) == 1 and parts[0].matrix.shape[0] + null.shape[1] == graph.size:
        return _by_solving(parts[0], null)
    return by_programming(parts, [])


def _by_sorting(b: Floats, fusion: float, sparsity: float) -> Floats:
    """On a complete graph a set's cost depends on its size alone, so it is a top or a bottom set."""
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

    size, free = null.shape
    implied = qr(null.toarray().T, mode="r", pivoting=True)[1][:free] if free else []
    kept = np.setdiff1d(np.arange(size), implied)
    factor = splu(sparse.csc_array(part.matrix[:, kept].T))
    order = _DUALS[part.kind]
    return lambda b: np.linalg.norm(factor.solve(b[:, kept].T), order, axis=0) / part.scale


def by_programming(parts: Sequence[Part], cone: Sequence[Sparse]) -> DualNorm:
    """γ from its definition, by Clarabel, over the u for which each `cone @ u` is not negative."""
    import cvxpy as cp

    from tvmodel.solvers.reference import run

    size = parts[0].graph.size
    unit = sum(part.scale * abs(part.matrix).sum() for part in parts) / size
    u, direction = cp.Variable(size), cp.Parameter(size)
    ball = sum(part.scale / unit * part.expression(u) for part in parts) <= 1
    inside = [rows @ u >= 0 for rows in cone if rows.shape[0]]
    problem = cp.Problem(cp.Maximize(direction @ u), [ball, *inside])

    def one(b: Floats) -> float:
        length = float(np.abs(b).max())
        if length == 0:
            return 0.0
        direction.value = b / length
        run(problem, "clarabel", {})
        return max(float(problem.value), 0.0) * length / float(unit)

    return lambda b: np.array([one(row) for row in b])


@kernel
def by_cuts(net: Network, draws: Floats, at_least: float) -> Floats:
    """For each row b, the larger of `at_least` and the most of |b(S)| / penalty(S) over sets S.

    Dinkelbach's iteration: while some set gains at the present ratio, move to that set's ratio.
    """
    size = draws.shape[1]
    found, flow = np.zeros(len(draws)), np.zeros(len(net.heads))
    gain, slack, inside = np.zeros(size), np.zeros(size), np.zeros(size)
    part, alone = np.zeros(size, np.int64), _alone(net)
    for draw in range(len(draws)):
        b, ratio, largest = draws[draw], at_least, 0.0
        for i in range(size):
            largest = max(largest, abs(b[i]))
            if alone[i] > 0.0:
                ratio = max(ratio, abs(b[i]) / alone[i])
        slack[:] = 1e-13 * largest
        for sign in (1.0, -1.0):
            flow[:] = 0.0
            while True:
                for i in range(size):
                    gain[i] = sign * b[i] - ratio * net.sparsity[i]
                chosen, _ = best_set(net, ratio, gain, part, flow, slack)
                for i in range(size):
                    inside[i] = chosen[i]
                costs, total, cost = slope(net, inside), 0.0, 0.0
                for i in range(size):
                    total += inside[i] * sign * b[i]
                    cost += inside[i] * costs[i]
                if not (cost > 0.0 and total > ratio * cost * (1.0 + 1e-14)):
                    break
                ratio = total / cost
            if net.sparsity[0] == 0.0:  # a set's complement then has the opposite sum
                break
        found[draw] = ratio
    return found


@kernel
def _alone(net: Network) -> Floats:
    """The penalty of each node as a set of one."""
    cost = net.sparsity.copy()
    for e in range(len(net.heads)):
        cost[net.heads[e]] += net.capacities[e]
        cost[net.tails[e]] += net.capacities[e]
    for c in range(len(net.strengths)):
        for i in net.members[net.starts[c] : net.starts[c + 1]]:
            cost[i] += net.strengths[c] * (net.starts[c + 1] - net.starts[c] - 1)
    return cost

"""TV denoising, ½ Σ node_weights·x² − linearᵀx + λ·TV(x), by divide and conquer on minimum cuts.

The loss is separable, so a minimum cut at a group's weighted mean separates exactly the nodes whose
optimal values are above that mean from the rest. The edges across the cut stay saturated, so each
piece is an independent problem, warm-started from the same flow. A group that no cut divides is
constant at the optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._runtime.threads import in_threads
from tvmodel._types import Bools, Floats, Indices, Ints
from tvmodel.linalg.union_find import join
from tvmodel.solvers.cut_pursuit.split import ROUNDING, TOLERANCE
from tvmodel.solvers.maxflow.network import Network, singleton_penalties
from tvmodel.solvers.maxflow.push_relabel import (
    ResidualNetwork,
    is_tree_like,
    push_relabel,
    push_to_root,
    residual_network,
)
from tvmodel.solvers.maxflow.renumbering import clustered, is_large_and_listed
from tvmodel.solvers.options import Monitor

_TASK = 4_096
"""Small groups are handed to a thread together, about this many nodes at a time."""


class _State(NamedTuple):
    """Arrays over the nodes. Groups are disjoint, so threads can work on different ones.

    Each group is a run of `order`, in rising node number. `value` is the current x, `excess` the
    negative gradient less the net outflow, and `above` the source side of the last cut. The rest is
    workspace.
    """

    order: Indices
    value: Floats
    excess: Floats
    above: Bools
    height: Ints
    parent: Ints
    end: Ints


def suits_divide_and_conquer(net: Network) -> bool:
    """Whether the penalty has no ℓ₁ norm or clique, and is large enough to repay compilation."""
    return is_large_and_listed(net) and not net.sparsity.any()


class DivideAndConquer:
    """Solves one denoising problem at any λ, with no warm start from one λ to the next."""

    def __init__(self, net: Network, node_weights: Floats, linear: Floats) -> None:
        self._net, self._order = clustered(net)
        self._node_weights, self._linear = node_weights[self._order], linear[self._order]
        self._singleton_penalties = singleton_penalties(self._net)

    def solve(self, lam: float, monitor: Monitor) -> tuple[Floats, Floats]:
        """The minimiser, and the dual solution: the flow on each edge, per unit of λ.

        If time runs out, the groups that are still to be divided keep their present values.
        """
        node_weights = self._node_weights
        size = len(self._node_weights)
        capacities = self._net.capacities
        heads, tails = self._net.heads, self._net.tails
        arcs, edge_arcs = residual_network(size, heads, tails, lam * capacities, lam * capacities)
        tolerance = lam * TOLERANCE * self._singleton_penalties + ROUNDING * np.abs(self._linear)
        state = _State(
            order=np.arange(size, dtype=np.uint32),
            value=np.zeros(size),
            excess=self._linear.copy(),
            above=np.zeros(size, dtype=bool),
            height=np.zeros(size, np.int32),
            parent=np.zeros(size, np.int64),
            end=np.zeros(size, np.int64),
        )

        def divide(runs: Ints) -> Ints:
            return _components(
                arcs, state, runs[_cut_at_means(arcs, state, node_weights, tolerance, runs)]
            )

        groups = _components(arcs, state, np.array([[0, size]]))
        while len(groups) and monitor.remaining:
            sizes = groups[:, 1] - groups[:, 0]
            tasks = np.split(groups, np.flatnonzero(np.diff(sizes.cumsum() // _TASK)) + 1)
            groups = np.concatenate(in_threads(divide, tasks, work=100 * sizes.sum()))
        jump = state.value[heads] - state.value[tails]
        flow = np.where(
            jump == 0, capacities - arcs.residual[edge_arcs] / lam, capacities * np.sign(jump)
        )
        values = np.empty(size)
        values[self._order] = state.value
        return values, flow


@kernel
def _cut_at_means(
    arcs: ResidualNetwork, state: _State, node_weights: Floats, tolerance: Floats, runs: Ints
) -> Bools:
    """Shift each group's value until its excesses sum to zero, then cut; say which were divided."""
    order, value, excess, above, height, _, _ = state
    was_cut, tree_like = np.zeros(len(runs), np.bool_), is_tree_like(arcs)
    for group in range(len(runs)):
        nodes = order[runs[group, 0] : runs[group, 1]]
        total_excess = total_weight = 0.0
        for i in nodes:
            total_excess, total_weight = total_excess + excess[i], total_weight + node_weights[i]
        shift = total_excess / total_weight if total_weight > 0.0 else 0.0
        for i in nodes:
            value[i] += shift
            excess[i] -= shift * node_weights[i]
        if tree_like:
            push_to_root(arcs, nodes, excess)
        push_relabel(
            arcs, nodes, excess, tolerance, above, height, np.zeros(len(nodes) + 1, np.uint32)
        )
        was_cut[group] = _remove_cut_arcs(arcs, nodes, above)
    return was_cut


@inner_loop
def _remove_cut_arcs(arcs: ResidualNetwork, nodes: Indices, above: Bools) -> bool:
    """Turn each arc across the cut into a self-loop of no capacity; say if there was one."""
    starts, targets, reverse, residual = arcs
    found = False
    for place in range(len(nodes)):
        i = nodes[place]
        if above[i]:
            for arc in range(starts[i], starts[i + 1]):
                j, back_arc = targets[arc], reverse[arc]
                if not above[j]:
                    targets[arc], targets[back_arc], residual[arc], residual[back_arc] = (
                        i,
                        j,
                        0.0,
                        0.0,
                    )
                    found = True
    return found


@kernel
def _components(arcs: ResidualNetwork, state: _State, runs: Ints) -> Ints:
    """Reorder these runs so that each connected component is a run, and return the new runs."""
    order, _, _, _, _, parent, end = state
    count = 0
    for group in range(len(runs)):
        for i in order[runs[group, 0] : runs[group, 1]]:
            parent[i], end[i] = i, 0
            for arc in range(arcs.starts[i], arcs.starts[i + 1]):
                j = arcs.targets[arc]
                if j < i and parent[j] != parent[i]:
                    join(parent, np.int64(i), np.int64(j))  # type: ignore[arg-type]
        for i in order[runs[group, 0] : runs[group, 1]]:
            parent[i] = parent[parent[i]]
            end[parent[i]] += 1
            count += parent[i] == i
    pieces, count = np.zeros((count, 2), np.int64), 0
    for group in range(len(runs)):
        used = runs[group, 0]
        for i in order[used : runs[group, 1]].copy():
            if parent[i] == i:
                pieces[count, 0], pieces[count, 1] = used, used + end[i]
                end[i], used, count = used, used + end[i], count + 1
            order[end[parent[i]]] = i
            end[parent[i]] += 1
    return pieces

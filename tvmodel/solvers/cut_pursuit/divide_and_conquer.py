"""TV denoising, ½ Σ node_weights·x² − linearᵀx + λ·TV(x), by divide and conquer on minimum cuts.

The loss is separable, so a minimum cut at a group's weighted mean separates exactly the nodes whose
optimal values are above that mean from the rest. The edges across the cut stay saturated, so each
piece is an independent problem, warm-started from the same flow. A group that no cut divides is
constant at the optimum.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._runtime.threads import in_threads
from tvmodel._types import Bools, Floats, Indices, Ints
from tvmodel.linalg.union_find import join
from tvmodel.program.network import Network, singleton_penalties
from tvmodel.solvers.cut_pursuit.split import ROUNDING, TOLERANCE
from tvmodel.solvers.maxflow.push_relabel import (
    ResidualNetwork,
    is_tree_like,
    push_relabel,
    push_to_root,
    residual_network,
)
from tvmodel.solvers.maxflow.renumbering import clustered
from tvmodel.solvers.options import Monitor

_TASK = 4_096
"""Small groups are handed to a thread together, about this many nodes at a time."""


class _State(NamedTuple):
    """Arrays over the nodes. Groups are disjoint, so threads can work on different ones.

    Each group is a run of `order`, in rising node number. `value` is the current x, `excess` the
    negative gradient less the net outflow, and `above` the source side of the last cut. `parent` is
    the first node of each node's group. `side` is over the arcs: 1 on those that cross a cut from
    above to below, and −1 on their reverses. The rest is workspace.
    """

    order: Indices
    value: Floats
    excess: Floats
    above: Bools
    height: Ints
    parent: Ints
    end: Ints
    side: Ints


class DivideAndConquer:
    """Solves one denoising problem at any λ, with no warm start from one λ to the next."""

    def __init__(self, net: Network, node_weights: Floats, linear: Floats) -> None:
        self._net, self._order = clustered(net)
        self._node_weights, self._linear = node_weights[self._order], linear[self._order]
        self._singleton_penalties = singleton_penalties(self._net)

    def solve(self, lam: float, monitor: Monitor) -> tuple[Floats, Floats, int]:
        """The minimiser; the flow on each edge, per unit of λ; and the number of groups.

        If time runs out, the groups that are still to be divided keep their present values.
        """
        net, everything = self._net, np.ones(len(self._linear), dtype=bool)
        tolerance = lam * TOLERANCE * self._singleton_penalties + ROUNDING * np.abs(self._linear)
        capacities = lam * net.capacities
        division = Division(net.heads, net.tails, capacities, capacities, tolerance)
        values = np.empty(len(everything))
        values[self._order] = division.divide(everything, self._linear, self._node_weights, monitor)
        return values, division.flow(capacities, capacities) / lam, len(division)


class Division:
    """Connected groups of nodes, which minimum cuts divide further and further.

    The edges have room for `forward` more flow from head to tail, and `back` the other way. A gain
    within a node's `tolerance` divides nothing.
    """

    def __init__(
        self, heads: Ints, tails: Ints, forward: Floats, back: Floats, tolerance: Floats
    ) -> None:
        size, self._tolerance = len(tolerance), tolerance
        self._arcs, self._forward_arcs = residual_network(size, heads, tails, forward, back)
        self._state = _State(
            order=np.arange(size, dtype=np.uint32),
            value=np.zeros(size),
            excess=np.zeros(size),
            above=np.zeros(size, dtype=bool),
            height=np.zeros(size, np.int32),
            parent=np.zeros(size, np.int64),
            end=np.zeros(size, np.int64),
            side=np.zeros(2 * len(heads), np.int8),
        )
        self._groups = _components(self._arcs, self._state, np.array([[0, size]]))

    def __len__(self) -> int:
        return len(self._groups)

    def divide(
        self,
        chosen: Bools,
        excess: Floats,
        weights: Floats,
        monitor: Monitor,
        depth: float = math.inf,
    ) -> Floats:
        """Cut the `chosen` groups at their means, and return each node's last mean.

        The pieces are cut in turn until none divides, or for `depth` levels.
        """
        self._state.excess[:] = excess
        settled, groups = self._select(chosen)
        while len(groups) and monitor.remaining and depth > 0:
            whole, groups = self._cut_once(groups, weights)
            settled, depth = np.concatenate([settled, whole]), depth - 1
        self._groups = np.concatenate([settled, groups])
        return self._state.value

    def cut(self, chosen: Bools, excess: Floats, upwards: bool) -> Bools:
        """Cut the `chosen` groups at zero; return the nodes that gain by moving up, or down."""
        self._state.excess[:] = excess if upwards else -excess
        others, groups = self._select(chosen)
        if not upwards:
            self._reverse()
        self._groups = np.concatenate([others, *self._cut_once(groups, np.zeros(len(excess)))])
        if not upwards:
            self._reverse()
        return self._state.above & chosen

    def labels(self) -> Ints:
        """Each node's group, numbered in the order of their first nodes."""
        first = self._state.parent
        return np.take(np.cumsum(first == np.arange(len(first))) - 1, first)

    def whole_groups(self, marked: Bools) -> Bools:
        """The nodes of each group that has a `marked` one."""
        found, first = np.zeros(len(marked), dtype=bool), self._state.parent
        found[first[marked]] = True
        return found[first]

    def order(self) -> Ints:
        """For each edge, 1 if a cut put its head above its tail, −1 if below, and otherwise 0."""
        return np.take(self._state.side, self._forward_arcs)

    def flow(self, forward: Floats, back: Floats) -> Floats:
        """The flow on edges with these capacities each way, at least one of which is finite."""
        arcs, own, order = self._arcs, self._forward_arcs, self.order()
        (unlimited,) = np.isinf(forward).nonzero()
        with np.errstate(invalid="ignore"):
            flow = forward - arcs.residual[own]
        flow[unlimited] = arcs.residual[arcs.reverse[own[unlimited]]] - back[unlimited]
        return np.where(order > 0, forward, np.where(order < 0, -back, flow))

    def _select(self, chosen: Bools) -> tuple[Ints, Ints]:
        """The other groups, and the chosen ones."""
        wanted = chosen[self._state.order[self._groups[:, 0]]]
        return self._groups[~wanted], self._groups[wanted]

    def _cut_once(self, groups: Ints, weights: Floats) -> tuple[Ints, Ints]:
        """The groups that one cut leaves whole, and the pieces of the others."""
        arcs, state = self._arcs, self._state

        def cut(runs: Ints) -> tuple[Ints, Ints]:
            was_cut = _cut_at_means(arcs, state, weights, self._tolerance, runs)
            return runs[~was_cut], _components(arcs, state, runs[was_cut])

        sizes = groups[:, 1] - groups[:, 0]
        tasks = np.split(groups, np.flatnonzero(np.diff(sizes.cumsum() // _TASK)) + 1)
        whole, pieces = zip(*in_threads(cut, tasks, work=100 * sizes.sum()), strict=True)
        return np.concatenate(whole), np.concatenate(pieces)

    def _reverse(self) -> None:
        """Turn every arc around, which exchanges up and down."""
        self._arcs.residual[:] = self._arcs.residual[self._arcs.reverse]
        self._state.side[:] *= -1


@kernel
def _cut_at_means(
    arcs: ResidualNetwork, state: _State, node_weights: Floats, tolerance: Floats, runs: Ints
) -> Bools:
    """Shift each group's value until its excesses sum to zero, then cut; say which were divided."""
    order, value, excess, above, height, _, _, side = state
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
        if tree_like and total_weight > 0.0:  # it moves deficits, which a cut at zero must not
            push_to_root(arcs, nodes, excess)
        push_relabel(
            arcs, nodes, excess, tolerance, above, height, np.zeros(len(nodes) + 1, np.uint32)
        )
        was_cut[group] = _remove_cut_arcs(arcs, nodes, above, side)
    return was_cut


@inner_loop
def _remove_cut_arcs(arcs: ResidualNetwork, nodes: Indices, above: Bools, side: Ints) -> bool:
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
                    side[arc], side[back_arc], found = 1, -1, True
    return found


@kernel
def _components(arcs: ResidualNetwork, state: _State, runs: Ints) -> Ints:
    """Reorder these runs so that each connected component is a run, and return the new runs."""
    order, _, _, _, _, parent, end, _ = state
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

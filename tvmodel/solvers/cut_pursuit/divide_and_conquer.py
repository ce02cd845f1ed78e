"""One large term with no ℓ₁ norm: ½ Σ mass·x² − linearᵀx + λ·TV(x), by divide and conquer.

The loss is separable, so the minimum cut at a group's mean parts the nodes that end above it from
the rest, for good. The edges between them stay saturated, and each piece is a problem of its own
that goes on from the same flow. A group that no cut parts is level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._runtime.threads import in_threads
from tvmodel._types import Bools, Floats, Indices, Ints
from tvmodel.linalg.union_find import join
from tvmodel.solvers.cut_pursuit.split import ROUNDING, SLACK
from tvmodel.solvers.maxflow.network import Network, alone
from tvmodel.solvers.maxflow.push_relabel import Arcs, drain, is_thin, link, sweep
from tvmodel.solvers.maxflow.renumbering import clustered, is_large_and_listed

_TASK = 4_096
"""Small groups are handed to a thread together, about this many nodes at a time."""


class _State(NamedTuple):
    """Each group is a run of `order`, which rises. Groups share nothing, so threads can't clash."""

    order: Indices
    level: Floats
    surplus: Floats
    above: Bools
    height: Ints
    parent: Ints
    end: Ints


def suits(net: Network) -> bool:
    """Whether `Denoiser` can solve a term with this penalty, and is worth its compilation."""
    return is_large_and_listed(net) and not net.sparsity.any()


class Denoiser:
    """Solves at any λ, from the start."""

    def __init__(self, net: Network, mass: Floats, linear: Floats) -> None:
        self._net, self._order = clustered(net)
        self._mass, self._linear = mass[self._order], linear[self._order]
        self._alone = alone(self._net)

    def solve(self, lam: float) -> tuple[Floats, Floats]:
        """The minimiser, and on each edge the flow, per unit of λ, that proves it."""
        mass, size, capacities = self._mass, len(self._mass), self._net.capacities
        heads, tails = self._net.heads, self._net.tails
        arcs, along = link(size, heads, tails, lam * capacities, lam * capacities)
        slack = lam * SLACK * self._alone + ROUNDING * np.abs(self._linear)
        state = _State(
            order=np.arange(size, dtype=np.uint32),
            level=np.zeros(size),
            surplus=self._linear.copy(),
            above=np.zeros(size, dtype=bool),
            height=np.zeros(size, np.int32),
            parent=np.zeros(size, np.int64),
            end=np.zeros(size, np.int64),
        )

        def divide(runs: Ints) -> Ints:
            return _components(arcs, state, runs[_cut_at_means(arcs, state, mass, slack, runs)])

        groups = _components(arcs, state, np.array([[0, size]]))
        while len(groups):
            sizes = groups[:, 1] - groups[:, 0]
            tasks = np.split(groups, np.flatnonzero(np.diff(sizes.cumsum() // _TASK)) + 1)
            groups = np.concatenate(in_threads(divide, tasks, work=100 * sizes.sum()))
        rise = state.level[heads] - state.level[tails]
        flow = np.where(rise == 0, capacities - arcs.room[along] / lam, capacities * np.sign(rise))
        values = np.empty(size)
        values[self._order] = state.level
        return values, flow


@kernel
def _cut_at_means(arcs: Arcs, state: _State, mass: Floats, slack: Floats, runs: Ints) -> Bools:
    """Move each group to its mean, and cut it there. Says which of them parted."""
    order, level, surplus, above, height, _, _ = state
    parted, thin = np.zeros(len(runs), np.bool_), is_thin(arcs)
    for group in range(len(runs)):
        nodes = order[runs[group, 0] : runs[group, 1]]
        excess = weight = 0.0
        for i in nodes:
            excess, weight = excess + surplus[i], weight + mass[i]
        rise = excess / weight if weight > 0.0 else 0.0
        for i in nodes:
            level[i] += rise
            surplus[i] -= rise * mass[i]
        if thin:
            sweep(arcs, nodes, surplus)
        drain(arcs, nodes, surplus, slack, above, height, np.zeros(len(nodes) + 1, np.uint32))
        parted[group] = _sever(arcs, nodes, above)
    return parted


@inner_loop
def _sever(arcs: Arcs, nodes: Indices, above: Bools) -> bool:
    """Turn each arc across the cut into a loop with no room. Says if there was one."""
    starts, targets, mates, room = arcs
    found = False
    for place in range(len(nodes)):
        i = nodes[place]
        if above[i]:
            for arc in range(starts[i], starts[i + 1]):
                j, mate = targets[arc], mates[arc]
                if not above[j]:
                    targets[arc], targets[mate], room[arc], room[mate] = i, j, 0.0, 0.0
                    found = True
    return found


@kernel
def _components(arcs: Arcs, state: _State, runs: Ints) -> Ints:
    """Reorder these runs so that each connected piece is a run, and give those."""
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

"""One large term with no ℓ₁ norm: ½ Σ mass·x² − linearᵀx + λ·TV(x), by divide and conquer.

The loss is separable, so the minimum cut at a group's mean parts the nodes that end above it from
the rest, for good. The edges between them stay saturated, and each piece is a problem of its own
that goes on from the same flow. A group that no cut parts is level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._kernel import inner_loop, kernel
from tvmodel._threads import in_threads
from tvmodel._types import Bools, Floats, Indices, Ints
from tvmodel.solvers.flow import Arcs, drain, is_thin, link, sweep
from tvmodel.solvers.forest import join
from tvmodel.solvers.network import Network, alone
from tvmodel.solvers.splitter import ROUNDING, SLACK

_WORTH_COMPILING = 2_000
_CLUSTER = 256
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
    listed = len(net.heads) >= _WORTH_COMPILING and not len(net.strengths)
    return listed and not net.sparsity.any()


class Denoiser:
    """Renumbers the nodes once, so that neighbours are near in memory, and solves at any λ."""

    def __init__(self, net: Network, mass: Floats, linear: Floats) -> None:
        self._net, size = net, len(mass)
        order = _in_clusters(link(size, net.heads, net.tails, net.capacities, net.capacities)[0])
        self._rank = np.empty_like(order)
        self._rank[order] = np.arange(size)
        self._heads, self._tails = self._rank[net.heads], self._rank[net.tails]
        self._mass, self._linear, self._alone = mass[order], linear[order], alone(net)[order]

    def solve(self, lam: float) -> tuple[Floats, Floats]:
        """The minimiser, and on each edge the flow, per unit of λ, that proves it."""
        mass, size, capacities = self._mass, len(self._mass), self._net.capacities
        arcs, along = link(size, self._heads, self._tails, lam * capacities, lam * capacities)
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
        rise = state.level[self._heads] - state.level[self._tails]
        flow = np.where(rise == 0, capacities - arcs.room[along] / lam, capacities * np.sign(rise))
        return state.level[self._rank], flow


@kernel
def _in_clusters(arcs: Arcs) -> Ints:
    """The nodes, in compact clusters. Each but a component's first has a neighbour before it."""
    starts, targets, size = arcs.starts, arcs.targets, len(arcs.starts) - 1
    order, seen = np.zeros(size, np.int64), np.zeros(size, np.bool_)
    count = border = passed = unseen = 0  # `passed` arcs of the `border` node are known to be seen
    while count < size:
        seed = -1
        while seed < 0 and border < count:
            arc = starts[order[border]] + passed
            if arc < starts[order[border] + 1]:
                seed, passed = -1 if seen[targets[arc]] else targets[arc], passed + 1
            else:
                border, passed = border + 1, 0
        while seed < 0:
            seed, unseen = -1 if seen[unseen] else unseen, unseen + 1
        order[count], seen[seed] = seed, True
        done, full, count = count, count + _CLUSTER, count + 1
        while done < count < full:
            for arc in range(starts[order[done]], starts[order[done] + 1]):
                if not seen[targets[arc]]:
                    order[count], seen[targets[arc]] = targets[arc], True
                    count += 1
            done += 1
    return order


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

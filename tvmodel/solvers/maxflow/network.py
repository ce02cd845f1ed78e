"""Graph total variation as arrays. Large complete graphs are kept as cliques, with no edge list."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel, subroutine
from tvmodel._types import Floats, Ints
from tvmodel.compiler.structure import TotalVariation
from tvmodel.dsl.graphs import Graph
from tvmodel.linalg.sums import sums

LISTED_CLIQUE = 7
"""Up to this size a clique's edges are listed, since hub nodes would need as many."""

_NO_CLIQUES = (np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0))


class Network(NamedTuple):
    """Σ sparsity·|x| + Σ capacity·|x[head] − x[tail]| + Σ strength·|x[i] − x[j]| within cliques.

    Clique c is `members[starts[c]:starts[c + 1]]`, and has `strengths[c]` on each pair.
    """

    sparsity: Floats
    heads: Ints
    tails: Ints
    capacities: Floats
    starts: Ints
    members: Ints
    strengths: Floats


UNIT_NETWORKS: WeakKeyDictionary[Graph, Network] = WeakKeyDictionary()
"""Each graph's network with unit factors. Threads that race store equal, unchanging values."""


def listed_network(sparsity: Floats, heads: Ints, tails: Ints, capacities: Floats) -> Network:
    """A network with no cliques."""
    return Network(sparsity, heads, tails, capacities, *_NO_CLIQUES)


def graph_network(graph: Graph, fusion: float, sparsity: float) -> Network:
    """`fusion` times the graph's edge sum plus `sparsity` times the ℓ₁ norm."""
    if fusion > 0 and graph not in UNIT_NETWORKS:
        UNIT_NETWORKS[graph] = _unit_network(graph, range(len(graph.factors)))
    unit = UNIT_NETWORKS[graph] if fusion > 0 else _unit_network(graph, ())
    return unit._replace(
        sparsity=sparsity * unit.sparsity if sparsity else np.zeros(graph.size),
        capacities=fusion * unit.capacities,
        strengths=fusion * unit.strengths,
    )


def network_of(graph: Graph, penalty: TotalVariation, weight: float = 1.0) -> Network:
    """`weight` times the penalty."""
    net = graph_network(graph, weight * penalty.fusion, weight * penalty.sparsity)
    if penalty.is_uniform or not weight:
        return net
    node_weights = 0.0 if penalty.node_weights is None else weight * penalty.node_weights
    return net._replace(
        sparsity=net.sparsity + node_weights,
        heads=np.concatenate([net.heads, penalty.edges[:, 0]]),
        tails=np.concatenate([net.tails, penalty.edges[:, 1]]),
        capacities=np.concatenate([net.capacities, weight * penalty.capacities]),
    )


def _unit_network(graph: Graph, axes: Sequence[int]) -> Network:
    if graph.kind == "chain" and axes:  # views, since a chain may be very long
        nodes, ones = np.arange(graph.linked), np.broadcast_to(1.0, graph.size)
        return listed_network(ones, nodes[:-1], nodes[1:], ones[: len(nodes[1:])])
    large = [
        a for a in axes if graph.factors[a].kind == "complete" and graph.shape[a] > LISTED_CLIQUE
    ]
    edges, weights = graph.along([axis for axis in axes if axis not in large])
    sizes = np.repeat(
        [graph.shape[a] for a in large], [graph.size // graph.shape[a] for a in large]
    )
    return Network(
        np.ones(graph.size),
        edges[:, 0].copy(),
        edges[:, 1].copy(),
        weights,
        _starts(sizes),
        np.concatenate([np.empty(0, np.int64), *(graph.lines(axis).ravel() for axis in large)]),
        np.ones(len(sizes)),
    )


def disjoint_union(networks: Sequence[Network]) -> Network:
    """The disjoint union of several networks, with their nodes numbered in turn."""
    offsets = _starts(np.array([len(net.sparsity) for net in networks]))
    placed = list(zip(networks, offsets, strict=False))
    return Network(
        np.concatenate([net.sparsity for net in networks]),
        np.concatenate([net.heads + offset for net, offset in placed]),
        np.concatenate([net.tails + offset for net, offset in placed]),
        np.concatenate([net.capacities for net in networks]),
        _starts(np.concatenate([np.diff(net.starts) for net in networks])),
        np.concatenate([net.members + offset for net, offset in placed]),
        np.concatenate([net.strengths for net in networks]),
    )


def least_set_penalty(net: Network) -> float:
    """A lower bound on the penalty of any set's indicator vector, unless that penalty is zero."""
    if net.sparsity.min() > 0:
        return float(net.sparsity.min())
    costs = net.sparsity[net.sparsity > 0], net.capacities, net.strengths
    return float(min(own.min(initial=np.inf) for own in costs))


def singleton_penalties(net: Network) -> Floats:
    """For each node, the penalty of the vector that is 1 there and 0 elsewhere."""
    sizes = np.diff(net.starts)
    nodes = np.concatenate([net.heads, net.tails, net.members])
    costs = np.concatenate(
        [net.capacities, net.capacities, (net.strengths * (sizes - 1)).repeat(sizes)]
    )
    return net.sparsity + sums(nodes, costs, len(net.sparsity))


def _starts(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


@kernel
def subgradient(net: Network, x: Floats) -> Floats:
    """The subgradient of the penalty at `x` that takes sign(0) = 0 at each tie and each zero.

    Its inner product with `x` is the penalty. In a clique, a node's entry is the strength times the
    number of members below it less the number above, which a sort gives.
    """
    total = np.zeros(len(x))
    for i in range(len(x)):
        total[i] = net.sparsity[i] * _sign(x[i])
    for e in range(len(net.heads)):
        slope = net.capacities[e] * _sign(x[net.heads[e]] - x[net.tails[e]])
        total[net.heads[e]] += slope
        total[net.tails[e]] -= slope
    for c in range(len(net.strengths)):
        members = net.members[net.starts[c] : net.starts[c + 1]]
        if is_constant(members, x):
            continue
        ranked = sorted_by(members, x)
        low = 0
        while low < len(ranked):
            high = low + 1
            while high < len(ranked) and x[ranked[high]] == x[ranked[low]]:
                high += 1
            for i in ranked[low:high]:
                total[i] += net.strengths[c] * (low + high - len(ranked))
            low = high
    return total


@inner_loop
def _sign(value: float) -> float:
    return 1.0 if value > 0.0 else -1.0 if value < 0.0 else 0.0


@inner_loop
def is_constant(members: Ints, x: Floats) -> bool:
    """Whether `x` is the same on all of `members`."""
    for i in members:  # noqa: SIM110 (numba has no generators)
        if x[i] != x[members[0]]:
            return False
    return True


@subroutine
def sorted_by(members: Ints, x: Floats) -> Ints:
    """`members` in rising order of `x`. A Shell sort, which compiles far faster than NumPy's."""
    ranked = members.copy()
    gap = len(ranked)
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for place in range(gap, len(ranked)):
            node, hole = ranked[place], place
            while hole >= gap and x[ranked[hole - gap]] > x[node]:
                ranked[hole] = ranked[hole - gap]
                hole -= gap
            ranked[hole] = node
    return ranked

"""A graph TV on a term's graph, as a network. A large complete graph stays a clique."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from tvmodel.compiler.structure import TotalVariation
from tvmodel.dsl.graphs import Graph
from tvmodel.program.network import LISTED_CLIQUE, Network, listed_network, starts_of

UNIT_NETWORKS: WeakKeyDictionary[Graph, Network] = WeakKeyDictionary()
"""Each graph's network with unit factors. Threads that race store equal, unchanging values."""


def graph_network(graph: Graph, fusion: float, sparsity: float) -> Network:
    """`fusion` times the graph's edge sum plus `sparsity` times the ℓ₁ norm."""
    if fusion > 0 and graph not in UNIT_NETWORKS:
        UNIT_NETWORKS[graph] = _unit_network(graph, range(len(graph.factors)))
    unit = UNIT_NETWORKS[graph] if fusion > 0 else _unit_network(graph, ())
    return unit._replace(
        sparsity=np.full(graph.size, float(sparsity)) if sparsity else np.zeros(graph.size),
        capacities=fusion * unit.capacities
        if graph.kind != "chain"
        else np.full(len(unit.heads), float(fusion)),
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
    listed = [axis for axis in axes if axis not in large]
    is_whole = len(listed) == len(graph.factors) == 1
    edges, weights = (graph.edges, graph.weights) if is_whole else graph.along(listed)
    sizes = np.repeat(
        [graph.shape[a] for a in large], [graph.size // graph.shape[a] for a in large]
    )
    return Network(
        np.broadcast_to(1.0, graph.size),
        edges[:, 0].copy(),
        edges[:, 1].copy(),
        weights,
        starts_of(sizes),
        np.concatenate([np.empty(0, np.int64), *(graph.lines(axis).ravel() for axis in large)]),
        np.ones(len(sizes)),
    )

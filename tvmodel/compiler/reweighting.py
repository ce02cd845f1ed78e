"""A user's new edge and node weights, checked, as graphs and as the penalties that see them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.compiler.components import Component
from tvmodel.compiler.labels import as_numbers
from tvmodel.dsl.graphs import Graph, with_weights
from tvmodel.dsl.penalties.base import Penalty, Sum, summands
from tvmodel.dsl.penalties.fusion import TV, Lasso
from tvmodel.dsl.penalties.reweighted import reweight, seen_by
from tvmodel.errors import TVModelError, listing, suggestion


def reweighted_graphs(
    graphs: Mapping[str, Graph], edges: Mapping[str, Any], nodes: Mapping[str, Any]
) -> dict[str, Graph]:
    """The graphs of the terms that `edges` or `nodes` name, with those weights."""
    for argument, given in (("edges", edges), ("nodes", nodes)):
        if not isinstance(given, Mapping):
            raise TVModelError(f"{argument} must map a term's name to its weights.")
        for name in given.keys() - graphs.keys():
            raise TVModelError(
                f"{argument} names {name!r}, which is not a term; the terms are {listing(graphs)}."
                + suggestion(name, graphs)
            )
    return {
        name: with_weights(
            graph,
            _checked(f"edges[{name!r}]", edges.get(name), graph.weights),
            _checked(f"nodes[{name!r}]", nodes.get(name), graph.node_weights),
        )
        for name, graph in graphs.items()
        if name in edges or name in nodes
    }


def penalty_on(term: Component, graph: Graph) -> Penalty:
    """The term's penalty with the weights of `graph`. Weights that it would ignore are refused."""
    ones = with_weights(graph, np.ones(graph.edge_count), np.ones(graph.size))
    original = [seen_by(summand, graph)[0] for _, summand in summands(term.penalty)]
    for kind, changed, probe in (
        ("edge", graph.weights, with_weights(graph, 2 * ones.weights, ones.node_weights)),
        ("node", graph.node_weights, with_weights(graph, ones.weights, 2 * ones.node_weights)),
    ):
        before = term.graph.weights if kind == "edge" else term.graph.node_weights
        if (changed != before).any() and not any(_differs(p, ones, probe, kind) for p in original):
            raise TVModelError(
                f"{term.penalty!r} on term {term.name!r} does not use {kind} weights."
            )
    return Sum(
        tuple((factor, reweight(summand, graph)) for factor, summand in summands(term.penalty))
    )


def _differs(penalty: Penalty, graph: Graph, other: Graph, kind: str) -> bool:
    """Whether the penalty may differ on two graphs. Without an operator, that cannot be told."""
    if type(penalty) in (TV, Lasso) and isinstance(penalty, TV):
        return penalty.alpha < 1 if kind == "edge" else penalty.alpha > 0
    first, second = penalty.operator(graph), penalty.operator(other)
    return first is None or bool((sparse.csr_array(first) != sparse.csr_array(second)).nnz)


def _checked(what: str, given: Any, present: Floats) -> Floats:
    if given is None:
        return present
    weights = as_numbers(what, given, len(present))
    for bad in weights[~(np.isfinite(weights) & (weights >= 0))][:1]:
        raise TVModelError(f"{what} holds {bad:g}; weights must be finite and not negative.")
    return weights

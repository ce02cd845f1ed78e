"""Balanced weights: each term's expected dual norm under pure noise, by Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from tvmodel._runtime.threads import in_threads
from tvmodel._types import Floats, Ints
from tvmodel.compiler.design import Component
from tvmodel.dsl.graphs import Graph
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.solvers.duality.dual_norms import dual_norm
from tvmodel.solvers.duality.null_space import null_basis
from tvmodel.solvers.loss import Loss

_FIRST_DRAWS = 24
_MOST_DRAWS = 20_000
_BATCH_ENTRIES = 4_000_000


def balanced_weights(loss: Loss, samples: int | None = None) -> list[float]:
    """E[γ] for each term; 1 for a term that has no norm, or that noise cannot move.

    It takes `samples` draws, or else enough for a relative error of 2% or less.
    """
    components = loss.design.components
    threaded = all(c.total_variation is not None for c in components)
    work = 10_000 * loss.size * threaded
    return in_threads(lambda c: _expected_norm(loss, c, samples) or 1.0, components, work)


def _expected_norm(loss: Loss, component: Component, samples: int | None) -> float:
    """The mean dual norm of a term's score (its negative gradient) under pure noise.

    The score has independent normal entries, with the Gram matrix's diagonal as variances. The fit
    of the intercept and of the term's own null space is subtracted from each draw.
    """
    graph, null = component.graph, null_basis(component)
    node_weights = loss.diagonal[component.nodes]
    if null.shape[1] == graph.size:
        return 0.0
    if component.total_variation is not None:
        node_weights = node_weights[
            canonical_order(graph, node_weights, lambda: loss.linear[component.nodes])
        ]
    null_space_fit = None
    if null.shape[1]:
        ones = sparse.csr_array(np.ones((graph.size, int(loss.design.intercept))))
        columns = sparse.hstack([null, ones], format="csr")
        null_space_fit = LeastSquares.of(columns, node_weights)
    norm, rng = dual_norm(component, null), np.random.default_rng(0)
    error = _allowed_error(component)
    found: Floats = np.empty(0)
    wanted = samples or _FIRST_DRAWS
    while len(found) < wanted:
        count = min(wanted - len(found), max(_BATCH_ENTRIES // graph.size, 1))
        scores = rng.standard_normal((count, graph.size)) * np.sqrt(node_weights)
        size = np.abs(scores).max()
        if null_space_fit is not None:
            scores -= node_weights * (null_space_fit.solve(scores @ columns) @ columns.T)
        elif loss.design.intercept:
            scores -= np.outer(scores.sum(axis=1), node_weights / node_weights.sum())
        if np.abs(scores).max() <= 1e-9 * size:
            return 0.0
        found = np.concatenate([found, norm(scores)])
        if samples is None and len(found) == wanted:
            needed = math.ceil((found.std(ddof=1) / found.mean() / error) ** 2)
            wanted = min(max(needed, wanted), 8 * wanted, _MOST_DRAWS)
    return float(found.mean())


def _allowed_error(component: Component) -> float:
    """The relative standard error to aim for: smaller where draws are cheap."""
    graph = component.graph
    cheap = len(graph.factors) == 1 and graph.size <= 100
    return 0.005 if cheap and component.total_variation is not None else 0.02


def canonical_order(graph: Graph, node_weights: Floats, linear: Callable[[], Floats]) -> Ints:
    """The nodes, with each nominal factor's levels ranked by weight, and then by `linear`.

    That permutation is a symmetry of the graph, and makes the draws independent of level names.
    """

    def key(values: Floats, axis: int) -> Floats:
        totals = values.reshape(graph.shape).sum(axis=tuple({*range(len(graph.shape))} - {axis}))
        return np.asarray(np.round(totals / (np.abs(totals).max() or 1), 9))

    orders: list[Ints] = []
    for axis, factor in enumerate(graph.factors):
        keys = [key(node_weights, axis) if factor.kind == "complete" else np.arange(factor.size)]
        if len(set(keys[0].tolist())) < factor.size:
            keys.insert(0, key(linear(), axis))
        orders.append(np.lexsort(keys))
    return np.arange(graph.size).reshape(graph.shape)[np.ix_(*orders)].ravel()

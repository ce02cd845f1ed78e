"""Values for the nodes that have no data.

A graph TV leaves such a node anywhere between its neighbours, and an ℓ₁ norm draws it towards
zero. A better guess is the harmonic one, in which each is the weighted mean of its neighbours.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from tvmodel._types import Bools, Floats, Sparse
from tvmodel.compiler.components import Component
from tvmodel.compiler.labels import Labels
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.prediction import order_of, stand_ins
from tvmodel.compiler.term_matrix import indicators
from tvmodel.data.levels.coding import Coding
from tvmodel.linalg.cholesky import Cholesky, positive
from tvmodel.linalg.csr import differences, from_scipy

_MOST_EDGES_PER_NODE = 50
_RIDGE = 1e-12
"""It keeps in place the nodes from which no path leads to any data."""


class HarmonicFill:
    """Fills the empty nodes of each graph TV. Nominal levels have no neighbours to speak of."""

    def __init__(self, objective: Objective) -> None:
        laplacians = [_laplacian(term) for term in objective.components]
        whole = sparse.block_diag(laplacians, format="csr")
        self._empty = np.flatnonzero(
            (objective.quadratic.diagonal[:-1] == 0) & (whole.diagonal() > 0)
        )
        if len(self._empty):
            self._rows = whole[self._empty]
            among = self._rows[:, self._empty]
            self._factor = Cholesky(from_scipy(among), _RIDGE * positive(among.diagonal()))

    def __call__(self, u: Floats) -> Floats:
        """`u` with those nodes filled."""
        if len(self._empty):
            u = u.copy()
            u[self._empty] -= self._factor.solve(self._rows @ u)
        return u


class Unseen:
    """Gives a level that a fold's training rows lack the value that `predict` would give it.

    That is nothing for a name, and a value from its neighbours for a number or a date. A trend
    filter already has that value. Any other empty node of a graph TV gets the harmonic one.
    """

    def __init__(self, objective: Objective, labels: Labels) -> None:
        self._objective, self._harmonic = objective, HarmonicFill(objective)
        self._maps: list[tuple[Component, int, Sparse]] = []
        for term in objective.components:
            if term.is_hidden or order_of(term) is not None or objective.design.is_matrix_free:
                continue
            has_data = objective.quadratic.diagonal[term.nodes].reshape(term.graph.shape) > 0
            for axis, factor in enumerate(term.graph.factors):
                is_seen = np.moveaxis(has_data, axis, 0).reshape(factor.size, -1).sum(axis=1) > 0
                is_level = factor.name in labels.codings and factor.name not in labels.numeric
                if is_level and is_seen.any() and not is_seen.all():
                    self._maps.append((term, axis, _as_new(labels.codings[factor.name], is_seen)))

    def __call__(self, x: Floats) -> Floats:
        """x with those levels filled."""
        x = np.array(self._objective.centred(x) if self._maps else x)
        x[: self._objective.design.width] = self._harmonic(x[: self._objective.design.width])
        for term, axis, matrix in self._maps:
            values = np.moveaxis(x[term.nodes].reshape(term.graph.shape), axis, 0)
            values[:] = (matrix @ values.reshape(len(values), -1)).reshape(values.shape)
        return x


def _as_new(coding: Coding, is_seen: Bools) -> Sparse:
    """The matrix that puts stand-ins in the place of the levels that were not seen."""
    size, seen, unseen = len(is_seen), np.flatnonzero(is_seen), np.flatnonzero(~is_seen)
    known = replace(coding, levels=tuple(coding.levels[k] for k in seen.tolist()))
    shares = stand_ins(known, [coding.levels[k] for k in unseen.tolist()])
    stays = is_seen.copy()
    stays[unseen] = (np.diff(shares.indptr) == 0) & (coding.topology != "nominal")
    moved = indicators(unseen, size).T @ shares @ indicators(seen, size)
    return sparse.csr_array(moved + sparse.diags_array(stays.astype(float)))


def _laplacian(term: Component) -> Sparse:
    graph, penalty = term.graph, term.norms_as_total_variation
    none = sparse.csr_array((graph.size, graph.size))
    if (
        penalty is None
        or graph.kind == "complete"
        or graph.edge_count > _MOST_EDGES_PER_NODE * graph.size
    ):
        return none
    if not penalty.fusion and not len(penalty.edges):
        return none
    edges = np.vstack([graph.edges, penalty.edges])
    weights = np.append(penalty.fusion * graph.weights, penalty.capacities)
    incidence = differences(edges, graph.size)
    return incidence.T @ (incidence * weights[:, None])

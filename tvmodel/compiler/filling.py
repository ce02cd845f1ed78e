"""Values for the nodes of a graph TV that have no data.

The penalty leaves such a node anywhere between its neighbours, and an ℓ₁ norm draws it towards
zero. A better guess is the harmonic one, in which each is the weighted mean of its neighbours.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.components import Component
from tvmodel.compiler.objective import Objective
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

"""Trend filtering: piecewise polynomial coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tvmodel._types import Expression, Sparse
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.dsl.penalties.fusion import indicators
from tvmodel.errors import check_count


@dataclass(frozen=True, repr=False)
class TrendFilter(Penalty):
    """The ℓ₁ norm of the differences of degree `order + 1`.

    Order 0 gives steps, 1 straight pieces, 2 parabolas. Off a chain the differences are those of
    graph trend filtering: with Laplacian L, `L ** ((order + 1) / 2)` for an odd order, and the
    weighted incidence matrix times `L ** (order / 2)` for an even one. On a cycle these are the
    ordinary differences, wrapped round.
    """

    order: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", check_count("order", self.order, 0))

    def operator(self, graph: Graph) -> Sparse:
        rows = sparse.eye_array(graph.size, format="csr")
        if graph.kind == "chain":
            rows = rows[: graph.linked]
            for _ in range(min(self.order + 1, graph.linked)):
                rows = rows[1:] - rows[:-1]
            return rows
        for _ in range((self.order + 1) // 2):
            rows = graph.laplacian @ rows
        return rows if self.order % 2 else (graph.incidence * graph.weights[:, None]) @ rows

    def expression(self, u: Expression, graph: Graph) -> Expression:
        import cvxpy as cp

        if graph.kind == "chain" and graph.linked > self.order + 1:
            return cp.norm1(cp.diff(u[: graph.linked], self.order + 1))
        if graph.kind == "chain" or not graph.edge_count:
            return cp.Constant(0.0)
        i, j = graph.edges.T
        for degree in range(self.order + 1):
            u = graph.incidence.T @ u if degree % 2 else cp.multiply(graph.weights, u[j] - u[i])
        return cp.norm1(u)

    def null_space(self, graph: Graph) -> Sparse:
        if graph.kind != "chain" or not graph.linked:
            return indicators(graph)
        places = np.linspace(-1, 1, graph.linked)
        polynomials = np.polynomial.legendre.legvander(places, min(self.order, graph.linked - 1))
        off_chain = sparse.eye_array(graph.size - graph.linked)
        return sparse.block_diag([sparse.csr_array(polynomials), off_chain])

"""Penalties that tie the two ends of an edge together."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import sparse

from tvmodel._types import Expression, Sparse
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.errors import check_number


@dataclass(frozen=True, repr=False)
class TV(Penalty):
    """Total variation: `(1 - alpha) * Σ c |u[i] - u[j]| + alpha * Σ |u[i]|`."""

    alpha: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", check_number("alpha", self.alpha, 0, 1))

    def operator(self, graph: Graph) -> Sparse:
        rows = []
        if self.alpha < 1:
            rows.append(graph.incidence * ((1 - self.alpha) * graph.weights[:, None]))
        if self.alpha > 0:
            rows.append(self.alpha * sparse.diags_array(graph.node_weights))
        return sparse.vstack(rows)

    def expression(self, u: Expression, graph: Graph) -> Expression:
        import cvxpy as cp

        total = self.alpha * _l1(u, graph) if self.alpha > 0 else cp.Constant(0.0)
        if self.alpha < 1 and graph.edge_count:
            i, j = graph.edges.T
            total += (1 - self.alpha) * cp.norm1(cp.multiply(graph.weights, u[i] - u[j]))
        return total

    def null_space(self, graph: Graph) -> Sparse:
        return indicators(graph) if self.alpha == 0 else sparse.csr_array((graph.size, 0))


@dataclass(frozen=True, repr=False)
class Lasso(TV):
    """`Σ |u[i]|`, which is `TV(alpha=1)`."""

    alpha: float = field(default=1.0, init=False, repr=False)


@dataclass(frozen=True, repr=False)
class GraphOscar(Penalty):
    """`(1 - alpha) * Σ c max(|u[i]|, |u[j]|) + alpha * Σ |u[i]|`: neighbours tie in size."""

    alpha: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", check_number("alpha", self.alpha, 0, 1))

    def operator(self, graph: Graph) -> Sparse:
        """Uses `max(|a|, |b|) = (|a - b| + |a + b|) / 2`."""
        half = graph.incidence * ((1 - self.alpha) / 2 * graph.weights[:, None])
        return sparse.vstack([half, abs(half), self.alpha * sparse.diags_array(graph.node_weights)])

    def expression(self, u: Expression, graph: Graph) -> Expression:
        import cvxpy as cp

        total = self.alpha * _l1(u, graph)
        if graph.edge_count:
            i, j = graph.edges.T
            total += (1 - self.alpha) * (graph.weights @ cp.maximum(cp.abs(u[i]), cp.abs(u[j])))
        return total

    def null_space(self, graph: Graph) -> Sparse:
        free = np.setdiff1d(np.arange(graph.size if self.alpha == 0 else 0), graph.edges)
        return sparse.eye_array(graph.size, format="csc")[:, free]


@dataclass(frozen=True, repr=False)
class Laplacian(Penalty):
    """`Σ c (u[i] - u[j]) ** 2`: neighbours are drawn together, but never tie."""

    norm: ClassVar[str] = "squared"

    def operator(self, graph: Graph) -> Sparse:
        return graph.incidence * np.sqrt(graph.weights)[:, None]

    def expression(self, u: Expression, graph: Graph) -> Expression:
        import cvxpy as cp

        if not graph.edge_count:
            return cp.Constant(0.0)
        i, j = graph.edges.T
        return graph.weights @ cp.square(u[i] - u[j])

    def null_space(self, graph: Graph) -> Sparse:
        return indicators(graph)


def _l1(u: Expression, graph: Graph) -> Expression:
    import cvxpy as cp

    return cp.norm1(cp.multiply(graph.node_weights, u))


def indicators(graph: Graph) -> Sparse:
    """One column of ones for each connected component."""
    return sparse.csr_array((np.ones(graph.size), graph.components, np.arange(graph.size + 1)))

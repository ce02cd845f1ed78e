"""The graph of a term: one covariate's topology, or the Cartesian product of several."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints, Sparse
from tvmodel.errors import counted
from tvmodel.limits import check_edges
from tvmodel.linalg.csr import differences

Kind = Literal["complete", "chain", "cycle", "edges", "product"]


@dataclass(frozen=True, eq=False, repr=False)
class Graph(Shareable):
    """Levels and the weighted edges between them. A penalty is handed one of these.

    Nodes are numbered in the order of `levels`. In a product the last factor varies fastest, so
    `u.reshape(graph.shape)` has one axis for each of `factors`. Edges are listed only when they
    are asked for, because a complete graph has very many.
    """

    name: str
    kind: Kind
    _levels: Sequence[Hashable] = ()
    _links: tuple[Ints, Floats] | None = None
    _factors: tuple[Graph, ...] = ()
    _node_weights: Floats | None = None

    @staticmethod
    def product(factors: Sequence[Graph]) -> Graph:
        """Join two nodes where they differ in one factor, and are joined in that factor."""
        if len(factors) == 1:
            return factors[0]
        return Graph(":".join(f.name for f in factors), "product", _factors=tuple(factors))

    @property
    def factors(self) -> tuple[Graph, ...]:
        """The graph of each covariate in the term."""
        return self._factors or (self,)

    @cached
    def levels(self) -> tuple[Hashable, ...]:
        """The label of each node; in a product, a tuple with one level of each factor."""
        if self._factors:
            return tuple(itertools.product(*(f.levels for f in self._factors)))
        return tuple(self._levels)

    @cached
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each factor."""
        return tuple(len(f._levels) for f in self.factors)

    @cached
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self.shape)

    @property
    def linked(self) -> int:
        """How many leading levels a chain or cycle runs through: all but the missing level."""
        return self.size - (self.kind != "product" and self._levels[-1] is None)

    @property
    def edge_count(self) -> int:
        """The number of edges, found without listing them."""
        if self._factors:
            return sum(f.edge_count * (self.size // f.size) for f in self._factors)
        if self.kind == "complete":
            return self.size * (self.size - 1) // 2
        return len(self.edges)

    @property
    def edges(self) -> Ints:
        """One row `(i, j)` of node numbers for each edge."""
        return self._listed[0]

    @property
    def weights(self) -> Floats:
        """The weight of each edge."""
        return self._listed[1]

    @property
    def node_weights(self) -> Floats:
        """The weight of each node in an ℓ₁ norm: 1, unless the problem was reweighted."""
        return np.ones(self.size) if self._node_weights is None else self._node_weights

    @property
    def incidence(self) -> Sparse:
        """The unweighted edges × nodes matrix: `incidence @ u` is `u[j] - u[i]` for each edge."""
        return differences(self.edges, self.size)

    @property
    def laplacian(self) -> Sparse:
        """The weighted Laplacian: `u @ laplacian @ u` is the sum of `c * (u[i] - u[j]) ** 2`."""
        incidence = self.incidence
        return (incidence.T @ (incidence * self.weights[:, None])).tocsr()

    @cached
    def components(self) -> Ints:
        """The number of the connected component that each node is in."""
        from scipy.sparse.csgraph import connected_components

        if self._factors:
            parts = [f.components for f in self._factors]
            counts = [int(part.max()) + 1 for part in parts]
            return np.ravel(np.ravel_multi_index(np.ix_(*parts), counts))
        if self.kind != "edges":  # only a chain's or a cycle's missing level can stand apart
            apart = self.kind != "complete" and 0 < self.linked < self.size
            return (np.arange(self.size) >= self.size - apart).astype(np.int64)
        links = sparse.coo_array((self.weights, self.edges.T), shape=(self.size, self.size))
        return np.asarray(connected_components(links, directed=False)[1], dtype=np.int64)

    def lines(self, axis: int) -> Ints:
        """The copies of factor `axis`: one row of node numbers for each."""
        nodes = np.arange(self.size).reshape(self.shape)
        return np.moveaxis(nodes, axis, -1).reshape(-1, self.shape[axis])

    def along(self, axes: Sequence[int]) -> tuple[Ints, Floats]:
        """The edges, and their weights, that run along the given factors."""
        edges = [np.empty((0, 2), dtype=np.int64)]
        weights: list[Floats] = [np.empty(0)]
        ends = np.cumsum([0] + [f.edge_count * (self.size // f.size) for f in self.factors])
        for axis in axes:
            factor, lines = self.factors[axis], self.lines(axis)
            along_first = math.prod(self.shape[axis + 1 :]) * factor.edges.astype(np.int64).ravel()
            edges.append((lines[:, :1] + along_first).reshape(-1, 2))
            if self._links is None:
                weights.append(np.tile(factor.weights, len(lines)))
            else:
                weights.append(self._links[1][ends[axis] : ends[axis + 1]])
        return np.concatenate(edges), np.concatenate(weights)

    @cached
    def _listed(self) -> tuple[Ints, Floats]:
        if self.kind in ("complete", "product"):
            check_edges(self.name, self.edge_count)
        edges, weights = self._links or self._list_edges()
        edges.flags.writeable = weights.flags.writeable = False
        return edges, weights

    def _list_edges(self) -> tuple[Ints, Floats]:
        if self._factors:
            return self.along(range(len(self._factors)))
        if self.kind == "complete":
            edges = np.column_stack(np.triu_indices(self.size, 1))
        else:
            edges = np.arange(max(self.linked - 1, 0))[:, None] + np.array([0, 1])
            if self.kind == "cycle" and self.linked > 2:
                edges = np.vstack([edges, [self.linked - 1, 0]])
        return edges, np.ones(len(edges))

    def __repr__(self) -> str:
        size = f"{counted(self.size, 'node')}, {counted(self.edge_count, 'edge')}"
        return f"Graph({self.name!r}, {self.kind}, {size})"


def with_weights(graph: Graph, edges: Floats, nodes: Floats) -> Graph:
    """The same nodes and edges with other weights, which may be zero. It is for penalties alone."""
    return replace(graph, _links=(graph.edges, edges.copy()), _node_weights=nodes.copy())


def plain_graph(name: str, size: int) -> Graph:
    """Numbered nodes with no edges."""
    return Graph(name, "edges", range(size), (np.empty((0, 2), np.int64), np.empty(0)))

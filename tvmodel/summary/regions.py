"""The sides of a covariate with a graph of its own: regions, priced by the edges that they cut."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from tvmodel._types import Bools, Floats, Ints, Sparse
from tvmodel.dsl.graphs import Graph
from tvmodel.summary.shapes import Intervals, Proposals, Shape, Subsets, flips, subset_costs

_MESH = 1.3
"""With this many edges for each node, a region's boundary is a contour and not a few lone cuts."""
_LARGEST_BALL = 60


def shape_of(graph: Graph) -> Shape:
    """The sides that a covariate's graph allows."""
    if graph.kind == "edges":
        return Regions(graph)
    return Subsets(graph) if graph.kind == "complete" else Intervals(graph)


class Regions:
    """On a mesh, a connected set or the rest: it costs a starting node and a bit for each cut edge.

    On a tree, or nearly one, any set: it costs the choice of the cut edges.
    """

    steps = 12

    def __init__(self, graph: Graph) -> None:
        self.size, self._graph = graph.size, graph
        self._mesh = len(graph.edges) >= _MESH * len(np.unique(graph.edges)) > 0
        heads, tails = graph.edges.T
        if not self._mesh:  # tie each component to a root, so that to take one is to cut an edge
            firsts = np.unique(graph.components[::-1], return_index=True)[1]
            roots = self.size - 1 - firsts
            heads, tails = np.append(heads, roots[:-1]), np.append(tails, roots[1:] * 0 + roots[-1])
        links = sparse.coo_array((np.ones(len(heads)), (heads, tails)), shape=(self.size,) * 2)
        self._links = (links + links.T).tocsr()
        self._degree = self._links.sum(axis=1)
        self._by_count = subset_costs(self.size)
        if self._mesh:
            extra = np.maximum(np.arange(len(heads) + 1) - self._degree.mean(), 0)
            self._by_cut = 2 * (math.log(2 * self.size) + math.log(2) * extra)
        else:
            self._by_cut = subset_costs(2 * len(heads))[: len(heads) + 1]

    def cost(self, sides: Bools) -> Floats:
        costs = self._cost(sides.sum(axis=1), (~sides * self._inside(sides)).sum(axis=1))
        for row in np.flatnonzero(np.isfinite(costs)) if self._mesh else ():
            if not (self._connected(sides[row]) or self._connected(~sides[row])):
                costs[row] = np.inf
        return costs

    def propose(self, force: Floats, mass: Floats, sides: Bools) -> list[Proposals]:
        """The graph's own small regions, and single changes; on a mesh, only at the boundary."""
        inside, signs = self._inside(sides), 1 - 2 * sides
        cuts = (~sides * inside).sum(axis=1, keepdims=True) + signs * (self._degree - 2 * inside)
        costs = self._cost(sides.sum(axis=1, keepdims=True) + signs, cuts)
        if self._mesh:
            costs[np.where(sides, inside == self._degree, inside == 0)] = np.inf
        return [self._fixed, flips(sides, costs)]

    def _cost(self, counts: Ints, cuts: Floats) -> Floats:
        by_count = self._by_count[counts]
        by_cut = self._by_cut[np.rint(cuts).astype(int)]
        return np.where(np.isfinite(by_count), np.minimum(by_count, by_cut), np.inf)

    def _inside(self, sides: Bools) -> Floats:
        """How many of each node's neighbours are in the side."""
        return np.asarray(self._links @ sides.T.astype(float)).T

    def _connected(self, side: Bools) -> bool:
        """Whether the side is in one piece; nodes with no edges may come along."""
        from scipy.sparse.csgraph import connected_components

        nodes = np.flatnonzero(side & (self._degree > 0))
        return bool(connected_components(self._links[nodes][:, nodes], directed=False)[0] <= 1)

    @cached_property
    def _fixed(self) -> Proposals:
        family = self._balls() if self._mesh else self._branches()
        cuts = family @ self._degree - (family * (family @ self._links)).sum(axis=1)

        def sums(values: Floats) -> Floats:
            flat = family @ values.reshape(-1, self.size).T
            return np.asarray(flat.T.reshape(*values.shape[:-1], -1))

        costs = self._cost(np.diff(family.indptr), cuts)
        return Proposals(costs, sums, lambda chosen: family[chosen].toarray() > 0)

    def _balls(self) -> Sparse:
        """Each node, with its neighbours, and with theirs; and each connected component."""
        balls = [sparse.eye_array(self.size, format="csr")]
        while len(balls) < 3 and (balls[-1] @ self._degree).mean() <= 2 * _LARGEST_BALL:
            balls.append((balls[-1] + balls[-1] @ self._links).sign())
        parts = (np.ones(self.size), (self._graph.components, np.arange(self.size)))
        return sparse.vstack([*balls, sparse.csr_array(parts)], format="csr")

    def _branches(self) -> Sparse:
        """Each node, and what hangs from it in a spanning tree, as deep as memory allows."""
        from scipy.sparse.csgraph import breadth_first_order

        parents = breadth_first_order(self._links, self.size - 1, directed=False)[1]
        children = np.flatnonzero(parents >= 0)
        down = sparse.csr_array(
            (np.ones(len(children)), (parents[children], children)), shape=self._links.shape
        )
        single = below = sparse.eye_array(self.size, format="csr")
        branches = single
        for _ in range(_LARGEST_BALL):
            below = down @ below
            branches = branches + below
        return sparse.vstack([single, branches], format="csr")

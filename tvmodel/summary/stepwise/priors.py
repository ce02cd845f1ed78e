"""The sides that each topology allows, and what each costs to name.

A side's cost is −2 log of its prior: the more sets there are of its kind, the stronger the evidence
that it needs. It is infinite for a side that is empty, whole or not allowed. A prior's
`usual_cost` is that of a simple side, for saying how large an effect could be missed.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from tvmodel._types import Bools, Floats, Sparse
from tvmodel.dsl.graphs import Graph
from tvmodel.summary.stepwise.sides import ALL_OR_NONE, AT_AN_END, INSIDE

_MESH = 1.3
"""With this many edges for each node, a region's boundary is a contour and not a few lone cuts."""
_LARGEST_BALL = 120
_DEEPEST_BRANCH = 60


class Subsets:
    """Any set of a nominal covariate's levels."""

    def __init__(self, graph: Graph) -> None:
        self.size, self.by_count = graph.size, subset_costs(graph.size)
        self.usual_cost = float(self.by_count[min(max(round(self.size / 5), 1), 3)])

    def cost(self, side: Bools) -> float:
        """The side's cost."""
        return float(self.by_count[np.count_nonzero(side)])


class Intervals:
    """Runs of a chain or arcs of a cycle, with or without the missing level.

    On a chain, half the prior goes to the runs that reach an end, since those are thresholds. A
    quarter of it goes to "missing" against "present". `costs` are those of a run inside the chain,
    of one that reaches an end, and of all or none of the chain.
    """

    def __init__(self, graph: Graph) -> None:
        self.size, self.length = size, length = graph.size, graph.linked
        self.cyclic = graph.kind == "cycle" and length > 2
        ways = [(length - 1) * (length - 2), 4 * (length - 1)]
        ways = [length * (length - 1)] * 2 if self.cyclic or length < 3 else ways
        runs = 2 * np.log(np.maximum(ways, 1) * (8 / 3 if size > length else 1))
        self.costs = np.append(runs, 2 * math.log(8 if length > 1 else 2))
        self.usual_cost = float(self.costs[AT_AN_END])

    def cost(self, side: Bools) -> float:
        """The side's cost."""
        run = side[: self.length]
        if side.all() or not side.any():
            return math.inf
        if run.all() or not run.any():
            return float(self.costs[ALL_OR_NONE])
        wraps = run[0] and run[-1] and not self.cyclic
        if wraps or np.count_nonzero(run != np.roll(run, 1)) > 2:
            return math.inf
        return float(self.costs[AT_AN_END if run[0] or run[-1] else INSIDE])


class Regions:
    """On a mesh, a connected set or the rest: it costs a starting node and a bit for each cut edge.

    On a tree, or nearly one, any set: it costs the choice of the cut edges. Neither costs more than
    it would among nominal levels.
    """

    def __init__(self, graph: Graph) -> None:
        self.size, self._components = graph.size, graph.components
        self.mesh = len(graph.edges) >= _MESH * len(np.unique(graph.edges)) > 0
        heads, tails = graph.edges.T
        if not self.mesh:
            # Tie the other components to the last node, so that to take one is to cut an edge.
            lasts = self.size - 1 - np.unique(graph.components[::-1], return_index=True)[1]
            roots = lasts[lasts < self.size - 1]
            heads = np.append(heads, roots)
            tails = np.append(tails, np.full(len(roots), self.size - 1))
        links = sparse.coo_array((np.ones(len(heads)), (heads, tails)), shape=(self.size,) * 2)
        self.links = (links + links.T).tocsr()
        self._degree = self.links.sum(axis=1)
        self.by_count = subset_costs(self.size)
        self.usual_cost = float(self.by_count[1])
        if self.mesh:
            extra = np.maximum(np.arange(len(heads) + 1) - self._degree.mean(), 0)
            self.by_cut = 2 * (math.log(2 * self.size) + math.log(2) * extra)
        else:
            self.by_cut = subset_costs(2 * len(heads))[: len(heads) + 1]

    def cost(self, side: Bools) -> float:
        """The side's cost."""
        by_count = float(self.by_count[np.count_nonzero(side)])
        if by_count == math.inf or (
            self.mesh and not (self._connected(side) or self._connected(~side))
        ):
            return math.inf
        return min(by_count, float(self.by_cut[round(~side @ (self.links @ (1.0 * side)))]))

    @cached_property
    def family(self) -> tuple[Sparse, Floats]:
        """The graph's own small regions, as the rows of a matrix, and their costs."""
        family = self._balls() if self.mesh else self._branches()
        cuts = family @ self._degree - (family * (family @ self.links)).sum(axis=1)
        by_count = self.by_count[np.diff(family.indptr)]
        cheaper = np.minimum(by_count, self.by_cut[np.rint(cuts).astype(int)])
        return family, np.where(np.isfinite(by_count), cheaper, np.inf)

    def _connected(self, side: Bools) -> bool:
        """Whether the side is in one piece; nodes with no edges may come along."""
        from scipy.sparse.csgraph import connected_components

        nodes = np.flatnonzero(side & (self._degree > 0))
        return bool(connected_components(self.links[nodes][:, nodes], directed=False)[0] <= 1)

    def _balls(self) -> Sparse:
        """Each node, with its neighbours, and with theirs; and each connected component."""
        balls = [sparse.eye_array(self.size, format="csr")]
        while len(balls) < 3 and (balls[-1] @ self._degree).mean() <= _LARGEST_BALL:
            balls.append((balls[-1] + balls[-1] @ self.links).sign())
        parts = sparse.csr_array((np.ones(self.size), (self._components, np.arange(self.size))))
        return sparse.vstack([*balls, parts], format="csr")

    def _branches(self) -> Sparse:
        """Each node, and what hangs from it in a spanning tree."""
        from scipy.sparse.csgraph import breadth_first_order

        parents = breadth_first_order(self.links, self.size - 1, directed=False)[1]
        children = np.flatnonzero(parents >= 0)
        entries = (np.ones(len(children)), (parents[children], children))
        down = sparse.csr_array(entries, shape=self.links.shape)
        single = below = branches = sparse.eye_array(self.size, format="csr")
        for _ in range(_DEEPEST_BRANCH):
            below = down @ below
            branches = branches + below
        return sparse.vstack([single, branches], format="csr")


SidePrior = Subsets | Intervals | Regions


def side_prior(graph: Graph) -> SidePrior:
    """The sides that a covariate's graph allows."""
    if graph.kind == "edges":
        return Regions(graph)
    return Subsets(graph) if graph.kind == "complete" else Intervals(graph)


def subset_costs(size: int) -> Floats:
    """By count k. Each j = min(k, size − k) has a prior, which the sets of that j share.

    Most findings are of one level, so j = 1 has three quarters. The rest is in proportion to 1/j.
    """
    from scipy.special import gammaln

    costs, counts = np.full(size + 1, np.inf), np.arange(1, size)
    if size > 1:
        fewer, prior = np.minimum(counts, size - counts), 1 / np.arange(1, size // 2 + 1)
        prior[1:] /= 3 * prior[1:].sum() or 1.0
        ways = gammaln(size + 1) - gammaln(counts + 1) - gammaln(size - counts + 1)
        share = prior[fewer - 1] / prior.sum() / np.where(2 * fewer == size, 1, 2)
        costs[1:-1] = 2 * (ways - np.log(share))
    return costs

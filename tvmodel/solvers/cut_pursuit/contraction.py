"""A graph-TV problem, and the reduced problem in which each fused group is one unknown."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats, Ints
from tvmodel.linalg.cholesky import RIDGE, Cholesky, positive
from tvmodel.linalg.csr import CSR, diagonal, from_scipy, merge, to_scipy, transposed_times
from tvmodel.linalg.sums import sums
from tvmodel.program.network import (
    Network,
    fused_groups,
    listed_network,
    sorted_by,
    subgradient,
)

_ZERO = np.zeros(1)
_CANCELLED, _FAINT = 1e-13, 1e-9
_FEW_GROUPS = 24
"""Up to so many groups in a clique, each pair has its edge, which lets them pass each other."""


class Uncontracted(NamedTuple):
    """A `GraphTVProblem` whose Gram matrix is known only by its sums over labelled groups."""

    grouped: Callable[[Ints, int], CSR]
    linear: Floats
    network: Network
    scale: float
    diagonal: Floats


@dataclass(frozen=True, eq=False)
class GraphTVProblem:
    """½ xᵀ gram x − linearᵀ x + λ · network(x).

    `scale` is the size of the responses summed in `linear`, which sets its rounding error.
    """

    gram: CSR
    linear: Floats
    network: Network
    scale: float = 0.0

    @cached
    def gram_diagonal(self) -> Floats:
        """The Gram matrix's diagonal, with each zero replaced by the smallest other entry."""
        return positive(diagonal(self.gram))

    @cached
    def factor(self) -> Cholesky:
        """The Gram matrix's Cholesky factor, reused at each λ while the groups stay the same."""
        return Cholesky(self.gram, RIDGE * self.gram_diagonal)

    def uncontracted(self) -> Uncontracted:
        """The problem, ready to be contracted."""

        def grouped(label: Ints, count: int) -> CSR:
            return merge(self.gram, label, label, count)

        return Uncontracted(grouped, self.linear, self.network, self.scale, diagonal(self.gram))

    def objective(self, x: Floats, lam: float) -> float:
        """The objective, less its value at zero."""
        gram_x = transposed_times(self.gram, x, len(x))
        return float(x @ (gram_x / 2 - self.linear + lam * subgradient(self.network, x)))


@dataclass(frozen=True, eq=False)
class Contraction:
    """A point as one value for each fused group, with the reduced problem in those values.

    `label` is each node's group, or -1 for a node that is fixed at zero.
    """

    problem: GraphTVProblem
    label: Ints
    values: Floats

    @staticmethod
    def of(whole: Uncontracted, x: Floats, pinned: int = -1) -> Contraction:
        """Contract the connected sets on which `x` is constant. Node `pinned` stays at zero."""
        net = whole.network
        label, values = fused_groups(net, x, pinned)
        count, place = len(values), label + 1
        lows, highs, weights = _between_groups(net, label, np.append(values, 0.0))
        linear = sums(place, whole.linear, count + 1)[1:]
        sparsity = sums(place, net.sparsity, count + 1)[1:]
        sparsity += sums(highs, weights * (lows < 0), count)  # edges to a zero
        groups = np.arange(count)
        edges = merge(CSR(np.arange(len(lows) + 1), highs, weights), lows, groups, count)
        heads = groups.repeat(edges.starts[1:] - edges.starts[:-1])
        network = listed_network(sparsity, heads, edges.columns, edges.values)
        gram = _anchored(whole.grouped(label, count), sums(place, whole.diagonal, count + 1)[1:])
        return Contraction(GraphTVProblem(gram, linear, network, whole.scale), label, values)

    def with_values(self, values: Floats) -> Contraction:
        """The same groups with other values."""
        return Contraction(self.problem, self.label, values)

    def recontracted(self, values: Floats) -> Contraction:
        """Take these values, then merge neighbouring groups that are equal and drop zeros."""
        inner = Contraction.of(self.problem.uncontracted(), values)
        return Contraction(inner.problem, np.append(inner.label, -1)[self.label], inner.values)

    def node_values(self) -> Floats:
        """The value at each node."""
        return np.concatenate([self.values, _ZERO])[self.label]

    def objective(self, lam: float) -> float:
        """The objective, less its value at zero."""
        return self.problem.objective(self.values, lam)


def _anchored(gram: CSR, apart: Floats) -> CSR:
    """With a faint ridge on each group whose columns cancel, as a whole term's do under Cox's loss.

    Its curvature is otherwise only the rounding of what they have `apart`, and it would drift far.
    """
    cancels = diagonal(gram) < _CANCELLED * apart
    if not cancels.any():
        return gram
    ridge = sparse.diags_array(_FAINT * apart * cancels)
    return from_scipy(to_scipy(gram, len(apart)) + ridge)


@kernel
def _between_groups(net: Network, label: Ints, values: Floats) -> tuple[Ints, Ints, Floats]:
    """The edges that join two groups, as (lower label, higher label, weight), with repeats.

    A clique with many groups joins only those that are next in the order of their `values`, by the
    weight of all the pairs that span them. That is exact while they keep their order, and too large
    otherwise. Two that would pass each other then merge, and the next split parts them again.
    """
    tally, present = np.zeros(len(values), np.int64), np.zeros(len(values), np.int64)
    lows, highs, weights = present[:0], present[:0], np.zeros(0)
    used = 0
    for writing in range(2):  # first count, then write
        if writing:
            lows = np.zeros(used, np.int64)
            highs = np.zeros(used, np.int64)
            weights = np.zeros(used)
        used = 0
        for e in range(len(net.heads)):
            a, b = label[net.heads[e]], label[net.tails[e]]
            if a != b and writing:
                lows[used], highs[used], weights[used] = min(a, b), max(a, b), net.capacities[e]
            used += a != b
        for c in range(len(net.strengths)):
            distinct = 0
            for i in net.members[net.starts[c] : net.starts[c + 1]]:
                if tally[label[i]] == 0:  # label -1 is tallied in the last place
                    present[distinct] = label[i]
                    distinct += 1
                tally[label[i]] += 1
            is_chain = distinct > _FEW_GROUPS
            groups = sorted_by(present[:distinct], values) if is_chain else present[:distinct]
            below, size = 0, net.starts[c + 1] - net.starts[c]
            for place in range(distinct):
                a = groups[place]
                below += tally[a]
                for b in groups[place + 1 : place + 2 if is_chain else distinct]:
                    if writing:
                        pairs = below * (size - below) if is_chain else tally[a] * tally[b]
                        lows[used], highs[used] = min(a, b), max(a, b)
                        weights[used] = net.strengths[c] * pairs
                    used += 1
                tally[a] = 0
    return lows, highs, weights

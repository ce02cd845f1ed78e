"""A graph-TV problem, and the smaller one that is left when its ties and zeros are held."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats, Ints
from tvmodel.linalg.cholesky import RIDGE, Cholesky, positive
from tvmodel.linalg.csr import CSR, diagonal, merge, transposed_times
from tvmodel.linalg.sums import sums
from tvmodel.linalg.union_find import find, join
from tvmodel.solvers.maxflow.network import Network, is_level, sorted_by, subgradient

_ZERO = np.zeros(1)
_NO_CLIQUES = (np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0))


@dataclass(frozen=True, eq=False)
class FusedProblem:
    """½ xᵀ gram x − linearᵀ x + λ · network(x)."""

    gram: CSR
    linear: Floats
    network: Network

    @cached_property
    def curvature(self) -> Floats:
        """The Gram matrix's diagonal; a node without data borrows the smallest of the others."""
        return positive(diagonal(self.gram))

    @cached_property
    def factor(self) -> Cholesky:
        """The factor of the Gram matrix. It serves every λ at which the groups stand."""
        return Cholesky(self.gram, RIDGE * self.curvature)

    def objective(self, x: Floats, lam: float) -> float:
        """The objective, less its value at zero."""
        bent = transposed_times(self.gram, x, len(x))
        return float(x @ (bent / 2 - self.linear + lam * subgradient(self.network, x)))


@dataclass(frozen=True, eq=False)
class Contraction:
    """A point as one value for each fused group. `label` is each node's group, or -1 at zero."""

    problem: FusedProblem
    label: Ints
    values: Floats

    @staticmethod
    def of(problem: FusedProblem, x: Floats, held: int = -1) -> Contraction:
        """Contract the connected sets on which `x` is level. Node `held` stays at zero."""
        net = problem.network
        label, values = fused_groups(net, x, held)
        count, place = len(values), label + 1
        lows, highs, weights = _between_groups(net, label, count)
        linear = sums(place, problem.linear, count + 1)[1:]
        sparsity = sums(place, net.sparsity, count + 1)[1:]
        sparsity += sums(highs, weights * (lows < 0), count)  # edges to a zero
        groups = np.arange(count)
        edges = merge(CSR(np.arange(len(lows) + 1), highs, weights), lows, groups, count)
        heads = groups.repeat(edges.starts[1:] - edges.starts[:-1])
        network = Network(sparsity, heads, edges.columns, edges.values, *_NO_CLIQUES)
        gram = merge(problem.gram, label, label, count)
        return Contraction(FusedProblem(gram, linear, network), label, values)

    def at(self, values: Floats) -> Contraction:
        """The same groups with other values."""
        return Contraction(self.problem, self.label, values)

    def fused(self, values: Floats) -> Contraction:
        """The groups that are left when these values' own ties and zeros are held too."""
        inner = Contraction.of(self.problem, values)
        return Contraction(inner.problem, np.append(inner.label, -1)[self.label], inner.values)

    def expanded(self) -> Floats:
        """The value at each node."""
        return np.concatenate([self.values, _ZERO])[self.label]

    def objective(self, lam: float) -> float:
        """The objective, less its value at zero."""
        return self.problem.objective(self.values, lam)


@kernel
def fused_groups(net: Network, x: Floats, held: int) -> tuple[Ints, Floats]:
    """Number the connected sets on which `x` is level, and give their values.

    Zeros that the ℓ₁ norm holds, and node `held`, get -1.
    """
    parent = np.arange(len(x))
    for e in range(len(net.heads)):
        i, j = net.heads[e], net.tails[e]
        if x[i] == x[j] and (x[i] != 0.0 or net.sparsity[i] + net.sparsity[j] == 0.0):
            join(parent, i, j)
    for c in range(len(net.strengths)):
        members = net.members[net.starts[c] : net.starts[c + 1]]
        if not is_level(members, x):
            members = sorted_by(members, x)
        for place in range(1, len(members)):
            i, j = members[place - 1], members[place]
            if x[i] == x[j] and (x[i] != 0.0 or net.sparsity[i] == 0.0):
                join(parent, i, j)
    label, values, count = np.zeros(len(x), np.int64), np.zeros(len(x)), 0
    for i in range(len(x)):
        root = find(parent, i)
        if i == held or (x[i] == 0.0 and net.sparsity[i] > 0.0):
            label[i] = -1
        elif root == i:
            label[i], values[count] = count, x[i]
            count += 1
        else:
            label[i] = label[root]
    return label, values[:count]


@kernel
def _between_groups(net: Network, label: Ints, count: int) -> tuple[Ints, Ints, Floats]:
    """The edges that join two groups, as (lower label, higher label, weight), with repeats."""
    tally, met = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    lows, highs, weights = met[:0], met[:0], np.zeros(0)
    used = 0
    for writing in range(2):  # first count, then write
        if writing:
            lows, highs, weights = (
                np.zeros(used, np.int64),
                np.zeros(used, np.int64),
                np.zeros(used),
            )
        used = 0
        for e in range(len(net.heads)):
            a, b = label[net.heads[e]], label[net.tails[e]]
            if a != b and writing:
                lows[used], highs[used], weights[used] = min(a, b), max(a, b), net.capacities[e]
            used += a != b
        for c in range(len(net.strengths)):
            kinds = 0
            for i in net.members[net.starts[c] : net.starts[c + 1]]:
                if tally[label[i]] == 0:  # label -1 is tallied in the last place
                    met[kinds] = label[i]
                    kinds += 1
                tally[label[i]] += 1
            for place in range(kinds):
                a = met[place]
                for b in met[place + 1 : kinds]:
                    if writing:
                        lows[used], highs[used] = min(a, b), max(a, b)
                        weights[used] = net.strengths[c] * tally[a] * tally[b]
                    used += 1
                tally[a] = 0
    return lows, highs, weights

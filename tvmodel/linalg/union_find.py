"""Disjoint sets, as an array of parents. A set's root is always its first node."""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Bools, Floats, Ints


@inner_loop
def find(parent: Ints, i: int) -> int:
    """The root of node i's set."""
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@inner_loop
def join(parent: Ints, i: int, j: int) -> None:
    """Unite the sets of two nodes."""
    i, j = find(parent, i), find(parent, j)
    parent[max(i, j)] = min(i, j)


@kernel
def average_components(
    x: Floats, weight: Floats, heads: Ints, tails: Ints, tied: Bools, zeroed: Bools
) -> Floats:
    """Average `x`, with weights, over each component of the `tied` edges.

    A component that holds a `zeroed` node becomes zero.
    """
    parent = np.arange(len(x))
    for e in range(len(tied)):
        if tied[e]:
            join(parent, heads[e], tails[e])
    moment, total, kept = np.zeros(len(x)), np.zeros(len(x)), np.zeros(len(x))
    for i in range(len(x)):
        root = find(parent, i)
        moment[root] += weight[i] * (x[i] - x[root])
        total[root] += np.inf if zeroed[i] else weight[i]
    for i in range(len(x)):
        root = find(parent, i)
        kept[i] = x[root] + moment[root] / total[root] if total[root] < np.inf else 0.0
    return kept

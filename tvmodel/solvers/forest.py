"""Disjoint sets, as an array of parents. A set's root is always its first node."""

from __future__ import annotations

from tvmodel._kernel import inner_loop
from tvmodel._types import Ints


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

"""The symbolic phase of a supernodal Cholesky factor: all that follows from the sparsity pattern.

A supernode is a run of pivots that is eliminated as one dense block. Its *border* is the later
unknowns that those pivots touch, and its *front* is the pivots followed by the border.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Indices, Ints, Sparse
from tvmodel.linalg.csr import CSR

_MOST_PIVOTS = 64
"""Wider supernodes would spend their time outside BLAS."""
_LEAST_ENTRIES = 20_000
_LEAST_WORK = 300
"""With fewer operations for each column, the blocks are too small to be faster."""


class Supernodes(NamedTuple):
    """The supernodes, each after its children. Unknowns are numbered by their place in `order`.

    Supernode s has the pivots `firsts[s]:firsts[s + 1]`, and the border
    `borders[starts[s]:starts[s + 1]]`, which lies at `in_parent` in its parent's front. Its columns
    of the factor are a pivots × front array at `offsets[s]`. Each entry of the matrix goes to
    `places` in that storage, or nowhere if that is -1.
    """

    order: Ints
    firsts: Ints
    parents: Ints
    starts: Ints
    borders: Indices
    in_parent: Indices
    offsets: Ints
    places: Ints

    @property
    def mean_front(self) -> float:
        """The size of the front, on average over the factor's entries."""
        fronts = np.diff(self.firsts) + np.diff(self.starts)
        return float(np.average(fronts, weights=np.diff(self.offsets)))


def analyse(matrix: CSR) -> Supernodes | None:
    """The supernodes of a symmetric pattern, or None if they would not repay their cost."""
    if len(matrix.columns) < max(_LEAST_ENTRIES, 4 * len(matrix.starts)):
        return None
    order = _fill_reducing_order(matrix)
    parent, count = _elimination_tree(matrix, order, _inverse(order))
    if np.mean(count**2.0) < _LEAST_WORK:
        return None
    owner, tops, parents = _amalgamate(parent, count)
    order = order[np.argsort(owner, kind="stable")]
    pivots, borders = np.bincount(owner), count[tops]
    firsts, starts, offsets = (
        np.append(0, np.cumsum(sizes)) for sizes in (pivots, borders, pivots * (pivots + borders))
    )
    lists = np.empty((2, starts[-1]), np.uint32)
    places = np.full(len(matrix.columns), -1)
    found = Supernodes(order, firsts, parents, starts, lists[0], lists[1], offsets, places)
    _list_borders(matrix, _inverse(order), np.sort(owner), starts[:-1].copy(), found)
    return found


def _fill_reducing_order(matrix: CSR) -> Ints:
    """Minimum degree, on one of each set of rows with the same pattern, as a vector's entries have.

    Nearly full rows would make it slow, so they go last.
    """
    degrees = np.diff(matrix.starts)
    size = len(degrees)
    full = degrees > max(2 * np.sqrt(size), 10 * np.median(degrees))
    entries = np.ones(len(matrix.columns)), matrix.columns, matrix.starts
    pattern, kept = sparse.csr_array(entries, shape=(size, size)), np.flatnonzero(~full)
    hashes = pattern @ np.random.default_rng(0).integers(2**32, size=size)
    _, firsts, label = np.unique(hashes[kept], return_index=True, return_inverse=True)
    leaders = np.sort(firsts)
    rank = _minimum_degree(pattern[kept[leaders]][:, kept[leaders]])
    ranks = rank[np.searchsorted(leaders, firsts)][label]
    return np.append(kept[np.argsort(ranks, kind="stable")], np.flatnonzero(full))


def _minimum_degree(pattern: Sparse) -> Ints:
    """Each row's place in Liu's multiple minimum degree ordering.

    SciPy offers the ordering only with a factor; an incomplete one that drops everything is cheap.
    """
    from scipy.sparse.linalg import spilu

    size = pattern.shape[0]
    dominant = pattern + size * sparse.eye_array(size, format="csr")
    indices = dominant.indices.astype(np.intc), dominant.indptr.astype(np.intc)
    factor = spilu(
        sparse.csc_array((dominant.data, *indices), shape=dominant.shape),
        drop_tol=1e9,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.asarray(factor.perm_c)


def _inverse(permutation: Ints) -> Ints:
    inverse = np.empty(len(permutation), np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


@kernel
def _elimination_tree(matrix: CSR, order: Ints, rank: Ints) -> tuple[Ints, Ints]:
    """Each column's parent, or -1, and its number of entries below the factor's diagonal.

    Row i of the factor has the columns on the paths from the matrix's own entries up to i.
    """
    size = len(order)
    parent, count, visited = np.zeros(size, np.int64), np.zeros(size, np.int64), rank.copy()
    for i in range(size):
        parent[i], visited[i] = -1, i
        for entry in range(matrix.starts[order[i]], matrix.starts[order[i] + 1]):
            j = rank[matrix.columns[entry]]
            while j < i and visited[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                count[j] += 1
                visited[j], j = i, parent[j]
    return parent, count


@inner_loop
def _cost(pivots: int, border: int) -> float:
    """Rough nanoseconds for one supernode, in a factorisation and a few solves."""
    front = pivots + border
    return 300 + (0.6 + 0.035 * pivots) * border * border + (3 + 0.12 * pivots) * pivots * front


@kernel
def _amalgamate(parent: Ints, count: Ints) -> tuple[Ints, Ints, Ints]:
    """Each column's supernode, numbered in postorder; and each supernode's last column and parent.

    A supernode joins its parent's if the zeros that this stores cost less than a block of its own.
    """
    size = len(parent)
    pivots, below, owner = parent.copy(), np.zeros(size, np.int64), np.zeros(size, np.int64)
    for j in range(size):
        pivots[j] = 1
    total = 0
    for j in range(size):  # `below` counts the supernodes in each subtree
        p = parent[j]
        apart = _cost(pivots[j], count[j]) + _cost(pivots[p], count[p])
        joint = pivots[j] + pivots[p]
        if p >= 0 and joint <= _MOST_PIVOTS and _cost(joint, count[p]) <= apart:
            pivots[p], pivots[j] = joint, 0
        else:
            below[j], total = below[j] + 1, total + 1
        if p >= 0:
            below[p] += below[j]
    tops, parents = np.zeros(total, np.int64), np.zeros(total, np.int64)
    free = np.zeros(total + 1, np.int64)  # under each supernode, and then all: its last free number
    free[total] = total - 1
    for j in range(size - 1, -1, -1):
        above = owner[parent[j]] if parent[j] >= 0 else -1
        owner[j] = above
        if pivots[j]:
            s = owner[j] = free[above]
            tops[s], parents[s], free[s] = j, above, s - 1
            free[above] -= below[j]
    return owner, tops, parents


@kernel
def _list_borders(matrix: CSR, rank: Ints, owner: Ints, ends: Ints, nodes: Supernodes) -> None:
    """Fill in `borders`, `in_parent` and `places`. Each border is listed up to its `ends`.

    Unknown i joins the border of each supernode on the paths from its entries up to its own.
    """
    order, firsts, parents, starts, borders, in_parent, offsets, places = nodes
    for i in range(len(order)):
        for entry in range(matrix.starts[order[i]], matrix.starts[order[i] + 1]):
            j = rank[matrix.columns[entry]]
            s, child = owner[j], -1
            while j <= i:
                new = s != owner[i] and (ends[s] == starts[s] or borders[ends[s] - 1] != i)
                if new:
                    borders[ends[s]] = i
                    ends[s] += 1
                pivots = firsts[s + 1] - firsts[s]
                place = i - firsts[s] if s == owner[i] else pivots + ends[s] - 1 - starts[s]
                if child < 0:
                    front = pivots + starts[s + 1] - starts[s]
                    places[entry] = offsets[s] + (j - firsts[s]) * front + place
                else:
                    in_parent[ends[child] - 1] = place
                if not new:
                    break
                s, child = parents[s], s

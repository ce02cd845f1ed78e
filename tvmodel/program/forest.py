"""A network with no cycle, as rooted trees in which every node comes before its parent."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._runtime.prefetch import prefetch
from tvmodel._types import Floats, Indices, Ints
from tvmodel.linalg.sums import sums
from tvmodel.program.network import Network

_AHEAD = 32
"""A node's row is prefetched this many places before it reaches the front of the queue."""


class Forest(NamedTuple):
    """Σ sparsity[i]·|x[i]| + Σ capacity[i]·|x[i] − x[parent of i]|.

    A root has a capacity of zero, and the next node as its parent. In a chain every node's parent
    is the next, and `parents` is empty. Otherwise each subtree is a run of nodes.
    """

    parents: Indices
    capacity: Floats
    sparsity: Floats


class Rooted(NamedTuple):
    """A forest whose node i is the network's node `order[i]`."""

    forest: Forest
    order: Ints | slice
    edges: tuple[Ints, Floats | Ints] | None
    """For each of the network's edges, its lower node, and its signed share of that node's flow to
    its parent. It is None for a chain whose edge i runs from node i to node i + 1."""

    def in_own_order(self, values: Floats) -> Floats:
        """From a value for each of the network's nodes."""
        if isinstance(self.order, slice) or (values == values[0]).all():
            return values
        return values.take(self.order)

    def in_given_order(self, values: Floats) -> Floats:
        """The reverse."""
        if isinstance(self.order, slice):
            return values
        given = np.empty(len(values))
        given[self.order] = values
        return given

    def on_edges(self, flows: Floats) -> Floats:
        """The flow along each of the network's edges, from each node's flow to its parent."""
        if self.edges is None:
            return flows
        along = np.empty(len(self.edges[0]))
        _gather(flows, *self.edges, along)
        return along


def rooted(net: Network) -> Rooted | None:
    """The network as a forest; None if it has a cycle."""
    size, chain = len(net.sparsity), np.empty(0, np.uint32)
    if len(net.strengths) or len(net.heads) >= size:
        return None
    if (steps := _steps_in_order(net.heads, net.tails)) == size - 1:
        return Rooted(
            Forest(chain, np.append(net.capacities, 0.0), net.sparsity), slice(None), None
        )
    if steps >= 0:  # a chain with gaps, or with double edges
        lower = np.minimum(net.heads, net.tails)
        capacity = sums(lower, net.capacities, size)
        edges = lower, (net.tails - net.heads) * net.capacities / capacity[lower]
        return Rooted(Forest(chain, capacity, net.sparsity), slice(None), edges)
    return _by_peeling(net)


def _by_peeling(net: Network) -> Rooted | None:
    size = len(net.sparsity)
    capacity = np.zeros(size)
    rows, peeled = np.zeros((size, 4), np.uint32), np.empty(size + 1, np.uint32)
    if not _peel_leaves(net.heads, net.tails, rows, peeled):
        return None
    order, parents = np.empty(size, np.int64), np.empty(size, np.uint32)
    edges = np.empty(len(net.heads), np.int32), np.empty(len(net.heads), np.int8)
    _post_order(rows, peeled, net.capacities, order, parents, capacity, edges)
    sparsity = net.sparsity.take(order) if np.ptp(net.sparsity) else net.sparsity
    return Rooted(Forest(parents, capacity, sparsity), order, edges)


@inner_loop
def parent_of(parents: Indices, i: int) -> int:
    """The parent of node i."""
    return np.int64(parents[i]) if len(parents) else i + 1  # type: ignore[return-value]


@kernel
def _gather(values: Floats, places: Ints, factors: Floats | Ints, out: Floats) -> None:
    """Write `values[places] * factors`, without NumPy's temporary arrays."""
    for k in range(len(places)):
        prefetch(values, places[min(k + _AHEAD, len(places) - 1)])
        out[k] = values[np.uint32(places[k])] * factors[k]


@kernel
def _steps_in_order(heads: Ints, tails: Ints) -> int:
    """How many edges e run from node e to node e + 1; or -1 unless all join some i and i + 1."""
    count = 0
    for e in range(len(heads)):
        if abs(heads[e] - tails[e]) != 1:
            return -1
        count += heads[e] == e and tails[e] == e + 1
    return count


@kernel
def _peel_leaves(heads: Ints, tails: Ints, rows: Indices, peeled: Indices) -> bool:
    """Remove one leaf after another, and list them in `peeled`; say whether all nodes went.

    A node's row has its degree, the XOR of its neighbours, the XOR of its edges, and the number of
    its descendants. So a leaf's row names its parent and its edge, and a root's has a degree of 0.
    Edge e counts as 2e at its head, and as 2e + 1 at its tail.
    """
    for e in range(len(heads)):
        upcoming = min(e + _AHEAD, len(heads) - 1)
        prefetch(rows, 4 * heads[upcoming])
        prefetch(rows, 4 * tails[upcoming])
        head, tail = np.uint32(heads[e]), np.uint32(tails[e])
        for i, j, end in ((head, tail, 0), (tail, head, 1)):
            rows[i, 0] += 1
            rows[i, 1] ^= j
            rows[i, 2] ^= 2 * e + end
    done = count = 0
    for node in range(len(rows)):
        peeled[count] = node
        count += rows[node, 0] <= 1
    while done < count:
        prefetch(rows, 4 * peeled[min(done + 2 * _AHEAD, count - 1)])
        prefetch(rows, 4 * rows[peeled[min(done + _AHEAD, count - 1)], 1])
        i, done = peeled[done], done + 1
        if rows[i, 0]:
            parent = rows[i, 1]
            rows[parent, 0] -= 1
            rows[parent, 1] ^= i
            rows[parent, 2] ^= rows[i, 2] ^ 1
            rows[parent, 3] += rows[i, 3] + 1
            peeled[count] = parent
            count += rows[parent, 0] == 1
    return count == len(rows)


@kernel
def _post_order(
    rows: Indices,
    peeled: Indices,
    capacities: Floats,
    order: Ints,
    parents: Indices,
    capacity: Floats,
    edges: tuple[Ints, Ints],
) -> None:
    """Give each subtree a run of places that ends at its top, and write what is at each place.

    A child with most of its parent's descendants comes first. Once a node is placed, its row starts
    with its place and with the end of the places that are left for its children.
    """
    used = 0
    for back in range(len(rows) - 1, -1, -1):
        prefetch(rows, 4 * peeled[max(back - 2 * _AHEAD, 0)])
        prefetch(rows, 4 * rows[peeled[max(back - _AHEAD, 0)], 1])
        i = peeled[back]
        parent, size = rows[i, 1], rows[i, 3] + 1
        if rows[i, 0]:
            above, descendants, end = rows[parent, 0] + 0, rows[parent, 3] + 0, rows[parent, 1] + 0
            is_heavy = 2 * size > descendants
            place = (above - descendants + size if is_heavy else end) - 1
            rows[parent, 1], rows[i, 2] = end if is_heavy else end - size, rows[i, 2] + 1
        else:
            used += size
            place, above, rows[i, 2] = used - 1, used, 0
        rows[i, 0], rows[i, 1], parents[place] = place, place, above
    for node in range(len(rows)):
        upcoming = rows[min(node + _AHEAD, len(rows) - 1), 0]
        prefetch(order, upcoming)
        prefetch(capacity, upcoming)
        place, end = rows[node, 0], np.int64(rows[node, 2]) - 1
        order[place], capacity[place] = node, capacities[end // 2] if end >= 0 else 0.0
        if end >= 0:
            edges[0][end // 2], edges[1][end // 2] = place, 1 - 2 * (end % 2)

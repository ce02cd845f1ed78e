"""A large network, renumbered so that neighbours are near in memory, which speeds up flows."""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Ints
from tvmodel.program.network import Network
from tvmodel.solvers.maxflow.push_relabel import ResidualNetwork, residual_network

_CLUSTER = 256


def clustered(net: Network) -> tuple[Network, Ints]:
    """The same edges, in the same order, on renumbered nodes; and each node's old number."""
    size = len(net.sparsity)
    order = _in_clusters(
        residual_network(size, net.heads, net.tails, net.capacities, net.capacities)[0]
    )
    rank = np.empty_like(order)
    rank[order] = np.arange(size)
    heads, tails, members = rank[net.heads], rank[net.tails], rank[net.members]
    return net._replace(
        sparsity=net.sparsity[order], heads=heads, tails=tails, members=members
    ), order


@kernel
def _in_clusters(arcs: ResidualNetwork) -> Ints:
    """The nodes in an order made of small breadth-first clusters.

    Every node but the first of its connected component comes after one of its neighbours.
    """
    starts, targets, size = arcs.starts, arcs.targets, len(arcs.starts) - 1
    order, seen = np.zeros(size, np.int64), np.zeros(size, np.bool_)
    count = border = scanned = unseen = 0  # `scanned` counts the `border` node's arcs
    while count < size:
        seed = -1
        while seed < 0 and border < count:
            arc = starts[order[border]] + scanned
            if arc < starts[order[border] + 1]:
                seed, scanned = -1 if seen[targets[arc]] else targets[arc], scanned + 1
            else:
                border, scanned = border + 1, 0
        while seed < 0:
            seed, unseen = -1 if seen[unseen] else unseen, unseen + 1
        order[count], seen[seed] = seed, True
        done, full, count = count, count + _CLUSTER, count + 1
        while done < count < full:
            for arc in range(starts[order[done]], starts[order[done] + 1]):
                if not seen[targets[arc]]:
                    order[count], seen[targets[arc]] = targets[arc], True
                    count += 1
            done += 1
    return order

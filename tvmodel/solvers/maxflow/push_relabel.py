"""Maximum preflow by FIFO push-relabel with global relabelling.

There is no source or sink node. A node with positive excess supplies flow, and one with negative
excess (a deficit) absorbs it. A node's height is a lower bound on its distance to a deficit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel, subroutine
from tvmodel._runtime.prefetch import prefetch
from tvmodel._types import Bools, Floats, Indices, Ints

_UNREACHABLE = 2**31 - 2
_NEGLIGIBLE = 1e-4
"""Excess below this share of a node's tolerance is not worth pushing."""
_AHEAD = 12
"""A node's arcs are prefetched this many places before it reaches the front of a queue."""


class ResidualNetwork(NamedTuple):
    """Node i's arcs are `starts[i]:starts[i + 1]`.

    Each arc has a target node, the index of its reverse arc, and a residual capacity. Indices are
    unsigned, so that numba need not test each one for being negative.
    """

    starts: Indices
    targets: Indices
    reverse: Indices
    residual: Floats


@kernel
def residual_network(
    size: int, heads: Ints, tails: Ints, forward: Floats, back: Floats
) -> tuple[ResidualNetwork, Ints]:
    """The network with these capacities each way, and each edge's arc from head to tail."""
    starts = np.zeros(size + 2, np.uint32)
    for e in range(len(heads)):
        starts[np.uint32(heads[e] + 2)] += 1
        starts[np.uint32(tails[e] + 2)] += 1
    for i in range(size):
        starts[i + 2] += starts[i + 1]
    targets, reverse = np.empty(2 * len(heads), np.uint32), np.empty(2 * len(heads), np.uint32)
    residual, edge_arcs = np.empty(2 * len(heads)), np.empty(len(heads), np.int64)
    for e in range(len(heads)):
        head, tail = np.uint32(heads[e] + 1), np.uint32(tails[e] + 1)
        arc, back_arc = starts[head], starts[tail]
        starts[head], starts[tail] = arc + 1, back_arc + 1
        targets[arc], reverse[arc], residual[arc] = tails[e], back_arc, forward[e]
        targets[back_arc], reverse[back_arc], residual[back_arc] = heads[e], arc, back[e]
        edge_arcs[e] = arc
    return ResidualNetwork(starts[: size + 1], targets, reverse, residual), edge_arcs


@subroutine
def maximum_preflow(arcs: ResidualNetwork, excess: Floats, tolerance: Floats) -> Bools:
    """Push all the excess that can reach a deficit, in place, one connected component at a time.

    Returns the nodes that the remaining excess can reach, which are the smallest source side of a
    minimum cut. Excesses and residual capacities within `tolerance` count as zero.
    """
    size = len(excess)
    height, seen = np.zeros(size, np.int32), np.zeros(size, np.bool_)
    nodes, queue = np.zeros(size, np.uint32), np.zeros(size + 1, np.uint32)
    source_side = np.zeros(size, np.bool_)
    for seed in range(size):
        if not seen[seed] and excess[seed] > _NEGLIGIBLE * tolerance[seed]:
            component = nodes[: _breadth_first(arcs, seed, seen, nodes, tolerance, -1.0)]
            push_relabel(arcs, component, excess, tolerance, source_side, height, queue)
    return source_side


@inner_loop
def is_tree_like(arcs: ResidualNetwork) -> bool:
    """Whether there are about as few edges as nodes, so that `push_to_root` is worthwhile."""
    return len(arcs.residual) <= 2 * len(arcs.starts)


@inner_loop
def push_to_root(arcs: ResidualNetwork, nodes: Indices, excess: Floats) -> None:
    """From the last node to the first, divide each excess or deficit among earlier neighbours.

    Capacities are respected. On a chain, or a tree that is numbered from its root, this leaves
    little or nothing for push-relabel to do.
    """
    starts, targets, reverse, residual = arcs
    for place in range(len(nodes) - 1, 0, -1):
        i, earlier = nodes[place], 0
        for arc in range(starts[i], starts[i + 1]):
            earlier += targets[arc] < i
        for arc in range(starts[i], starts[i + 1]):
            if targets[arc] < i:
                amount = min(max(excess[i] / earlier, -residual[reverse[arc]]), residual[arc])
                residual[arc] -= amount
                residual[reverse[arc]] += amount
                excess[i] -= amount
                excess[targets[arc]] += amount
                earlier -= 1


@inner_loop
def push_relabel(
    arcs: ResidualNetwork,
    nodes: Indices,
    excess: Floats,
    tolerance: Floats,
    source_side: Bools,
    height: Ints,
    queue: Indices,
) -> None:
    """`maximum_preflow` on `nodes`, which no arc may leave. It writes `source_side`.

    `height` and `queue` are workspace. A global relabel is done whenever discharging has read about
    as many arcs as a global relabel reads.
    """
    least, budget = np.inf, 0
    for place in range(len(nodes)):
        i = nodes[place]
        least, source_side[i] = min(least, tolerance[i]), False
        budget += arcs.starts[i + 1] - arcs.starts[i]
    negligible, ring = _NEGLIGIBLE * least, queue[: len(nodes) + 1]
    while True:
        waiting = 0
        for place in range(_global_relabel(arcs, nodes, excess, height, ring)):
            ring[waiting] = ring[place]
            waiting += excess[ring[place]] > negligible
        for place in range(waiting // 2):  # farthest first, so that excess gathers on its way
            ring[place], ring[waiting - 1 - place] = ring[waiting - 1 - place], ring[place]
        if _discharge(arcs, excess, negligible, height, ring, waiting, budget):
            break
    for place in range(len(nodes)):
        i = nodes[place]
        if not source_side[i] and excess[i] > tolerance[i]:
            _breadth_first(arcs, np.int64(i), source_side, queue, tolerance, 1.0)  # type: ignore[arg-type]


@inner_loop
def _breadth_first(
    arcs: ResidualNetwork, seed: int, seen: Bools, nodes: Indices, tolerance: Floats, margin: float
) -> int:
    """Mark and list in `nodes` the unseen nodes that `seed` reaches, and return their number.

    An arc is followed if its residual capacity exceeds `margin` times the tolerance. With a
    negative `margin`, every arc is followed.
    """
    starts, targets, _, residual = arcs
    nodes[0], seen[seed] = seed, True
    done, count = 0, 1
    while done < count:
        i = nodes[done]
        done += 1
        for arc in range(starts[i], starts[i + 1]):
            j = targets[arc]
            if not seen[j] and (margin < 0.0 or residual[arc] > margin * tolerance[i]):
                nodes[count], seen[j] = j, True
                count += 1
    return count


@inner_loop
def _prefetch_arcs(arcs: ResidualNetwork, height: Ints, queue: Indices, place: int) -> None:
    """Prefetch the arcs of nodes further on in the queue: a large graph is bound by memory."""
    last = len(queue) - 1
    prefetch(arcs.starts, queue[np.uint64(min(place + 2 * _AHEAD, last))])
    i = queue[np.uint64(min(place + _AHEAD, last))]
    arc = arcs.starts[i]
    prefetch(height, i)
    prefetch(arcs.targets, arc)
    prefetch(arcs.reverse, arc)
    prefetch(arcs.residual, arc)
    prefetch(arcs.residual, arc + 4)


@inner_loop
def _global_relabel(
    arcs: ResidualNetwork, nodes: Indices, excess: Floats, height: Ints, order: Indices
) -> int:
    """Set each height to the exact distance to a deficit, by backward breadth-first search.

    The nodes that can reach a deficit are listed in `order`, nearest first, and their number is
    returned.
    """
    starts, targets, reverse, residual = arcs
    done, count = 0, 0
    for place in range(len(nodes)):
        i = nodes[place]
        height[i], order[np.uint64(count)] = 0 if excess[i] < 0.0 else _UNREACHABLE, i
        count += excess[i] < 0.0
    while done < count < len(nodes):
        _prefetch_arcs(arcs, height, order, done)
        i = order[np.uint64(done)]
        done, above = done + 1, height[i] + 1
        for arc in range(starts[i], starts[i + 1]):
            j = targets[arc]
            if height[j] == _UNREACHABLE and residual[reverse[arc]] > 0.0:
                height[j], order[np.uint64(count)] = above, j
                count += 1
    return count


@inner_loop
def _discharge(
    arcs: ResidualNetwork,
    excess: Floats,
    negligible: float,
    height: Ints,
    ring: Indices,
    back: int,
    budget: int,
) -> bool:
    """Push and relabel the queued nodes until `budget` arcs are read; say if the queue emptied.

    `ring[:back]` is the initial first-in, first-out queue. The heights stay valid: no arc with
    residual capacity descends by more than one.
    """
    starts, targets, reverse, residual = arcs
    front = 0
    while front != back and budget >= 0:
        _prefetch_arcs(arcs, height, ring, front)
        i = ring[np.uint64(front)]
        front = front + 1 if front + 1 < len(ring) else 0
        remaining, own_height = excess[i], height[i] + 0
        while remaining > 0.0 and own_height < _UNREACHABLE:
            lowest = _UNREACHABLE
            for arc in range(starts[i], starts[i + 1]):
                j = targets[arc]
                other_height = height[j] + _UNREACHABLE * (residual[arc] <= 0.0)
                if other_height >= own_height:
                    lowest = min(lowest, other_height)
                    continue
                amount, before = min(remaining, residual[arc]), excess[j]
                residual[arc] -= amount
                residual[reverse[arc]] += amount
                remaining, excess[j], ring[np.uint64(back)] = remaining - amount, before + amount, j
                back += (before <= negligible) & (negligible < before + amount)
                back = back if back < len(ring) else 0
                if remaining <= 0.0:
                    break
            budget -= starts[i + 1] - starts[i]
            if remaining > 0.0:
                own_height = lowest + 1 if lowest < len(ring) else _UNREACHABLE
        excess[i], height[i] = remaining, own_height
    return front == back

"""Maximum flow from nodes in surplus to nodes in deficit, by push-relabel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel, subroutine
from tvmodel._runtime.prefetch import prefetch
from tvmodel._types import Bools, Floats, Indices, Ints

_FAR = 2**31 - 2
_DUST = 1e-4
"""Surplus below this share of a node's slack is not worth moving."""
_AHEAD = 6
"""A node's arcs are fetched this many places before its turn in a queue."""


class Arcs(NamedTuple):
    """A residual network. Node i's arcs are `starts[i]:starts[i + 1]`; `mates` are their reverses.

    Indices are unsigned, which spares each look-up the test for a negative one.
    """

    starts: Indices
    targets: Indices
    mates: Indices
    room: Floats


@kernel
def link(size: int, heads: Ints, tails: Ints, forward: Floats, back: Floats) -> tuple[Arcs, Ints]:
    """The residual network of these edges, and the arc that runs along each."""
    starts = np.zeros(size + 2, np.uint32)
    for e in range(len(heads)):
        starts[np.uint32(heads[e] + 2)] += 1
        starts[np.uint32(tails[e] + 2)] += 1
    for i in range(size):
        starts[i + 2] += starts[i + 1]
    targets, mates = np.empty(2 * len(heads), np.uint32), np.empty(2 * len(heads), np.uint32)
    room, along = np.empty(2 * len(heads)), np.empty(len(heads), np.int64)
    for e in range(len(heads)):
        head, tail = np.uint32(heads[e] + 1), np.uint32(tails[e] + 1)
        out, home = starts[head], starts[tail]
        starts[head], starts[tail] = out + 1, home + 1
        targets[out], mates[out], room[out] = tails[e], home, forward[e]
        targets[home], mates[home], room[home] = heads[e], out, back[e]
        along[e] = out
    return Arcs(starts[: size + 1], targets, mates, room), along


@subroutine
def route(arcs: Arcs, surplus: Floats, slack: Floats) -> Bools:
    """Move all the surplus that can reach a deficit, in place; return where the rest can reach.

    That set is the smallest source side of a minimum cut. Amounts within `slack` count as none.
    """
    size = len(surplus)
    height, seen = np.zeros(size, np.int32), np.zeros(size, np.bool_)
    nodes, queue = np.zeros(size, np.uint32), np.zeros(size + 1, np.uint32)
    reached = np.zeros(size, np.bool_)
    if is_thin(arcs):
        for i in range(size):
            nodes[i] = i
        sweep(arcs, nodes, surplus)
    for seed in range(size):
        if not seen[seed] and surplus[seed] > _DUST * slack[seed]:
            component = nodes[: _spread(arcs, seed, seen, nodes, slack, -1.0)]
            drain(arcs, component, surplus, slack, reached, height, queue)
    return reached


@inner_loop
def is_thin(arcs: Arcs) -> bool:
    """Whether there are no more edges than nodes, as in a tree or a cycle. `sweep` then pays."""
    return len(arcs.room) <= 2 * len(arcs.starts)


@inner_loop
def sweep(arcs: Arcs, nodes: Indices, surplus: Floats) -> None:
    """From the last node back, share each surplus or deficit among the earlier neighbours.

    On a chain or a tree, that leaves nothing for push-relabel to move.
    """
    starts, targets, mates, room = arcs
    for place in range(len(nodes) - 1, 0, -1):
        i, earlier = nodes[place], 0
        for arc in range(starts[i], starts[i + 1]):
            earlier += targets[arc] < i
        for arc in range(starts[i], starts[i + 1]):
            if targets[arc] < i:
                amount = min(max(surplus[i] / earlier, -room[mates[arc]]), room[arc])
                room[arc] -= amount
                room[mates[arc]] += amount
                surplus[i] -= amount
                surplus[targets[arc]] += amount
                earlier -= 1


@inner_loop
def drain(
    arcs: Arcs,
    nodes: Indices,
    surplus: Floats,
    slack: Floats,
    reached: Bools,
    height: Ints,
    queue: Indices,
) -> None:
    """`route` on `nodes`, which no arc leaves. `height` and `queue` are room to work in.

    Heights are measured afresh whenever pushing has read about as many arcs as measuring does.
    """
    least, allowance = np.inf, 0
    for place in range(len(nodes)):
        i = nodes[place]
        least, reached[i] = min(least, slack[i]), False
        allowance += arcs.starts[i + 1] - arcs.starts[i]
    dust, ring = _DUST * least, queue[: len(nodes) + 1]
    while True:
        waiting = 0
        for place in range(_measure(arcs, nodes, surplus, height, ring)):
            ring[waiting] = ring[place]
            waiting += surplus[ring[place]] > dust
        for place in range(waiting // 2):  # farthest first, so that surplus gathers on its way
            ring[place], ring[waiting - 1 - place] = ring[waiting - 1 - place], ring[place]
        if _push(arcs, surplus, dust, height, ring, waiting, allowance):
            break
    for place in range(len(nodes)):
        i = nodes[place]
        if not reached[i] and surplus[i] > slack[i]:
            _spread(arcs, np.int64(i), reached, queue, slack, 1.0)  # type: ignore[arg-type]


@inner_loop
def _spread(arcs: Arcs, seed: int, seen: Bools, nodes: Indices, slack: Floats, need: float) -> int:
    """List the unseen nodes that `seed` reaches by arcs with room for `need` times the slack."""
    starts, targets, _, room = arcs
    nodes[0], seen[seed] = seed, True
    done, count = 0, 1
    while done < count:
        i = nodes[done]
        done += 1
        for arc in range(starts[i], starts[i + 1]):
            j = targets[arc]
            if not seen[j] and (need < 0.0 or room[arc] > need * slack[i]):
                nodes[count], seen[j] = j, True
                count += 1
    return count


@inner_loop
def _fetch(arcs: Arcs, queue: Indices, place: int) -> None:
    """Ask for the arcs of nodes further on in the queue. On a large graph, memory is the wait."""
    last = len(queue) - 1
    prefetch(arcs.starts, queue[min(place + 2 * _AHEAD, last)])
    arc = arcs.starts[queue[min(place + _AHEAD, last)]]
    prefetch(arcs.targets, arc)
    prefetch(arcs.mates, arc)
    prefetch(arcs.room, arc)


@inner_loop
def _measure(arcs: Arcs, nodes: Indices, surplus: Floats, height: Ints, order: Indices) -> int:
    """Set each height to the distance to a deficit; list the nodes that have one, nearest first.

    Each candidate is written to `order`, and counted only if it belongs, which saves a branch.
    """
    starts, targets, mates, room = arcs
    done, count = 0, 0
    for place in range(len(nodes)):
        i = nodes[place]
        height[i], order[count] = 0 if surplus[i] < 0.0 else _FAR, i
        count += surplus[i] < 0.0
    while done < count < len(nodes):
        _fetch(arcs, order, done)
        i = order[done]
        done, drop = done + 1, height[i] + 1 - _FAR
        for arc in range(starts[i], starts[i + 1]):
            j = targets[arc]
            new = (height[j] == _FAR) & (room[mates[arc]] > 0.0)
            height[j] += new * drop
            order[count] = j
            count += new
    return count


@inner_loop
def _push(
    arcs: Arcs, surplus: Floats, dust: float, height: Ints, ring: Indices, back: int, allowance: int
) -> bool:
    """Push and relabel, first in, first out, until `allowance` arcs are read. Says if it finished.

    No arc with room descends by more than one in height.
    """
    starts, targets, mates, room = arcs
    front = 0
    while front != back and allowance >= 0:
        _fetch(arcs, ring, front)
        i = ring[front]
        front = front + 1 if front + 1 < len(ring) else 0
        left, level = surplus[i], height[i] + 0
        while left > 0.0 and level < _FAR:
            lowest = _FAR
            for arc in range(starts[i], starts[i + 1]):
                j = targets[arc]
                there = height[j] + _FAR * (room[arc] <= 0.0)
                if there >= level:
                    lowest = min(lowest, there)
                    continue
                amount, had = min(left, room[arc]), surplus[j]
                room[arc] -= amount
                room[mates[arc]] += amount
                left, surplus[j], ring[back] = left - amount, had + amount, j
                back += (had <= dust) & (dust < had + amount)
                back = back if back < len(ring) else 0
                if left <= 0.0:
                    break
            allowance -= starts[i + 1] - starts[i]
            if left > 0.0:
                level = lowest + 1 if lowest < len(ring) else _FAR
        surplus[i], height[i] = left, level
    return front == back

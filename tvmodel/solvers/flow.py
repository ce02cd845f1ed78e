"""Maximum flow from nodes in surplus to nodes in deficit, by push-relabel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._kernel import inner_loop, subroutine
from tvmodel._types import Bools, Floats, Indices, Ints

_FAR = 2**31 - 2
_DUST = 1e-4
"""Surplus below this share of a node's slack is not worth moving."""


class Arcs(NamedTuple):
    """A residual network. Node i's arcs are `starts[i]:starts[i + 1]`; `mates` are their reverses.

    Indices are unsigned, which spares each look-up the test for a negative one.
    """

    starts: Indices
    targets: Indices
    mates: Indices
    room: Floats


@subroutine
def link(size: int, heads: Ints, tails: Ints, forward: Floats, back: Floats) -> tuple[Arcs, Ints]:
    """The residual network of these edges, and the arc that runs along each."""
    starts = np.zeros(size + 2, np.uint32)
    for e in range(len(heads)):
        starts[heads[e] + 2] += 1
        starts[tails[e] + 2] += 1
    for i in range(size):
        starts[i + 2] += starts[i + 1]
    targets, mates = np.zeros(2 * len(heads), np.uint32), np.zeros(2 * len(heads), np.uint32)
    room, along = np.zeros(2 * len(heads)), np.zeros(len(heads), np.int64)
    for e in range(len(heads)):
        out, home = starts[heads[e] + 1], starts[tails[e] + 1]
        starts[heads[e] + 1] += 1
        starts[tails[e] + 1] += 1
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
    height, seen = np.zeros(size, np.int64), np.zeros(size, np.bool_)
    nodes, queue = np.zeros(size, np.uint32), np.zeros(size + 1, np.uint32)
    for seed in range(size):
        if not seen[seed] and surplus[seed] > _DUST * slack[seed]:
            component, least = nodes[: _spread(arcs, seed, seen, nodes, slack, -1.0)], slack[seed]
            for place in range(len(component)):
                least = min(least, slack[component[place]])
            _drain(arcs, component, surplus, _DUST * least, height, queue)
    reached = np.zeros(size, np.bool_)
    for seed in range(size):
        if not reached[seed] and surplus[seed] > slack[seed]:
            _spread(arcs, seed, reached, nodes, slack, 1.0)
    return reached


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
def _measure(arcs: Arcs, nodes: Indices, surplus: Floats, height: Ints, order: Indices) -> int:
    """Set each height to the distance to a deficit; list the nodes that have one, nearest first."""
    starts, targets, mates, room = arcs
    done, count = 0, 0
    for place in range(len(nodes)):
        i = nodes[place]
        height[i] = _FAR
        if surplus[i] < 0.0:
            height[i], order[count] = 0, i
            count += 1
    while done < count:
        i = order[done]
        done += 1
        for arc in range(starts[i], starts[i + 1]):
            j = targets[arc]
            if height[j] == _FAR and room[mates[arc]] > 0.0:
                height[j], order[count] = height[i] + 1, j
                count += 1
    return count


@inner_loop
def _drain(
    arcs: Arcs, nodes: Indices, surplus: Floats, dust: float, height: Ints, queue: Indices
) -> None:
    """Push-relabel on one connected component, first in, first out.

    No arc with room descends by more than one in height. Heights are measured afresh whenever
    pushing has cost about twice what measuring does.
    """
    starts, targets, mates, room = arcs
    ring, allowance = len(nodes) + 1, 0
    for place in range(len(nodes)):
        allowance += 2 * (starts[nodes[place] + 1] - starts[nodes[place]])
    while True:
        back = 0
        for place in range(_measure(arcs, nodes, surplus, height, queue)):
            if surplus[queue[place]] > dust:
                queue[back] = queue[place]
                back += 1
        for place in range(back // 2):  # farthest first, so that surplus gathers on its way
            queue[place], queue[back - 1 - place] = queue[back - 1 - place], queue[place]
        front, work = 0, 0
        while front != back and work <= allowance:
            i = queue[front]
            front = front + 1 if front + 1 < ring else 0
            left, level = surplus[i], height[i]
            while left > 0.0 and level < _FAR:
                lowest = _FAR
                for arc in range(starts[i], starts[i + 1]):
                    j = targets[arc]
                    if room[arc] > 0.0 and height[j] >= level:
                        lowest = min(lowest, height[j])
                    elif room[arc] > 0.0:
                        amount, had = min(left, room[arc]), surplus[j]
                        room[arc] -= amount
                        room[mates[arc]] += amount
                        left, surplus[j] = left - amount, had + amount
                        if had <= dust < had + amount:
                            queue[back] = j
                            back = back + 1 if back + 1 < ring else 0
                        if left <= 0.0:
                            break
                work += starts[i + 1] - starts[i]
                if left > 0.0:
                    level = lowest + 1 if lowest < ring else _FAR
            surplus[i], height[i] = left, level
        if front == back:
            return

"""The node set that gains most, net of the edges that it cuts.

A clique of n nodes, k of them in the set, costs k(n − k). That is concave in k, so the broken line
through a few of its points ("knots") lies below it, and each knot is one hub with n edges. A cut
that lands on a knot in every clique is therefore exact; otherwise knots are added where it landed.
"""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import kernel, subroutine
from tvmodel._types import Bools, Floats, Ints
from tvmodel.solvers.maxflow.network import LISTED_CLIQUE, Network
from tvmodel.solvers.maxflow.push_relabel import link, route


def best_set(
    net: Network, gain: Floats, part: Ints, flow: Floats, slack: Floats
) -> tuple[Bools, Floats]:
    """The smallest set S that maximises gain(S) − cut(S), and that maximum, node by node.

    Only edges within a `part` count; nodes of part -1 are left out. `flow` on the listed edges is a
    warm start, and is updated. Gains within `slack` are reported but choose no node.
    """
    chosen, unspent = np.zeros(len(gain), dtype=bool), np.zeros(len(gain))
    live, starts, members, strengths, knots = _within_parts(net, gain, part)
    cliques = Network(*net[:4], starts, members, strengths)
    while True:
        _cut(cliques, knots, gain, live, flow, slack, chosen, unspent)
        if not len(strengths) or not _add_knots(starts, members, knots, chosen, live):
            return chosen, unspent


@kernel
def _add_knots(starts: Ints, members: Ints, knots: Bools, chosen: Bools, live: Ints) -> bool:
    """Add a knot where the cut missed one, and leave only those parts live. Says if it did."""
    missed, found = np.zeros(len(live), np.bool_), False
    for c in range(len(starts) - 1):
        first, count, inside = starts[c], starts[c + 1] - starts[c], 0
        for place in range(first, first + count):
            inside += chosen[members[place]]
        if count > LISTED_CLIQUE and 0 < inside < count and not knots[first + inside]:
            knots[first + inside] = missed[live[members[first]]] = found = True
    for i in range(len(live)):
        if live[i] >= 0 and not missed[live[i]]:
            live[i] = -1
    return found


@kernel
def _within_parts(net: Network, gain: Floats, part: Ints) -> tuple[Ints, Ints, Ints, Floats, Bools]:
    """The parts in which something gains, and the cliques divided among them, with first knots."""
    room, count = len(net.members), 0
    hopeful, live = np.zeros(len(part), np.bool_), np.zeros(len(part), np.int64)
    for i in range(len(part)):
        if part[i] >= 0 and gain[i] > 0.0:
            hopeful[part[i]] = True
    for i in range(len(part)):
        live[i] = part[i] if part[i] >= 0 and hopeful[part[i]] else -1
    starts, members = np.zeros(room // 2 + 1, np.int64), np.empty(room, np.int64)
    strengths, knots = np.empty(room // 2), np.zeros(room, np.bool_)
    nodes = np.empty(len(part), np.int64)  # a clique's live members
    tally = np.zeros(len(part), np.int64)  # a part's count; then minus one, less its next place
    for c in range(len(net.strengths)):
        alive = 0
        for place in range(np.uint64(net.starts[c]), np.uint64(net.starts[c + 1])):
            own = live[np.uint64(net.members[place])]
            if own >= 0:
                tally[own] += 1
                nodes[alive], alive = net.members[place], alive + 1
        for place in range(alive):
            own = live[nodes[place]]
            if tally[own] > 1:
                first, size = starts[count], tally[own]
                starts[count + 1], strengths[count] = first + size, net.strengths[c]
                if size > LISTED_CLIQUE:
                    knots[first + 1] = knots[first + size // 2] = knots[first + size - 1] = True
                tally[own] = -1 - first
                count += 1
            if tally[own] < 0:
                members[-1 - tally[own]] = nodes[place]
                tally[own] -= 1
        for place in range(alive):
            tally[live[nodes[place]]] = 0
    return live, starts[: count + 1], members[: starts[count]], strengths[:count], knots


@kernel
def _cut(
    net: Network,
    knots: Bools,
    gain: Floats,
    live: Ints,
    flow: Floats,
    slack: Floats,
    chosen: Bools,
    unspent: Floats,
) -> None:
    """One minimum cut with the given knots. Writes `chosen` and `unspent` for the live nodes."""
    size = len(gain)
    listed, owners, heads, tails, forward, back = _edges(net, knots, live, flow)
    surplus, allowed = np.zeros(size + len(owners)), np.zeros(size + len(owners))
    for i in range(size):
        if live[i] >= 0:
            surplus[i], allowed[i], unspent[i] = gain[i], slack[i], 0.0
    for hub in range(len(owners)):
        allowed[size + hub] = slack[owners[hub]]
    for e in listed:
        surplus[net.heads[e]] -= flow[e]
        surplus[net.tails[e]] += flow[e]
    arcs, along = link(len(surplus), heads, tails, forward, back)
    reached = route(arcs, surplus, allowed)
    for place in range(len(listed)):
        flow[listed[place]] = net.capacities[listed[place]] - arcs.room[along[place]]
    for i in range(len(surplus)):
        unspent[i if i < size else owners[i - size]] += max(surplus[i], 0.0)
        if i < size and live[i] >= 0:
            chosen[i] = reached[i]


@subroutine
def _edges(
    net: Network, knots: Bools, live: Ints, flow: Floats
) -> tuple[Ints, Ints, Ints, Ints, Floats, Floats]:
    """The live listed edges, a member of each hub's clique, and all edges with their room.

    The hub of knot t has room (n − t)/n towards it and t/n away from it, times the bend at t.
    """
    room, hubs = len(net.heads), 0
    for c in range(len(net.strengths)):
        count = net.starts[c + 1] - net.starts[c]
        if count <= LISTED_CLIQUE:
            room += count * (count - 1) // 2
        for knot in knots[net.starts[c] : net.starts[c + 1]]:
            room += count * knot
            hubs += knot
    listed, owners = np.empty(len(net.heads), np.int64), np.empty(hubs, np.int64)
    heads, tails = np.empty(room, np.int64), np.empty(room, np.int64)
    forward, back = np.empty(room), np.empty(room)
    used, hubs = 0, 0
    for e in range(len(net.heads)):
        part = live[np.uint64(net.heads[e])]
        if part >= 0 and part == live[np.uint64(net.tails[e])]:
            capacity = net.capacities[e]
            flow[e] = min(max(flow[e], -capacity), capacity)
            listed[used], heads[used], tails[used] = e, net.heads[e], net.tails[e]
            forward[used], back[used] = capacity - flow[e], capacity + flow[e]
            used += 1
    listed = listed[:used]
    for c in range(len(net.strengths)):
        first, count = net.starts[c], net.starts[c + 1] - net.starts[c]
        clique, strength, before = net.members[first : first + count], net.strengths[c], 0
        for t in range(1, count if live[clique[0]] >= 0 else 0):
            if count <= LISTED_CLIQUE:
                for i in clique[:t]:
                    heads[used], tails[used] = i, clique[t]
                    forward[used] = back[used] = strength
                    used += 1
            elif knots[first + t]:
                after = t + 1
                while after < count and not knots[first + after]:
                    after += 1
                bend = strength * (after - before) / count
                for i in clique:
                    heads[used], tails[used] = i, len(live) + hubs
                    forward[used], back[used] = bend * (count - t), bend * t
                    used += 1
                owners[hubs], before = clique[0], t
                hubs += 1
    return listed, owners[:hubs], heads[:used], tails[:used], forward[:used], back[:used]

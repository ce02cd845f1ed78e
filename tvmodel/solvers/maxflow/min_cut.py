"""The node set S that maximises gain(S) − cut(S), by minimum cuts.

A large clique's edges are never listed. With k of its n nodes in S, its cut is k(n − k). That is
concave in k, so its piecewise-linear interpolant through a few breakpoints is a lower bound. Each
breakpoint is represented by one auxiliary node, a hub, with n edges. If every clique's k is at a
breakpoint, the cut is exact. Otherwise breakpoints are added at those k, and the cut is repeated.
"""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import kernel, subroutine
from tvmodel._types import Bools, Floats, Ints
from tvmodel.solvers.maxflow.network import LISTED_CLIQUE, Network
from tvmodel.solvers.maxflow.push_relabel import maximum_preflow, residual_network


def max_gain_set(
    net: Network, gain: Floats, region: Ints, flow: Floats, tolerance: Floats
) -> tuple[Bools, Floats]:
    """The smallest set S that maximises gain(S) − cut(S), and the excess left at each node.

    The excesses sum to that maximum. Each `region` is a separate problem: edges between regions are
    ignored, and so are nodes of region -1. `flow` on the listed edges is a warm start, and is
    updated in place. An excess within `tolerance` is reported, but puts no node in S.
    """
    chosen, final_excess = np.zeros(len(gain), dtype=bool), np.zeros(len(gain))
    active, starts, members, strengths, breakpoints = _restrict_to_regions(net, gain, region)
    cliques = Network(*net[:4], starts, members, strengths)
    while True:
        _solve_cut(cliques, breakpoints, gain, active, flow, tolerance, chosen, final_excess)
        if not len(strengths) or not _add_breakpoints(starts, members, breakpoints, chosen, active):
            return chosen, final_excess


@kernel
def _add_breakpoints(
    starts: Ints, members: Ints, breakpoints: Bools, chosen: Bools, active: Ints
) -> bool:
    """Add a breakpoint in each clique that was cut between two; say whether there was one.

    Only the regions of those cliques stay `active`, since the others are solved exactly.
    """
    missed, found = np.zeros(len(active), np.bool_), False
    for c in range(len(starts) - 1):
        first, count, inside = starts[c], starts[c + 1] - starts[c], 0
        for place in range(first, first + count):
            inside += chosen[members[place]]
        if count > LISTED_CLIQUE and 0 < inside < count and not breakpoints[first + inside]:
            breakpoints[first + inside] = missed[active[members[first]]] = found = True
    for i in range(len(active)):
        if active[i] >= 0 and not missed[active[i]]:
            active[i] = -1
    return found


@kernel
def _restrict_to_regions(
    net: Network, gain: Floats, region: Ints
) -> tuple[Ints, Ints, Ints, Floats, Bools]:
    """Drop the regions with no positive gain, and divide each clique among the rest.

    Returns each node's region or -1; the new cliques' starts, members and strengths; and their
    first breakpoints. `breakpoints[starts[c] + k]` says whether clique c has one at k.
    """
    most, count = len(net.members), 0
    has_gain, active = np.zeros(len(region), np.bool_), np.zeros(len(region), np.int64)
    for i in range(len(region)):
        if region[i] >= 0 and gain[i] > 0.0:
            has_gain[region[i]] = True
    for i in range(len(region)):
        active[i] = region[i] if region[i] >= 0 and has_gain[region[i]] else -1
    starts, members = np.zeros(most // 2 + 1, np.int64), np.empty(most, np.int64)
    strengths, breakpoints = np.empty(most // 2), np.zeros(most, np.bool_)
    nodes = np.empty(len(region), np.int64)  # a clique's active members
    # For each region: first its count in this clique, then -1 - (its next place in `members`).
    tally = np.zeros(len(region), np.int64)
    for c in range(len(net.strengths)):
        active_count = 0
        for place in range(np.uint64(net.starts[c]), np.uint64(net.starts[c + 1])):
            own_region = active[np.uint64(net.members[place])]
            if own_region >= 0:
                tally[own_region] += 1
                nodes[active_count], active_count = net.members[place], active_count + 1
        for place in range(active_count):
            own_region = active[nodes[place]]
            if tally[own_region] > 1:
                first, size = starts[count], tally[own_region]
                starts[count + 1], strengths[count] = first + size, net.strengths[c]
                if size > LISTED_CLIQUE:
                    breakpoints[first + 1] = breakpoints[first + size - 1] = True
                    breakpoints[first + size // 2] = True
                tally[own_region] = -1 - first
                count += 1
            if tally[own_region] < 0:
                members[-1 - tally[own_region]] = nodes[place]
                tally[own_region] -= 1
        for place in range(active_count):
            tally[active[nodes[place]]] = 0
    return active, starts[: count + 1], members[: starts[count]], strengths[:count], breakpoints


@kernel
def _solve_cut(
    net: Network,
    breakpoints: Bools,
    gain: Floats,
    active: Ints,
    flow: Floats,
    tolerance: Floats,
    chosen: Bools,
    final_excess: Floats,
) -> None:
    """One minimum cut with these breakpoints. Writes `chosen` and `final_excess` where active."""
    size = len(gain)
    listed, owners, heads, tails, forward, back = _edges(net, breakpoints, active, flow)
    excess, tolerances = np.zeros(size + len(owners)), np.zeros(size + len(owners))
    for i in range(size):
        if active[i] >= 0:
            excess[i], tolerances[i], final_excess[i] = gain[i], tolerance[i], 0.0
    for hub in range(len(owners)):
        tolerances[size + hub] = tolerance[owners[hub]]
    for e in listed:
        excess[net.heads[e]] -= flow[e]
        excess[net.tails[e]] += flow[e]
    arcs, edge_arcs = residual_network(len(excess), heads, tails, forward, back)
    source_side = maximum_preflow(arcs, excess, tolerances)
    for place in range(len(listed)):
        flow[listed[place]] = net.capacities[listed[place]] - arcs.residual[edge_arcs[place]]
    for i in range(len(excess)):
        final_excess[i if i < size else owners[i - size]] += max(excess[i], 0.0)
        if i < size and active[i] >= 0:
            chosen[i] = source_side[i]


@subroutine
def _edges(
    net: Network, breakpoints: Bools, active: Ints, flow: Floats
) -> tuple[Ints, Ints, Ints, Ints, Floats, Floats]:
    """The flow problem's edges: the active listed ones, then those that stand for cliques.

    Returns the numbers of those listed edges, one member of each hub's clique, and every edge's
    head, tail and residual capacity each way. For the hub of breakpoint t, the capacity is
    (n − t)/n towards it and t/n away from it, times the interpolant's change of slope at t.
    """
    most, hubs = len(net.heads), 0
    for c in range(len(net.strengths)):
        count = net.starts[c + 1] - net.starts[c]
        if count <= LISTED_CLIQUE:
            most += count * (count - 1) // 2
        for is_breakpoint in breakpoints[net.starts[c] : net.starts[c + 1]]:
            most += count * is_breakpoint
            hubs += is_breakpoint
    listed, owners = np.empty(len(net.heads), np.int64), np.empty(hubs, np.int64)
    heads, tails = np.empty(most, np.int64), np.empty(most, np.int64)
    forward, back = np.empty(most), np.empty(most)
    used, hubs = 0, 0
    for e in range(len(net.heads)):
        region_of_head = active[np.uint64(net.heads[e])]
        if region_of_head >= 0 and region_of_head == active[np.uint64(net.tails[e])]:
            capacity = net.capacities[e]
            flow[e] = min(max(flow[e], -capacity), capacity)
            listed[used], heads[used], tails[used] = e, net.heads[e], net.tails[e]
            forward[used], back[used] = capacity - flow[e], capacity + flow[e]
            used += 1
    listed = listed[:used]
    for c in range(len(net.strengths)):
        first, count = net.starts[c], net.starts[c + 1] - net.starts[c]
        clique, strength, before = net.members[first : first + count], net.strengths[c], 0
        for t in range(1, count if active[clique[0]] >= 0 else 0):
            if count <= LISTED_CLIQUE:
                for i in clique[:t]:
                    heads[used], tails[used] = i, clique[t]
                    forward[used] = back[used] = strength
                    used += 1
            elif breakpoints[first + t]:
                after = t + 1
                while after < count and not breakpoints[first + after]:
                    after += 1
                slope_change = strength * (after - before) / count
                for i in clique:
                    heads[used], tails[used] = i, len(active) + hubs
                    forward[used], back[used] = slope_change * (count - t), slope_change * t
                    used += 1
                owners[hubs], before = clique[0], t
                hubs += 1
    return listed, owners[:hubs], heads[:used], tails[:used], forward[:used], back[:used]

"""The node set S that maximises gain(S) − cut(S), by minimum cuts.

A large clique's edges are never listed. With k of its n nodes in S, its cut is k(n − k). That is
concave in k, so its piecewise-linear interpolant through a few breakpoints is a lower bound. Each
breakpoint is represented by one auxiliary node, a hub, with n edges. If every clique's k is at a
breakpoint, the cut is exact. Otherwise breakpoints are added at those k, and the cut is repeated.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import kernel, subroutine
from tvmodel._types import Bools, Floats, Ints
from tvmodel.program.network import LISTED_CLIQUE, Network
from tvmodel.solvers.maxflow.push_relabel import (
    ResidualNetwork,
    is_tree_like,
    maximum_preflow,
    push_to_root,
    residual_network,
)


def max_gain_set(
    net: Network, gain: Floats, region: Ints, flow: Floats, tolerance: Floats
) -> tuple[Bools, Floats]:
    """The smallest set S that maximises gain(S) − cut(S), and the excess left at each node.

    The excesses sum to that maximum. Each `region` is a separate problem: edges between regions are
    ignored, and so are nodes of region -1. `flow` on the listed edges is a warm start, and is
    updated in place. An excess within `tolerance` is reported, but puts no node in S.
    """
    cut = two_sided_cut(net, gain, np.full(len(gain), -1.0), region, flow, tolerance)
    return cut.sides > 0, cut.excess


class Cut(NamedTuple):
    """Each node's side: 1 to rise, −1 to fall, or 0. And what is left of the gains, and the flow.

    `carried` is the flow on each listed edge, and then each member's outflow into its clique.
    """

    sides: Ints
    excess: Floats
    carried: Floats


def two_sided_cut(
    net: Network, gain: Floats, width: Floats, region: Ints, flow: Floats, tolerance: Floats
) -> Cut:
    """As `max_gain_set`; and in regions whose `width` is not negative, the best set to lower too.

    A node there gains −gain − width by falling. The second cut goes on from the flow of the first.
    So if neither finds a set, one flow leaves every node's gain between −width and 0.
    """
    size, links = len(gain), len(net.heads) + len(net.members)
    cut = Cut(np.zeros(size, np.int8), np.zeros(size), np.zeros(links))
    active, starts, places, strengths, breakpoints = _restrict_to_regions(net, gain, width, region)
    cliques = Network(*net[:4], starts, net.members[places], strengths)
    while True:
        _solve_cut(cliques, places, breakpoints, gain, width, active, flow, tolerance, *cut)
        if not len(strengths):
            return cut
        if not _add_breakpoints(starts, cliques.members, breakpoints, cut.sides, active):
            return cut


@kernel
def _add_breakpoints(
    starts: Ints, members: Ints, breakpoints: Bools, sides: Ints, active: Ints
) -> bool:
    """Add a breakpoint in each clique that was cut between two; say whether there was one.

    Only the regions of those cliques stay `active`, since the others are solved exactly.
    """
    missed, found = np.zeros(len(active), np.bool_), False
    for c in range(len(starts) - 1):
        first, count, rising, not_falling = starts[c], starts[c + 1] - starts[c], 0, 0
        for place in range(first, first + count):
            rising += sides[members[place]] > 0
            not_falling += sides[members[place]] >= 0
        for above in (rising, not_falling):
            if count > LISTED_CLIQUE and 0 < above < count and not breakpoints[first + above]:
                breakpoints[first + above] = missed[active[members[first]]] = found = True
    for i in range(len(active)):
        if active[i] >= 0 and not missed[active[i]]:
            active[i] = -1
    return found


@kernel
def _restrict_to_regions(
    net: Network, gain: Floats, width: Floats, region: Ints
) -> tuple[Ints, Ints, Ints, Floats, Bools]:
    """Drop the regions with no positive gain, and divide each clique among the rest.

    Returns each node's region or -1; the new cliques' starts, places among `net.members`, and
    strengths; and their first breakpoints. `breakpoints[starts[c] + k]` is clique c's at k.
    """
    most, count = len(net.members), 0
    has_gain, active = np.zeros(len(region), np.bool_), np.zeros(len(region), np.int64)
    for i in range(len(region)):
        if region[i] >= 0 and (gain[i] > 0.0 or 0.0 <= width[i] < -gain[i]):
            has_gain[region[i]] = True
    for i in range(len(region)):
        active[i] = region[i] if region[i] >= 0 and has_gain[region[i]] else -1
    starts, members = np.zeros(most // 2 + 1, np.int64), np.empty(most, np.int64)
    strengths, breakpoints = np.empty(most // 2), np.zeros(most, np.bool_)
    places = np.empty(len(region), np.int64)  # the places of a clique's active members
    # For each region: first its count in this clique, then -1 - (its next place in `members`).
    tally = np.zeros(len(region), np.int64)
    for c in range(len(net.strengths)):
        active_count = 0
        for place in range(np.uint64(net.starts[c]), np.uint64(net.starts[c + 1])):
            own_region = active[np.uint64(net.members[place])]
            if own_region >= 0:
                tally[own_region] += 1
                places[active_count], active_count = place, active_count + 1
        for place in range(active_count):
            own_region = active[net.members[places[place]]]
            if tally[own_region] > 1:
                first, size = starts[count], tally[own_region]
                starts[count + 1], strengths[count] = first + size, net.strengths[c]
                if size > LISTED_CLIQUE:
                    breakpoints[first + 1] = breakpoints[first + size - 1] = True
                    breakpoints[first + size // 2] = True
                tally[own_region] = -1 - first
                count += 1
            if tally[own_region] < 0:
                members[-1 - tally[own_region]] = places[place]
                tally[own_region] -= 1
        for place in range(active_count):
            tally[active[net.members[places[place]]]] = 0
    return active, starts[: count + 1], members[: starts[count]], strengths[:count], breakpoints


@kernel
def _solve_cut(
    net: Network,
    places: Ints,
    breakpoints: Bools,
    gain: Floats,
    width: Floats,
    active: Ints,
    flow: Floats,
    tolerance: Floats,
    sides: Ints,
    final_excess: Floats,
    carried: Floats,
) -> None:
    """The cuts with these breakpoints. It writes the last three arrays, where active."""
    size = len(gain)
    listed, owners, heads, tails, forward, back, ends = _edges(net, breakpoints, active, flow)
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
    if is_tree_like(arcs):  # that moves deficits too, which would undo the limit on the other side
        nodes, count = np.empty(size, np.uint32), 0
        for i in range(size):
            nodes[count], count = i, count + (width[i] < 0.0)
        push_to_root(arcs, nodes[:count], excess)
    rises, deficit = maximum_preflow(arcs, excess, tolerances), np.zeros(len(excess))
    for i in range(len(excess)):
        owner = i if i < size else owners[i - size]
        if active[owner] >= 0 and width[owner] >= 0.0:
            deficit[i] = -excess[i] - (width[i] if i < size else 0.0)
    falls = _maximum_preflow_against(arcs, deficit, tolerances)
    for i in range(len(excess)):
        final_excess[i if i < size else owners[i - size]] += max(excess[i], deficit[i], 0.0)
        if i < size and active[i] >= 0:
            sides[i] = np.int8(rises[i]) - np.int8(falls[i])
    for place in range(len(listed)):
        e = listed[place]
        carried[e] = flow[e] = net.capacities[e] - arcs.residual[edge_arcs[place]]
    outflows = carried[len(net.heads) :]
    for place in range(len(places)):
        if active[net.members[place]] >= 0:
            outflows[places[place]] = 0.0
    for e in range(len(listed), len(heads)):
        sent = forward[e] - arcs.residual[edge_arcs[e]]
        outflows[places[ends[e, 0]]] += sent
        if tails[e] < size:
            outflows[places[ends[e, 1]]] -= sent


@subroutine
def _maximum_preflow_against(arcs: ResidualNetwork, deficit: Floats, tolerance: Floats) -> Bools:
    """`maximum_preflow` of deficits, which travel against the arcs."""
    for i in range(len(deficit)):
        if deficit[i] > 0.0:
            _turn_around(arcs)
            falls = maximum_preflow(arcs, deficit, tolerance)
            _turn_around(arcs)
            return falls
    return np.zeros(len(deficit), np.bool_)


@subroutine
def _turn_around(arcs: ResidualNetwork) -> None:
    residual = arcs.residual
    for arc in range(len(residual)):
        back = arcs.reverse[arc]
        if back > arc:
            residual[arc], residual[back] = residual[back], residual[arc]


@subroutine
def _edges(
    net: Network, breakpoints: Bools, active: Ints, flow: Floats
) -> tuple[Ints, Ints, Ints, Ints, Floats, Floats, Ints]:
    """The flow problem's edges: the active listed ones, then those that stand for cliques.

    Returns the numbers of those listed edges, one member of each hub's clique, and every edge's
    head, tail, residual capacity each way, and the places of its ends among the members. For the
    hub of breakpoint t, the capacity is (n − t)/n towards it and t/n away from it, times the
    interpolant's change of slope at t.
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
    forward, back, ends = np.empty(most), np.empty(most), np.empty((most, 2), np.int64)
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
                for place in range(t):
                    heads[used], tails[used] = clique[place], clique[t]
                    ends[used, 0], ends[used, 1] = first + place, first + t
                    forward[used] = back[used] = strength
                    used += 1
            elif breakpoints[first + t]:
                after = t + 1
                while after < count and not breakpoints[first + after]:
                    after += 1
                slope_change = strength * (after - before) / count
                for place in range(count):
                    heads[used], tails[used] = clique[place], len(active) + hubs
                    ends[used, 0] = first + place
                    forward[used], back[used] = slope_change * (count - t), slope_change * t
                    used += 1
                owners[hubs], before = clique[0], t
                hubs += 1
    return listed, owners[:hubs], heads[:used], tails[:used], forward[:used], back[:used], ends

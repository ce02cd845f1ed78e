"""A cheap dual certificate that zeros are optimal, which saves most minimum cuts on a path.

An edge between two zeros may take any subgradient within its capacity, which acts as a flow of
gradient from one node to the other. If some flow leaves every zero's gradient within its ℓ₁ weight,
no set of zeros gains by moving. Averaging the gradient over neighbouring zeros often finds one.
"""

from __future__ import annotations

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Floats, Ints
from tvmodel.program.network import Network


@kernel
def average_over_zeros(
    net: Network, label: Ints, descent: Floats, edge_flow: Floats, clique_flow: Floats
) -> Floats:
    """`descent`, averaged among the nodes labelled -1 by a flow within the capacities.

    `edge_flow` is the flow on each edge, and `clique_flow` that from each member into its clique.
    Both are warm starts, which one sweep of coordinate descent improves in place.
    """
    remaining = descent.copy()
    for e in range(len(edge_flow)):
        i, j = net.heads[e], net.tails[e]
        edge_flow[e] = edge_flow[e] if label[i] < 0 and label[j] < 0 else 0.0
        remaining[i], remaining[j] = remaining[i] - edge_flow[e], remaining[j] + edge_flow[e]
    for place in range(len(clique_flow)):
        i = net.members[place]
        clique_flow[place] = clique_flow[place] if label[i] < 0 else 0.0
        remaining[i] -= clique_flow[place]
    for c in range(len(net.strengths)):
        first, last = net.starts[c], net.starts[c + 1]
        _average_in_clique(
            net.members[first:last], net.strengths[c], label, remaining, clique_flow[first:last]
        )
    for e in range(len(edge_flow)):
        i, j = net.heads[e], net.tails[e]
        if label[i] < 0 and label[j] < 0:
            flow = min(
                max(edge_flow[e] + (remaining[i] - remaining[j]) / 2, -net.capacities[e]),
                net.capacities[e],
            )
            remaining[i], remaining[j], edge_flow[e] = (
                remaining[i] + edge_flow[e] - flow,
                remaining[j] + flow - edge_flow[e],
                flow,
            )
    return remaining


@inner_loop
def _average_in_clique(
    members: Ints, strength: float, label: Ints, remaining: Floats, clique_flow: Floats
) -> None:
    """Replace one clique's flow by a feasible one that brings its zeros towards their mean.

    Among n nodes, outflows are feasible if they sum to zero and span at most n times the strength:
    the pair (i, j) then carries the difference of their outflows, divided by n.
    """
    count, mean, low, high = 0, 0.0, 0.0, 0.0
    for place in range(len(members)):
        i = members[place]
        if label[i] < 0:
            remaining[i] += clique_flow[place]
            low, high = (
                (min(low, remaining[i]), max(high, remaining[i]))
                if count
                else (remaining[i], remaining[i])
            )
            count, mean = count + 1, mean + remaining[i]
    mean /= max(count, 1)
    share = min(count * strength / (high - low), 1.0) if high > low else 0.0
    sent = received = 0.0
    for place in range(len(members)):
        i = members[place]
        if label[i] < 0:
            clique_flow[place] = min(
                max(remaining[i] - mean, share * (low - mean)), share * (high - mean)
            )
            sent = sent + max(clique_flow[place], 0.0)
            received = received + max(-clique_flow[place], 0.0)
    for place in range(len(members)):
        if clique_flow[place] != 0.0:
            clique_flow[place] *= min(sent, received) / (
                sent if clique_flow[place] > 0.0 else received
            )
            remaining[members[place]] -= clique_flow[place]

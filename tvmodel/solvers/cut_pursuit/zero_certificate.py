"""A cheap proof that zeros stay zero, which spares most of the minimum cuts on a path.

Ties can pass force from node to node, up to their capacity. If some such flow leaves each zero no
more than its ℓ₁ weight, no set of them gains by moving. Evening the force out often finds one.
"""

from __future__ import annotations

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Floats, Ints
from tvmodel.solvers.maxflow.network import Network


@kernel
def spread_over_zeros(
    net: Network, label: Ints, force: Floats, along: Floats, into: Floats
) -> Floats:
    """`force`, evened out among the nodes labelled -1 by a flow within the capacities.

    The flow `along` each edge and from each member `into` its clique is improved by one sweep.
    """
    left = force.copy()
    for e in range(len(along)):
        i, j = net.heads[e], net.tails[e]
        along[e] = along[e] if label[i] < 0 and label[j] < 0 else 0.0
        left[i], left[j] = left[i] - along[e], left[j] + along[e]
    for place in range(len(into)):
        i = net.members[place]
        into[place] = into[place] if label[i] < 0 else 0.0
        left[i] -= into[place]
    for c in range(len(net.strengths)):
        first, last = net.starts[c], net.starts[c + 1]
        _even_out(net.members[first:last], net.strengths[c], label, left, into[first:last])
    for e in range(len(along)):
        i, j = net.heads[e], net.tails[e]
        if label[i] < 0 and label[j] < 0:
            flow = min(
                max(along[e] + (left[i] - left[j]) / 2, -net.capacities[e]), net.capacities[e]
            )
            left[i], left[j], along[e] = left[i] + along[e] - flow, left[j] + flow - along[e], flow
    return left


@inner_loop
def _even_out(members: Ints, strength: float, label: Ints, left: Floats, into: Floats) -> None:
    """Choose a clique's flow afresh. Among n nodes, any amounts that sum to zero and span at most
    n times the strength can flow: the pair (i, j) carries the difference of theirs, over n.
    """
    count, mean, low, high = 0, 0.0, 0.0, 0.0
    for place in range(len(members)):
        i = members[place]
        if label[i] < 0:
            left[i] += into[place]
            low, high = (min(low, left[i]), max(high, left[i])) if count else (left[i], left[i])
            count, mean = count + 1, mean + left[i]
    mean /= max(count, 1)
    share = min(count * strength / (high - low), 1.0) if high > low else 0.0
    given = taken = 0.0
    for place in range(len(members)):
        i = members[place]
        if label[i] < 0:
            into[place] = min(max(left[i] - mean, share * (low - mean)), share * (high - mean))
            given, taken = given + max(into[place], 0.0), taken + max(-into[place], 0.0)
    for place in range(len(members)):
        if into[place] != 0.0:
            into[place] *= min(given, taken) / (given if into[place] > 0.0 else taken)
            left[members[place]] -= into[place]

"""The direction of steepest descent, in a diagonal metric, by minimum cuts within the groups.

It minimises ½ Σ weights·d² plus the objective's directional derivative along d. Only the costs that
are at their kinks are not linear in d. So this is TV denoising on the tied edges, with a kink at
d = 0 for some nodes. Two cuts at zero find the nodes that rise and those that fall. Divide and
conquer then splits them, and the groups with no such kink, into pieces that move as one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Bools, Floats, Ints
from tvmodel.program.network import listed_network
from tvmodel.solvers.cut_pursuit.divide_and_conquer import Division
from tvmodel.solvers.generalised_cuts.costs import Costs
from tvmodel.solvers.maxflow.renumbering import clustered
from tvmodel.solvers.options import Monitor


class FlowNetwork(NamedTuple):
    """Edges that carry up to `forward` from head to tail, and up to `back` the other way."""

    heads: Ints
    tails: Ints
    forward: Floats
    back: Floats


class Descent(NamedTuple):
    """Each node's piece, and whether that stays at a kink or else rises from it.

    `order` is 1 on an edge whose head is to stay above its tail, −1 for below, and 0 in a piece.
    `outflow` is what the `flow` takes from each node.
    """

    label: Ints
    stays: Bools
    rises: Bools
    outflow: Floats
    order: Ints
    flow: Floats


class SteepestDescent:
    """Keeps the flow on each edge, per unit of λ, as a warm start. It works on renumbered nodes."""

    def __init__(self, costs: Costs, size: int) -> None:
        self._capacities, self._flow = (costs.forward, costs.back), np.zeros(len(costs.heads))
        edges = listed_network(np.zeros(size), costs.heads, costs.tails, self._flow)
        self._edges, self._order = clustered(edges)
        self._rank = np.empty_like(self._order)
        self._rank[self._order] = np.arange(size)

    def at(
        self,
        x: Floats,
        lam: float,
        gains: tuple[Floats, Floats],
        weights: Floats,
        tolerance: Floats,
        depth: float,
        monitor: Monitor,
    ) -> Descent:
        """The pieces at `x`, from cuts of at most this `depth`.

        `gains` are the negative gradient less each node's greatest slope, and less its least slope.
        """
        x, up, down, weights, tolerance = (a[self._order] for a in (x, *gains, weights, tolerance))
        net = FlowNetwork(
            self._edges.heads, self._edges.tails, *(lam * own for own in self._capacities)
        )
        order, flow, tied, room = _tied_edges(net, x, lam * self._flow)
        division, capacities = Division(*room, tolerance), (net.forward[tied], net.back[tied])

        def outflow_now() -> Floats:
            flow[tied] = division.flow(*capacities)
            return _outflow(net, flow, len(x))

        stays, rises = division.whole_groups(up < down), np.zeros(len(x), dtype=bool)
        outflow = _outflow(net, flow, len(x))
        if stays.any():
            rises = division.cut(stays, up - outflow, upwards=True)
            stays &= ~rises
            stays &= ~division.cut(stays, down - outflow_now(), upwards=False)
            outflow = outflow_now()
        if not stays.all():
            division.divide(~stays, np.where(rises, up, down) - outflow, weights, monitor, depth)
            outflow = outflow_now()
        order[tied], self._flow, rank = division.order(), flow / lam, self._rank
        return Descent(
            division.labels()[rank], stays[rank], rises[rank], outflow[rank], order, flow
        )


@kernel
def _tied_edges(
    net: FlowNetwork, x: Floats, guess: Floats
) -> tuple[Ints, Floats, Ints, FlowNetwork]:
    """Each edge's order and flow; and the tied edges' numbers, and the room that they have left.

    The flow is full where the ends differ. Elsewhere it is the `guess`, within the capacities.
    """
    count, used = len(guess), 0
    order, flow, tied = np.zeros(count, np.int8), np.empty(count), np.empty(count, np.int64)
    heads, tails = np.empty(count, np.int64), np.empty(count, np.int64)
    forward, back = np.empty(count), np.empty(count)
    for e in range(count):
        i, j = net.heads[e], net.tails[e]
        if x[i] > x[j]:
            order[e], flow[e] = 1, net.forward[e]
        elif x[i] < x[j]:
            order[e], flow[e] = -1, -net.back[e]
        else:
            flow[e] = min(max(guess[e], -net.back[e]), net.forward[e])
            tied[used], heads[used], tails[used] = e, i, j
            forward[used], back[used] = net.forward[e] - flow[e], net.back[e] + flow[e]
            used += 1
    return (
        order,
        flow,
        tied[:used],
        FlowNetwork(heads[:used], tails[:used], forward[:used], back[:used]),
    )


@kernel
def _outflow(net: FlowNetwork, flow: Floats, size: int) -> Floats:
    total = np.zeros(size)
    for e in range(len(flow)):
        total[net.heads[e]] += flow[e]
        total[net.tails[e]] -= flow[e]
    return total

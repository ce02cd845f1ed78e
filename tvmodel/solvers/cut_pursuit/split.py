"""Split or stop: minimum cuts find where fused groups should part, or prove none should."""

from __future__ import annotations

from functools import partial
from operator import call

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.threads import in_threads
from tvmodel._types import Bools, Floats, Ints
from tvmodel.solvers.cut_pursuit.zero_certificate import spread_over_zeros
from tvmodel.solvers.loss import Loss
from tvmodel.solvers.maxflow.min_cut import best_set
from tvmodel.solvers.maxflow.network import Network, alone

SLACK = 1e-11
"""Force below this share of a node's own penalty is rounding, and splits nothing."""
ROUNDING = 1e-14
"""So is force below this share of the sums that it is the difference of."""
_NUDGE = 1e-9
_CUT_WORK = 300


class Splitter:
    """Keeps the flow on each edge, per unit of λ, as a warm start for the next cut."""

    def __init__(self, net: Network, loss: Loss, held: int) -> None:
        self._net, self._loss, self._held = net, loss, held
        self._term = np.repeat(np.arange(len(loss.bounds)), np.diff([*loss.bounds, loss.size]))
        self._slack = SLACK * alone(net)
        self.flow: Floats = np.zeros(len(net.heads))
        self._flow_down = np.zeros(len(net.heads))
        self._spreading = np.zeros(len(net.heads)), np.zeros(len(net.members))

    def split(
        self, x: Floats, label: Ints, lam: float, force: Floats, pull: Floats
    ) -> tuple[Floats, Floats]:
        """Nudge up the best set of each group, and nudge down the best set of each term's zeros.

        A group's forces sum to zero, so its best set to lower is the rest of it, and needs no cut.
        The nudge only records which way the pieces part. Also returns each term's unbalanced force.
        """
        net, linear, flow = self._net, self._loss.linear, self.flow
        free = (force - pull) / lam
        spread = spread_over_zeros(net, label, free, *self._spreading)
        slack = self._slack + ROUNDING / lam * (np.abs(linear) + np.abs(linear - force))
        parts, gains = _pose(net.sparsity, label, self._term, self._held, free, spread)
        cuts = [partial(best_set, net, gains[0], parts[0], flow, slack)]
        if falls := int(np.count_nonzero(parts[1] >= 0)):
            cuts.append(partial(best_set, net, gains[1], parts[1], self._flow_down, slack))
        (up, rising), *other = in_threads(call, cuts, work=_CUT_WORK * falls)
        down, falling = other[0] if other else (np.zeros_like(up), 0.0)
        floor = _NUDGE * self._loss.design.spread
        nudged, unbalanced = _nudge(
            x, label, self._term, gains[0], up, down, rising + falling, floor
        )
        return nudged, lam * unbalanced


@kernel
def _pose(
    sparsity: Floats, label: Ints, term: Ints, held: int, free: Floats, spread: Floats
) -> tuple[Ints, Floats]:
    """The parts and the gains of the cut up and of the cut down.

    A term's zeros are one part. It is left out where the ℓ₁ norm holds the `spread` force.
    """
    size, terms, count = len(label), term[-1] + 1, 0
    parts, gains = np.zeros((2, size), np.int64), np.zeros((2, size))
    open_to, zeros = np.zeros((2, terms), np.bool_), np.zeros(terms, np.int64)
    for i in range(size):
        count = max(count, label[i] + 1)
        if label[i] < 0 and i != held and abs(spread[i]) > sparsity[i]:
            open_to[0 if spread[i] > 0.0 else 1, term[i]] = True
    for k in range(terms):
        zeros[k], count = count, count + (open_to[0, k] or open_to[1, k])
    for i in range(size):
        parts[0, i], parts[1, i], gains[0, i] = label[i], -1, free[i]
        if label[i] < 0:
            gains[0, i], gains[1, i] = free[i] - sparsity[i], -free[i] - sparsity[i]
            for side in range(2):
                parts[side, i] = zeros[term[i]] if open_to[side, term[i]] else -1
    return parts, gains


@kernel
def _nudge(
    x: Floats,
    label: Ints,
    term: Ints,
    gain: Floats,
    up: Bools,
    down: Bools,
    unspent: Floats,
    floor: float,
) -> tuple[Floats, Floats]:
    """`x` with the cuts begun, and for each term a bound on what any of its sets could gain."""
    nudged, unbalanced = np.zeros(len(x)), np.zeros(term[-1] + 1)
    stays, net_gain = np.zeros(len(x), np.bool_), np.zeros(len(x))
    for i in range(len(x)):
        if label[i] >= 0:
            stays[label[i]] |= not up[i]
            net_gain[label[i]] += gain[i]
    for i in range(len(x)):
        nudged[i] = x[i]
        unbalanced[term[i]] += unspent[i]
        if label[i] >= 0:
            unbalanced[term[i]] += max(-net_gain[label[i]], 0.0)
            net_gain[label[i]] = 0.0
        if up[i] != down[i] and (label[i] < 0 or stays[label[i]]):
            step = _NUDGE * (abs(x[i]) if x[i] != 0.0 else floor)
            nudged[i] += step if up[i] else -step
    return nudged, unbalanced

"""The split step: minimum cuts find a descent direction that divides groups, if there is one."""

from __future__ import annotations

from functools import partial
from operator import call

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.threads import in_threads
from tvmodel._types import Bools, Floats, Ints
from tvmodel.solvers.cut_pursuit.zero_certificate import average_over_zeros
from tvmodel.solvers.loss import QuadraticLoss
from tvmodel.solvers.maxflow.min_cut import max_gain_set
from tvmodel.solvers.maxflow.network import Network, singleton_penalties

TOLERANCE = 1e-11
"""A gain below this share of a node's own penalty counts as rounding, and splits nothing."""
ROUNDING = 1e-14
"""Nor does a gain below this share of the terms that cancel in the gradient."""
_PERTURBATION = 1e-9
"""The relative size of the step that separates a group's pieces."""
_CUT_WORK = 300


class Splitter:
    """Keeps the flow on each edge, per unit of λ, as a warm start for the next cut."""

    def __init__(self, net: Network, loss: QuadraticLoss, pinned: int) -> None:
        self._net, self._loss, self._pinned = net, loss, pinned
        self.scale = loss.design.response_scale * float(np.min(loss.design.units))
        """The size of a coefficient that explains the response; the least, if they differ."""
        self._term = np.repeat(np.arange(len(loss.bounds)), np.diff([*loss.bounds, loss.size]))
        self._tolerance = TOLERANCE * singleton_penalties(net)
        self.flow: Floats = np.zeros(len(net.heads))
        self._flow_down = np.zeros(len(net.heads))
        self._averaging_flows = np.zeros(len(net.heads)), np.zeros(len(net.members))

    def split(
        self,
        x: Floats,
        label: Ints,
        lam: float,
        negative_gradient: Floats,
        penalty_subgradient: Floats,
    ) -> tuple[Floats, Floats]:
        """`x` perturbed along the steepest cuts, and each term's violation of optimality.

        One cut finds the best set to raise within each group and among each term's zeros. A second
        finds the best set of zeros to lower. A group needs no second cut: its gradient sums to
        zero, so the best set to lower is the complement of the best to raise. The perturbation is
        tiny, and serves only to fix the signs for the next reduced problem.
        """
        net, linear, flow = self._net, self._loss.linear, self.flow
        descent = (negative_gradient - penalty_subgradient) / lam
        averaged = average_over_zeros(net, label, descent, *self._averaging_flows)
        magnitude = np.abs(linear) + np.abs(linear - negative_gradient)
        tolerance = self._tolerance + ROUNDING / lam * magnitude
        regions, gains = _cut_problems(
            net.sparsity, label, self._term, self._pinned, descent, averaged
        )
        cuts = [partial(max_gain_set, net, gains[0], regions[0], flow, tolerance)]
        if down_count := int(np.count_nonzero(regions[1] >= 0)):
            cuts.append(
                partial(max_gain_set, net, gains[1], regions[1], self._flow_down, tolerance)
            )
        (up, excess_up), *other = in_threads(call, cuts, work=_CUT_WORK * down_count)
        down, excess_down = other[0] if other else (np.zeros_like(up), 0.0)
        step_at_zero = _PERTURBATION * self.scale
        perturbed, violations = _perturb(
            x, label, self._term, gains[0], up, down, excess_up + excess_down, step_at_zero
        )
        return perturbed, lam * violations


@kernel
def _cut_problems(
    sparsity: Floats, label: Ints, term: Ints, pinned: int, descent: Floats, averaged: Floats
) -> tuple[Ints, Floats]:
    """Each node's region and gain: row 0 for the cut that raises, row 1 for the cut that lowers.

    Each group is a region, and so are each term's zeros. The zeros are left out of a cut if, in its
    direction, none of their `averaged` gradients exceeds its ℓ₁ weight.
    """
    size, terms, count = len(label), term[-1] + 1, 0
    regions, gains = np.zeros((2, size), np.int64), np.zeros((2, size))
    may_move, zero_region = np.zeros((2, terms), np.bool_), np.zeros(terms, np.int64)
    for i in range(size):
        count = max(count, label[i] + 1)
        if label[i] < 0 and i != pinned and abs(averaged[i]) > sparsity[i]:
            may_move[0 if averaged[i] > 0.0 else 1, term[i]] = True
    for k in range(terms):
        zero_region[k], count = count, count + (may_move[0, k] or may_move[1, k])
    for i in range(size):
        regions[0, i], regions[1, i], gains[0, i] = label[i], -1, descent[i]
        if label[i] < 0:
            gains[0, i], gains[1, i] = descent[i] - sparsity[i], -descent[i] - sparsity[i]
            for side in range(2):
                regions[side, i] = zero_region[term[i]] if may_move[side, term[i]] else -1
    return regions, gains


@kernel
def _perturb(
    x: Floats,
    label: Ints,
    term: Ints,
    gain: Floats,
    up: Bools,
    down: Bools,
    final_excess: Floats,
    step_at_zero: float,
) -> tuple[Floats, Floats]:
    """`x` moved slightly `up` and `down`, and for each term a bound on any set's gain.

    A group that is chosen whole does not move, since that would split nothing.
    """
    perturbed, violations = np.zeros(len(x)), np.zeros(term[-1] + 1)
    is_split, group_gain = np.zeros(len(x), np.bool_), np.zeros(len(x))
    for i in range(len(x)):
        if label[i] >= 0:
            is_split[label[i]] |= not up[i]
            group_gain[label[i]] += gain[i]
    for i in range(len(x)):
        perturbed[i] = x[i]
        violations[term[i]] += final_excess[i]
        if label[i] >= 0:
            violations[term[i]] += max(-group_gain[label[i]], 0.0)
            group_gain[label[i]] = 0.0
        if up[i] != down[i] and (label[i] < 0 or is_split[label[i]]):
            step = _PERTURBATION * (abs(x[i]) if x[i] != 0.0 else step_at_zero)
            perturbed[i] += step if up[i] else -step
    return perturbed, violations

"""The dual point of a minimiser on a forest: the running sums of its residuals, towards each root.

An edge whose ends differ must be full, and so must the ℓ₁ weight of a node that is not zero. The
others have a range. One pass up finds the range of flows that each subtree can send its parent, and
one pass down picks from them. With no ℓ₁ weights each range is a point, and the first pass is all.
"""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Floats
from tvmodel.program.forest import Forest
from tvmodel.solvers.dynamic_programming.messages import Posed


def flows(forest: Forest, posed: Posed, x: Floats, anchored: bool) -> Floats:
    """Each node's flow to its parent but the last's; then, if any is `anchored`, its multiplier."""
    size, is_chain = len(x), not len(forest.parents)
    found = (np.empty if is_chain else np.zeros)(size - 1 + size * anchored)
    if anchored:
        shares = np.zeros(0 if is_chain else size + 1)
        _through_ranges(forest, posed, x, found[: size - 1], found[size - 1 :], shares)
    else:
        _running_sums(forest, posed, x, found)
    return found


@inner_loop
def _subdifferential(value: float, weight: float) -> tuple[float, float]:
    """The two ends of the subdifferential of `weight`·|·| at `value`."""
    return (weight if value > 0.0 else -weight), (-weight if value < 0.0 else weight)


@kernel
def _running_sums(forest: Forest, posed: Posed, x: Floats, flow: Floats) -> None:
    """On a tree, until a node is reached its `flow` has what its children have sent."""
    (parents, capacity, _), (weights, linear, intercept, lam, _, _) = forest, posed
    sent, is_chain = 0.0, not len(parents)
    for i in range(np.uint64(len(flow))):
        parent = i + np.uint64(1) if is_chain else np.uint64(parents[i])
        sent = (sent if is_chain else flow[i]) + (linear[i] - weights[i] * (x[i] + intercept))
        if x[i] != x[parent] or capacity[i] == 0.0:
            sent = lam * (capacity[i] if x[i] > x[parent] else -capacity[i])
        flow[i] = sent
        if not is_chain and parent < len(flow):
            flow[parent] += sent


@kernel
def _through_ranges(
    forest: Forest, posed: Posed, x: Floats, flow: Floats, multiplier: Floats, shares: Floats
) -> None:
    """On the way up, node i's children can send from `flow[i - 1]` to `multiplier[i]`.

    On the way down, each sends the same share of the way from its own least to its most.
    """
    (parents, capacity, sparsity), (weights, linear, intercept, lam, _, _) = forest, posed
    is_chain, last, one = not len(parents), np.uint64(len(flow)), np.uint64(1)
    low = high = multiplier[0] = 0.0
    for k in range(last):
        parent = k + one if is_chain else np.uint64(parents[k])
        if not is_chain:
            low, high = flow[k - one] if k else 0.0, multiplier[k]
        residual = linear[k] - weights[k] * (x[k] + intercept)
        low, high = _sent(
            low, high, residual, x[k], x[parent], lam * sparsity[k], lam * capacity[k]
        )
        flow[parent - one] = low if is_chain else flow[parent - one] + low
        multiplier[parent] = high if is_chain else multiplier[parent] + high
    arriving = 0.0
    for back in range(last + one):
        i = last - back
        low, high, sent = flow[i - one] if i else 0.0, multiplier[i], arriving if is_chain else 0.0
        residual, weight = linear[i] - weights[i] * (x[i] + intercept), lam * sparsity[i]
        if back and not is_chain:
            parent = parents[i]
            least, most = _sent(low, high, residual, x[i], x[parent], weight, lam * capacity[i])
            sent = least + shares[parent] * (most - least)
        if back:
            flow[i] = sent
        arriving = low
        if high > low:
            least, most = _subdifferential(x[i], weight)
            arriving = min(max(sent - residual + (least + most) / 2, low), high)
            if not is_chain:
                shares[i] = (arriving - low) / (high - low)
        multiplier[i] = arriving + residual - sent


@inner_loop
def _sent(
    low: float, high: float, residual: float, value: float, above: float, weight: float, room: float
) -> tuple[float, float]:
    """The range that a node can send to a parent at `above`, if it gets from `low` to `high`."""
    least_taken, most_taken = _subdifferential(value, weight)
    low, high = low + (residual - most_taken), high + (residual - least_taken)
    if value != above or low < -room or high > room:
        least, most = _subdifferential(value - above, room)
        return min(max(low, least), most), min(max(high, least), most)
    return low, high

"""The fused groups of a point, with the signs of the steps between them held fixed.

Each group's value is then a soft-thresholded mean. That is free of the rounding errors that build
up in the messages, and shows how the value moves with the intercept.
"""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats, Indices
from tvmodel.linalg.sums import divide
from tvmodel.program.forest import Forest, parent_of

_ROUNDING = 1e-13


class Groups:
    """Group g costs ½ weights[g]·v² − linear[g]·v + l1_weights[g]·|v| at the value v.

    `count` is the number of groups in `x`.
    """

    def __init__(
        self, forest: Forest, weights: Floats, linear: Floats, lam: float, x: Floats, count: int
    ) -> None:
        self._label, sums = np.empty(len(x), np.uint32), np.empty((count, 4))
        _sum_by_group(forest, weights, linear, lam, x, self._label, sums)
        self.weights, self.linear, self.l1_weights, self._before = sums.T.copy()

    def node_values(self, intercept: float, out: Floats) -> Floats:
        """Each node's best value, written to `out`. A group with no data stays where it was."""
        linear = self.linear - intercept * self.weights
        excess = np.abs(linear) - self.l1_weights
        values = divide(np.copysign(excess, linear), self.weights)
        values[excess <= _ROUNDING * self.l1_weights] = 0.0
        _spread(np.where(self.weights > 0, values, self._before), self._label, out)
        return out

    def total_residual(self, intercept: float) -> float:
        """The sum of the weighted residuals, which falls as the intercept rises."""
        linear = self.linear - intercept * self.weights
        return float(np.clip(linear, -self.l1_weights, self.l1_weights).sum())

    def best_intercept(self, low: float, high: float) -> float:
        """Where the total residual is zero, or the end of this range that is nearest to that.

        The total is linear between the points where a group meets zero, so those are bisected.
        """
        seen = self.weights > 0
        reach = np.array([[-1.0], [1.0]]) * self.l1_weights[seen]
        kinks = ((self.linear[seen] + reach) / self.weights[seen]).ravel()
        while len(kinks := kinks[(low < kinks) & (kinks < high)]):
            middle = float(np.partition(kinks, len(kinks) // 2)[len(kinks) // 2])
            low, high = (middle, high) if self.total_residual(middle) > 0 else (low, middle)
        above, below = self.total_residual(low), self.total_residual(high)
        if above <= 0 or below >= 0:
            return low if above <= 0 else high
        return (low * below - high * above) / (below - above)


@kernel
def _sum_by_group(
    forest: Forest,
    weights: Floats,
    linear: Floats,
    lam: float,
    x: Floats,
    label: Indices,
    sums: Floats,
) -> None:
    """Label the connected groups on which `x` is constant.

    A group's row of `sums` has its weight, its linear term less the flow out along its saturated
    edges, its ℓ₁ weight, and its value.
    """
    count = 0
    for i in range(len(x) - 1, -1, -1):
        parent, capacity = parent_of(forest.parents, i), forest.capacity[i]
        if capacity > 0.0 and not (x[i] < x[parent] or x[i] > x[parent]):
            group = label[parent]
        else:
            group, count, flow = np.uint32(count), count + 1, 0.0
            if capacity > 0.0:
                flow = lam * (capacity if x[i] > x[parent] else -capacity)
                sums[label[parent], 1] += flow
            sums[group, 0], sums[group, 1], sums[group, 2], sums[group, 3] = 0.0, -flow, 0.0, x[i]
        label[i] = group
        sums[group, 0] += weights[i]
        sums[group, 1] += linear[i]
        sums[group, 2] += lam * forest.sparsity[i]


@kernel
def _spread(values: Floats, label: Indices, out: Floats) -> None:
    """`np.take`, without its copy of the labels."""
    for i in range(len(out)):
        out[i] = values[label[i]]

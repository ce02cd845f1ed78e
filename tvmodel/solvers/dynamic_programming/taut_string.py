"""The minimiser on a chain with data at every node and no ℓ₁ weight, piece by piece (Condat, 2013).

Let B and W be the sums of `linear` and of the weights from a piece's first node to node k, where B
includes the flow into the piece. The piece can go on past k at the value v only if the flow out,
B − W·v, is within the edge's capacity. So each node narrows the range of v. Once the range is
empty, the piece ends at the node that set the limit which was crossed, and the scan resumes there.

On noisy data that visits a node about twice, with no knots to keep. On a smooth trend it could take
quadratic time, so it gives up after a few visits for each node.
"""

from __future__ import annotations

import math

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats

_MOST_VISITS = 6
_NODES_PER_JUMP = 20
"""A sum's rounding error grows by up to the least jump for every so many nodes. A piece whose value
is that near the last one's was parted from it only by rounding, and joins its group."""


@kernel
def taut_string(
    weights: Floats,
    linear: Floats,
    capacity: Floats,
    factors: tuple[float, float, float, float],
    x: Floats,
) -> int:
    """Write the minimiser to `x`, and return its number of groups; or 0, if the scan gave up.

    The `factors` are the intercept, λ, the most that an edge need carry, and the least jump.
    """
    intercept, lam, ceiling, least_jump = factors
    first, size, one = np.uint64(0), np.uint64(len(x)), np.uint64(1)
    inflow, count, visits, group_start = 0.0, 0, 0, first
    while first < size:
        low, high, low_at, high_at = -math.inf, math.inf, first, first
        total, weight, k = inflow, 0.0, first
        while True:
            total, weight = total + (linear[k] - intercept * weights[k]), weight + weights[k]
            room, inverse = min(lam * capacity[k], ceiling), 1.0 / weight
            own_low, own_high = (total - room) * inverse, (total + room) * inverse
            if not weights[k] > 0.0:
                return 0
            if own_low > high + least_jump or own_high < low - least_jump or room == 0.0:
                break
            low_at, low = (k, own_low) if own_low >= low else (low_at, low)
            high_at, high = (k, own_high) if own_high <= high else (high_at, high)
            k += one
        last, value, side = k, own_low, 0.0  # the chain ends here
        if own_low > high + least_jump:
            last, value, side = high_at, high, -1.0
        elif own_high < low - least_jump:
            last, value, side = low_at, low, 1.0
        rounding = least_jump * (1.0 + (k - group_start) / _NODES_PER_JUMP)
        if first == 0 or capacity[first - one] == 0.0 or abs(x[first - one] - value) > rounding:
            count, group_start = count + 1, first
        else:
            value = x[first - one]
        for i in range(first, last + one):
            x[i] = value
        visits += int(k + one - first)
        if visits > _MOST_VISITS * len(x):
            return 0
        first, inflow = last + one, side * min(lam * capacity[last], ceiling)
    return count

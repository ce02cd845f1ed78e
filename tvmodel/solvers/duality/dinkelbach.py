"""The dual norm of a graph TV: the largest ratio of a set's sum to its penalty, by minimum cuts."""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.threads import in_threads
from tvmodel._types import Floats
from tvmodel.solvers.maxflow.min_cut import best_set
from tvmodel.solvers.maxflow.network import Network, alone, cheapest_set, joined, subgradient
from tvmodel.solvers.maxflow.renumbering import clustered, is_large_and_listed

_BATCH_NODES = 10_000
_NEGLIGIBLE = 1e-9


def by_cuts(
    net: Network, draws: Floats, at_least: float = 0.0, near: Floats | None = None
) -> Floats:
    """For each row b, the larger of `at_least` and the most of |b(S)| / penalty(S) over sets S.

    If b is the force at coefficients `near` a minimum, the flow starts full where they step.
    """
    steps = np.zeros(len(net.heads)) if near is None else near[net.heads] - near[net.tails]
    if is_large_and_listed(net):
        net, order = clustered(net)
        draws = np.take(draws, order, axis=1)
    costs = alone(net)
    singles = np.abs(draws) / np.where(costs > 0, costs, np.inf)
    ratios: Floats = np.maximum(singles.max(axis=1), at_least)
    step = min(len(draws), max(_BATCH_NODES // draws.shape[1], 1))
    copies = joined([net] * step) if step > 1 else net
    flow = np.tile(net.capacities * np.sign(steps), step)
    # Without an ℓ₁ norm, a set's complement costs the same and has the opposite sum.
    signs = (1.0, -1.0) if net.sparsity.any() else (1.0,)

    def batch(start: int) -> Floats:
        rows = np.minimum(np.arange(start, start + step), len(draws) - 1)
        found = ratios[rows]
        for sign in signs:
            found = _dinkelbach(copies, sign * draws[rows], found, sign * flow)
        return found

    batches = in_threads(batch, range(0, len(draws), step), work=100 * draws.size)
    return np.concatenate(batches)[: len(draws)]


def _dinkelbach(copies: Network, draws: Floats, ratios: Floats, flow: Floats) -> Floats:
    """While some set gains at the present ratio, move to that set's ratio; a copy for each row.

    No set's ratio is above it by more than the gain over the cheapest set. Once that share is
    negligible, the bound is taken, and rounding is chased no further.
    """
    size, going, cheapest = draws.shape[1], ratios > 0, cheapest_set(copies)
    while going.any():
        scaled = draws / np.where(going, ratios, np.inf)[:, None]
        part = np.where(going, np.arange(len(draws)), -1).repeat(size)
        slack = 1e-13 * np.abs(scaled).max(axis=1).repeat(size)
        inside, gains = best_set(copies, scaled.ravel() - copies.sparsity, part, flow, slack)
        chosen, excess = inside * 1.0, gains.reshape(draws.shape).sum(axis=1) / cheapest
        costs = (chosen * subgradient(copies, chosen)).reshape(draws.shape).sum(axis=1)
        totals = (chosen.reshape(draws.shape) * draws).sum(axis=1)
        going &= (costs > 0) & (totals > ratios * costs * (1 + 1e-14))
        bounded = going & (excess <= _NEGLIGIBLE)
        going &= ~bounded
        ratios = np.divide(totals, costs, out=ratios * (1 + bounded * excess), where=going)
    return ratios

"""The fused groups of coefficients whose ties may hold only to a solver's precision."""

from __future__ import annotations

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.compiler.networks import graph_network
from tvmodel.compiler.objective import Objective
from tvmodel.linalg.sums import sums
from tvmodel.program.network import disjoint_union, fused_groups

_TOLERANCES = 10.0 ** np.arange(-3, -14, -1)
"""As shares of the response's scale."""


def fused_labels(objective: Objective, u: Floats, lam: float, exact: bool) -> Ints:
    """For each coefficient, the number of its connected group of equal values, within its term.

    Unless ties are `exact`, values within a tolerance count as equal, or as zero. Making a true tie
    exact lowers the objective, and forcing a false one raises it. So the tolerance taken is the one
    at which the groups' means have the least objective.
    """
    net = disjoint_union([graph_network(c.graph, 1.0, 0.0) for c in objective.components])
    labels = fused_groups(net, u.copy(), -1)[0]
    if not exact:
        least = objective.value(u, lam)
        rounding, order = 1e-14 * objective.fit.gap_scale(least), np.argsort(u)
        for tolerance in (
            objective.quadratic.response_scale * np.min(objective.design.units) * _TOLERANCES[::-1]
        ):
            clusters = np.empty(len(u))
            clusters[order] = np.cumsum(np.diff(u[order], prepend=-np.inf) > tolerance)
            own = fused_groups(net, clusters, -1)[0]
            means = sums(own, u) / np.bincount(own)
            value = objective.value((means * (np.abs(means) > tolerance))[own], lam)
            if value <= least + rounding:
                least, labels = min(value, least), own
    return np.concatenate([labels[c.nodes] - labels[c.nodes.start] for c in objective.components])

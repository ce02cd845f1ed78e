"""How much of the data each level holds, and how much each term moves the linear predictor."""

from __future__ import annotations

import numpy as np

from tvmodel._types import Floats
from tvmodel.compiler.objective import Objective
from tvmodel.linalg.sums import divide


def importance(objective: Objective, u: Floats, classes: int) -> tuple[Floats, Floats]:
    """Each coefficient's share of the rows, and the standard deviation of what each term adds."""
    shares, sizes = np.zeros(len(u)), []
    for term in objective.components:
        weights, values = objective.level_weights[term.nodes], u[term.nodes]
        if term.is_numeric:
            shares[term.nodes] = 1.0
            alone = np.zeros(len(u))
            alone[term.nodes] = values
            own, added = term.nodes.start * classes // len(u), objective.design.fitted(alone)
            weights, values = (a.reshape(classes, -1)[own] for a in (objective.loss.weights, added))
        else:
            shares[term.nodes] = divide(weights, np.full(len(weights), weights.sum()))
        total = float(weights.sum()) or 1.0
        sizes.append(np.sqrt(weights @ (values - weights @ values / total) ** 2 / total))
    return shares, np.array(sizes)

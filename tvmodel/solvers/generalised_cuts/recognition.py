"""Whether a problem is a quadratic plus piecewise-linear costs, and if so its arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._types import Sparse
from tvmodel.solvers.admm.assembly import build_splitting
from tvmodel.solvers.generalised_cuts.kinks import Costs, Kinks, has_short_rows
from tvmodel.solvers.generalised_cuts.probing import ProbedProx, probe
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.splitting import Splitting

_WORTH_COMPILING = 200
"""This route is faster than ADMM at any size, but with fewer rows both take milliseconds."""


class PiecewiseProblem(NamedTuple):
    """The `splitting`'s quadratic + λ (½ xᵀ squares x + costs). `squares` may be None.

    The costs' rows are those of the splitting's operator. Some may rest on `proxes`.
    """

    splitting: Splitting
    squares: Sparse | None
    costs: Costs
    proxes: tuple[ProbedProx, ...]


def piecewise_problem(objective: Objective) -> PiecewiseProblem | None:
    """The problem in that form, if it has one and is large enough to repay compilation."""
    return objective.derived(_read)


def _suits(objective: Objective) -> bool:
    parts = [part for _, _, part in objective.parts() if part.kind != "squared"]
    return sum(part.matrix.shape[0] for part in parts) >= _WORTH_COMPILING and all(
        part.kind in ("l1", "constraint", "prox") and has_short_rows(part.matrix) for part in parts
    )


def _read(objective: Objective) -> PiecewiseProblem | None:
    if not _suits(objective):
        return None
    splitting, squares = build_splitting(objective)
    weights, lower, upper = splitting.l1_weights, splitting.lower, splitting.upper
    l1, floored, capped = map(np.flatnonzero, (weights, np.isfinite(lower), np.isfinite(upper)))
    kinks = [
        Kinks.in_rows(l1, 0.0, -weights[l1], weights[l1]),
        Kinks.in_rows(floored, lower[floored], -np.inf, 0.0),
        Kinks.in_rows(capped, upper[capped], 0.0, np.inf),
    ]
    scale, proxes = objective.radius(np.zeros(1)) or 1.0, []
    for block in splitting.block_penalties:
        if (probed := probe(block, scale)) is None:
            return None
        proxes.append(probed)
        kinks.append(probed.kinks)
    costs = Costs.of(splitting.operator, Kinks.joined(kinks))
    # An edge's flow is read from the room left in a finite capacity, which an equality lacks.
    if costs is None or np.isinf(np.minimum(costs.forward, costs.back)).any():
        return None
    if not costs.are_finite(costs.within_bounds(np.zeros(len(splitting.linear)))):  # no easy start
        return None
    return PiecewiseProblem(splitting, squares, costs, tuple(proxes))

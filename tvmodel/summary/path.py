"""The total-variation path: each solution's fused groups, refitted and scored."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.linalg.csr import dense, merge
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.sums import sums
from tvmodel.solvers import backends
from tvmodel.solvers.cut_pursuit.contraction import fused_groups
from tvmodel.solvers.duality.certificate import Certifier
from tvmodel.solvers.duality.lambda_max import LambdaMax
from tvmodel.solvers.loss import Loss
from tvmodel.solvers.maxflow.network import graph_network, joined
from tvmodel.solvers.objective import Objective
from tvmodel.summary.blocks import Block, rectangles
from tvmodel.summary.effects import Step

_DEPTH = 1e-5
"""The least λ, as a share of the largest."""
_PATIENCE = 25
"""Groups are plainly fitting noise once they are this many beyond twice the best step's."""
_MOST_REFITTED = 1_000


class Pace(NamedTuple):
    """Each λ is `ratio` times the last, down to `floor`, or until `groups` are exceeded."""

    ratio: float
    floor: float
    groups: int


@dataclass(frozen=True, eq=False)
class Path:
    """`labels[i]` gives each coefficient's group at step i, or -1 at zero."""

    steps: tuple[Step, ...]
    labels: tuple[Ints, ...]
    loss: Loss
    axes: Sequence[tuple[int, ...]]

    @cached_property
    def seeds(self) -> list[Block]:
        """The groups of every step, as blocks."""
        return self.blocks(range(len(self.steps)))

    def blocks(self, steps: Sequence[int]) -> list[Block]:
        """The groups of these steps as blocks, each once."""
        found: dict[Block, None] = {}
        seen = set()
        for step in steps:
            for axes, term in zip(self.axes, self.loss.design.components, strict=True):
                label = self.labels[step][term.nodes].reshape(term.graph.shape)
                for group in sorted(set(label[label >= 0].tolist())):
                    region = label == group
                    if (key := (axes, np.packbits(region).tobytes())) not in seen:
                        seen.add(key)
                        found |= dict.fromkeys(rectangles(axes, region))
        return list(found)


def walk(
    objective: Objective,
    axes: Sequence[tuple[int, ...]],
    pace: Pace,
    dispersion: float,
    per_group: float,
) -> Path:
    """Lower λ from the threshold, as far as `pace` says or until groups are plainly fitting noise.

    The criterion is the refit's residual sum of squares over `dispersion`, plus `per_group`
    for each degree of freedom. The path is empty if no penalty is a norm.
    """
    threshold, loss = LambdaMax(objective), objective.loss
    if not threshold.has_norms:
        return Path((), (), loss, axes)
    name, top = backends.automatic(objective), threshold.of_norms or 1.0
    solve = backends.backend(Certifier(threshold), name, {})
    ties = joined([graph_network(c.graph, 1.0, 1.0) for c in loss.design.components])
    lowest = max(min(pace.floor, top / 2), _DEPTH * top)
    steps: list[Step] = []
    labels: list[Ints] = []
    for lam in top * pace.ratio ** np.arange(int(math.log(lowest / top, pace.ratio)) + 1):
        result = solve(float(lam))
        label, values = fused_groups(ties, backends.centred(objective, result).coefficients, -1)
        if len(values) > _MOST_REFITTED and steps:
            break
        if not labels or not np.array_equal(label, labels[-1]):
            squares, rank = _refit(loss, label, len(values))
        criterion = squares / dispersion + per_group * rank
        measures = result.objective, result.gap, result.converged, name
        steps.append(Step(float(lam), len(values), criterion, *measures))
        labels.append(label)
        best = min(steps, key=lambda step: step.criterion)
        most = min(2 * best.groups + _PATIENCE, pace.groups)
        if len(values) > most or rank >= len(loss.design.response):
            break
    return Path(tuple(steps), tuple(labels), loss, axes)


def _refit(loss: Loss, label: Ints, count: int) -> tuple[float, int]:
    """The weighted residual sum of squares of least squares on the groups, and its rank."""
    intercept = loss.design.intercept
    label, count = np.append(label, count if intercept else -1), count + intercept
    gram = dense(merge(loss.rows(label + 1.0), label, label, count))
    moments: Floats = sums(label + 1, loss.linear, count + 1)[1:]
    factor = LeastSquares(gram)
    scores = factor.whitener @ moments[factor.kept]
    return max(2 * loss.design.null_loss - float(scores @ scores), 0.0), len(scores)

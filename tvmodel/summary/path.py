"""The total-variation path: each solution's fused groups, refitted and scored."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.compiler.components import Component
from tvmodel.compiler.links import linked
from tvmodel.compiler.networks import graph_network
from tvmodel.compiler.objective import Objective
from tvmodel.data.cells import Cells
from tvmodel.dsl.specification import Specification
from tvmodel.linalg.csr import dense, merge
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.sums import sums
from tvmodel.program.network import disjoint_union, fused_groups
from tvmodel.program.quadratic import Quadratic
from tvmodel.solving.backends import Backend
from tvmodel.solving.certifier import Certifier
from tvmodel.statistics.lambda_max import LambdaMax
from tvmodel.statistics.weights import balanced_weights
from tvmodel.summary.blocks import Block, rectangles
from tvmodel.summary.effects import Step

_DEPTH = 1e-5
"""The least λ, as a share of the largest."""
_PATIENCE = 25
"""Groups are plainly fitting noise once they are this many beyond twice the best step's."""
_MOST_REFITTED = 1_000

Criterion = Callable[[int], float]
"""An information criterion's price for one degree of freedom, given the number of cells."""
CRITERIA: dict[str, Criterion] = {"bic": math.log, "aic": lambda cells: 2.0}


class Grid(NamedTuple):
    """Each λ is `ratio` times the last, until there are over `groups` fused groups.

    With balanced weights the path also ends at `floor` times the λ at which noise enters. Those
    weights take `weight_samples` draws, unless the model says how many; None is as many as needed.
    """

    ratio: float
    floor: float
    groups: int
    weight_samples: int | None = None


@dataclass(frozen=True, eq=False)
class Path:
    """`labels[i]` gives each coefficient's group at step i, or -1 at zero."""

    steps: tuple[Step, ...]
    labels: tuple[Ints, ...]
    terms: Sequence[Component]
    axes: Sequence[tuple[int, ...]]

    @cached_property
    def seeds(self) -> list[Block]:
        """The groups of every step, as blocks."""
        return self.blocks(range(len(self.steps)))

    @property
    def notes(self) -> list[str]:
        """Where the solver stopped short, and what the path could not do."""
        notes = []
        if short := [step for step in self.steps if not step.converged]:
            notes.append(
                f"The solver did not converge at {len(short)} of {len(self.steps)} values of λ "
                f"(relative gap up to {np.max([step.gap for step in short]):.1e})."
            )
        if not self.steps:
            notes.append(
                "No penalty is a norm, so there is no path, and the search ran without one."
            )
        elif any(c.total_variation is None for c in self.terms):
            notes.append(
                "Penalties and constraints shape the path only; effects are refitted blocks."
            )
        return notes

    def blocks(self, steps: Sequence[int]) -> list[Block]:
        """The groups of these steps as blocks, each once."""
        found: dict[Block, None] = {}
        seen = set()
        for step in steps:
            for axes, term in zip(self.axes, self.terms, strict=True):
                label = self.labels[step][term.nodes].reshape(term.graph.shape)
                for group in sorted(set(label[label >= 0].tolist())):
                    region = label == group
                    if (key := (axes, np.packbits(region).tobytes())) not in seen:
                        seen.add(key)
                        found |= dict.fromkeys(rectangles(axes, region))
        return list(found)


class PathSolver:
    """Solves a model's path on some cells. Balanced weights are drawn once, for the first cells."""

    def __init__(self, model: Specification, grid: Grid, criterion: Criterion) -> None:
        self._model, self._grid, self._criterion = model, grid, criterion
        self._weights = model.weights

    def solve(self, cells: Cells, objective: Objective, dispersion: float) -> Path:
        """The path of `objective`, which is the model's on these cells."""
        model, grid = self._model, self._grid
        if self._weights is None:
            self._weights = balanced_weights(objective, model.samples or grid.weight_samples)
        noise_enters = math.sqrt(dispersion) if model.weights is None else 0.0
        return _descend(
            replace(objective, weights=tuple(self._weights)),
            [cells.layout.find(term.names) for term in model.terms],
            grid._replace(floor=grid.floor * noise_enters),
            dispersion,
            self._criterion(len(cells.response)),
        )


def _descend(
    objective: Objective,
    axes: Sequence[tuple[int, ...]],
    grid: Grid,
    dispersion: float,
    per_group: float,
) -> Path:
    """Lower λ from λ_max, as far as `grid` says or until groups are plainly fitting noise.

    The criterion is the refit's residual sum of squares over `dispersion`, plus `per_group`
    for each degree of freedom. The path is empty if no penalty is a norm.
    """
    certifier, loss = Certifier(linked(objective)), objective.quadratic
    threshold = LambdaMax(certifier)
    if not threshold.has_norms:
        return Path((), (), objective.components, axes)
    name, top = certifier.default_solver, threshold.norms_only or 1.0
    solve = Backend(certifier, name, {})
    ties = disjoint_union([graph_network(c.graph, 1.0, 1.0) for c in objective.components])
    lowest = max(min(grid.floor, top / 2), _DEPTH * top)
    steps: list[Step] = []
    labels: list[Ints] = []
    for lam in top * grid.ratio ** np.arange(int(math.log(lowest / top, grid.ratio)) + 1):
        result = solve(float(lam))
        label, values = fused_groups(
            ties, certifier.original.centred(result.x)[: loss.design.width], -1
        )
        if len(values) > _MOST_REFITTED and steps:
            break
        if not labels or not np.array_equal(label, labels[-1]):
            squares, rank = _refit(loss, label, len(values))
        criterion = squares / dispersion + per_group * rank
        measures = result.objective, result.gap, result.converged, name
        steps.append(Step(float(lam), len(values), criterion, *measures))
        labels.append(label)
        best = min(steps, key=lambda step: step.criterion)
        most = min(2 * best.groups + _PATIENCE, grid.groups)
        if len(values) > most or rank >= loss.design.height:
            break
    return Path(tuple(steps), tuple(labels), objective.components, axes)


def _refit(loss: Quadratic, label: Ints, count: int) -> tuple[float, int]:
    """The weighted residual sum of squares of least squares on the groups, and its rank."""
    intercept = loss.design.intercept
    label, count = np.append(label, count if intercept else -1), count + intercept
    gram = dense(merge(loss.rows(label + 1.0), label, label, count))
    moments: Floats = sums(label + 1, loss.linear, count + 1)[1:]
    factor = LeastSquares(gram)
    scores = factor.whitener @ moments[factor.kept]
    return max(2 * loss.null_loss - float(scores @ scores), 0.0), len(scores)

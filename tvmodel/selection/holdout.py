"""Keeping data back from the choice of groups, and measuring the chosen groups on them.

Rows are split where each level has several. Otherwise each row is split into two independent
parts, which needs a known distribution: data thinning (Neufeld et al., 2024).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints, Sparse
from tvmodel.compiler.components import Component
from tvmodel.compiler.term_matrix import indicators
from tvmodel.dsl.losses import Logistic, Poisson
from tvmodel.errors import TVModelError, counted
from tvmodel.posing import Posed
from tvmodel.selection.folds import Rows, normal_halves, training_on
from tvmodel.solution import Solution
from tvmodel.statistics.intervals import Kept, Refit
from tvmodel.statistics.refit import fused_basis

_FEW_ROWS = 4
"""With fewer for each level, a split of the rows leaves many levels on one side only."""


@dataclass(frozen=True)
class Split:
    """The problem to choose on, with its `rows` if it has any; and what was `kept` back."""

    posed: Posed
    rows: Rows | None
    kept: Kept
    note: str


def split(posed: Posed, rows: Rows | None, share: float, rng: np.random.Generator) -> Split:
    """Keep back this share of the information."""
    objective, family = posed.objective, posed.family
    if not (objective.loss.is_separable and objective.loss.is_smooth and family.is_linear_in_y):
        raise TVModelError(
            f"holdout is for a loss that fits a mean, such as Squared(), Logistic(), Poisson() or "
            f"Gamma(); not for {family.loss!r}."
        )
    if objective.constraints() or objective.design.is_matrix_free:
        raise TVModelError(
            "holdout refits the groups by plain regression, which cannot keep to constraints or "
            "use a matrix-free operator."
        )
    said = f"Kept back {share:.0%} of each value's information, by data thinning."
    if rows is None:
        training, held = normal_halves(objective, share, rng)
        kept = Kept(objective.design, family, held, is_exact=True)
        return Split(replace(posed, objective=training), None, kept, said)
    halves = _thinned(posed, rows, share, rng)
    choosing, keeping = halves or rows.split(share, rng)
    sample = keeping.sample
    design = posed.design_on(sample, centred=False)
    kept = Kept.of(design, family, sample, keeping.groups, halves is not None)
    training = training_on(posed, choosing.sample, np.arange(len(choosing.sample.value)))
    if halves is None:
        said = f"Kept back {counted(len(sample.value), 'row')}, to measure the groups."
    count = len(choosing.sample.value)
    return Split(replace(posed, objective=training, count=count), choosing, kept, said)


def _thinned(
    posed: Posed, rows: Rows, share: float, rng: np.random.Generator
) -> tuple[Rows, Rows] | None:
    """Two independent copies of the rows, if they are too few to split and their law is known."""
    sample, loss = rows.sample, posed.family.loss
    used = (posed.objective.level_weights[term.nodes] > 0 for term in posed.labels.components)
    is_sparse = len(sample.value) < _FEW_ROWS * max(map(np.count_nonzero, used))
    if not posed.scaled or not is_sparse or rows.groups is not None:
        return None
    weight = sample.weight
    total: Floats = weight * sample.value
    held: Floats
    held_weight, counts = share * weight, np.rint(total).astype(np.int64)
    are_counts = np.allclose(total, counts, rtol=1e-9, atol=1e-6)
    if posed.family.is_squared_error:
        held = share * total + np.sqrt(held_weight * (1 - share)) * rng.standard_normal(len(total))
    elif isinstance(loss, Poisson) and are_counts:
        total, held = 1.0 * counts, 1.0 * rng.binomial(counts, share)
    elif isinstance(loss, Logistic) and are_counts and (weight == np.rint(weight)).all():
        held_weight, trials = np.floor(held_weight + rng.random(len(total))), weight.astype(int)
        total = 1.0 * counts
        held = 1.0 * rng.hypergeometric(counts, trials - counts, held_weight.astype(int))
    else:
        return None
    return rows.valued(total - held, weight - held_weight), rows.valued(held, held_weight)


@dataclass(frozen=True, eq=False)
class Measured(Shareable):
    """A solution's groups, refitted on the data that were `kept` back."""

    solution: Solution
    kept: Kept

    def groups(self) -> pd.DataFrame:
        """A row for each group of each term."""
        tables = []
        for term, numbers, members in self._members():
            nodes = np.split(members.indices, members.indptr[1:-1])
            levels = [tuple(term.graph.levels[node] for node in own.tolist()) for own in nodes]
            found = self._refit.measure(self._means(term, members), self._rest(term))
            named = {"term": term.name, "group": numbers, "levels": levels}
            tables.append(pd.DataFrame(named | found).drop(columns="p_value"))
        return pd.concat(tables, ignore_index=True)

    def jumps(self) -> pd.DataFrame:
        """A row for each pair of groups that an edge joins."""
        tables = []
        for term, numbers, members in self._members():
            first, second = _neighbours(term, members.T.tocsr().indices, len(numbers))
            means = self._means(term, members)
            named = {"term": term.name, "group": numbers[first], "neighbour": numbers[second]}
            tables.append(pd.DataFrame(named | self._refit.measure(means[second] - means[first])))
        return pd.concat(tables, ignore_index=True)

    def _members(self) -> Iterator[tuple[Component, Ints, Sparse]]:
        """Each term, with its groups' numbers and a row of indicators for each of those."""
        for term in self.solution._labels.components:
            numbers, own = np.unique(self.solution._group_numbers[term.nodes], return_inverse=True)
            yield term, numbers, sparse.csr_array(indicators(own, len(numbers)).T)

    def _means(self, term: Component, members: Sparse) -> Sparse:
        """For each group, the weights that give the mean of its coefficients."""
        place = sparse.eye_array(term.graph.size, self.kept.design.shape[1], k=term.nodes.start)
        return sparse.csr_array((members / members.sum(axis=1)[:, None]) @ place)

    def _rest(self, term: Component) -> Floats | None:
        """The weights that give the intercept plus the other terms' averages. A slope has none."""
        if term.is_numeric:
            return None
        rest = self._refit.average_row.copy()
        rest[term.nodes] = 0.0
        return rest

    @cached
    def _refit(self) -> Refit:
        """Each group of a graph TV is free, even if it was at zero. Others keep their knots."""
        solution, width = self.solution, self.kept.design.width
        free = [
            self._means(term, members).T[:width].sign()
            for term, _, members in self._members()
            if term.total_variation is not None and not term.is_numeric
        ]
        if len(free) < len(solution._labels.components):
            free.append(fused_basis(solution._certifier, solution.lam, solution._result))
        return Refit(self.kept, sparse.hstack(free, format="csr"))


def _neighbours(term: Component, group: Ints, count: int) -> Any:
    """The lesser and the greater group of each pair that an edge joins."""
    if term.graph.kind == "complete":
        return np.triu_indices(count, 1)
    pairs = np.unique(np.sort(group[term.graph.edges], axis=1), axis=0)
    return pairs[pairs[:, 0] < pairs[:, 1]].T

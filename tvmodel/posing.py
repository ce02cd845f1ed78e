"""From a model and its data to an objective."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from tvmodel.compiler.design import (
    Component,
    Design,
    build_design,
    cell_index,
    indicator_components,
)
from tvmodel.compiler.labels import Labels
from tvmodel.compiler.numeric_terms import (
    conditioning_notes,
    feature_axes,
    numeric_columns,
    numeric_components,
)
from tvmodel.data.levels.layout import Layout
from tvmodel.data.observations import Observations
from tvmodel.data.query.counting import ROWS_TO_SEE, count_levels
from tvmodel.data.sample import Sample, rows_of_data, sample_of
from tvmodel.data.tabulation import Data
from tvmodel.dsl.losses import Loss, Squared
from tvmodel.dsl.penalties.trend import spacing_notes
from tvmodel.dsl.specification import Specification
from tvmodel.errors import TVModelError
from tvmodel.limits import check_unknowns
from tvmodel.solvers.duality.weights import balanced_weights
from tvmodel.solvers.likelihood import Likelihood
from tvmodel.solvers.loss import QuadraticLoss
from tvmodel.solvers.objective import Objective, piloted


@dataclass(frozen=True, eq=False)
class Source:
    """Observations, which can be read again row by row."""

    data: Observations
    model: Specification

    def rows(self, label: Hashable | None = None) -> Sample:
        """The usable rows, with their values in the column `label`."""
        column = None if label is None else self.data.table.find(label, "column")
        return rows_of_data(self.data, self.model.discrete, self.model.numeric, column)


@dataclass(frozen=True, eq=False)
class Posed:
    """An objective, with what else is known of the `count` observations behind it.

    If `scaled`, the loss is a negative log-likelihood as it stands, with no unknown factor.
    """

    objective: Objective
    labels: Labels
    notes: tuple[str, ...]
    count: float
    scaled: bool
    has_rows: bool


def pose(model: Specification, data: Data) -> Posed:
    """The problem on these data, with its terms' weights."""
    _refuse_early(model, data)
    if model.is_plain:
        tabulation = data.tabulate(model.covariates)
        cells = tabulation.cells()
        design = build_design(model.penalties, cells, model.intercept)
        objective = Objective(QuadraticLoss(design), ())
        layout, notes, scaled = cells.layout, [*tabulation.notes, *cells.notes], cells.scaled
        count = len(cells.response) + cells.repeats
    elif isinstance(data, Observations):
        sample = sample_of(data, model.discrete, model.numeric, model.loss)
        layout, count = sample.layout, sample.count
        components = (
            numeric_components(model, sample)
            if model.numeric
            else indicator_components(model.penalties, layout)
        )
        objective = objective_on(sample, components, (), model.loss, model.intercept)
        notes = [*sample.notes, *conditioning_notes(components, sample)]
        scaled = (
            "se" in data.measures
            if objective.likelihood is None
            else objective.likelihood.fixes_noise
        )
    else:
        raise TVModelError(
            f"{model.beyond_summaries} is for tv.observations, but these data are the effects of "
            "an experiment. Fit its rows as observations, with the arm as a covariate."
        )
    weights = model.weights or balanced_weights(_information(objective), model.samples)
    components = objective.design.components
    notes += [note for c in components for note in spacing_notes(c.penalty, c.graph)]
    labels = _labels(model, data, components, layout)
    has_rows = isinstance(data, Observations)
    return Posed(
        replace(objective, weights=tuple(weights)), labels, tuple(notes), count, scaled, has_rows
    )


def design_on(sample: Sample, components: tuple[Component, ...], intercept: bool) -> Design:
    """The terms on a sample's pieces, under squared error."""
    columns, index = None, np.empty((len(sample.value), 0), dtype=np.int32)
    if sample.numbers:
        columns = numeric_columns(components, sample, centred=intercept)
    else:
        index = cell_index(components, sample.layout)
    response = sample.value - sample.offset
    return Design(components, index, response, sample.weight, intercept, sample.constant, columns)


def likelihood_of(sample: Sample, loss: Loss) -> Likelihood:
    """The loss on a sample's pieces."""
    return Likelihood(loss, sample.value, sample.weight, sample.offset, sample.constant)


def objective_on(
    sample: Sample,
    components: tuple[Component, ...],
    weights: tuple[float, ...],
    loss: Loss,
    intercept: bool,
) -> Objective:
    """The terms, with their weights, on a sample."""
    design = design_on(sample, components, intercept)
    if type(loss) is Squared:
        return Objective(QuadraticLoss(design), weights)
    return piloted(design, weights, likelihood_of(sample, loss))


def _information(objective: Objective) -> QuadraticLoss:
    """Least squares whose precisions are the Fisher information at the fit of no terms."""
    likelihood, design = objective.likelihood, objective.design
    if likelihood is None:
        return objective.loss
    precision = likelihood.weights
    if likelihood.fixes_noise:
        precision = likelihood.derivatives(objective.predictor(np.zeros(design.size)))[1]
    return QuadraticLoss(replace(design, precision=precision))


def _labels(
    model: Specification, data: Data, components: tuple[Component, ...], layout: Layout
) -> Labels:
    codings = {axis.name: axis.coding for axis in (*layout.axes, *feature_axes(model))}
    offset = data.measures.get("offset") if isinstance(data, Observations) else None
    return Labels(components, codings, model.numeric, offset, model.loss)


def _refuse_early(model: Specification, data: Data) -> None:
    """A few rows can show that a product is too large, and spare a group-by on identifiers."""
    if any(len(term.covariates) > 1 for term in model.terms):
        unbinned = [covariate for covariate in model.discrete if covariate.bins is None]
        fewest = {c.name: len(c.columns or [c]) for c in model.covariates}
        fewest |= count_levels(data.table, unbinned, ROWS_TO_SEE) if unbinned else {}
        check_unknowns(model.unknowns(fewest), at_least=True)

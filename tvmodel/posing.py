"""From a model and its data to an objective.

The terms are first posed on a plain design, and given their latent variables. An operator, or a
loss that compares classes or times, then makes another design of that one.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from tvmodel._types import Floats
from tvmodel.compiler.components import Component, components_on, indicator_design
from tvmodel.compiler.labels import Labels
from tvmodel.compiler.links import linked, on_outer_design, unread_notes
from tvmodel.compiler.numeric_terms import conditioning_notes, feature_axes, numeric_columns
from tvmodel.compiler.objective import Objective
from tvmodel.data.levels.layout import Layout
from tvmodel.data.measurements import Measurements
from tvmodel.data.observations import Observations
from tvmodel.data.query.counting import ROWS_TO_SEE, count_levels
from tvmodel.data.sample import Sample, check_domain, check_measures, rows_of_data, sample_of
from tvmodel.data.tabulation import Data
from tvmodel.dsl.likelihoods import Cox, Multinomial, NegativeBinomial
from tvmodel.dsl.penalties.trend import spacing_notes
from tvmodel.dsl.specification import Specification
from tvmodel.errors import TVModelError
from tvmodel.limits import check_unknowns, naming_largest
from tvmodel.program.columns import widened
from tvmodel.program.design import Design
from tvmodel.program.family import Family
from tvmodel.program.fit import DataFit
from tvmodel.program.loss import Loss, squared_error
from tvmodel.program.mapped import Repeated
from tvmodel.program.risk_sets import cox, multinomial
from tvmodel.program.row_loss import loss_on
from tvmodel.statistics.overdispersion import estimate_theta
from tvmodel.statistics.weights import balanced_weights


@dataclass(frozen=True, eq=False)
class Source:
    """Observations or measurements, which can be read again row by row."""

    data: Observations | Measurements
    model: Specification

    def rows(self, label: Hashable | None = None) -> Sample:
        """The usable rows, with their values in the column `label`."""
        data, model = self.data, self.model
        if isinstance(data, Observations):
            column = None if label is None else data.table.find(label, "column")
            has_classes = isinstance(model.loss, Multinomial)
            return rows_of_data(data, model.discrete, model.numeric, column, has_classes)
        if label is not None:
            raise TVModelError(f"Measurements have no column {label!r}; give an array of labels.")
        return data.sample(model.covariates)


@dataclass(frozen=True, eq=False)
class Posed:
    """An objective, with what else is known of the `count` observations behind it.

    If `scaled`, the loss is a negative log-likelihood as it stands, with no unknown factor. The
    plain design has an `intercept` or not, and so many `latent` columns.
    """

    objective: Objective
    labels: Labels
    count: float
    scaled: bool
    has_rows: bool
    family: Family
    intercept: bool
    latent: int

    def design_on(self, sample: Sample, centred: bool = True) -> Design:
        """The design on other pieces of the same data."""
        design = _plain_design(sample, self.labels.components, self.intercept, centred)
        return _outer_design(widened(design, self.latent) if self.latent else design, sample)


def pose(model: Specification, data: Data | Measurements, rows: Sample | None = None) -> Posed:
    """The problem on these data, with its terms' weights. Their `rows` may have been read."""
    _check_match(model, data)
    notes: list[str] = []
    if isinstance(model.loss, NegativeBinomial) and model.loss.theta is None:
        model, notes = _with_theta(model, data)
    family = _family(model, data)
    if model.is_plain and rows is None and not isinstance(data, Measurements):
        tabulation, sample = data.tabulate(model.covariates), None
        cells = tabulation.cells()
        layout, notes, scaled = cells.layout, [*tabulation.notes, *cells.notes], cells.scaled
        count, terms = len(cells.response) + cells.repeats, _terms(model, layout)
        design = indicator_design(terms, layout, model.intercept)
        loss = squared_error(cells.response, cells.precision, cells.constant)
        plain = objective = _linked(model, terms, design, loss)
    else:
        sample = _sample(model, data, family, rows)
        layout, count, terms = sample.layout, sample.count, _terms(model, sample.layout)
        plain, objective = _on_sample(model, terms, sample, family)
        notes += [*sample.notes, *conditioning_notes(terms, sample)]
        has_se = isinstance(data, Observations) and "se" in data.measures
        scaled = has_se if family.is_squared_error else objective.loss.fixes_noise
    noisy = objective if objective.loss.is_separable else plain
    with naming_largest(objective.sizes):
        weights = model.weights or balanced_weights(noisy, model.samples)
    by_name = {term.name: weight for term, weight in zip(terms, weights, strict=False)}
    each = (0.0 if term.is_hidden else by_name[term.name] for term in objective.components)
    notes += [note for term in terms for note in spacing_notes(term.penalty, term.graph)]
    said = (*notes, *unread_notes(plain))
    labels = _labels(model, data, terms, layout, () if sample is None else sample.classes)
    return Posed(
        replace(objective, weights=tuple(each)),
        replace(labels, notes=said),
        count,
        scaled,
        isinstance(data, Observations | Measurements),
        family,
        plain.design.intercept,
        plain.design.width - terms[-1].nodes.stop,
    )


def loss_of(sample: Sample, family: Family) -> Loss:
    """The loss on a sample's pieces."""
    value, weight, label = sample.value, sample.weight, repr(family.loss)
    if sample.classes:
        return multinomial(value.astype(np.int64), len(sample.classes), weight, label)
    if sample.event is not None:
        return cox(value, sample.event, weight, sample.offset, label)
    return loss_on(family, value, weight, sample.offset, sample.constant)


def _terms(model: Specification, layout: Layout) -> tuple[Component, ...]:
    graphs = {axis.name: axis.graph for axis in (*layout.axes, *feature_axes(model))}
    return components_on(model.penalties, graphs, model.numeric, [t.name for t in model.terms])


def _linked(
    model: Specification, terms: tuple[Component, ...], design: Design, loss: Loss
) -> Objective:
    return linked(Objective(terms, DataFit.of(design, loss), (1.0,) * len(terms)), model.joint)


def _on_sample(
    model: Specification, terms: tuple[Component, ...], sample: Sample, family: Family
) -> tuple[Objective, Objective]:
    """The objective on the plain design, and the true one.

    Where they differ, the first has a stand-in for the loss, whose precision is the information in
    each row at the fit of no terms. Under Cox's loss it has an intercept, which takes up as much.
    """
    loss = loss_of(sample, family)
    design = _plain_design(sample, terms, model.intercept or loss.ignores_constant)
    if loss.is_separable and sample.operator is None:
        return (objective := _linked(model, terms, design, loss)), objective
    information: Floats = np.ones(design.height)
    if sample.classes:
        shares = np.bincount(sample.value.astype(np.int64), sample.weight) / sample.weight.sum()
        information = sample.weight * np.mean(shares * (1 - shares))
    elif sample.event is not None:
        information = loss.pilot(np.zeros(design.height))[1]
    plain = _linked(model, terms, design, squared_error(0 * information, information))
    return plain, on_outer_design(plain, DataFit.of(_outer_design(plain.design, sample), loss))


def _plain_design(
    sample: Sample, terms: tuple[Component, ...], intercept: bool, centred: bool = True
) -> Design:
    if sample.numbers:
        return numeric_columns(terms, sample, intercept, centred)
    return indicator_design(terms, sample.layout, intercept)


def _outer_design(design: Design, sample: Sample) -> Design:
    if sample.classes:
        return Repeated(design, len(sample.classes))
    if sample.event is not None:
        return replace(design, intercept=False)  # type: ignore[type-var]
    return design if sample.operator is None else sample.operator.on(design)


def _family(model: Specification, data: Data | Measurements) -> Family:
    if isinstance(data, Measurements):
        family = Family(model.loss, (data.values.min(), data.values.max()))
        check_domain(family, "values")
        return family
    return Family(model.loss, data.ranges["value"] if isinstance(data, Observations) else ())


def _sample(
    model: Specification, data: Data | Measurements, family: Family, rows: Sample | None
) -> Sample:
    assert isinstance(data, Observations | Measurements)
    if isinstance(data, Observations) and not isinstance(model.loss, Multinomial):
        if rows is None:
            return sample_of(data, model.discrete, model.numeric, family)
        check_measures(data, family)
    rows = rows or Source(data, model).rows()
    return replace(rows.part(np.arange(len(rows.value)), family), notes=rows.notes)


def _with_theta(model: Specification, data: Data | Measurements) -> tuple[Specification, list[str]]:
    """The model with an estimate of its negative binomial's θ, and a note on that."""
    assert isinstance(data, Observations | Measurements)
    family = _family(replace(model, loss=NegativeBinomial(1.0)), data)
    if isinstance(data, Observations):
        check_domain(family, f"value={data.measures['value']!r}")
    rows = Source(data, model).rows()
    objective = _on_sample(model, _terms(model, rows.layout), rows, family)[1]
    theta, note = estimate_theta(objective, lambda at: loss_of(rows, Family(NegativeBinomial(at))))
    return replace(model, loss=NegativeBinomial(theta)), [note]


def _labels(
    model: Specification,
    data: Data | Measurements,
    terms: tuple[Component, ...],
    layout: Layout,
    classes: tuple[Hashable, ...],
) -> Labels:
    codings = {axis.name: axis.coding for axis in (*layout.axes, *feature_axes(model))}
    offset = data.measures.get("offset") if isinstance(data, Observations) else None
    columns = {covariate.name: covariate.column for covariate in model.covariates}
    value = "value" if isinstance(data, Measurements) else "the effect"
    value = str(data.measures["value"]) if isinstance(data, Observations) else value
    return Labels(terms, codings, columns, model.numeric, offset, model.loss, classes, value)


def _check_match(model: Specification, data: Data | Measurements) -> None:
    """Refuse a loss that these data cannot have, and a product that is plainly too large."""
    loss, measures = model.loss, data.measures if isinstance(data, Observations) else {}
    if not isinstance(data, Observations | Measurements) and not model.is_plain:
        raise TVModelError(
            f"{model.beyond_summaries} is for tv.observations, but these data are the effects of "
            "an experiment. Fit its rows as observations, with the arm as a covariate."
        )
    if isinstance(loss, Cox) and "event" not in measures:
        raise TVModelError(
            "Cox() needs to know which times are censored: tv.observations(frame, value=time, "
            "event=column), where that column is 1 at an event and 0 elsewhere."
        )
    if "event" in measures and not isinstance(loss, Cox):
        raise TVModelError(f"These data have an event, which is for tv.Cox(), not for {loss!r}.")
    if isinstance(loss, Multinomial) and ("offset" in measures or not measures):
        raise TVModelError("Multinomial() is for tv.observations, with no offset.")
    if not isinstance(data, Measurements) and any(len(t.covariates) > 1 for t in model.terms):
        # A few rows can show that, and spare a group-by on identifiers.
        unbinned = [covariate for covariate in model.discrete if covariate.bins is None]
        fewest = {c.name: len(c.columns or [c]) for c in model.covariates}
        fewest |= count_levels(data.table, unbinned, ROWS_TO_SEE) if unbinned else {}
        check_unknowns(model.unknowns(fewest), at_least=True)

"""A whole diagnosis: fit the change in rate and the change in mix, and share out the KPI's move."""

from __future__ import annotations

from dataclasses import replace

from tvmodel._runtime.progress import stage
from tvmodel.data.cells import weighted_mean
from tvmodel.dsl.specification import Specification
from tvmodel.kpi.aspects import Aspect, aspects
from tvmodel.kpi.attribution import Attribution, attribute
from tvmodel.kpi.naming import name_causes
from tvmodel.kpi.noise_sources import NoiseSource
from tvmodel.kpi.periods import Periods
from tvmodel.kpi.search.covering import find_causes
from tvmodel.kpi.search.space import Space
from tvmodel.summary.blocks import Block, with_lower_orders
from tvmodel.summary.effects import Estimate, Summary
from tvmodel.summary.inference.estimation import fisher_scoring
from tvmodel.summary.inference.holdout import NO_HOLDOUT
from tvmodel.summary.inference.measuring import Chosen, measure
from tvmodel.summary.prepare.preparation import prepare_cells
from tvmodel.summary.stepwise.method import Stepwise
from tvmodel.summary.wording import put_in_words

_SPENT = 0.7
"""The share of `level` that is used. The rest is a margin, since the noise of totals is a guess."""


def explain(
    model: Specification,
    periods: Periods,
    relative: bool,
    noise: NoiseSource,
    level: float,
    depth: int | None,
) -> Attribution:
    """The causes of the move from before to after. A `level` of zero looks for none.

    They lie in the model's terms; or, given a `depth`, in any set of up to so many covariates.
    """
    level *= _SPENT / (2 if periods.is_ratio and not periods.kinds.is_plan else 1)
    rate, mix = (
        _fit(model, depth, aspect, periods, level) for aspect in aspects(periods, relative, noise)
    )
    return attribute(periods, rate, mix)


def _fit(
    model: Specification, depth: int | None, aspect: Aspect, periods: Periods, level: float
) -> Summary:
    """The four steps of a fit, with the search for causes as the second."""
    if aspect.table is None:
        return _unmeasured(aspect, periods)
    prepared = prepare_cells(model, aspect.table, Stepwise.cell_rule, NO_HOLDOUT)
    stage("searching for causes")
    blocks, notes, layout = list[Block](), list[str](), prepared.layout
    terms = with_lower_orders(layout.find(term.names) for term in prepared.model.terms)
    if terms and level:
        space = Space(layout, terms, depth)
        found = find_causes(prepared.cells, space, level)
        blocks, notes = name_causes(found, space), found.notes
    cells = fisher_scoring(prepared.cells, blocks, True)
    chosen = Chosen(blocks, True, cells, prepared.cells, None, notes=tuple(notes))
    measured = measure(chosen, aspect.relative)
    prepared = replace(prepared, average=weighted_mean(chosen.cells))
    return put_in_words(prepared, chosen, measured, aspect.title, aspect.relative, Stepwise.name)


def _unmeasured(aspect: Aspect, periods: Periods) -> Summary:
    nan = float("nan")
    return Summary(
        title=aspect.title,
        method=Stepwise.name,
        relative=aspect.relative,
        intercept=True,
        honest=False,
        baseline=0.0,
        average=Estimate(0.0, se=nan, interval=(nan, nan), p_value=nan),
        effects=(),
        codings=tuple(axis.coding for axis in periods.layout.axes),
        notes=("No segment has data that could show a change.",),
    )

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
from tvmodel.summary.effects import Estimate, Summary
from tvmodel.summary.inference.holdout import NO_HOLDOUT
from tvmodel.summary.inference.measuring import measure
from tvmodel.summary.prepare.preparation import prepare_cells
from tvmodel.summary.selection import Settings, choose_blocks
from tvmodel.summary.stepwise.method import Stepwise
from tvmodel.summary.wording import put_in_words

_SPENT = 0.7
"""The share of `level` that is used. The rest is a margin, since the noise of totals is a guess."""
_MOST_CAUSES = 10


def explain(
    model: Specification,
    periods: Periods,
    relative: bool,
    noise: NoiseSource,
    level: float,
    seed: int,
) -> Attribution:
    """The causes of the move from before to after. The model must have an intercept."""
    method = Stepwise(_SPENT * level / (2 if periods.is_ratio else 1), seed, most=_MOST_CAUSES)
    rate, mix = (
        _fit(model, aspect, periods, method) for aspect in aspects(periods, relative, noise)
    )
    return attribute(periods, rate, mix)


def _fit(model: Specification, aspect: Aspect, periods: Periods, method: Stepwise) -> Summary:
    """The four steps of a fit, with the blocks restated as causes before they are measured."""
    if aspect.table is None:
        return _unmeasured(aspect, periods)
    prepared = prepare_cells(model, aspect.table, method.cell_rule, NO_HOLDOUT)
    stage("searching for effects")
    chosen = name_causes(prepared, choose_blocks(prepared, Settings(method)))
    measured = measure(chosen, aspect.relative)
    prepared = replace(prepared, average=weighted_mean(chosen.cells))
    return put_in_words(prepared, chosen, measured, aspect.title, aspect.relative, method.name)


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

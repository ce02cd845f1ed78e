"""A whole fit: prepare the cells, choose blocks, and measure them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tvmodel._runtime.progress import stage
from tvmodel.data.cells import Cells, weighted_mean
from tvmodel.data.tabulation import Data
from tvmodel.dsl.specification import Specification
from tvmodel.kpi.naming import simplify
from tvmodel.summary.blocks import Block
from tvmodel.summary.effects import Summary
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.inference.holdout import Holdout
from tvmodel.summary.inference.measuring import average_of, effects_of, expanded, finite
from tvmodel.summary.orientation import nearest_to_zero, orient
from tvmodel.summary.prepare.preparation import Prepared, prepare
from tvmodel.summary.selection import Selection, Selector, Settings
from tvmodel.summary.stepwise.calibration import closure

_MOST_SHRINKAGE = 20
"""A pilot fit is not used if it divides the least precision by this much."""


@dataclass(frozen=True, eq=False)
class _Choice:
    """A selection, the holdout under which it was made, and how often each block recurred."""

    selection: Selection
    holdout: Holdout
    recurrences: dict[Block, float]


def summarise(model: Specification, data: Data, settings: Settings) -> Summary:
    """Choose the effects, and measure them."""
    stage("summing up the rows")
    holdout, intercept = Holdout(settings.holdout, settings.seed), model.intercept
    prepared = prepare(model, data, settings.method == "concise", holdout)
    stage("searching for effects")
    table, choice = prepared.table, _choose(prepared, settings, holdout)
    blocks = orient(choice.selection.blocks, table.layout, table.size, intercept)
    cells = expanded(table, prepared.cells, blocks, intercept)
    if settings.diagnostic and blocks:
        blocks = nearest_to_zero(Estimation.of(cells, blocks, True), table.layout)
        terms = closure(table.layout.find(term.names) for term in prepared.model.terms)
        blocks = simplify(Estimation.of(cells, blocks, True), terms)
        cells = expanded(table, cells, blocks, True)
    estimation = Estimation.of(choice.holdout.measuring(cells), blocks, intercept)
    dispersion = choice.selection.dispersion if cells.scaled else estimation.dispersion.factor
    baseline, effects = effects_of(table, estimation, dispersion, data.relative)
    effects, said = finite(
        effects, estimation, choice.holdout.measuring(prepared.cells), dispersion
    )
    pairs = zip(effects, estimation.blocks, strict=True)
    effects = [replace(effect, recurrence=choice.recurrences.get(block)) for effect, block in pairs]
    return Summary(
        title=data.title,
        method=settings.method,
        relative=data.relative,
        intercept=intercept,
        honest=settings.holdout is not None,
        baseline=baseline,
        average=average_of(
            weighted_mean(cells) if settings.diagnostic else table.overall(), data.relative
        ),
        effects=tuple(sorted(effects, key=lambda effect: -effect.importance)),
        codings=prepared.codings,
        notes=(*prepared.notes, *cells.notes, *choice.selection.notes, *holdout.notes, *said),
        path=choice.selection.steps,
    )


def _choose(prepared: Prepared, settings: Settings, holdout: Holdout) -> _Choice:
    """A linearised response is expanded about a first choice, which is then made again."""
    if not prepared.model.terms:
        return _Choice(Selection(()), holdout, {})
    cells = prepared.cells
    selector = Selector(prepared, settings)
    if holdout.share is not None and not cells.scaled:
        holdout = replace(holdout, dispersion=selector.select(cells).dispersion)
        selector = Selector(prepared, settings)
    selection = selector.select(holdout.choosing(cells))
    if cells.linearised and selection.blocks:
        pilot = expanded(prepared.table, cells, selection.blocks, prepared.model.intercept)
        # An arm with no events has an infinite ratio, about which its cells would weigh nothing.
        if pilot.precision.min() > cells.precision.min() / _MOST_SHRINKAGE:
            cells, selection = pilot, selector.select(holdout.choosing(pilot))
    if not (settings.resamples and selection.blocks):
        return _Choice(selection, holdout, {})
    return _Choice(
        selection, holdout, _recurrences(prepared, selector, holdout.choosing(cells), selection)
    )


def _recurrences(
    prepared: Prepared, selector: Selector, cells: Cells, selection: Selection
) -> dict[Block, float]:
    """How often each block is chosen again when the rows' own noise is added (wild bootstrap)."""
    table, intercept, settings = prepared.table, prepared.model.intercept, selector.settings
    counts = dict.fromkeys(orient(selection.blocks, table.layout, table.size, intercept), 0)
    fitted = Estimation.of(cells, selection.blocks, intercept).fitted
    rng = np.random.default_rng([settings.seed, 2])
    for done in range(settings.resamples):
        stage(f"resample {done + 1} of {settings.resamples}")
        noise = cells.noise.draw(rng, fitted) * math.sqrt(selection.dispersion)
        again = selector.select(
            replace(cells, response=cells.response + noise), selection.dispersion
        )
        for block in counts.keys() & set(orient(again.blocks, table.layout, table.size, intercept)):
            counts[block] += 1
    return {block: count / settings.resamples for block, count in counts.items()}

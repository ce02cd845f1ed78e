"""A whole fit: prepare the cells, choose blocks, measure them and put them into words."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tvmodel.data.cells import Cells, Data, Tabulation
from tvmodel.data.grouping import Layout
from tvmodel.dsl.specification import Specification
from tvmodel.errors import TVModelError, counted
from tvmodel.progress import stage
from tvmodel.summary.blocks import Block
from tvmodel.summary.calibration import closure
from tvmodel.summary.effects import Effect, Estimate, Summary, Where
from tvmodel.summary.estimation import Estimation
from tvmodel.summary.holdout import split
from tvmodel.summary.orientation import nearest_to_zero, orient
from tvmodel.summary.overdispersion import is_estimated
from tvmodel.summary.preparation import Prepared, prepare
from tvmodel.summary.selection import Selection, Selector, Settings
from tvmodel.summary.simplifying import simplify
from tvmodel.summary.tidying import tidy
from tvmodel.summary.wording import describe

_EXPANSIONS = 25


def summarise(model: Specification, data: Data, settings: Settings) -> Summary:
    """Choose the effects, and measure them."""
    stage("summing up the rows")
    prepared = prepare(model, data, robust=settings.method == "concise")
    table, cells, intercept = prepared.table, prepared.cells, model.intercept
    selection, recurrences = Selection(()), {}
    measured: Callable[[Cells], Cells] = _unchanged
    if prepared.model.terms:
        stage("searching for effects")
        selection, selector, choosing, measured = _choose(prepared, settings)
        recurrences = _recurrences(selector, choosing, selection, table, settings)
    blocks = orient(selection.blocks, table.layout, table.size, intercept)
    estimation = _estimate(table, cells, blocks, intercept, measured)
    if settings.diagnostic and blocks:
        turned = Estimation.of(estimation.cells, nearest_to_zero(estimation, table.layout), True)
        blocks = simplify(turned, closure(table.layout.find(t.names) for t in prepared.model.terms))
        estimation = _estimate(table, estimation.cells, blocks, True, _unchanged)
    dispersion = selection.dispersion if cells.scaled else estimation.dispersion[0]
    baseline, effects = _effects(table, estimation, dispersion, data.relative)
    effects = [
        replace(e, recurrence=recurrences.get(b))
        for e, b in zip(effects, estimation.blocks, strict=True)
    ]
    notes = [*prepared.notes, *estimation.cells.notes, *selection.notes]
    if settings.holdout is not None:
        notes.append(
            f"Effects were chosen on {1 - settings.holdout:.0%} of the information and measured on "
            f"the other {settings.holdout:.0%}."
        )
    average, honest = _average(table, data), settings.holdout is not None
    return Summary(
        data.title, settings.method, data.relative, intercept, honest, baseline, average,
        _ranked(effects), prepared.codings, tuple(notes), selection.steps,
    )  # fmt: skip


def remeasure(summary: Summary, data: Data) -> Summary:
    """The same effects, in the same order, measured on other data."""
    used = {name for effect in summary.effects for name in effect.where}
    codings = [c for c in summary.codings if c.name in used or data.table.has(c.name)]
    table = data.tabulate(codings)
    robust, whole = summary.method == "concise", table.layout
    table, notes = tidy(table, fixed=used, needed=used)
    if not robust and (table.unpaired(range(len(table.layout.axes))) or 0.0) > 0.25:
        kept = table.layout.find(used)
        table = table.regrouped([table.layout.axes[a] for a in kept], table.layout.codes[:, kept])
    layout, blocks = table.layout, []
    for effect in summary.effects:
        sides = {}
        for place, levels in zip(layout.find(effect.where), effect.where.values(), strict=True):
            places = layout.axes[place].coding.places(levels)
            sides[place] = np.isin(np.arange(layout.sizes[place]), places)
        blocks.append(Block.of(sides))
    estimation = _estimate(table, table.cells(robust), blocks, summary.intercept, _unchanged)
    for effect, block in zip(summary.effects, blocks, strict=True):
        if block not in estimation.blocks or blocks.count(block) > 1:
            raise TVModelError(
                f"These data cannot measure {effect.label}: it has no usable rows here, or the "
                "other effects already cover the same ones."
            )
    known = {coding.name: coding for coding in summary.codings}
    for axis in whole.axes:
        if axis.name in used and (
            new := int((known[axis.name].places(axis.coding.levels) < 0).sum())
        ):
            notes.append(
                f"{axis.name} has {counted(new, 'new level')}, counted outside every effect."
            )
    estimated = not estimation.cells.scaled or (robust and is_estimated(estimation.cells))
    dispersion = estimation.dispersion[0] if estimated else 1.0
    baseline, effects = _effects(table, estimation, dispersion, data.relative)
    pairs = zip(effects, summary.effects, strict=True)
    notes.append(
        "The effects were chosen earlier. Intervals hold if these data had no part in that."
    )
    return replace(
        summary, title=data.title, relative=data.relative, honest=True, baseline=baseline,
        average=_average(table, data), path=(),
        notes=(*table.notes, *estimation.cells.notes, *notes),
        effects=tuple(replace(new, where=old.where, label=old.label) for new, old in pairs),
    )  # fmt: skip


def _choose(
    prepared: Prepared, settings: Settings
) -> tuple[Selection, Selector, Cells, Callable[[Cells], Cells]]:
    """The selection, what made it and from which cells, and the view in which to measure it."""
    table, cells, intercept = prepared.table, prepared.cells, prepared.model.intercept
    selector, holdout = (
        Selector(prepared.model, prepared.searched, cells, settings),
        settings.holdout,
    )
    choosing: Callable[[Cells], Cells] = _unchanged
    measured = choosing
    if holdout is not None:
        dispersion = 1.0 if cells.scaled else selector.select(cells).dispersion
        choosing = lambda own: split(own, holdout, settings.seed, dispersion)[0]  # noqa: E731
        measured = lambda own: split(own, holdout, settings.seed, dispersion)[1]  # noqa: E731
    view = choosing(cells)
    selection = selector.select(view)
    if cells.linearised and selection.blocks:
        pilot = _estimate(table, cells, selection.blocks, intercept, choosing).cells
        # An arm with no events has an infinite ratio, about which its cells would weigh nothing.
        if pilot.precision.min() > cells.precision.min() / 20:
            view, selection = pilot, selector.select(pilot)
    return selection, selector, view, measured


def _unchanged(cells: Cells) -> Cells:
    return cells


def _estimate(
    table: Tabulation,
    cells: Cells,
    blocks: Sequence[Block],
    intercept: bool,
    view: Callable[[Cells], Cells],
) -> Estimation:
    """Least squares; for a linearised response, expanded again about the fit until that settles."""
    for _ in range(_EXPANSIONS if cells.linearised else 0):
        whole = Estimation.of(cells, blocks, intercept)
        cells = table.cells(True, lambda codes, fit=whole: fit.predict(codes).clip(-8, 8))  # type: ignore[misc]
        again = Estimation.of(cells, whole.blocks, intercept)
        moved = np.abs(again.fitted - whole.predict(cells.layout.codes)).max()
        if moved <= 1e-3 / math.sqrt(cells.precision.sum()):
            break
    return Estimation.of(view(cells), blocks, intercept)


def _average(table: Tabulation, data: Data) -> Estimate:
    overall = table.overall()
    return Estimate.of(overall.estimate, overall.se, overall.freedom, data.relative)


def _effects(
    table: Tabulation, estimation: Estimation, dispersion: float, relative: bool
) -> tuple[float, list[Effect]]:
    """The baseline, and an effect for each of the estimation's blocks."""
    layout, size, skipped = table.layout, table.size, int(estimation.intercept)
    codings = {axis.name: axis.coding for axis in layout.axes}
    errors, freedom = estimation.errors(dispersion)
    effects = []
    for place, block in enumerate(estimation.blocks, skipped):
        value = estimation.estimates[place]
        where = _where(block, layout)
        share = float(size @ block.holds(layout.codes) / size.sum())
        importance = float(value**2 / (estimation.inverse[place, place] * dispersion or 1e-300)) - 2
        found = vars(Estimate.of(value, errors[place], freedom[place], relative))
        effects.append(
            Effect(
                **found,
                where=where,
                label=describe(where, codings),
                share=share,
                importance=importance,
            )
        )
    baseline = float(estimation.estimates[0]) if skipped else 0.0
    return math.expm1(baseline) if relative else baseline, effects


def _where(block: Block, layout: Layout) -> Where:
    """The block's levels, less the nominal ones that have no rows in it."""
    inside, where = block.holds(layout.codes), {}
    for place, side in block.sides.items():
        axis = layout.axes[place]
        if axis.graph.kind == "complete":
            side = np.bincount(layout.codes[inside, place], minlength=len(side)) > 0
        where[axis.name] = axis.levels_of(side)
    return where


def _ranked(effects: list[Effect]) -> tuple[Effect, ...]:
    return tuple(sorted(effects, key=lambda effect: -effect.importance))


def _recurrences(
    selector: Selector, cells: Cells, selection: Selection, table: Tabulation, settings: Settings
) -> dict[Block, float]:
    """How often each block is chosen again when the rows' own noise is added (wild bootstrap)."""
    if not settings.resamples or not selection.blocks:
        return {}
    intercept = selector.model.intercept
    counts = dict.fromkeys(orient(selection.blocks, table.layout, table.size, intercept), 0)
    fitted = Estimation.of(cells, selection.blocks, intercept).fitted
    rng = np.random.default_rng([settings.seed, 2])
    for done in range(settings.resamples):
        stage(f"resample {done + 1} of {settings.resamples}")
        noise = cells.noise.draw(rng, fitted) * math.sqrt(selection.dispersion)
        found = selector.select(
            replace(cells, response=cells.response + noise), selection.dispersion
        ).blocks
        for block in counts.keys() & set(orient(found, table.layout, table.size, intercept)):
            counts[block] += 1
    return {block: count / settings.resamples for block, count in counts.items()}

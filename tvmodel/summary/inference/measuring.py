"""From chosen blocks to effects with their numbers and words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvmodel.data.cells import Cells, Overall
from tvmodel.data.levels.layout import Layout
from tvmodel.data.tabulation import Tabulation
from tvmodel.summary.blocks import Block
from tvmodel.summary.effects import Effect, Estimate, Where
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.wording import describe

_EXPANSIONS = 25
_LARGEST_LOG_RATIO = 8.0
_RUNAWAY_LOG_RATIO, _RUNAWAY_VARIANCE = 4.0, 9.0
"""A log ratio beyond both is on its way to infinity."""


def expanded(table: Tabulation, cells: Cells, blocks: Sequence[Block], intercept: bool) -> Cells:
    """The cells; a linearised response is expanded about the blocks' fit until that settles."""
    for _ in range(_EXPANSIONS if cells.linearised else 0):
        fit = Estimation.of(cells, blocks, intercept)
        pilot = fit.predict(table.layout.codes).clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
        cells = table.cells(True, pilot)
        again = Estimation.of(cells, fit.blocks, intercept)
        moved = np.abs(again.fitted - fit.predict(cells.layout.codes)).max()
        if moved <= 1e-3 / math.sqrt(cells.precision.sum()):
            break
    return cells


def average_of(overall: Overall, relative: bool) -> Estimate:
    """The effect over all rows."""
    return _estimate(overall.estimate, overall.se, overall.freedom, relative)


def effects_of(
    table: Tabulation, estimation: Estimation, dispersion: float, relative: bool
) -> tuple[float, list[Effect]]:
    """The baseline, and an effect for each of the estimation's blocks."""
    layout, size, skipped = table.layout, table.size, int(estimation.intercept)
    codings = {axis.name: axis.coding for axis in layout.axes}
    errors, freedom = estimation.errors(dispersion)
    effects = []
    for place, block in enumerate(estimation.blocks, skipped):
        value, where = estimation.estimates[place], _where(block, layout)
        variance = max(estimation.inverse[place, place] * dispersion, (1e-15 * value) ** 2, 1e-300)
        effects.append(
            Effect(
                **vars(_estimate(value, errors[place], freedom[place], relative)),
                where=where,
                label=describe(where, codings),
                share=float(size @ block.holds(layout.codes) / size.sum()),
                importance=float(value**2 / variance) - 2,
            )
        )
    baseline = float(estimation.estimates[0]) if skipped else 0.0
    return math.expm1(baseline) if relative else baseline, effects


def finite(
    effects: list[Effect], estimation: Estimation, first: Cells, dispersion: float
) -> tuple[list[Effect], list[str]]:
    """Mend each relative effect that ran off to infinity because an arm has no events there.

    The cells as `first` expanded give its score test, whose z² is about the events that were due.
    Half an event then stands in for none.
    """
    skipped = int(estimation.intercept)
    notes: list[str] = []
    values, variances = estimation.estimates[skipped:], estimation.inverse.diagonal()[skipped:]
    runaway = (np.abs(values) > _RUNAWAY_LOG_RATIO) & (variances > _RUNAWAY_VARIANCE)
    if not (estimation.cells.linearised and runaway.any()):
        return effects, notes
    test = Estimation.of(first, estimation.blocks, estimation.intercept)
    if test.blocks != estimation.blocks:
        return effects, notes
    effects, scores = list(effects), test.estimates / test.errors(dispersion)[0]
    for place in np.flatnonzero(runaway):
        z = abs(float(scores[skipped + place]))
        half = _estimate(
            math.copysign(math.log1p(2 * z**2), values[place]), math.sqrt(2), math.inf, True
        )
        numbers = {**vars(half), "p_value": math.erfc(z / math.sqrt(2)), "importance": z**2 - 2}
        effects[place] = replace(effects[place], **numbers)
        notes.append(
            f"One arm has no events where {effects[place].label}; its ratio assumes half an event."
        )
    return effects, notes


def block_of(where: Where, layout: Layout) -> Block:
    """The block of these levels. Levels that the layout lacks are passed over."""
    sides = {}
    for place, levels in zip(layout.find(where), where.values(), strict=True):
        axis = layout.axes[place]
        sides[place] = np.isin(np.arange(axis.graph.size), axis.coding.places(levels))
    return Block.of(sides)


def _estimate(value: float, se: float, freedom: float, relative: bool) -> Estimate:
    """From the scale of the response. A log ratio becomes a fractional change."""
    from scipy.special import stdtr, stdtrit

    value, se, freedom = float(value), float(se), min(freedom, 1e12)
    reach = float(stdtrit(freedom, 0.975)) * se
    z = abs(value) / se if se else math.inf if value else 0.0
    low, high, p_value = value - reach, value + reach, float(2 * stdtr(freedom, -z))
    if relative:
        change, low, high = (math.expm1(min(v, 700.0)) for v in (value, low, high))
        return Estimate(change, se * (1 + change), (low, high), p_value)
    return Estimate(value, se, (low, high), p_value)


def _where(block: Block, layout: Layout) -> Where:
    """The block's levels, less the nominal ones that have no rows in it."""
    inside, where = block.holds(layout.codes), {}
    for place, side in block.sides.items():
        axis = layout.axes[place]
        if axis.graph.kind == "complete":
            side = np.bincount(layout.codes[inside, place], minlength=len(side)) > 0
        where[axis.name] = axis.levels_of(side)
    return where

"""The last step of a fit: measured blocks become effects, with their levels, labels and notes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.levels.layout import Layout
from tvmodel.summary.blocks import Block
from tvmodel.summary.effects import Effect, Summary, Where
from tvmodel.summary.inference.measuring import Chosen, Measured, t_estimate
from tvmodel.summary.labels import describe
from tvmodel.summary.prepare.preparation import Prepared


def put_in_words(
    prepared: Prepared, chosen: Chosen, measured: Measured, title: str, relative: bool, method: str
) -> Summary:
    """The whole of a fit, as values that hold no data. The most important effect is first."""
    effects, notes = effects_of(measured, prepared.layout, prepared.size, chosen.recurrences)
    average = prepared.average
    return Summary(
        title=title,
        method=method,
        relative=relative,
        intercept=chosen.intercept,
        honest=chosen.holdout.share is not None,
        baseline=measured.baseline,
        average=t_estimate(average.estimate, average.se, average.freedom, relative),
        effects=tuple(sorted(effects, key=lambda effect: -effect.importance)),
        codings=prepared.codings,
        notes=(*prepared.notes, *chosen.cells.notes, *chosen.notes, *notes),
        path=chosen.path,
    )


def effects_of(
    measured: Measured, layout: Layout, size: Floats, recurrences: Mapping[Block, float]
) -> tuple[list[Effect], list[str]]:
    """An effect for each block, and notes. `size` is each cell's part of the population."""
    codings, effects, notes = {axis.name: axis.coding for axis in layout.axes}, [], []
    for block, estimate, importance, separated in measured.blocks:
        where = _where(block, layout)
        label = describe(where, codings)
        share = float(size @ block.holds(layout.codes) / size.sum())
        effects.append(
            Effect(
                **vars(estimate),
                where=where,
                label=label,
                share=share,
                importance=importance,
                recurrence=recurrences.get(block),
            )
        )
        if separated:
            notes.append(f"One arm has no events where {label}; its ratio assumes half an event.")
    return effects, notes


def _where(block: Block, layout: Layout) -> Where:
    """The block's levels, less the nominal ones that have no rows in it."""
    inside, where = block.holds(layout.codes), {}
    for place, side in block.sides.items():
        axis = layout.axes[place]
        if axis.graph.kind == "complete":
            side = np.bincount(layout.codes[inside, place], minlength=len(side)) > 0
        where[axis.name] = axis.levels_of(side)
    return where

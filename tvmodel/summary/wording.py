"""The last step of a fit: measured blocks become effects, with their levels, labels and notes."""

from __future__ import annotations

import math
from dataclasses import replace

from tvmodel._types import Floats
from tvmodel.data.cells import Overall
from tvmodel.data.levels.layout import Layout
from tvmodel.summary.blocks import where_of
from tvmodel.summary.effects import Alternative, Effect, Estimate, Summary
from tvmodel.summary.inference.measuring import Chosen, Measured, t_estimate
from tvmodel.summary.labels import describe
from tvmodel.summary.prepare.preparation import Prepared


def put_in_words(
    prepared: Prepared, chosen: Chosen, measured: Measured, title: str, relative: bool, method: str
) -> Summary:
    """The whole of a fit, as values that hold no data. The most important effect is first."""
    effects, notes = effects_of(measured, prepared.layout, prepared.size, chosen)
    average, test = prepared.average, chosen.heterogeneity
    if test is not None and relative:
        sizes = {
            name: math.expm1(min(getattr(test, name), 700)) for name in ("spread", "detectable")
        }
        test = replace(test, **sizes)  # type: ignore[arg-type]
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
        selective=chosen.event is not None,
        plain_average=as_estimate(prepared.plain_average, relative),
        checks=prepared.checks,
        heterogeneity=test,
    )


def as_estimate(found: Overall | None, relative: bool) -> Estimate | None:
    """With Student's interval, if there is anything."""
    return t_estimate(found.estimate, found.se, found.freedom, relative) if found else None


def effects_of(
    measured: Measured, layout: Layout, size: Floats, chosen: Chosen
) -> tuple[list[Effect], list[str]]:
    """An effect for each block, and notes. `size` is each cell's part of the population."""
    codings, effects, notes = {axis.name: axis.coding for axis in layout.axes}, [], []
    for block, estimate, importance, separated, corrected, plain in measured.blocks:
        where = where_of(block, layout)
        label = describe(where, codings)
        share = float(size @ block.holds(layout.codes) / size.sum())
        others: list[Alternative] = []
        for other in (where_of(own, layout) for own in chosen.alternatives.get(block, ())):
            if other != where and all(other != own.where for own in others):
                others.append(Alternative(other, describe(other, codings)))
        effects.append(
            Effect(
                **vars(estimate),
                where=where,
                label=label,
                share=share,
                importance=importance,
                recurrence=chosen.recurrences.get(block),
                corrected=corrected,
                plain=plain,
                alternatives=tuple(others),
            )
        )
        if separated:
            notes.append(f"One arm has no events where {label}; its ratio assumes half an event.")
    return effects, notes

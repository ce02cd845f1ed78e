"""A fit's effects, measured again on other data."""

from __future__ import annotations

from dataclasses import replace

from tvmodel.data.tabulation import Data, Tabulation
from tvmodel.errors import TVModelError, counted
from tvmodel.summary.blocks import block_of
from tvmodel.summary.conclusions import concluded
from tvmodel.summary.effects import Summary
from tvmodel.summary.inference.dispersion import is_estimated
from tvmodel.summary.inference.estimation import fisher_scoring
from tvmodel.summary.inference.measuring import Chosen, measure, t_estimate
from tvmodel.summary.prepare.allocation import warn_of_mismatch
from tvmodel.summary.prepare.own_segments import measure_segment
from tvmodel.summary.prepare.preparation import prepare_again
from tvmodel.summary.ranges import with_ranges_filled
from tvmodel.summary.selection import METHODS
from tvmodel.summary.stepwise.method import Stepwise
from tvmodel.summary.wording import as_estimate, effects_of


def refit(summary: Summary, data: Data) -> Summary:
    """The same effects, in the same order. Cells are those of the fit, as far as the data allow."""
    method, used = METHODS.get(summary.method, Stepwise), summary.used  # a diagnosis has its own
    table = data.tabulate([c for c in summary.codings if c.name in used or data.table.has(c.name)])
    filled = with_ranges_filled(summary, data.table)
    adjusting = 0 if summary.headline and summary.headline.is_adjusted else None
    prepared = prepare_again(table, used, data, method.cell_rule, adjusting)
    warn_of_mismatch(prepared.checks)

    blocks = [block_of(effect.where, prepared.layout) for effect in filled.effects]
    cells = fisher_scoring(prepared.cells, blocks, summary.intercept)
    estimated = not cells.scaled or (method.allows_overdispersion and is_estimated(cells))
    chosen = Chosen(blocks, summary.intercept, cells, prepared.cells, None if estimated else 1.0)
    measured = measure(chosen, data.relative)
    for effect, block in zip(summary.effects, blocks, strict=True):
        if block not in (own.block for own in measured.blocks) or blocks.count(block) > 1:
            raise TVModelError(
                f"These data cannot measure {effect.label}: it has no usable rows here, or the "
                "other effects already cover the same ones."
            )

    effects, halves = effects_of(measured, prepared.layout, prepared.size, chosen)
    earlier = "The effects were chosen earlier. Intervals hold if these data had no part in that."
    average = prepared.average
    found = Summary(
        title=data.title,
        method=summary.method,
        relative=data.relative,
        intercept=summary.intercept,
        honest=True,
        baseline=measured.baseline,
        average=t_estimate(average.estimate, average.se, average.freedom, data.relative),
        effects=tuple(
            replace(new, where=old.where, label=old.label, alternatives=old.alternatives)
            for new, old in zip(effects, summary.effects, strict=True)
        ),
        codings=summary.codings,
        notes=(
            *prepared.notes,
            *_new_levels(summary, filled, table),
            *cells.notes,
            *halves,
            earlier,
        ),
        level=summary.level,
        plain_average=as_estimate(prepared.plain_average, data.relative),
        checks=prepared.checks,
    )
    own_segments = [
        measure_segment(own.label, own.where, data, prepared.comparing)
        for own in summary.own_segments
        if all(map(data.table.has, own.where))
    ]
    return concluded(found, prepared, chosen, measured, own_segments)


def _new_levels(summary: Summary, filled: Summary, table: Tabulation) -> list[str]:
    """Where the levels went that the fit never saw."""
    present, notes = {axis.name: axis.coding.levels for axis in table.layout.axes}, []
    for known, extended in zip(summary.codings, filled.codings, strict=True):
        if known.name not in summary.used:
            continue
        new, outside = (int((c.places(present[c.name]) < 0).sum()) for c in (known, extended))
        if within := new - outside:
            notes.append(f"{known.name} has {counted(within, 'new level')}, in an effect's range.")
        if outside:
            notes.append(f"{known.name} has {counted(outside, 'new level')}, outside every effect.")
    return notes

"""A fit's effects, measured again on other data."""

from __future__ import annotations

from dataclasses import replace

from tvmodel.data.tabulation import Data, Tabulation
from tvmodel.errors import TVModelError, counted
from tvmodel.summary.effects import Summary
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.inference.measuring import average_of, block_of, effects_of, expanded, finite
from tvmodel.summary.prepare.preparation import is_sparse
from tvmodel.summary.prepare.tidying import tidy
from tvmodel.summary.ranges import with_ranges_filled
from tvmodel.summary.stepwise.overdispersion import is_estimated


def remeasure(summary: Summary, data: Data) -> Summary:
    """The same effects, in the same order. Cells are those of the fit, as far as the data allow."""
    robust, used = summary.method == "concise", summary.used
    table = data.tabulate([c for c in summary.codings if c.name in used or data.table.has(c.name)])
    filled = with_ranges_filled(summary, data.table)
    notes = [*table.notes, *_new_levels(summary, filled, table)]
    table, said = tidy(table, fixed=used, needed=used)
    if not robust and is_sparse(table):
        kept = sorted(table.layout.find(used))
        table = table.regrouped([table.layout.axes[a] for a in kept], table.layout.codes[:, kept])
    blocks = [block_of(effect.where, table.layout) for effect in filled.effects]
    first = table.cells(robust)
    cells = expanded(table, first, blocks, summary.intercept)
    estimation = Estimation.of(cells, blocks, summary.intercept)
    for effect, block in zip(summary.effects, blocks, strict=True):
        if block not in estimation.blocks or blocks.count(block) > 1:
            raise TVModelError(
                f"These data cannot measure {effect.label}: it has no usable rows here, or the "
                "other effects already cover the same ones."
            )
    estimated = not cells.scaled or (robust and is_estimated(cells))
    dispersion = estimation.dispersion.factor if estimated else 1.0
    baseline, effects = effects_of(table, estimation, dispersion, data.relative)
    effects, halves = finite(effects, estimation, first, dispersion)
    pairs = zip(effects, summary.effects, strict=True)
    earlier = "The effects were chosen earlier. Intervals hold if these data had no part in that."
    return replace(
        summary,
        title=data.title,
        relative=data.relative,
        honest=True,
        baseline=baseline,
        average=average_of(table.overall(), data.relative),
        effects=tuple(replace(new, where=old.where, label=old.label) for new, old in pairs),
        notes=(*notes, *said, *cells.notes, *halves, earlier),
        path=(),
    )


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

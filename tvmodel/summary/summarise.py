"""A whole fit, in its four steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from tvmodel._runtime.progress import stage
from tvmodel.data.tabulation import Data
from tvmodel.dsl.specification import Specification
from tvmodel.summary.effects import Summary
from tvmodel.summary.inference.measuring import Chosen, measure
from tvmodel.summary.prepare.allocation import warn_of_mismatch
from tvmodel.summary.prepare.own_segments import Conditions, measure_segment
from tvmodel.summary.prepare.preparation import Prepared, prepare
from tvmodel.summary.segments import named
from tvmodel.summary.selection import Settings, choose_blocks
from tvmodel.summary.thresholds import Cuts
from tvmodel.summary.wording import put_in_words, with_segments

_REFINEMENTS = 2


def summarise(
    model: Specification, data: Data, settings: Settings, segments: Mapping[str, Conditions]
) -> Summary:
    """Rows to cells; choose blocks; measure them; put them in words."""
    prepared, chosen = _search(model, data, settings)
    warn_of_mismatch(prepared.checks)
    measured = measure(chosen, data.relative)
    summary = put_in_words(
        prepared, chosen, measured, data.title, data.relative, settings.method.name
    )
    summary = with_segments(summary, measured, chosen, prepared.layout, prepared.by_segment)
    own = (measure_segment(*pair, data, prepared.strata) for pair in segments.items())
    own_segments = tuple(named(segment, data.relative) for segment in own)
    return replace(summary, level=settings.method.level, own_segments=own_segments)


def _search(model: Specification, data: Data, settings: Settings) -> tuple[Prepared, Chosen]:
    """The first two steps, which are repeated if a threshold can be placed more finely.

    Not so under a holdout, since other cells would have another draw of its noise.
    """

    def run(cuts: Cuts) -> tuple[Prepared, Chosen]:
        stage("summing up the rows")
        prepared = prepare(cuts.declared(model), data, settings.method.cell_rule, settings.holdout)
        stage("searching for effects")
        return prepared, choose_blocks(prepared, settings, cuts.cuts)

    cuts = Cuts.first(model, data.table) if settings.method.searches_cuts else Cuts({}, {})
    found = run(cuts)
    for _ in range(_REFINEMENTS if settings.holdout.share is None else 0):
        if (finer := cuts.refined(found[1])) is None:
            break
        if not (again := run(finer))[1].blocks:
            break
        cuts, found = finer, again
    return found

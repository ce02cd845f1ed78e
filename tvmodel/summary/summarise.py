"""A whole fit, in its four steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from tvmodel._runtime.progress import stage
from tvmodel.data.tabulation import Data
from tvmodel.dsl.specification import Specification
from tvmodel.summary.conclusions import concluded
from tvmodel.summary.effects import Summary
from tvmodel.summary.inference.measuring import Chosen, measure
from tvmodel.summary.prepare.allocation import warn_of_mismatch
from tvmodel.summary.prepare.own_segments import Conditions, measure_segment
from tvmodel.summary.prepare.plan import Plan
from tvmodel.summary.prepare.preparation import Prepared, prepare
from tvmodel.summary.selection import Settings, choose_blocks
from tvmodel.summary.thresholds import refined
from tvmodel.summary.wording import put_in_words

_REFINEMENTS = 2


def summarise(
    model: Specification, data: Data, settings: Settings, segments: Mapping[str, Conditions]
) -> Summary:
    """Rows to cells; choose blocks; measure them; put them in words."""
    method = settings.method
    plan = Plan.of(model, data, method.searches_cuts, settings.holdout, settings.adjusting)
    prepared, chosen = _search(plan, data, settings)
    warn_of_mismatch(prepared.checks)
    measured = measure(chosen, data.relative)
    summary = put_in_words(prepared, chosen, measured, data.title, data.relative, method.name)
    own = [measure_segment(*pair, data, prepared.comparing) for pair in segments.items()]
    return replace(concluded(summary, prepared, chosen, measured, own), level=method.level)


def _search(plan: Plan, data: Data, settings: Settings) -> tuple[Prepared, Chosen]:
    """The first two steps, which are repeated if a threshold can be placed more finely.

    Not so under a holdout, since other cells would have another draw of its noise.
    """

    def run(plan: Plan) -> tuple[Prepared, Chosen]:
        stage("summing up the rows")
        prepared = prepare(plan, data, settings.method.cell_rule, settings.holdout)
        stage("searching for effects")
        return prepared, choose_blocks(prepared, settings, plan.cuts.cuts)

    found = run(plan)
    for _ in range(_REFINEMENTS if settings.holdout.share is None else 0):
        if (finer := refined(plan.cuts, found[1])) is None:
            break
        plan = replace(plan, cuts=finer)
        if not (again := run(plan))[1].blocks:
            break
        found = again
    return found

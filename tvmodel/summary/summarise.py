"""A whole fit, in its four steps."""

from __future__ import annotations

from tvmodel._runtime.progress import stage
from tvmodel.data.tabulation import Data
from tvmodel.dsl.specification import Specification
from tvmodel.summary.effects import Summary
from tvmodel.summary.inference.measuring import measure
from tvmodel.summary.prepare.preparation import prepare
from tvmodel.summary.selection import Settings, choose_blocks
from tvmodel.summary.wording import put_in_words


def summarise(model: Specification, data: Data, settings: Settings) -> Summary:
    """Rows to cells; choose blocks; measure them; put them in words."""
    stage("summing up the rows")
    prepared = prepare(model, data, settings.method.cell_rule, settings.holdout)
    stage("searching for effects")
    chosen = choose_blocks(prepared, settings)
    measured = measure(chosen, data.relative)
    return put_in_words(prepared, chosen, measured, data.title, data.relative, settings.method.name)

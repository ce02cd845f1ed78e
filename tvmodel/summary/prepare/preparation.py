"""From data to the cells and terms that a fit works on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.cells import Cells, Overall
from tvmodel.data.checks import Check
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.two_arms import TwoArms
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.coding import Coding
from tvmodel.data.levels.layout import Layout
from tvmodel.data.tabulation import Data, Tabulation
from tvmodel.dsl.penalties.base import summands
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.specification import Specification
from tvmodel.limits import check_unknowns
from tvmodel.summary.blocks import with_lower_orders
from tvmodel.summary.inference.holdout import Holdout
from tvmodel.summary.prepare.allocation import Inspected, inspect_allocation
from tvmodel.summary.prepare.cell_rules import CellRule
from tvmodel.summary.prepare.engine_screening import screen_in_engine
from tvmodel.summary.prepare.screening import TermFamily, screen, screening_notes
from tvmodel.summary.prepare.tidying import tidy, without_identifiers

_SPARSE = 0.25
"""With this share of rows in cells that lack an arm, covariates are screened."""


@dataclass(frozen=True, eq=False)
class Prepared:
    """All that the later steps of a fit know of the data."""

    cells: Cells
    layout: Layout
    """Every observed cell, also those that can give no response."""
    size: Floats
    """How much of the population each cell of `layout` is."""
    average: Overall
    codings: tuple[Coding, ...]
    model: Specification
    """The terms to fit."""
    families: tuple[TermFamily, ...]
    """The terms that count towards false alarms: those on `cells`, then any lost in the engine."""
    notes: tuple[str, ...]
    by_segment: Callable[[Ints, int], list[Overall]]
    """The average effect in each of so many segments, given each cell's."""
    plain_average: Overall | None = None
    """The average that ignores the strata, if there are any."""
    strata: tuple[Axis, ...] = ()
    """The covariates over which the share treated was found to vary."""
    checks: tuple[Check, ...] = ()


def prepare(model: Specification, data: Data, rule: CellRule, holdout: Holdout) -> Prepared:
    """Decide which covariates the rows can be grouped by, group them, and prepare those cells."""
    model, notes = without_identifiers(model, data)
    listed = screen_in_engine(model, data)
    notes += listed.notes
    if listed.screened_out and holdout.share is not None:
        notes.append("That screening saw the held-out information too.")
    table = data.tabulate(listed.model.covariates)
    prepared = prepare_cells(listed.model, table, rule, holdout, notes, inspect_allocation)
    return replace(
        prepared,
        families=prepared.families + listed.screened_out,
        plain_average=plain_average(table, prepared.strata),
        checks=all_checks(data, prepared.checks),
    )


def plain_average(table: Tabulation, found: Sequence[Axis]) -> Overall | None:
    """The average that ignores the strata, if the table has any or some were `found`."""
    if isinstance(table, Comparison) and (found or table.groups.stratum is not None):
        return table.plain or table.overall()
    return None


def all_checks(data: Data, by_segment: Sequence[Check]) -> tuple[Check, ...]:
    """The checks of the split, overall and by segment, and then the others."""
    own = data.checks if isinstance(data, TwoArms) else ()
    first = int(isinstance(data, TwoArms) and data.split is not None)
    return *own[:first], *by_segment, *own[first:]


def prepare_cells(
    model: Specification,
    table: Tabulation,
    rule: CellRule,
    holdout: Holdout,
    notes: Sequence[str] = (),
    inspect: Callable[[Tabulation, list[tuple[int, ...]]], Inspected] | None = None,
) -> Prepared:
    """Tidy rows that are already grouped, `inspect` them, and screen if cells are sparse."""
    codings = tuple(axis.coding for axis in table.layout.axes)
    shaped = [t for t in model.terms if not all(isinstance(p, TV) for _, p in summands(t.penalty))]
    table, said = tidy(table, {name for term in shaped for name in term.names})
    layout = table.layout
    names = [axis.name for axis in layout.axes]
    model = model.within(names)
    if model.terms:
        check_unknowns(model.unknowns(dict(zip(names, layout.sizes, strict=True))))
    terms = with_lower_orders(layout.find(term.names) for term in model.terms)
    table, strata, checks = inspect(table, terms) if inspect else Inspected(table)
    notes = [*table.notes, *notes, *said, *(c.message for c in checks if not c.passed)]
    if len(names) <= rule.always_kept or not is_sparse(table):
        cells = rule.cells(table)
        family = TermFamily(cells, terms)
    else:
        cells = table.robust_cells()
        family = TermFamily(cells, terms)
        scores = screen(holdout.choosing(cells), terms, len(terms))
        ranked, entered = np.argsort(-scores, kind="stable").tolist(), int((scores > 1).sum())
        best, count = [names[axis] for axis in ranked], rule.how_many(table, ranked, entered)
        notes += screening_notes("Cells are sparse", names, best[:count], best[:entered])
        model = model.within(best[:count])
        if (coarser := rule.restricted(table, ranked[:count])) is not table:
            table, cells = coarser, rule.cells(coarser)
    return Prepared(
        cells,
        table.layout,
        table.size,
        table.overall(),
        codings,
        model,
        (family,),
        tuple(notes),
        table.by_segment,
        strata=strata,
        checks=checks,
    )


def is_sparse(table: Tabulation) -> bool:
    """Whether too many rows are in cells that lack an arm."""
    return (table.unpaired(range(len(table.layout.axes))) or 0.0) > _SPARSE

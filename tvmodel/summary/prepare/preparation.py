"""From data to the cells and terms that a fit works on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.cells import Cells, Overall
from tvmodel.data.levels.coding import Coding
from tvmodel.data.levels.layout import Layout
from tvmodel.data.tabulation import Data, Tabulation
from tvmodel.dsl.penalties.base import summands
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.specification import Specification
from tvmodel.limits import check_unknowns
from tvmodel.summary.blocks import with_lower_orders
from tvmodel.summary.inference.holdout import Holdout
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


def prepare(model: Specification, data: Data, rule: CellRule, holdout: Holdout) -> Prepared:
    """Decide which covariates the rows can be grouped by, group them, and prepare those cells."""
    model, notes = without_identifiers(model, data)
    listed = screen_in_engine(model, data)
    notes += listed.notes
    if listed.screened_out and holdout.share is not None:
        notes.append("That screening saw the held-out information too.")
    table = data.tabulate(listed.model.covariates)
    prepared = prepare_cells(listed.model, table, rule, holdout, notes)
    return replace(prepared, families=prepared.families + listed.screened_out)


def prepare_cells(
    model: Specification,
    table: Tabulation,
    rule: CellRule,
    holdout: Holdout,
    notes: Sequence[str] = (),
) -> Prepared:
    """Tidy rows that are already grouped, and screen their covariates if cells are sparse."""
    codings = tuple(axis.coding for axis in table.layout.axes)
    shaped = [t for t in model.terms if not all(isinstance(p, TV) for _, p in summands(t.penalty))]
    table, said = tidy(table, {name for term in shaped for name in term.names})
    layout, notes = table.layout, [*table.notes, *notes, *said]
    names = [axis.name for axis in layout.axes]
    model = model.within(names)
    if model.terms:
        check_unknowns(model.unknowns(dict(zip(names, layout.sizes, strict=True))))
    terms = with_lower_orders(layout.find(term.names) for term in model.terms)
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
    average = table.overall()
    return Prepared(
        cells, table.layout, table.size, average, codings, model, (family,), tuple(notes)
    )


def is_sparse(table: Tabulation) -> bool:
    """Whether too many rows are in cells that lack an arm."""
    return (table.unpaired(range(len(table.layout.axes))) or 0.0) > _SPARSE

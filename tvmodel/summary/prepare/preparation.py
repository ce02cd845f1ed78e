"""From data to the cells and terms that a fit works on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tvmodel.data.cells import Cells
from tvmodel.data.levels.coding import Coding
from tvmodel.data.tabulation import Data, Tabulation
from tvmodel.dsl.penalties.base import summands
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.specification import Specification
from tvmodel.limits import check_unknowns
from tvmodel.summary.inference.holdout import Holdout
from tvmodel.summary.prepare.engine_screening import shortlist
from tvmodel.summary.prepare.screening import ALWAYS_KEPT, how_many_kept, screen, screening_notes
from tvmodel.summary.prepare.tidying import tidy, without_identifiers
from tvmodel.summary.stepwise.calibration import Rivals, closure

_SPARSE = 0.25
"""With this share of rows in cells that lack an arm, covariates are screened."""
_TOLERABLE = 0.1
"""The paper's method keeps fewer covariates until that share is no more than this."""


@dataclass(frozen=True, eq=False)
class Prepared:
    """`model` has the terms to fit, and `searched` also those that screening removed.

    The `rivals` were removed before these cells were formed.
    """

    table: Tabulation
    cells: Cells
    model: Specification
    searched: Specification
    rivals: tuple[Rivals, ...]
    codings: tuple[Coding, ...]
    notes: tuple[str, ...]


def is_sparse(table: Tabulation) -> bool:
    """Whether too many rows are in cells that lack an arm."""
    return (table.unpaired(range(len(table.layout.axes))) or 0.0) > _SPARSE


def prepare(model: Specification, data: Data, robust: bool, holdout: Holdout) -> Prepared:
    """Tabulate, tidy, and screen if cells are sparse. `robust` is for the concise method."""
    model, notes = without_identifiers(model, data)
    listed = shortlist(model, data)
    model, notes = listed.model, [*notes, *listed.notes]
    if listed.rivals and holdout.share is not None:
        notes.append("That screening saw the held-out information too.")
    table = data.tabulate(model.covariates)
    codings = tuple(axis.coding for axis in table.layout.axes)
    shaped = [t for t in model.terms if not all(isinstance(p, TV) for _, p in summands(t.penalty))]
    table, said = tidy(table, {name for term in shaped for name in term.names})
    layout, notes = table.layout, [*table.notes, *notes, *said]
    names = [axis.name for axis in layout.axes]
    model = searched = model.within(names)
    if model.terms:
        check_unknowns(model.unknowns(dict(zip(names, layout.sizes, strict=True))))
    if len(names) <= (ALWAYS_KEPT if robust else 1) or not is_sparse(table):
        cells = table.cells(robust)
        return Prepared(table, cells, model, searched, listed.rivals, codings, tuple(notes))
    cells, terms = table.cells(robust=True), closure(layout.find(t.names) for t in model.terms)
    scores = screen(holdout.choosing(cells), terms, len(terms))
    ranked, entered = np.argsort(-scores, kind="stable").tolist(), int((scores > 1).sum())
    count = how_many_kept(entered) if robust else max(entered, 1)
    while not robust and count > 1 and (table.unpaired(ranked[:count]) or 0.0) > _TOLERABLE:
        count -= 1
    best = [names[axis] for axis in ranked]
    notes += screening_notes("Cells are sparse", names, best[:count], best[:entered])
    if not robust:
        kept = sorted(ranked[:count])
        table = table.regrouped([layout.axes[axis] for axis in kept], layout.codes[:, kept])
        cells = table.cells()
    model = model.within(best[:count])
    return Prepared(table, cells, model, searched, listed.rivals, codings, tuple(notes))

"""From data to the cells and terms that a fit works on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tvmodel.data.cells import Cells, Data, Tabulation
from tvmodel.data.coding import Coding
from tvmodel.dsl.penalties.base import summands
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.specification import Specification
from tvmodel.limits import check_unknowns
from tvmodel.summary.calibration import closure
from tvmodel.summary.holdout import Holdout
from tvmodel.summary.screening import screen
from tvmodel.summary.tidying import tidy

_SPARSE = 0.25
"""With this share of rows in cells that lack an arm, covariates are screened."""
_TOLERABLE = 0.1
"""The paper's method keeps fewer covariates until that share is no more than this."""
_ALWAYS_SEARCHED = 6
_MOST_SEARCHED = 10
"""The fewest and the most covariates that the concise method keeps from screening."""


@dataclass(frozen=True, eq=False)
class Prepared:
    """`model` has the terms to fit, and `searched` also those that screening removed."""

    table: Tabulation
    cells: Cells
    model: Specification
    searched: Specification
    codings: tuple[Coding, ...]
    notes: tuple[str, ...]


def is_sparse(table: Tabulation) -> bool:
    """Whether too many rows are in cells that lack an arm."""
    return (table.unpaired(range(len(table.layout.axes))) or 0.0) > _SPARSE


def prepare(model: Specification, data: Data, robust: bool, holdout: Holdout) -> Prepared:
    """Tabulate, tidy, and screen if cells are sparse. `robust` is for the concise method."""
    table = data.tabulate(model.covariates)
    codings = tuple(axis.coding for axis in table.layout.axes)
    shaped = [t for t in model.terms if not all(isinstance(p, TV) for _, p in summands(t.penalty))]
    table, notes = tidy(table, {name for term in shaped for name in term.names})
    layout = table.layout
    model = searched = model.within([axis.name for axis in layout.axes])
    if model.terms:
        sizes = dict(zip((axis.name for axis in layout.axes), layout.sizes, strict=True))
        check_unknowns({t.name: math.prod(sizes[name] for name in t.names) for t in model.terms})
    if len(layout.axes) <= (_ALWAYS_SEARCHED if robust else 1) or not is_sparse(table):
        return Prepared(
            table, table.cells(robust), model, searched, codings, (*table.notes, *notes)
        )
    cells = table.cells(robust=True)
    scores = screen(
        holdout.choosing(cells), closure(layout.find(term.names) for term in model.terms)
    )
    ranked, entered = np.argsort(-scores, kind="stable").tolist(), int((scores > 1).sum())
    count = min(max(entered, _ALWAYS_SEARCHED), _MOST_SEARCHED) if robust else max(entered, 1)
    while not robust and count > 1 and (table.unpaired(ranked[:count]) or 0.0) > _TOLERABLE:
        count -= 1
    kept = sorted(ranked[:count])
    names = [layout.axes[axis].name for axis in kept]
    others = [axis.name for axis in layout.axes if axis.name not in names]
    if others:
        notes.append(
            f"Cells are sparse, so covariates were screened by group lasso. "
            f"Kept {', '.join(names)}; "
            f"screened out {', '.join(others)}."
        )
    if entered > count:
        crowded = ", ".join(layout.axes[axis].name for axis in ranked[count:entered])
        notes.append(f"There are signs of an effect in {crowded} too; fit them in a smaller model.")
    if not robust:
        table = table.regrouped([layout.axes[axis] for axis in kept], layout.codes[:, kept])
        cells = table.cells()
    return Prepared(table, cells, model.within(names), searched, codings, (*table.notes, *notes))

"""The published procedure: the path, λ by an information criterion, and the reprocess."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from tvmodel.compiler.objective import on_cells
from tvmodel.data.cells import Cells
from tvmodel.dsl.specification import Specification
from tvmodel.errors import TVModelError
from tvmodel.summary.effects import best_step
from tvmodel.summary.inference.dispersion import pilot_dispersion
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.method import Selection, Selector
from tvmodel.summary.paper.reprocess import reprocess
from tvmodel.summary.path import Criterion, Grid, PathSolver
from tvmodel.summary.prepare.cell_rules import CellRule, PaperCells
from tvmodel.summary.prepare.preparation import Prepared
from tvmodel.summary.regression import BlockGram

_FINE = Grid(ratio=0.92, floor=0.2, groups=400)


@dataclass(frozen=True)
class Published:
    """`criterion` picks λ, and then the support of the elastic net.

    The procedure controls no false alarms and draws nothing, so it ignores `level` and `seed`.
    """

    name: ClassVar[str] = "paper"
    cell_rule: ClassVar[CellRule] = PaperCells()
    allows_overdispersion: ClassVar[bool] = False
    searches_cuts: ClassVar[bool] = False

    level: float
    seed: int
    criterion: Criterion

    def selector(self, prepared: Prepared) -> Selector:
        if prepared.looks:
            raise TVModelError(
                "method='paper' controls no false alarms, so it cannot be `sequential`; use the "
                "default method."
            )
        return _Selector(prepared.model, self.criterion)


class _Selector:
    def __init__(self, model: Specification, criterion: Criterion) -> None:
        self._model, self._criterion = model, criterion
        self._paths = PathSolver(model, _FINE, criterion)

    def select(self, cells: Cells, known: float | None = None) -> Selection:
        model, dispersion = self._model, known or pilot_dispersion(cells)
        objective = on_cells(model.penalties, cells, model.intercept)
        path = self._paths.solve(cells, objective, dispersion)
        if not path.steps or path.steps[0].solver != "admm":
            raise TVModelError(
                "method='paper' reads groups from exact ties, which need a norm penalty that ADMM "
                "can carry, such as tv.TV; use method='concise', or compile and solve the model."
            )
        blocks, notes = path.blocks([best_step(path.steps)]), path.notes
        per_group = self._criterion(len(cells.response))
        fit = reprocess(BlockGram.of(model, cells, objective), blocks, dispersion, per_group)
        if cells.clustered:
            notes.append(
                "The paper's procedure takes cells as independent, which units make them not, "
                "so expect false effects; the default method allows for units."
            )
        if not cells.scaled:
            dispersion = Estimation.of(cells, fit.blocks, model.intercept).dispersion.factor
        return Selection(fit, path.steps, dispersion, tuple(notes), (per_group, dispersion))

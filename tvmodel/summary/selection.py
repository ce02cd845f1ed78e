"""The two ways from cells to blocks: the paper's procedure, and the concise method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvmodel.compiler.design import build_design
from tvmodel.data.cells import Cells
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.errors import TVModelError, check_choice, check_count, check_number, counted
from tvmodel.solvers.duality.weights import balanced_weights
from tvmodel.solvers.loss import Loss
from tvmodel.solvers.objective import Objective
from tvmodel.summary.blocks import Block
from tvmodel.summary.effects import TRIMMED, Step, best_step
from tvmodel.summary.inference.dispersion import pilot_dispersion
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.paper.reprocess import reprocess
from tvmodel.summary.path import Pace, Path, walk
from tvmodel.summary.prepare.preparation import Prepared
from tvmodel.summary.regression import Regression, Span
from tvmodel.summary.stepwise.calibration import Rivals, closure
from tvmodel.summary.stepwise.method import Concise

_MOST_EFFECTS = 25
_MOST_CAUSES = 10
_SEEDING_DRAWS = 4
"""The concise method uses the path only for places to start from, so rougher weights do."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `Model.fit`, checked. A `diagnostic` fit prefers coarse blocks."""

    method: str = "concise"
    level: float = 0.05
    holdout: float | None = None
    max_effects: int | None = None
    seed: int = 0
    criterion: str = "bic"
    resamples: int = 0
    diagnostic: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("concise", "paper"))
        check_choice("criterion", self.criterion, ("bic", "aic"))
        check_number("level", self.level, 1e-12, 0.99)
        check_count("seed", self.seed, 0)
        check_count("resamples", self.resamples, 0)
        if self.holdout is not None:
            check_number("holdout", self.holdout, 0.01, 0.99)
        if self.max_effects is not None:
            check_count("max_effects", self.max_effects, 0)


@dataclass(frozen=True, eq=False)
class Selection:
    """The chosen blocks, the path behind them, and the dispersion at which they were judged."""

    blocks: tuple[Block, ...]
    steps: tuple[Step, ...] = ()
    dispersion: float = 1.0
    notes: tuple[str, ...] = ()


class Selector:
    """Chooses blocks. Weights, calibration and seeds are found once, and serve resamples too."""

    def __init__(self, prepared: Prepared, settings: Settings) -> None:
        self.prepared, self.model, self.settings = prepared, prepared.model, settings
        self._axes = [prepared.cells.layout.find(term.names) for term in self.model.terms]
        self._weights = self.model.weights
        self._path: Path | None = None

    def select(self, cells: Cells, known: float | None = None) -> Selection:
        """The blocks for these cells, which must be the prepared ones or a variant of them.

        The dispersion is estimated, unless it is `known`.
        """
        settings, intercept = self.settings, self.model.intercept
        loss = Loss(build_design(self.model.penalties, cells, intercept))
        span, dispersion = self._span(loss, cells), known or pilot_dispersion(cells)
        per_group = math.log(len(cells.response)) if settings.criterion == "bic" else 2.0
        if settings.method == "paper" or self._path is None:
            self._path = self._walk(loss, dispersion, per_group)
        path, notes = self._path, _path_notes(self._path)
        if settings.method == "paper":
            fit = self._as_published(path, span, dispersion, per_group)
            if cells.clustered:
                notes.append(
                    "The paper's procedure takes cells as independent, which units make them not, "
                    "so expect false effects; the default method allows for units."
                )
            if not cells.scaled:
                dispersion = Estimation.of(cells, fit.blocks, intercept).dispersion.factor
        else:
            most = _MOST_CAUSES if settings.diagnostic else _MOST_EFFECTS
            fit, dispersion, said = self._concise.choose(cells, span, path.seeds, known, most)
            notes += said
        found = len(fit.blocks)
        while settings.max_effects is not None and len(fit.blocks) > settings.max_effects:
            fit = fit.without(int(fit.gains.argmin()))
        if left := found - len(fit.blocks):
            notes.append(f"Left out {counted(left, 'weaker effect')}, {TRIMMED}")
        return Selection(fit.blocks, path.steps, dispersion, tuple(notes))

    def _walk(self, loss: Loss, dispersion: float, per_group: float) -> Path:
        """A fine path for the paper's method; a coarse one where it only seeds the search."""
        paper = self.settings.method == "paper"
        if self._weights is None:
            samples = self.model.samples or (None if paper else _SEEDING_DRAWS)
            self._weights = balanced_weights(loss, samples)
        noise_enters = math.sqrt(dispersion) if self.model.weights is None else 0.0
        if paper:
            pace = Pace(ratio=0.92, floor=0.2 * noise_enters, groups=400)
        else:
            pace = Pace(ratio=0.7, floor=0.7 * noise_enters, groups=20)
        return walk(Objective(loss, tuple(self._weights)), self._axes, pace, dispersion, per_group)

    @cached_property
    def _concise(self) -> Concise:
        prepared, settings = self.prepared, self.settings
        terms = closure(prepared.cells.layout.find(term.names) for term in prepared.searched.terms)
        searched, intercept = Rivals(prepared.cells, terms), self.model.intercept
        return Concise(searched, prepared.rivals, intercept, settings.level, settings.seed)

    def _span(self, loss: Loss, cells: Cells) -> Span:
        """Blocks may lie in any lower-order term of the model's terms, named or not."""
        terms: Sequence[tuple[int, ...]] = closure(self._axes)
        if set(terms) == set(self._axes):
            return Span(loss, self._axes)
        named = [([cells.layout.axes[axis].name for axis in axes], TV()) for axes in terms]
        return Span(Loss(build_design(named, cells, self.model.intercept)), terms)

    def _as_published(
        self, path: Path, span: Span, dispersion: float, per_group: float
    ) -> Regression:
        if not path.steps or path.steps[0].solver != "admm":
            raise TVModelError(
                "method='paper' reads groups from exact ties, which need a norm penalty that ADMM "
                "can carry, such as tv.TV; use method='concise', or compile and solve the model."
            )
        return reprocess(span, path.blocks([best_step(path.steps)]), dispersion, per_group)


def _path_notes(path: Path) -> list[str]:
    notes = []
    if short := [step for step in path.steps if not step.converged]:
        notes.append(
            f"The solver did not converge at {len(short)} of {len(path.steps)} values of λ "
            f"(relative gap up to {np.max([step.gap for step in short]):.1e})."
        )
    if not path.steps:
        notes.append("No penalty is a norm, so there is no path, and the search ran without one.")
    elif any(c.total_variation is None for c in path.loss.design.components):
        notes.append("Penalties and constraints shape the path only; effects are refitted blocks.")
    return notes

"""Cross-validation: each fold follows its own path, and is scored on what it held out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tvmodel._runtime.threads import in_threads
from tvmodel._types import Floats
from tvmodel.compiler.filling import Unseen
from tvmodel.compiler.labels import Labels
from tvmodel.selection.folds import Fold
from tvmodel.selection.search import Walk
from tvmodel.selection.settings import Fitter, Setting
from tvmodel.solvers.options import OPTIMAL_GAP
from tvmodel.solving.backends import takes_options
from tvmodel.solving.certifier import Certifier
from tvmodel.solving.own_solver import Solver

_AS_GOOD_AS_PERFECT = 0.01


class _Path:
    """One fold's solver, with its warm start."""

    def __init__(
        self, fold: Fold, labels: Labels, solver: str | Solver, options: Mapping[str, Any]
    ) -> None:
        self._fold, self._fill = fold, Unseen(fold.training, labels)
        self._solve = Fitter(Certifier(fold.training), solver, options)

    def score(self, setting: Setting) -> tuple[float, bool]:
        """The mean held-out loss, and whether the solve converged."""
        (training, held_out, loss, weight), result = self._fold, self._solve(setting).result
        eta = held_out @ training.design.uncentred(self._fill(result.x))
        return loss.value(eta) / weight, result.converged


class CrossValidation:
    """The score is the weighted mean loss of a held-out row. The folds are solved in parallel."""

    def __init__(
        self,
        folds: Sequence[Fold],
        labels: Labels,
        solver: str | Solver,
        options: Mapping[str, Any],
    ) -> None:
        rest = {name: value for name, value in options.items() if name != "start"}
        if (
            takes_options(Certifier(first := folds[0].training), solver)
            and not first.design.is_matrix_free
        ):
            rest.setdefault("gap_tolerance", OPTIMAL_GAP)  # more digits would not move a score
        self._paths = [_Path(fold, labels, solver, rest) for fold in folds]
        self._weights = np.array([fold.weight for fold in folds])
        # A user's solver may keep state in itself, so its folds take turns.
        entries = sum(fold.training.design.entries for fold in folds)
        self._work = 0 if isinstance(solver, Solver) else 10 * entries
        self._scores: list[tuple[float, ...]] = []
        self._known: dict[Setting, tuple[float, ...]] = {}
        loss = first.loss
        self._can_separate = not loss.is_separable or bool(np.ptp(loss.open_sides) == 2)
        self.unconverged = 0

    def score(self, setting: Setting) -> float:
        self.restart()
        self.add(setting)
        return float(self.columns()["score"][0])

    def restart(self) -> None:
        self._scores = []

    def is_as_good(self, setting: Setting, best: Setting) -> bool:
        """Whether the folds' differences are within two standard errors of zero."""
        excess = np.subtract(self._known[setting], self._known[best])
        return bool(excess.mean() <= 2 * excess.std() / math.sqrt(max(len(excess) - 1, 1)))

    def best_predictor(self, walk: Walk) -> float:
        return walk.best.lam

    def add(self, setting: Setting) -> None:
        if setting not in self._known:
            found = in_threads(lambda path: path.score(setting), self._paths, self._work)
            self._known[setting], converged = zip(*found, strict=True)
            self.unconverged += len(converged) - sum(converged)
        self._scores.append(self._known[setting])

    def columns(self) -> dict[str, Floats]:
        scores, shares = np.array(self._scores), self._weights / self._weights.sum()
        mean = scores @ shares
        with np.errstate(invalid="ignore"):
            variance = (scores - mean[:, None]) ** 2 @ shares
        return {"score": mean, "se": np.sqrt(variance) / math.sqrt(max(len(shares) - 1, 1))}

    def guides(self) -> list[Floats]:
        """None once the classes are told apart so well that the loss would fall for ever."""
        score = self.columns()["score"]
        return [] if self._can_separate and score[-1] < _AS_GOOD_AS_PERFECT * score[0] else [score]

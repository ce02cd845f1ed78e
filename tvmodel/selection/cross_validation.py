"""Cross-validation: each fold follows its own path, and is scored on what it held out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tvmodel._runtime.threads import in_threads
from tvmodel._types import Floats
from tvmodel.dsl.losses import Logistic
from tvmodel.selection.folds import Fold
from tvmodel.solvers.backends import backend
from tvmodel.solvers.duality.certificate import Certifier
from tvmodel.solvers.filling import HarmonicFill
from tvmodel.solvers.options import OPTIMAL_GAP
from tvmodel.solvers.routes import default_solver

_AS_GOOD_AS_PERFECT = 0.01


class _Path:
    """One fold's solver, with its warm start."""

    def __init__(self, fold: Fold, solver: str, options: Mapping[str, Any]) -> None:
        self._fold, self._fill = fold, HarmonicFill(fold.training)
        self._solve = backend(Certifier(fold.training), solver, options)

    def score(self, lam: float) -> tuple[float, bool]:
        """The mean held-out loss, and whether the solve converged."""
        (training, held_out, loss, weight), result = self._fold, self._solve(lam)
        u = result.coefficients
        intercept = training.intercept(u) if result.intercept is None else result.intercept
        eta = held_out.fitted(self._fill(u)) + intercept - training.design.shift(u)
        return loss.total(eta) / weight, result.converged


class CrossValidation:
    """The score is the weighted mean loss of a held-out row. The folds are solved in parallel."""

    def __init__(self, folds: Sequence[Fold], solver: str, options: Mapping[str, Any]) -> None:
        rest = {name: value for name, value in options.items() if name != "start"}
        if solver in ("auto", "admm") and default_solver(folds[0].training) == "admm":
            rest.setdefault("gap_tolerance", OPTIMAL_GAP)  # more digits would not move a score
        self._paths = [_Path(fold, solver, rest) for fold in folds]
        self._weights = np.array([fold.weight for fold in folds])
        self._work = sum(fold.training.design.entries for fold in folds) * 10
        self._scores: list[tuple[float, ...]] = []
        self._is_logistic = isinstance(folds[0].loss.loss, Logistic)
        self.unconverged = 0

    def add(self, lam: float) -> None:
        found = in_threads(lambda path: path.score(lam), self._paths, self._work)
        scores, converged = zip(*found, strict=True)
        self._scores.append(scores)
        self.unconverged += len(converged) - sum(converged)

    def columns(self) -> dict[str, Floats]:
        scores, shares = np.array(self._scores), self._weights / self._weights.sum()
        mean = scores @ shares
        with np.errstate(invalid="ignore"):
            variance = (scores - mean[:, None]) ** 2 @ shares
        return {"score": mean, "se": np.sqrt(variance) / math.sqrt(max(len(shares) - 1, 1))}

    def guides(self) -> list[Floats]:
        """None once two classes are told apart so well that the loss would fall for ever."""
        score = self.columns()["score"]
        return [] if self._is_logistic and score[-1] < _AS_GOOD_AS_PERFECT * score[0] else [score]

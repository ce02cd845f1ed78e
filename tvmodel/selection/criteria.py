"""SURE, AIC and BIC, from each solution's loss and degrees of freedom.

Each needs the dispersion φ, the factor by which the loss differs from a negative log-likelihood.
If that is unknown, it comes from repeated observations. Failing those, it comes from the residuals
of the fit that generalised cross-validation (GCV) chooses, on the first path.

Adaptive and concave fusion shrink so little that the search for groups fits much noise, which the
degrees of freedom do not count. There a criterion also pays for saying which levels are in which
group, as in the extended BIC (Chen and Chen, 2008).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from tvmodel._types import Floats
from tvmodel.errors import TVModelError
from tvmodel.posing import Posed
from tvmodel.selection.search import Walk
from tvmodel.selection.settings import Setting
from tvmodel.solution import Solution

CRITERIA = ("sure", "aic", "bic")

_ENOUGH_REPEATS = 50


class InformationCriterion:
    """Scores solutions on all the data."""

    def __init__(self, name: str, posed: Posed, solve: Callable[[Setting], Solution]) -> None:
        self._name, self._posed, self._solve = name, posed, solve
        self._rows: list[tuple[float, ...]] = []
        self.unconverged = 0
        design, loss = posed.objective.design, posed.objective.loss
        if name == "sure" and not loss.is_quadratic:
            raise TVModelError(
                f"SURE estimates squared error, but the loss is {loss!r}; "
                "use criterion='aic', which is its counterpart, or 'cv'."
            )
        repeats = posed.count - design.height
        self._known = 1.0 if posed.scaled else None
        if not posed.scaled and repeats >= _ENOUGH_REPEATS and loss.constant:
            self._known = 2 * loss.constant / repeats

    def score(self, setting: Setting) -> float:
        self.restart()
        self.add(setting)
        return float(self.columns()["score"][0])

    def restart(self) -> None:
        if self._rows:
            self._known, self._rows = self._dispersion(), []

    def add(self, setting: Setting) -> None:
        solution, objective = self._solve(setting), self._posed.objective
        point = objective.compact.at(solution._result.x)
        naming = 0.0 if setting.fusion == "convex" else _code_length(solution)
        self._rows.append((point.loss, solution.df, objective.loss.scatter(point.eta), naming))
        self.unconverged += not solution.converged

    def is_as_good(self, setting: Setting, best: Setting) -> bool:
        """A criterion has already charged for the groups."""
        return setting == best

    def best_predictor(self, walk: Walk) -> float:
        """That of AIC, for BIC drops what is too weak to be sure of."""
        loss, df, *_ = np.array(self._rows).T
        return float(walk.table["lam"].iloc[int(np.argmin(loss + self._dispersion() * df))])

    def columns(self) -> dict[str, Floats]:
        df, dispersion = np.array(self._rows)[:, 1], self._dispersion()
        score = self._penalised_loss()
        if self._name == "sure":
            return {"score": score - self._posed.count * dispersion, "df": df}
        return {"score": score / (dispersion or 1.0), "df": df}

    def guides(self) -> list[Floats]:
        return [self._penalised_loss(), *([self._gcv()] if self._known is None else [])]

    def _penalised_loss(self) -> Floats:
        loss, df, _, naming = np.array(self._rows).T
        cost = math.log(self._posed.count) if self._name == "bic" else 2.0
        return np.asarray(2 * loss + self._dispersion() * (cost * df + 2 * naming))

    def _gcv(self) -> Floats:
        """A fit that uses over half the observations leaves too little to judge the noise by."""
        (_, df, scatter, _), count = np.array(self._rows).T, self._posed.count
        usable = (df <= max(count / 2, df.min())) & (df < count)
        return np.where(usable, scatter / np.where(usable, count - df, 1.0) ** 2, np.inf)

    def _dispersion(self) -> float:
        if self._known is not None:
            return self._known
        _, df, scatter, _ = self._rows[int(np.argmin(gcv := self._gcv()))]
        if np.isinf(gcv).all():
            raise TVModelError(
                "The size of the noise cannot be estimated, since every fit has as many degrees of "
                "freedom as observations; give `se`, or larger values of λ."
            )
        return scatter / (self._posed.count - df)


def _code_length(solution: Solution) -> float:
    """The nats that give each level's group, or else the edges between groups, if that is less."""
    total = 0.0
    for term in solution._certifier.original.components:
        if term.graph_tv is not None:
            group, graph = solution._group_numbers[term.nodes], term.graph
            length = float(graph.size * special.entr(np.bincount(group) / graph.size).sum())
            if graph.kind != "complete":
                cut, edges = np.count_nonzero(np.diff(group[graph.edges])), graph.edge_count
                length = min(
                    length, -math.log(edges + 1) - special.betaln(cut + 1, edges - cut + 1)
                )
            total += length
    return total

"""`learn`: fit the columns' own terms, and add pairs for as long as cross-validation improves."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._runtime.progress import stage, tracked
from tvmodel._types import Floats, Ints
from tvmodel.data.observations import Observations, observations
from tvmodel.data.query.derived import columns_of, with_derived
from tvmodel.data.query.table import Table
from tvmodel.data.sample import Sample
from tvmodel.dsl.likelihoods import Multinomial
from tvmodel.dsl.losses import Logistic, Loss, Squared, check_loss
from tvmodel.dsl.penalties.fusion import Lasso
from tvmodel.dsl.specification import Choice, Specification
from tvmodel.errors import TVModelError, TVModelWarning, check_count, counted
from tvmodel.learning.columns import Plan
from tvmodel.learning.pairs import pair_scores
from tvmodel.posing import Source, loss_of, pose
from tvmodel.problem import Problem
from tvmodel.selection.cross_validation import CrossValidation
from tvmodel.selection.folds import Rows, assigned, make_folds
from tvmodel.selection.result import Selection
from tvmodel.selection.settings import Setting
from tvmodel.solution import Solution

ROUNDS, PAIRS_PER_ROUND, EVIDENCE = 4, 8, 10.0
_FOLDS, _FEWEST_ROWS, _MOST_PAIRED = 5, 10, 50
RATIO, _LONGEST_PATH, _FLAT = 0.65, 40, 1e-4
_ROUGHLY = {"gap_tolerance": 1e-4}


def learn(
    frame: Any,
    *,
    value: str,
    loss: Loss | None = None,
    columns: Iterable[str] | None = None,
    weight: str | None = None,
    offset: str | None = None,
    seed: int = 0,
) -> Selection:
    """A scorecard that predicts `value` from the other `columns`, by default all of them.

    The result's `solution` can be printed, saved, and asked to predict. Its `notes` say what was
    left out or pooled. With no `loss`, values of 0 and 1 get the logistic one, other numbers get
    squared error, and anything else is taken for classes. `seed` deals the rows into folds.
    """
    stage("reading the columns")
    table, roles = Table(frame), {"value": value, "weight": weight, "offset": offset}
    measures = {role: table.find(own, role) for role, own in roles.items() if own is not None}
    given = [columns] if isinstance(columns, str) else columns
    names = [own for own in table.columns if own not in measures.values()]
    names = names if given is None else [table.find(own, "columns") for own in given]
    if measures["value"] in names:
        raise TVModelError(f"Column {value!r} is the value, so it cannot be in `columns` as well.")
    rows, notes = columns_of(table, list(dict.fromkeys([*names, *measures.values()])))
    rows = rows.rename(columns=str)
    named = {role: str(own) for role, own in measures.items()}
    if loss is None:
        loss = _usual_loss(rows[named["value"]])
        notes += (f"Took the loss to be {loss!r}.",)
    notes += observations(rows, **named).notes
    rows = rows.dropna(subset=list(named.values()))
    rows = rows if weight is None else rows[pd.to_numeric(rows[named["weight"]]) > 0]
    if len(rows) < _FEWEST_ROWS:
        raise TVModelError(
            f"Learning takes at least {_FEWEST_ROWS} rows, and there are {len(rows)} to use."
        )
    plan = Plan()
    for name in dict.fromkeys(map(str, names)):
        plan.add(name, rows[name])
    if not plan.features:
        raise TVModelError(" ".join([f"No column can predict {value!r}.", *plan.notes]))
    data = observations(with_derived(rows, plan.derived), **named)
    learner = _Learner(data, plan, check_loss(loss), check_count("seed", seed, 0))
    return learner.run((*notes, *plan.notes))


def _usual_loss(values: pd.Series[Any]) -> Loss:
    known = values.dropna().infer_objects()
    if known.dtype.kind not in "iufb":
        return Multinomial()
    return Logistic() if known.astype(float).isin([0, 1]).all() else Squared()


@dataclass(frozen=True)
class _Round:
    """A model, with the `table` of its cross-validation and its solution at the best λ."""

    terms: tuple[Choice, ...]
    problem: Problem
    rows: Rows
    table: pd.DataFrame
    solution: Solution
    unconverged: int

    @property
    def score(self) -> float:
        return float(self.table["score"].min())


class _Learner:
    def __init__(self, data: Observations, plan: Plan, loss: Loss, seed: int) -> None:
        self._data, self._plan, self._loss, self._seed = data, plan, loss, seed
        terms = [own for feature in plan.features for own in feature.terms]
        coarse = [Choice((feature.coarse,), Lasso(), 1.0) for feature in plan.features]
        every = Specification((*terms, *coarse), True, loss=loss)
        self._rows = Source(data, every).rows()
        self._folds: Ints | None = None

    def run(self, notes: tuple[str, ...]) -> Selection:
        """The best round, without the terms that it leaves at zero."""
        best = self._round(tuple(own for f in self._plan.features for own in f.terms), None)
        self._loss = best.problem.loss  # any parameter of it is estimated only once
        for _ in tracked(range(ROUNDS), "round"):
            if not (pairs := self._pairs(best)):
                break
            if (tried := self._round((*best.terms, *pairs), best)).score >= best.score:
                break
            best = tried
        coef, lam = best.solution.coef, best.solution.lam
        used = [term for term in best.terms if np.any(coef[term.name])] or best.terms[:1]
        start = {term.name: coef[term.name] for term in used}
        solution = self._problem(used, (*notes, *best.problem.notes)).solve(lam, start=start)
        said = [f"{counted(best.unconverged, 'solve')} behind these scores did not converge."]
        for note in said * bool(best.unconverged):
            warnings.warn(note, TVModelWarning, stacklevel=3)
        path = partial(best.problem.path, best.table["lam"].tolist())
        notes = tuple(said * bool(best.unconverged))
        return Selection(lam, solution, "cv", "min", notes, best.table, path, Setting(lam))

    def _problem(self, terms: Sequence[Choice], notes: tuple[str, ...] = ()) -> Problem:
        model = Specification(tuple(terms), True, loss=self._loss)
        posed = pose(model, self._data, self._rows_for(terms))
        needed = {own.column for own in model.covariates}
        labels = replace(
            posed.labels,
            derived=tuple(own for own in self._plan.derived if own.name in needed),
            notes=tuple(dict.fromkeys([*notes, *posed.labels.notes])),
        )
        return Problem(replace(posed, labels=labels), False)

    def _rows_for(self, terms: Sequence[Choice]) -> Sample:
        return self._rows.on({name for term in terms for name in term.names})

    def _round(self, terms: tuple[Choice, ...], last: _Round | None) -> _Round:
        """Walk down from λ_max, or from near the last choice, until the score has turned."""
        stage(f"cross-validating {counted(len(terms), 'term')}")
        problem = self._problem(terms)
        rng = np.random.default_rng(self._seed)
        if self._folds is None:  # they stay the same, so that the rounds can be compared
            self._folds = assigned(problem._posed, self._rows, _FOLDS, None, rng)
        rows = Rows(self._rows_for(terms), folds=self._folds)
        folds = make_folds(problem._posed, rows, _FOLDS, rng)
        scorer, lams = CrossValidation(folds, problem._labels, "auto", _ROUGHLY), list[float]()
        top = (problem.lambda_max or 1.0) if last is None else last.solution.lam / RATIO**2
        for lam in tracked((top * RATIO ** np.arange(_LONGEST_PATH)).tolist(), "λ"):
            scorer.add(Setting(lam))
            lams.append(lam)
            scores = scorer.columns()["score"]
            if not scorer.guides() or _has_turned(scores, 3 if last is None else 1):
                break
        lam = lams[int(np.nanargmin(scores))]
        table = pd.DataFrame({"lam": lams, **scorer.columns()})
        solution = problem.path(lams[: lams.index(lam) + 1][::-2], **_ROUGHLY)[0]
        return _Round(terms, problem, rows, table, solution, scorer.unconverged)

    def _pairs(self, last: _Round) -> list[Choice]:
        """The new pairs with the most evidence, among the columns that matter most."""
        features, sizes = self._plan.features, last.solution._card.importance
        size = dict(zip((term.name for term in last.terms), sizes, strict=True))
        importance = [sum(size[term.name] for term in own.terms) for own in features]
        among = sorted(np.argsort(importance, kind="stable")[::-1][:_MOST_PAIRED].tolist())
        axes = self._rows.layout.find([features[k].coarse.name for k in among])
        by_axis = {axis: features[k] for axis, k in zip(axes, among, strict=True)}
        scores = pair_scores(self._rows.layout, axes, *_residuals(last))
        ranked = sorted((own for own in scores if scores[own] > EVIDENCE), key=lambda k: -scores[k])
        pairs = (by_axis[a].paired(by_axis[b]) for a, b in ranked)
        return [own for own in pairs if own.name not in size][:PAIRS_PER_ROUND]


def _has_turned(scores: Floats, patience: int) -> bool:
    """Whether the last few steps have gained nothing."""
    if len(scores) <= max(patience, 2):
        return False
    before = scores[:-patience].min()
    return not scores[-patience:].min() < before - _FLAT * math.fabs(before)


def _residuals(last: _Round) -> tuple[Floats, Floats]:
    """The loss's slope in each row and class, and the information there."""
    posed, sample = last.problem._posed, last.rows.sample
    x = posed.objective.design.uncentred(last.solution._result.x)
    loss, eta = loss_of(sample, posed.family), posed.design_on(sample, centred=False) @ x
    slopes = loss.gradient(eta).reshape(-1, len(sample.value))
    if loss.is_smooth and not loss.is_on_scale_of_y:
        return slopes, loss.derivatives(eta)[1].reshape(slopes.shape)
    return slopes, sample.weight[None]

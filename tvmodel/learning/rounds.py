"""`learn`: fit the columns' own terms, and add pairs for as long as cross-validation improves."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._runtime.progress import stage, tracked
from tvmodel._types import Floats
from tvmodel.data.sample import Sample
from tvmodel.dsl.losses import Loss
from tvmodel.dsl.penalties.fusion import Lasso
from tvmodel.dsl.specification import Choice, Specification
from tvmodel.errors import TVModelWarning, check_count, counted
from tvmodel.io.blame import blaming_the_reader
from tvmodel.learning.columns import kind_of
from tvmodel.learning.pairs import pair_scores
from tvmodel.learning.task import Task, read_task
from tvmodel.posing import Posed, Source, loss_of, pose
from tvmodel.problem import Problem
from tvmodel.report.scorecard.text import in_use
from tvmodel.selection.cross_validation import CrossValidation
from tvmodel.selection.folds import Rows, assigned, labelled_rows, make_folds
from tvmodel.selection.result import Selection
from tvmodel.selection.settings import Setting
from tvmodel.solution import Solution

# These were set on the "first" and "more" tables of `benchmarks/learning.py`.
_ROUNDS, _PAIRS_PER_ROUND = 4, 8
_EVIDENCE, _WEAK_EVIDENCE = 7.0, 3.0
"""The score that a pair needs. The weak one is enough after a round with a large gain."""
_LARGE_GAIN = 0.05
"""A share of the cross-validated loss. A table that gains so much has more pairs to give."""
_MOST_PAIRED = 50
"""Pairs are sought among so many columns, the most important ones."""
_RATIO, _LONGEST_PATH, _FLAT = 0.65, 40, 1e-4
"""Each λ is this share of the last. The path ends once the score falls by less than `_FLAT`."""
_FACTOR, _MOST_MOVES = 2.0, 4
"""The step by which the weight of a kind of term is moved, and how often."""
_ROUGHLY: dict[str, Any] = {"gap_tolerance": 1e-4, "_needs_proof": False}
"""Only the last solve gets a certificate, which would cost a fold ten times its solve."""


@blaming_the_reader()
def learn(
    frame: Any,
    *,
    value: str,
    loss: Loss | None = None,
    columns: Iterable[str] | None = None,
    weight: str | None = None,
    offset: str | None = None,
    folds: Any = 5,
    groups: Any = None,
    seed: int = 0,
) -> Selection:
    """A scorecard that predicts `value` from the other `columns`, by default all of them.

    The result's `solution` can be printed, saved, and asked to predict. Its `notes` say what was
    left out or pooled. With no `loss`, two labels or 0 and 1 get the logistic one, other numbers
    get squared error, and other labels are classes. `folds`, `groups` and `seed` are as in
    `Problem.select`.
    """
    stage("reading the columns")
    labels = [own for own in (folds, groups) if isinstance(own, str)]
    measures = {"value": value, "weight": weight, "offset": offset}
    task = read_task(frame, measures, columns, labels, loss)
    learner = _Learner(task, folds, groups, check_count("seed", seed, 0))
    return learner.run()


@dataclass(frozen=True)
class _Round:
    """A model, with the `table` of its cross-validation and its solution at the best λ."""

    terms: tuple[Choice, ...]
    problem: Problem
    rows: Rows
    table: pd.DataFrame
    solution: Solution
    scorer: CrossValidation

    @property
    def score(self) -> float:
        return float(self.table["score"].min())


class _Learner:
    def __init__(self, task: Task, folds: Any, groups: Any, seed: int) -> None:
        self._task, self._loss, self._folds, self._seed = task, task.loss, folds, seed
        features = task.plan.features
        self._own_terms = tuple(term for feature in features for term in feature.terms)
        coarse = [Choice((feature.coarse,), Lasso(), 1.0) for feature in features]
        every = Specification((*self._own_terms, *coarse), True, loss=task.loss)
        self._rows = labelled_rows(Source(task.data, every), folds, groups)

    def run(self) -> Selection:
        """The best round, without the terms that it leaves at zero."""
        best, needed = self._round(self._own_terms, None), _EVIDENCE
        self._loss = best.problem.loss  # any parameter of it is estimated only once
        for _ in tracked(range(_ROUNDS), "round"):
            if not (pairs := self._pairs(best, needed)):
                break
            if (tried := self._round((*best.terms, *pairs), best)).score >= best.score:
                break
            needed = _WEAK_EVIDENCE if tried.score < (1 - _LARGE_GAIN) * best.score else _EVIDENCE
            best = tried
        best = self._rebalanced(best)
        coef, lam = best.solution.coef, best.solution.lam
        adding = {term.name for term, _ in in_use(best.solution._card)}
        used = [term for term in best.terms if term.name in adding] or best.terms[:1]
        problem = self._problem(used, (*self._task.notes, *best.problem.notes))
        solution = problem.solve(lam, start={term.name: coef[term.name] for term in used})
        if solution._card.link == "log":
            solution = _with_ceiling(solution, problem._posed, self._rows_for(used))
        notes: tuple[str, ...] = ()
        if best.scorer.unconverged:
            notes = (
                f"{counted(best.scorer.unconverged, 'solve')} behind the scores did not converge.",
            )
            warnings.warn(notes[0], TVModelWarning, stacklevel=4)
        path = partial(best.problem.path, best.table["lam"].tolist())
        return Selection(lam, solution, "cv", "min", notes, best.table, path)

    def _problem(self, terms: Sequence[Choice], notes: tuple[str, ...] = ()) -> Problem:
        model = Specification(tuple(terms), True, loss=self._loss)
        posed = pose(model, self._task.data, self._rows_for(terms))
        needed = {own.column for own in model.covariates}
        labels = replace(
            posed.labels,
            derivations=tuple(own for own in self._task.plan.derived if own.name in needed),
            notes=tuple(dict.fromkeys([*notes, *posed.labels.notes])),
        )
        return Problem(replace(posed, labels=labels), False)

    def _rows_for(self, terms: Sequence[Choice]) -> Sample:
        return self._rows.sample.on({name for term in terms for name in term.names})

    def _round(self, terms: tuple[Choice, ...], last: _Round | None) -> _Round:
        """Walk down from λ_max, or from near the last choice, until the score has turned."""
        stage(f"cross-validating {counted(len(terms), 'term')}")
        problem = self._problem(terms)
        rng = np.random.default_rng(self._seed)
        if last is None and isinstance(self._folds, numbers.Integral):  # once, to compare rounds
            whole = self._rows
            dealt = assigned(problem._posed, whole.sample, int(self._folds), whole.groups, rng)
            self._rows = replace(whole, folds=dealt)
        rows = replace(self._rows, sample=self._rows_for(terms))
        folds = make_folds(problem._posed, rows, self._folds, rng)
        scorer, lams = CrossValidation(folds, problem._labels, "auto", _ROUGHLY), list[float]()
        top = (problem.lambda_max or 1.0) if last is None else last.solution.lam / _RATIO**2
        for lam in tracked((top * _RATIO ** np.arange(_LONGEST_PATH)).tolist(), "λ"):
            scorer.add(Setting(lam))
            lams.append(lam)
            scores = scorer.columns()["score"]
            if not scorer.guides() or _has_turned(scores, 3 if last is None else 1):
                break
        lam = lams[int(np.nanargmin(scores))]
        table = pd.DataFrame({"lam": lams, **scorer.columns()})
        solution = problem.path(lams[: lams.index(lam) + 1][::-2], **_ROUGHLY)[0]
        return _Round(terms, problem, rows, table, solution, scorer)

    def _rebalanced(self, last: _Round) -> _Round:
        """Compass search on the weight of each kind of term. The folds must agree on each move.

        Pairs keep theirs. They were picked with the held-out rows in view, which flatters them.
        """
        kinds = [kind_of(term) for term in last.terms]
        best = Setting(last.solution.lam)
        for kind in sorted({*kinds} - {"pair"}):
            move = np.where(np.equal(kinds, kind), _FACTOR, 1.0)
            heavier = _moved(last.scorer, best, move)
            best = heavier if heavier != best else _moved(last.scorer, best, 1 / move)
        if best.shares is None:
            return last
        pairs = zip(last.terms, best.shares, strict=True)
        terms = tuple(replace(term, weight=(term.weight or 0.0) * share) for term, share in pairs)
        problem = self._problem(terms)
        solution = problem.solve(best.lam, start=last.solution.coef, **_ROUGHLY)
        return replace(last, terms=terms, problem=problem, solution=solution)

    def _pairs(self, last: _Round, needed: float) -> list[Choice]:
        """The new pairs with the most evidence, among the columns that matter most."""
        features, sizes = self._task.plan.features, last.solution._card.importance
        size = dict(zip((term.name for term in last.terms), sizes, strict=True))
        importance = [sum(size[term.name] for term in own.terms) for own in features]
        among = sorted(np.argsort(importance, kind="stable")[::-1][:_MOST_PAIRED].tolist())
        layout = self._rows.sample.layout
        axes = layout.find([features[k].coarse.name for k in among])
        by_axis = {axis: features[k] for axis, k in zip(axes, among, strict=True)}
        scores = pair_scores(layout, axes, *_residuals(last))
        ranked = sorted((own for own in scores if scores[own] > needed), key=lambda k: -scores[k])
        pairs = (by_axis[a].paired(by_axis[b]) for a, b in ranked)
        return [own for own in pairs if own.name not in size][:_PAIRS_PER_ROUND]


def _moved(scorer: CrossValidation, setting: Setting, factors: Floats) -> Setting:
    """The setting with its shares times these factors, as often as that is clearly better."""
    for _ in range(_MOST_MOVES):
        tried = replace(setting, shares=tuple((factors * (setting.shares or 1.0)).tolist()))
        if not scorer.score(tried) < scorer.score(setting) or scorer.is_as_good(setting, tried):
            break
        setting = tried
    return setting


def _fitted(solution: Solution, posed: Posed, rows: Sample) -> Floats:
    """The intercept plus the terms, in each of the rows."""
    x = posed.objective.design.uncentred(solution._result.x)
    return np.asarray(posed.design_on(rows, centred=False) @ x)


def _with_ceiling(solution: Solution, posed: Posed, rows: Sample) -> Solution:
    """Keep the terms' sum to the greatest that was fitted.

    Under a log link, a new combination of columns could otherwise multiply to an absurd mean.
    """
    most = float(_fitted(solution, posed, rows).max()) - solution.intercept
    return replace(solution, _labels=replace(solution._labels, ceiling=most))


def _has_turned(scores: Floats, patience: int) -> bool:
    """Whether the last few steps have gained nothing."""
    if len(scores) <= max(patience, 2):
        return False
    before = scores[:-patience].min()
    return not scores[-patience:].min() < before - _FLAT * math.fabs(before)


def _residuals(last: _Round) -> tuple[Floats, Floats]:
    """The loss's slope in each row and class, and the information there."""
    posed, sample = last.problem._posed, last.rows.sample
    loss, eta = loss_of(sample, posed.family), _fitted(last.solution, posed, sample)
    slopes = loss.gradient(eta).reshape(-1, len(sample.value))
    if loss.is_smooth and not loss.is_on_scale_of_y:
        return slopes, loss.derivatives(eta)[1].reshape(slopes.shape)
    return slopes, sample.weight[None]

"""Screening by several small group-bys, with the threshold for it lowered."""

import itertools
import math

import numpy as np
import pytest

import tvmodel as tv
from benchmarks import scenarios
from tests.posing import ab, wheres
from tvmodel.summary.prepare import engine_screening
from tvmodel.summary.stepwise import method as stepwise


@pytest.fixture(autouse=True)
def few_cells(monkeypatch):
    monkeypatch.setattr(engine_screening, "MOST_CELLS", 5_000)


@pytest.fixture(scope="module")
def trial():
    return scenarios.wide(0, rows=20_000, covariates=10, strength=1)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_each_term_lies_in_some_table_and_no_table_is_needlessly_large(order):
    sizes = dict(zip("abcdefghij", [2, 3, 4, 5, 6, 7, 20, 30, 50, 2_000], strict=True))
    terms = list(itertools.combinations(sizes, order))
    sets = engine_screening.cover(terms, sizes, 1_000)
    assert all(any(set(term) <= set(own) for own in sets) for term in terms)
    assert all(own in terms or math.prod(map(sizes.get, own)) <= 1_000 for own in sets)
    assert len(sets) < len(terms)


def test_the_true_effects_are_found_and_can_be_refitted(trial):
    fit = trial.fit()
    assert trial.is_exact(fit)
    assert any(note.startswith("There would be too many cells") for note in fit.notes)
    again = fit.refit(ab(trial.frame))
    assert [e.estimate for e in again.effects] == pytest.approx([e.estimate for e in fit.effects])


def test_the_terms_that_were_screened_out_count_in_the_false_alarm_level(trial, monkeypatch):
    counted, entry_cost = [], stepwise.entry_cost
    monkeypatch.setattr(
        stepwise, "entry_cost", lambda *given: counted.append(len(given[0])) or entry_cost(*given)
    )
    assert "That screening saw the held-out information too." in trial.fit(holdout=0.3).notes
    assert counted == [10 + 45]


def test_an_identifier_is_left_out_and_bins_are_kept(trial):
    rng = np.random.default_rng(0)
    frame = trial.frame.assign(id=range(20_000), age=rng.uniform(0, 4, 20_000))
    frame["y"] += 2 * (frame["age"] >= 3) * (frame["arm"] == "treatment")
    terms = trial.terms + tv.nominal("id") + tv.ordinal("age", bins=[0, 1, 2, 3, 4])
    fit = tv.Model(terms).fit(ab(frame))
    assert "Left out id: it has 20,000 levels." in fit.notes
    assert len(wheres(fit)) == 3
    assert list(wheres(fit)[0]) == ["age"]

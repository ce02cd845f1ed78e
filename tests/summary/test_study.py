"""The simulation study of benchmarks/study.py, on its first few seeds."""

import numpy as np
import pytest

from benchmarks import scenarios


@pytest.mark.parametrize("name", ["Example 1, ±0.1", "Example 1, ±0.05"])
def test_example_1_is_usually_exact(name):
    trials = map(scenarios.WITH_EFFECTS[name], range(5))
    assert sum(trial.is_exact(trial.fit()) for trial in trials) >= 4


def test_example_4_is_often_exact():
    assert sum(trial.is_exact(trial.fit()) for trial in map(scenarios.example4, range(12))) >= 3


@pytest.mark.parametrize("name", scenarios.WITHOUT_EFFECTS)
def test_false_alarms_are_rare(name):
    assert sum(bool(scenarios.WITHOUT_EFFECTS[name](seed).fit().effects) for seed in range(4)) <= 1


def test_held_out_intervals_usually_cover():
    hits = np.concatenate([scenarios.coverage(seed) for seed in range(15)])
    assert len(hits) >= 10
    assert hits.mean() >= 0.8


@pytest.mark.parametrize("method", ["concise", "paper"])
def test_sparse_cells_are_screened_and_the_effects_found(method):
    trial = scenarios.wide(0, rows=30_000, covariates=12)
    fit = trial.fit(method=method, max_effects=2)
    assert trial.is_exact(fit)
    assert any("screened by group lasso" in note for note in fit.notes)

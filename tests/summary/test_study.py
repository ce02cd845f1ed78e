"""The simulation study of benchmarks/study.py, on its first few seeds."""

import itertools

import pytest

from benchmarks import scenarios
from tests.rates import assert_level, assert_rate


@pytest.mark.parametrize("name", ["Example 1, ±0.1", "Example 1, ±0.05"])
def test_example_1_is_usually_exact(name):
    trials = map(scenarios.WITH_EFFECTS[name], itertools.count())
    misses = (not trial.is_exact(trial.fit()) for trial in trials)
    assert_rate(misses, stated=0.025, broken=0.2)


def test_example_4_is_often_exact():
    trials = map(scenarios.example4, itertools.count())
    misses = (not trial.is_exact(trial.fit()) for trial in trials)
    assert_rate(misses, stated=0.53, broken=0.8)


@pytest.mark.slow
@pytest.mark.parametrize("name", scenarios.WITHOUT_EFFECTS)
def test_false_alarms_keep_to_the_level_for_each_kind_of_metric(name):
    trials = map(scenarios.WITHOUT_EFFECTS[name], itertools.count())
    assert_level((trial.fit(level=0.3).effects for trial in trials), 0.3)


@pytest.mark.slow
def test_false_alarms_are_rare_at_the_default_level():
    kinds = itertools.cycle(scenarios.WITHOUT_EFFECTS.values())
    alarms = (next(kinds)(seed).fit().effects for seed in itertools.count(100))
    assert_level(alarms, 0.05)


@pytest.mark.slow
def test_held_out_intervals_cover():
    """Without a holdout, about 80% of them do."""
    hits = (hit for seed in itertools.count() for hit in scenarios.coverage(seed))
    assert_level((not hit for hit in hits), 0.05)


@pytest.mark.parametrize("method", ["concise", "paper"])
def test_sparse_cells_are_screened_and_the_effects_found(method):
    trial = scenarios.wide(0, rows=30_000, covariates=12)
    fit = trial.fit(method=method, max_effects=2)
    assert trial.is_exact(fit)
    assert any("screened by group lasso" in note for note in fit.notes)

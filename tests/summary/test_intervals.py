"""Intervals after the search, and under a holdout."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import tvmodel as tv
from benchmarks import intervals, scenarios
from tests.posing import ab
from tests.rates import assert_level
from tvmodel.summary.inference.holdout import Holdout
from tvmodel.summary.inference.selective import Limits, hybrid


@pytest.mark.parametrize("mean", [0.0, 1.5, 4.0])
def test_the_hybrid_covers_a_normal_that_passed_a_threshold(mean):
    """A z-score is reported if it is beyond ±1.96, and the coverage is exact by quadrature."""
    cut, grid = 1.96, np.linspace(-6, 10, 400)
    seen = grid[np.abs(grid) > cut]
    found = [
        hybrid(z, 1, math.inf, Limits(*[abs(z) - cut, math.inf][:: int(np.sign(z))], cut**2, 0.05))
        for z in seen
    ]
    covers = [own.low <= mean <= own.high for own in found]
    assert np.average(covers, weights=stats.norm.pdf(seen - mean)) > 0.9
    assert all((own.p_value < 0.05) == (own.low * own.high > 0) for own in found)


@pytest.mark.slow
def test_intervals_cover_weak_effects_where_plain_ones_do_not():
    seeds = (seed for seed in itertools.count() if seed % 5 < 2)
    outcomes = (intervals.outcome([*intervals.METRICS][seed // 5 % 5], seed) for seed in seeds)
    first, second, third = itertools.tee(outcomes, 3)
    assert_level((not hit for own in first for hit in own.covers), 0.05)
    assert_level((not hit for own in second for hit in own.segments_cover), 0.05)
    covers, plain, lengths, biases, _ = (
        np.array([value for own in part for value in own])
        for part in zip(*itertools.islice(third, 100), strict=True)
    )
    assert plain.mean() < covers.mean() - 0.1
    assert np.median(lengths) < 1.6
    assert abs(np.median(biases[:, 1])) < np.median(biases[:, 0]) / 2


def test_a_strong_effect_keeps_its_plain_interval(example_fit):
    for effect in example_fit.effects:
        assert effect.interval == pytest.approx(effect.plain.interval)
        assert effect.corrected == effect.estimate


def test_the_published_procedure_still_warns_of_its_intervals():
    fit = tv.Model(tv.nominal("x2")).fit(ab(tv.datasets.example1()), method="paper")
    assert "too narrow" in str(fit)
    assert fit.effects[0].plain is None


def test_a_holdout_draws_the_same_noise_under_any_linearisation():
    own = scenarios.relative(0)
    table = ab(own.frame, effect="relative").tabulate(own.terms.covariates)
    first = table.robust_cells()
    second = first.relinearise(lambda codes: 0.1 + 0.1 * (codes[:, 1] == 0))
    holdout = Holdout(0.5, seed=0)
    added = holdout.choosing(first).response - first.response
    taken = holdout.measuring(second).response - second.response
    assert np.corrcoef(added, taken)[0, 1] < -0.98

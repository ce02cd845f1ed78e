"""Intervals and a search that hold at every look."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

import tvmodel as tv
from benchmarks import analyses
from tests.posing import ab, simulated
from tests.rates import assert_level
from tvmodel.summary.inference.sequential import Looks

MODEL = tv.Model(tv.nominal("a"))
FRAME = simulated(lambda f: 0.1 + 0.5 * (f["a"] == 0), a=range(4)).assign(y=lambda f: f["y"] + 5)


def test_the_p_value_is_one_over_the_mixture_of_likelihood_ratios():
    z, spread = 3.2, np.sqrt(8.2 * 0.4)
    mixture = integrate.quad(
        lambda m: np.exp(m * z - m * m / 2) * stats.norm.pdf(m, 0, spread), -30, 30
    )
    assert Looks(0.4).p_value(2 * stats.norm.sf(z)) == pytest.approx(1 / mixture[0])


def test_random_walks_ever_cross_the_boundary_at_most_one_time_in_twenty():
    steps = np.arange(1, 1001)
    walks = np.random.default_rng(0).normal(size=(4000, 1000)).cumsum(axis=1)
    bounds = np.array([Looks(step / 100).threshold(1.96**2) for step in steps])
    assert 0.025 < (walks**2 / steps > bounds).any(axis=1).mean() < 0.05


@pytest.mark.parametrize("effect", ["absolute", "relative"])
def test_every_interval_is_wider_and_least_so_at_the_planned_rows(effect):
    def lengths(planned):
        fit = MODEL.fit(ab(FRAME, effect=effect, sequential=planned), segments={"b": {"a": 1}})
        every = fit.average, fit.lift, *fit.effects, *fit.segments, *fit.own_segments
        assert all((own.p_value < 0.05) == (np.prod(own.interval) > 0) for own in every)
        return np.array([np.ptp(own.interval) for own in (*every, fit.policy(1).gain)])

    planned = lengths(8000)
    assert planned / lengths(None) == pytest.approx(3.035 / 1.96, rel=0.01)
    assert (planned < np.minimum(lengths(800), lengths(80_000))).all()


def test_aggregates_and_refits_are_sequential_too():
    sums = FRAME.groupby(["a", "arm"], as_index=False)["y"].agg(["size", "mean", "var"])
    roles = {"arm": "arm", "control": "control", "n": "size", "mean": "mean", "var": "var"}
    data, expected = tv.aggregates(sums, **roles, sequential=16_000), ab(FRAME, sequential=16_000)
    for fit in (MODEL.fit(data), MODEL.fit(ab(FRAME)).refit(data)):
        assert fit.average.interval == pytest.approx(MODEL.fit(expected).average.interval)
        assert "50% of the 16,000 rows" in str(fit)


@pytest.mark.parametrize(
    ("planned", "settings"),
    [(True, {}), (-1, {}), (9000, {"holdout": 0.5}), (9000, {"method": "paper"})],
)
def test_what_cannot_hold_at_every_look_is_refused(planned, settings):
    with pytest.raises(tv.TVModelError, match="sequential"):
        MODEL.fit(ab(FRAME, sequential=planned), **settings)


@pytest.mark.slow
def test_looks_do_not_add_to_the_chance_of_reporting_a_segment():
    """Without `sequential`, these six looks at a level of 30% report one about 70% of the time."""

    def ever(seed):
        frame = analyses.users(seed, 6400)[0].rename(columns={"habit": "y"})
        looks = (analyses.trial(frame.head(200 * 2**k), sequential=1600) for k in range(6))
        return any(analyses.SEGMENTS.fit(data, level=0.3).effects for data in looks)

    assert_level(map(ever, itertools.count()), 0.3)

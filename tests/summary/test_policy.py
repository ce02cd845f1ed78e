"""Whom to treat, and what that gains."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks import analyses
from tests.posing import ab, simulated
from tests.rates import assert_level

MODEL = tv.Model(tv.nominal("os") * tv.ordinal("age"))


def rows(seed=0, size=1.0, count=8000):
    """The treatment adds 1, but takes 1 away on iOS, where it takes 2 from the old."""

    def effect(f):
        return size * (1 - (f["os"] == "ios") * (2 + (f["age"] >= 40)))

    frame = simulated(effect, seed, count, os=["android", "ios", "web"], age=[20, 30, 40, 50])
    return frame.assign(y=frame["y"] + 10, effect=effect(frame))


@pytest.mark.parametrize("effect", ["absolute", "relative"])
def test_the_gain_is_what_the_spared_segments_would_lose(effect):
    frame = rows()
    fit = MODEL.fit(ab(frame, effect=effect))
    policy, ios = fit.policy(cost=0.2), frame["os"] == "ios"
    arms = frame[ios].groupby([frame["age"] >= 40, "arm"])["y"]
    shares = arms.size().unstack().sum(axis=1) / len(frame)
    loss = 0.2 - arms.mean().unstack().diff(axis=1)["treatment"]
    assert policy.gain.estimate == pytest.approx(shares @ loss)
    assert policy.gain.se == pytest.approx(
        np.sqrt(shares**2 @ (arms.sem() ** 2).unstack().sum(axis=1))
    )
    assert (policy.predict(frame) == ~ios).all()
    assert policy.share == pytest.approx(1 - ios.mean())
    assert [own.label for own in policy.segments] == ["os in {android, web}"]
    assert policy.to_frame()["treat"].tolist() == [True, False, False]
    assert "treat only where os in {android, web}" in " ".join(str(fit).split())


def test_a_cost_and_the_better_direction_change_the_rule():
    frame = rows()
    fit, lower = (MODEL.fit(ab(frame, better=own)) for own in ("higher", "lower"))
    assert (fit.policy(-3).share, fit.policy(-3).gain.interval) == (1, (0, 0))
    assert (fit.policy(3).share, fit.policy(3).segments) == (0, [])
    assert fit.policy(3).gain.estimate == pytest.approx(3 - frame["effect"].mean(), abs=0.1)
    assert (lower.policy(1.5).predict(frame) == (frame["effect"] == -2)).all()
    assert lower.policy().gain.estimate == pytest.approx(2 / 3, abs=0.06)


def test_with_no_segments_the_gain_is_the_averages():
    fit = tv.Model().fit(ab(rows()))
    low, high = fit.average.interval
    assert fit.policy(1).gain.interval == pytest.approx((1 - high, 1 - low))
    assert not fit.policy(1).predict({"os": ["ios"]}).any()


def test_a_ratios_gain_is_for_each_unit_of_its_denominator():
    frame = rows().assign(d=lambda f: np.where(f["os"] == "ios", 8, 1))
    gain = MODEL.fit(ab(frame.assign(y=frame["y"] * frame["d"]), denominator="d")).policy().gain
    assert gain.estimate == pytest.approx(0.8 * 1.5, abs=4 * gain.se)


def test_units_that_span_the_spared_segments_count_once():
    frame = rows().assign(user=np.arange(8000) % 200)
    frame["y"] += np.random.default_rng(0).normal(size=200)[frame["user"]]
    data = ab(frame, unit="user")
    fit = MODEL.fit(data, segments={"ios": {"os": "ios"}})
    (spared,) = fit.own_segments
    assert len(fit.segments) == 3
    assert fit.policy().gain.se == pytest.approx(spared.share * spared.se, rel=0.05)


def test_a_row_in_no_segment_goes_by_its_predicted_effect():
    policy = MODEL.fit(ab(rows(), better="lower")).policy(1.5)
    assert policy.predict({"os": "ios", "age": [45]}).tolist() == [True]
    with pytest.warns(tv.TVModelWarning, match="unseen") as caught:
        assert policy.predict({"os": ["tv"], "age": 50}).tolist() == [False]
    assert [warning.filename for warning in caught] == [__file__]


def test_earlier_files_have_a_policy_if_they_have_segments():
    saved = Path(__file__).parents[1] / "report" / "saved"
    fit = tv.load(saved / "fits-v2.json")[0]
    expected = 100 - sum(own.share * (own.treatment - own.control) for own in fit.segments)
    assert fit.policy(100).gain.estimate == pytest.approx(expected)
    with pytest.raises(tv.TVModelError, match="without segments"):
        tv.load(saved / "fit-v1.json").policy()


@pytest.mark.parametrize("cost", ["1", np.nan, None])
def test_a_cost_must_be_a_number(example_fit, cost):
    with pytest.raises(tv.TVModelError, match="cost="):
        example_fit.policy(cost)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [0.0, 0.15])
def test_the_gains_interval_covers_weak_effects_and_those_at_the_cost(cost):
    def misses(seed):
        frame = rows(seed, size=0.15, count=3000)
        policy = MODEL.fit(ab(frame)).policy(cost)
        gain = pd.Series(cost - frame["effect"]) * ~policy.predict(frame)
        return analyses.misses(policy.gain, gain.mean())

    assert_level(map(misses, itertools.count()), 0.05)

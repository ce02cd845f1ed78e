"""How big an effect is, whether one percentage explains its segments, and whether it fades."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvmodel as tv
from benchmarks import analyses
from tests.posing import ab, simulated
from tests.rates import assert_level, assert_rate

PLANS = tv.Model(tv.nominal("plan"))


def plans(lifts=(0.15, 0.15, 0.15), added=0.0, levels=(1, 3, 8)):
    frame, rng = analyses.users(0, 30_000)
    plan = pd.Categorical(frame["plan"]).codes
    mean = np.array(levels)[plan] * (1 + frame["arm"] * np.array(lifts)[plan])
    return frame.assign(y=mean * rng.gamma(8, 1 / 8, len(frame)) + added * frame["arm"])


def first_lines(fit):
    return " ".join(str(fit).split("\n\n")[0].split())


def test_the_lift_has_fiellers_interval_and_the_arms_are_in_the_report():
    frame = plans().head(300)
    fit, arms = tv.Model().fit(analyses.trial(frame)), frame.groupby("arm")["y"]
    (control, treated), (below, above) = arms.mean(), arms.sem()
    assert fit.lift.estimate == pytest.approx(treated / control - 1)
    critical = np.ptp(fit.average.interval) / 2 / fit.average.se
    for end in fit.lift.interval:
        score = (treated - (1 + end) * control) / np.hypot(above, (1 + end) * below)
        assert abs(score) == pytest.approx(critical)
    for report in (first_lines(fit), fit._repr_html_()):
        assert f"{fit.lift.estimate:+.0%}" in report
        assert all(
            f"{m:.2f}, in {n} rows" in report for m, n in zip(arms.mean(), arms.size(), strict=True)
        )


def test_a_relative_fits_lift_is_its_average():
    fit = PLANS.fit(analyses.trial(plans(), effect="relative"))
    assert (fit.lift, fit.lift_is_uniform) == (fit.average, False)


@pytest.mark.parametrize("level", [0, -5])
def test_there_is_no_lift_from_a_mean_that_is_not_positive(level):
    frame = simulated(lambda f: 1.0 * f["a"], a=range(2))
    fit = tv.Model(tv.nominal("a")).fit(ab(frame.assign(y=frame["y"] + level)))
    assert (fit.lift, fit.lift_is_uniform) == (None, False)
    assert tv.Model().fit(tv.observations(frame, value="y")).lift is None


def test_a_treatment_with_no_events_has_a_lift_of_minus_one():
    frame = pd.DataFrame({"arm": [0, 1] * 200, "y": [1, 0] * 50 + [0, 0] * 150})
    assert tv.Model().fit(analyses.trial(frame)).lift.estimate == pytest.approx(-1)


@pytest.mark.parametrize("levels", [(1, 3, 8), (0, 3, 8)])
def test_one_percentage_explains_segments_that_start_from_different_levels(levels):
    fit = PLANS.fit(analyses.trial(plans(levels=levels)))
    assert fit.effects
    assert fit.lift_is_uniform
    assert "One percentage explains" in first_lines(fit)
    varying = PLANS.fit(analyses.trial(plans((0.15, 0.15, 0.3), levels=levels)))
    assert not varying.lift_is_uniform
    assert "explains" not in str(varying)


def test_one_difference_explains_the_segments_of_a_relative_fit():
    fit = PLANS.fit(analyses.trial(plans((0, 0, 0), added=0.3), effect="relative"))
    assert "One difference explains" in first_lines(fit)
    assert not fit.lift_is_uniform


@pytest.mark.slow
def test_a_uniform_lift_is_usually_called_so():
    kinds = itertools.cycle(["revenue", "conversions", "users"])
    said = (analyses.is_called_uniform(next(kinds), (0.15,) * 3, s) for s in itertools.count())
    assert_rate((not own for own in said if own is not None), stated=0.06, broken=0.2)


def daily(effect, day):
    frame = simulated(lambda f: effect(f["t"]), rows=20_000, t=range(20))
    return frame.assign(day=day(frame["t"]))


@pytest.mark.parametrize(
    "day",
    [
        lambda t: t,
        lambda t: pd.Timestamp("2026-01-01") + pd.to_timedelta(t, "D"),
        lambda t: [f"2026-01-{own + 1:02}" for own in t],
    ],
    ids=["numbers", "dates", "text"],
)
def test_an_effect_that_fades_is_given_with_its_latest_value(day):
    frame = daily(lambda t: -0.6 * 0.8**t, day)
    fit = tv.Model(tv.infer(frame, "day")).fit(ab(frame))
    latest = frame[frame["t"] >= 15].groupby("arm")["y"]
    welch = stats.ttest_ind(*(own for _, own in latest), equal_var=False).confidence_interval()
    assert "The effect fades over day" in first_lines(fit)
    assert fit._content.trend.latest.interval == pytest.approx((-welch.high, -welch.low))
    assert "treat only" not in str(fit)
    assert "day is a time" in " ".join(str(fit.policy(cost=-0.2)).split())


def test_an_effect_that_grows_or_is_not_over_time_is_not_said_to_fade():
    frame = daily(lambda t: t / 40, lambda t: t)
    assert "grows over day" in str(tv.Model(tv.ordinal("day")).fit(ab(frame)))
    for name in ("age", "day_of_week"):
        fit = tv.Model(tv.ordinal(name)).fit(ab(frame.assign(**{name: 20 - frame["t"]})))
        assert "fades" not in str(fit)


@pytest.mark.slow
def test_a_steady_effect_is_seldom_said_to_fade():
    assert_rate((analyses.is_said_to_fade(np.inf, s) for s in itertools.count()), 0.01, 0.06)


@pytest.mark.slow
def test_the_lifts_interval_covers():
    assert_level(map(analyses.lift_misses, itertools.count()), 0.05)

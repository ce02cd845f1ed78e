"""Health checks: each finds its fault and says where, and together they are quiet otherwise."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks import scenarios
from tests.rates import assert_level, assert_rate

MODEL = tv.Model(tv.nominal("os") * tv.ordinal("day"))


def healthy(rows=20_000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"os": rng.choice([*"abcd"], rows), "day": rng.integers(8, size=rows)})
    frame = frame.assign(user=np.arange(rows) // 4, before=rng.normal(size=rows))
    return frame.assign(arm=frame["user"] % 2, y=frame["before"] + rng.normal(size=rows))


def failures(frame, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.TVModelWarning)
        fit = MODEL.fit(tv.experiment(frame, outcome="y", arm="arm", control=0, **options))
    return {check.name: check.message for check in fit.checks if not check.passed}


@pytest.mark.parametrize("unit", [None, "user"])
def test_a_ramp_is_found_said_and_stratified_by(unit):
    frame, rng = healthy(), np.random.default_rng(1)
    day = frame["user"] % 8
    arm = 1 * (rng.random(len(frame))[frame["user"] if unit else frame.index] < (day > 0) * 0.6)
    frame = frame.assign(day=day, arm=arm, y=frame["y"] - 9 * (day == 0) + 0.3 * arm)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.TVModelWarning)  # the whole is not split evenly either
        data = tv.experiment(frame, outcome="y", arm="arm", control=0, unit=unit)
    with pytest.warns(tv.TVModelWarning, match="mismatch by day.* 0.0% where day = 0") as caught:
        fit = MODEL.fit(data, segments={"a": {"os": "a"}})
    assert [warning.filename for warning in caught] == [__file__]
    for found in (fit.average, fit.own_segments[0]):
        assert abs(found.estimate - 0.3) < 4 * found.se
    assert fit.plain_average.estimate > 2
    for report in (" ".join(str(fit).split("\n\n")[0].split()), fit._repr_html_().split("<ul>")[0]):
        assert "It assumes that the split was meant to vary with day" in report
        assert (
            f"the plain average is the right one: {fit.plain_average.estimate:+.1f}"[:-1] in report
        )
    assert "Left out 2,500 rows (12.5%) in 1 level of day with only one arm." in fit.notes
    with pytest.warns(tv.TVModelWarning, match="mismatch by day"):
        assert fit.refit(data).average.estimate == pytest.approx(fit.average.estimate)


@pytest.mark.parametrize(
    "design", [{"allocation": 0.5}, {"strata": "day"}, {"propensity": "p"}, {}], ids=str
)
def test_a_covariate_that_follows_the_arm_is_kept_out(design):
    """With no design, it is because strata would keep only the 60% of rows that are in no cart."""
    frame = healthy().assign(p=0.5, y=lambda f: f["y"] + f["arm"] * (f["os"] == "a"))
    frame["cart"] = np.where(frame["y"] > 0.5, 1 + frame["arm"], 0)
    data = tv.experiment(frame, outcome="y", arm="arm", control=0, **design)
    with pytest.warns(tv.TVModelWarning, match="treatment may have changed cart"):
        fit = tv.Model(tv.nominal("os") * tv.nominal("cart")).fit(data)
    without = tv.Model(tv.nominal("os")).fit(data)
    assert fit.average.interval == pytest.approx(without.average.interval)
    assert [e.label for e in fit.effects] == ["os = a"]
    assert fit.effects[0].interval == pytest.approx(without.effects[0].interval)


def test_a_mismatch_in_one_pair_of_levels_is_found():
    frame = healthy(40_000).assign(arm=np.random.default_rng(1).integers(2, size=40_000))
    lost = (frame["os"] == "b") & (frame["day"] == 3) & (frame["arm"] == 1) & (frame["y"] < -0.3)
    assert "where os = b and day = 3" in failures(frame[~lost])["split by segment"]


def test_a_wrong_propensity_is_a_mismatch():
    frame = healthy().assign(p=lambda f: np.where(f["day"] < 4, 0.4, 0.6))
    assert set(failures(frame, propensity="p")) == {"split by segment"}


def test_missing_outcomes_are_counted_by_arm():
    frame = healthy()
    frame.loc[
        [*frame.index[frame["arm"] == 0][:100], *frame.index[frame["arm"] == 1][:180]], "y"
    ] = None
    assert "100 (1.0%) in control and 180 (1.8%)" in failures(frame)["missing outcomes"]
    assert not failures(frame, unit="user")  # only 25 users against 45


def test_a_column_that_the_treatment_moved_is_unbalanced():
    frame = healthy().assign(before=lambda f: f["before"] + 0.1 * f["arm"])
    assert "not balanced in before" in failures(frame, adjust="before")["balance"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "One row, with y = 5,000,"),
        ({"denominator": "one"}, "One row dominates"),
        ({"unit": "user"}, "One user, 4,"),
    ],
)
def test_one_row_or_unit_that_dominates_is_named(options, said):
    frame = healthy().assign(one=1)
    frame.loc[17, "y"] = 5000
    assert said in failures(frame, **options)["dominance"]
    assert not failures(frame, **options, cap=0.999)


def test_one_unit_with_much_of_its_arm_is_named():
    frame = healthy()
    frame.loc[(frame["arm"] == 1) & (frame.index < 8000), "user"] = -1
    assert "40% of its arm" in failures(frame, unit="user", allocation=0.375)["dominance"]


@pytest.mark.slow
def test_healthy_experiments_are_quiet_and_the_overall_test_keeps_its_level():
    kinds = itertools.cycle(scenarios.WITHOUT_EFFECTS.values())
    first, second = itertools.tee(next(kinds)(s).fit(max_effects=0) for s in itertools.count(200))
    assert_rate((not all(check.passed for check in fit.checks) for fit in first), 0.005, 0.05)
    assert_level((fit.heterogeneity.p_value < 0.2 for fit in second), 0.2)

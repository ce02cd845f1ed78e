"""Precision from the covariates, and from columns that some rows lack."""

import itertools

import numpy as np
import pytest
import statsmodels.formula.api as smf

import tvmodel as tv
from benchmarks import analyses
from benchmarks.analyses import trial
from tests.posing import wheres
from tests.rates import assert_level


def rows(seed=0, count=6000, each=1):
    """The covariates explain three quarters of the variance. The effect is 0.3, and 1.3 on iOS."""
    frame, rng = analyses.users(seed, count, each)
    usual = 20 + 1.5 * frame["habit"] + 0.3 * frame["age"] + 2 * (frame["plan"] == "pro")
    frame["y"] = usual + frame["arm"] * (0.3 + (frame["os"] == "ios")) + rng.normal(size=count)
    frame = frame.assign(d=rng.integers(3, 5, count), w=rng.gamma(9, size=count))
    return frame.assign(yd=frame["y"] * frame["d"])


def model(frame):
    return tv.Model(tv.infer(frame, ["habit", "age", "plan", "os"]) ** 2)


def test_the_error_is_near_that_of_the_true_regression():
    frame = rows()
    fit = model(frame).fit(trial(frame), adjust=True, segments={"ios": {"os": "ios"}})
    best = smf.ols("y ~ arm + habit + age + plan + os", frame).fit(cov_type="HC1")
    assert fit.average.se == pytest.approx(best.bse["arm"], rel=0.05)
    assert fit.average.estimate == pytest.approx(best.params["arm"], abs=fit.average.se)
    assert fit.own_segments[0].se == pytest.approx(fit.segments[0].se, rel=0.02)
    assert fit.refit(trial(frame)).average.se == pytest.approx(fit.average.se, rel=0.03)
    ios = frame[frame["os"] == "ios"]
    middle = np.average(
        [fit.segments[0].control, fit.segments[0].treatment], weights=ios.groupby("arm").size()
    )
    assert middle == pytest.approx(ios["y"].mean())
    shuffled = frame.sample(frac=1, random_state=0)
    assert model(frame).fit(trial(shuffled), adjust=True).average.interval == pytest.approx(
        fit.average.interval
    )


@pytest.mark.parametrize(
    "options",
    [
        {"effect": "relative"},
        {"outcome": "yd", "denominator": "d"},
        {"unit": "user"},
        {"unit": "user", "per": "unit"},
        {"weight": "w", "strata": "plan", "cap": 0.999},
        {"adjust": "age"},
    ],
    ids=str,
)
def test_it_combines_with_each_kind_of_metric(options):
    frame = rows(each=3 if "unit" in options else 1)
    data = tv.experiment(frame, **{"outcome": "y", "arm": "arm", "control": 0, **options})
    fit, plain = model(frame).fit(data, adjust=True, level=0.001), tv.Model().fit(data).average
    truth = (0.3 + 1 / 3) * (3 if "per" in options else 1 / 21.25 if "effect" in options else 1)
    assert fit.average.se < 0.7 * plain.se
    assert fit.average.estimate == pytest.approx(truth, abs=3.5 * fit.average.se)
    assert {"os": ("ios",)} in wheres(fit)


def test_an_adjusted_ratio_is_the_ratio_of_adjusted_rows():
    frame = rows().assign(y=lambda f: f["yd"])
    table = trial(frame, denominator="d").tabulate(tv.ordinal("age").covariates)
    amount = table.groups.cell * 1.0
    theirs = trial(frame.assign(y=frame["y"] - frame["age"]), denominator="d")
    theirs = theirs.tabulate(tv.ordinal("age").covariates).groups.totals
    own = table.groups.totals.less(amount)
    for name in ("scatter", "cross"):
        assert np.sort(getattr(own, name)) == pytest.approx(np.sort(getattr(theirs, name)))


def test_covariates_that_are_noise_cost_nothing():
    frame = rows(count=600).assign(y=np.random.default_rng(1).normal(size=600))
    own, plain = (model(frame).fit(trial(frame), adjust=own).average for own in (True, False))
    assert own.se == pytest.approx(plain.se, rel=0.01)


def test_a_column_that_the_treatment_changed_is_not_adjusted_for():
    frame = rows().assign(cart=lambda f: f["y"] > 22)
    with pytest.warns(tv.TVModelWarning, match="may have changed cart"):
        fit = tv.Model(tv.nominal("cart")).fit(trial(frame, allocation=0.5), adjust=True)
    assert fit.average.interval == pytest.approx(tv.Model().fit(trial(frame)).average.interval)


@pytest.mark.parametrize(
    ("data", "adjust", "message"),
    [
        (lambda f: trial(f), "habit", "in tv.experiment"),
        (lambda f: trial(f, adjust=True), False, "to its `fit`"),
        (lambda f: trial(f, variance=2.0), True, "known variances"),
        (lambda f: trial(f, weight="w", denominator="d"), True, "weighted ratio"),
        (lambda f: tv.observations(f, value="y"), True, "arms"),
    ],
)
def test_what_cannot_be_adjusted_is_refused(data, adjust, message):
    with pytest.raises(tv.TVModelError, match=message):
        tv.Model(tv.nominal("os")).fit(data(rows(count=300)), adjust=adjust)


@pytest.mark.parametrize("lacking", [(1.0, 0.0), (0.1, 0.5)])
def test_a_column_that_the_arms_lack_unevenly_is_not_used(lacking):
    frame = rows()
    gaps = np.random.default_rng(1).random(len(frame)) < np.array(lacking)[frame["arm"]]
    frame["habit"] = frame["habit"].mask(gaps)
    fit = tv.Model().fit(trial(frame, adjust=["habit", "age"]))
    assert fit.average == tv.Model().fit(trial(frame, adjust="age")).average
    (failed,) = (check for check in fit.checks if not check.passed)
    assert "habit was not adjusted for" in failed.message


@pytest.mark.slow
@pytest.mark.parametrize("unit", [None, "user"])
def test_adjusted_intervals_cover(unit):
    def misses(seed):
        frame = rows(seed, 800, each=4 if unit else 1)
        fit = model(frame).fit(trial(frame, unit=unit), adjust=True, max_effects=0)
        return abs(fit.average.estimate - 0.3 - 1 / 3) > 1.036 * fit.average.se

    assert_level(map(misses, itertools.count()), 0.3)

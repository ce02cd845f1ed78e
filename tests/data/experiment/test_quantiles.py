"""The effect on a quantile."""

import itertools

import numpy as np
import pytest
from scipy import stats

import tvmodel as tv
from benchmarks import analyses
from benchmarks.analyses import trial
from tests.posing import wheres
from tests.rates import assert_level
from tvmodel.data.experiment import quantiles

OS = tv.Model(tv.nominal("os"))


def latencies(rows=30_000):
    """The treatment makes iOS half as slow again."""
    frame, rng = analyses.users(0, rows)
    slower = 1 + 0.5 * frame["arm"] * (frame["os"] == "ios")
    return frame.assign(y=100 * rng.lognormal(0, 0.5, rows) * slower, w=rng.integers(1, 4, rows))


@pytest.mark.parametrize("effect", ["absolute", "relative"])
@pytest.mark.parametrize("share", [0.5, 0.95])
def test_the_average_and_each_segment_compare_numpys_quantiles(share, effect):
    frame = latencies()
    fit = OS.fit(trial(frame, quantile=share, effect=effect), segments={"old": {"age": 7}})

    def expected(rows):
        control, treated = rows.groupby("arm")["y"].quantile(share)
        return treated - control if effect == "absolute" else treated / control - 1

    assert wheres(fit) == [{"os": ("ios",)}]
    assert fit.average.estimate == pytest.approx(expected(frame))
    for own in (*fit.segments, *fit.own_segments):
        ((name, levels),) = own.where.items()
        assert own.estimate == pytest.approx(expected(frame[frame[name].isin(levels)]))
    assert fit.predict({"os": "ios"})[0] == pytest.approx(fit.segments[0].estimate, rel=0.02)
    assert fit.refit(trial(frame, quantile=share, effect=effect)).effects[
        0
    ].estimate == pytest.approx(fit.effects[0].estimate)


def test_the_error_is_that_of_the_true_density():
    frame = latencies(200_000).query("os != 'ios'")
    law = stats.lognorm(0.5, scale=100)
    se = np.sqrt(0.95 * 0.05 * 4 / len(frame)) / law.pdf(law.ppf(0.95))
    assert tv.Model().fit(trial(frame, quantile=0.95)).average.se == pytest.approx(se, rel=0.07)


def test_weights_count_as_repeats_and_strata_are_given_one_mix():
    frame = latencies()
    own = tv.Model().fit(trial(frame, quantile=0.9, weight="w")).average
    control, treated = frame.loc[frame.index.repeat(frame["w"])].groupby("arm")["y"].quantile(0.9)
    assert own.estimate == pytest.approx(treated - control, abs=0.05 * own.se)
    uneven = frame.assign(y=frame["y"] * (1 + 2 * (frame["plan"] == "pro"))).query("os != 'ios'")
    uneven = uneven[(uneven["plan"] != "pro") | (uneven["arm"] == 1) | (uneven.index % 3 == 0)]
    fit = tv.Model().fit(trial(uneven, quantile=0.9, strata="plan"))
    assert abs(fit.average.estimate) < 3 * fit.average.se < fit.plain_average.estimate


def test_very_many_values_are_rounded_at_little_cost(monkeypatch):
    frame = latencies().assign(y=lambda f: np.where(f.index == 0, -1e9, f["y"] + 1e4))
    exact = OS.fit(trial(frame, quantile=0.95))
    monkeypatch.setattr(quantiles, "EXACT_ROWS", 1000)
    rounded = OS.fit(trial(frame, quantile=0.95))
    assert "Rounded y to a fine grid, to find its quantiles." in rounded.notes
    for own, theirs in zip(rounded.segments, exact.segments, strict=True):
        assert own.interval == pytest.approx(theirs.interval, abs=0.2 * theirs.se)


def test_a_segment_with_too_few_rows_beyond_the_quantile_has_no_interval():
    fit = OS.fit(trial(latencies(3000), quantile=0.99), segments={"few": {"age": 0, "plan": "pro"}})
    assert np.isnan(fit.own_segments[0].se)


def test_the_published_procedure_and_compile_take_a_quantile():
    data = trial(latencies(), quantile=0.9)
    assert wheres(OS.fit(data, method="paper", max_effects=1)) == [{"os": ("ios",)}]
    assert OS.compile(data).arrays.response.argmax() == 1


@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ({"quantile": 95}, {}, "out of range"),
        ({"quantile": 0.999}, {}, "needs 5,000 rows in each arm"),
        ({"outcome": "w", "quantile": 0.5}, {}, "moves only in jumps"),
        ({"outcome": "shifted", "quantile": 0.5, "effect": "relative"}, {}, "positive quantiles"),
        ({"denominator": "w"}, {}, "denominator"),
        ({"unit": "user", "per": "unit"}, {}, "per='unit'"),
        ({"adjust": "habit"}, {}, "adjust"),
        ({"cap": 0.99}, {}, "needs none"),
        ({"variance": 1.0}, {}, "known"),
        ({}, {"adjust": True}, "adjusted values"),
        ({}, {"holdout": 0.5}, "holdout"),
    ],
)
def test_what_a_quantile_cannot_do_is_refused(options, settings, message):
    frame = latencies(2000).assign(shifted=lambda f: np.exp(f["habit"]) - 1.2)
    options = {"outcome": "y", "arm": "arm", "control": 0, "quantile": 0.9, **options}
    with pytest.raises(tv.TVModelError, match=message):
        OS.fit(tv.experiment(frame, **options), **settings)


def test_a_quantile_has_no_policy():
    with pytest.raises(tv.TVModelError, match="do not add up"):
        OS.fit(trial(latencies(2000), quantile=0.9)).policy()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["few rows", "users"])
def test_intervals_cover(kind):
    assert_level((analyses.quantile_misses(kind, seed) for seed in itertools.count()), 0.05)

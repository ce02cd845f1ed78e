"""Disjoint segments, the user's own, thresholds, and what is said when nothing is found."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvmodel as tv
from benchmarks.scenarios import FOUR, Trial
from tests.posing import ab, simulated
from tests.rates import assert_rate


def rows_of(frame, segment):
    inside = Trial(frame, FOUR).inside
    return frame[inside(segment.where) & ~np.any([inside(own) for own in segment.excluded], axis=0)]


def welch(rows):
    treated = rows["arm"] == "treatment"
    return stats.ttest_ind(rows["y"][treated], rows["y"][~treated], equal_var=False)


def test_segments_divide_the_rows_and_have_their_own_means(example_fit):
    frame = tv.datasets.example1()
    parts = [rows_of(frame, segment) for segment in example_fit.segments]
    assert sorted(pd.concat(parts).index) == list(frame.index)
    for segment, rows in zip(example_fit.segments, parts, strict=True):
        means = rows.groupby("arm")["y"].mean()
        assert (segment.rows, segment.control, segment.treatment) == pytest.approx(
            (len(rows), *means)
        )
        assert segment.interval == pytest.approx(welch(rows).confidence_interval())
    text = str(example_fit)
    assert text.index("everywhere else") < text.index("added to a baseline")


@pytest.mark.parametrize("options", [{}, {"effect": "relative"}])
def test_adjusting_keeps_each_segments_level(options):
    frame = simulated(lambda f: 2.0 * f["a"], a=[0, 1])
    before = 10 * frame["a"] + np.random.default_rng(1).normal(size=len(frame))
    frame = frame.assign(y=20 + frame["y"] + before, before=before)
    fit = tv.Model(tv.nominal("a")).fit(ab(frame, adjust="before", **options))
    assert [s.control for s in fit.segments] == pytest.approx([30, 20], abs=0.2)


def test_own_segments_are_measured_with_plain_intervals():
    frame = simulated(lambda f: 0.3, a=["x", "y", None], b=range(50))
    segments = {"some": {"a": ["X", None], "b": pd.Interval(10, 30, "left")}, "one": {"b": 7}}
    fit = tv.Model().fit(ab(frame), segments=segments)
    chosen = [(frame["a"] != "y") & frame["b"].between(10, 29), frame["b"] == 7]
    for own in (fit, fit.refit(ab(frame))):
        for segment, inside in zip(own.own_segments, chosen, strict=True):
            assert segment.interval == pytest.approx(welch(frame[inside]).confidence_interval())
    with pytest.raises(tv.TVModelError, match="'z' is not in column 'a'"):
        tv.Model().fit(ab(frame), segments={"none": {"a": "z"}})


def continuous(effect, x=None, rows=40_000):
    rng = np.random.default_rng(0)
    x, treated = rng.normal(size=rows) if x is None else x, rng.random(rows) < 0.5
    y = treated * effect(x) + rng.normal(size=rows)
    return pd.DataFrame({"x": x, "arm": np.where(treated, "treatment", "control"), "y": y})


def labels(frame, terms=None):
    fit = tv.Model(terms or tv.infer(frame, "x")).fit(ab(frame), level=0.001)
    return [effect.label for effect in fit.effects]


@pytest.mark.parametrize("cut", [-2.4, 0.35, 1.9])
def test_a_threshold_is_found_where_it_is_and_printed_round(cut):
    frame = continuous(lambda x: 2.0 * (x >= cut))
    assert labels(frame) == [f"x {'<' if cut < 0 else '>='} {cut}"]


def test_thresholds_in_whole_numbers_heaps_and_dates():
    rng = np.random.default_rng(1)
    assert labels(continuous(lambda x: x >= 67, rng.integers(18, 90, 40_000))) == ["x >= 67"]
    spend = rng.lognormal(3, 1, 40_000) * (rng.random(40_000) < 0.27)
    frame = continuous(lambda x: x > 0, spend)
    fit = tv.Model(tv.infer(frame, "x")).fit(ab(frame))
    assert fit.segments[1].rows == pytest.approx((spend > 0).sum(), rel=0.01)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300, size=40_000), "D")
    assert labels(continuous(lambda x: 2.0 * (x >= "2024-08-14"), days)) == ["x >= 2024-08-14"]


def test_stated_bins_stay():
    frame = continuous(lambda x: 2.0 * (x >= 0.35))
    assert set(labels(frame, tv.ordinal("x", bins=[-9, 0.123, 9]))) == {"x >= 0.123"}


def test_a_smooth_trend_reads_as_a_staircase():
    frame = continuous(lambda x: -0.3 * x)
    found = [s.estimate for s in tv.Model(tv.infer(frame, "x")).fit(ab(frame)).segments]
    assert len(found) > 3
    assert found == sorted(found, reverse=True)


@pytest.mark.parametrize(
    ("name", "topology"),
    [
        ("schoolidk", "nominal"),
        ("StoreNo", "nominal"),
        ("paid", "ordinal"),
        ("store_size", "ordinal"),
    ],
)
def test_identifiers_are_not_guessed_to_be_ordered(name, topology):
    assert tv.infer({name: range(80)}, name).covariates[0].topology == topology


def test_heterogeneity_in_no_one_segment_is_said():
    gains = np.random.default_rng(0).normal(0, 0.2, 400)
    frame = simulated(lambda f: gains[f["store"]], rows=24_000, store=range(400))
    fit = tv.Model(tv.nominal("store")).fit(ab(frame), level=0.001)
    assert not fit.effects
    assert fit.heterogeneity.spread == pytest.approx(0.2, abs=0.05)
    assert "does vary with store" in str(fit)


@pytest.mark.slow
def test_the_detectable_difference_is_usually_detected():
    model = tv.Model(tv.nominal("a") + tv.nominal("b"))

    def fit(size, seed):
        levels = {"a": range(5), "b": range(5)}
        return model.fit(ab(simulated(lambda f: size * (f["a"] == 0), seed, 2000, **levels)))

    size = fit(0, 0).heterogeneity.detectable
    assert_rate((not fit(size, seed).effects for seed in itertools.count()), stated=0.2, broken=0.5)
    assert_rate(
        (fit(size / 2, seed).effects for seed in itertools.count()), stated=0.3, broken=0.65
    )


def test_rows_that_cannot_vary_do_not_hide_what_could_go_unnoticed():
    """They are half of any fifth of the data, whose noise then has half the variance."""
    frame = simulated(lambda f: 0.0, a=range(3), b=range(2))
    model = tv.Model(tv.nominal("a") * tv.nominal("b"))
    whole, half = (
        model.fit(ab(own)).heterogeneity.detectable
        for own in (frame, frame.assign(y=frame["y"] * frame["b"]))
    )
    assert half == pytest.approx(whole / np.sqrt(2), rel=0.1)

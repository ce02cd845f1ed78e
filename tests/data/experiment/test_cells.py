"""τ̂ and M against their formulas, worked out with pandas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvmodel as tv
from tests.posing import ab, simulated

MODEL = tv.Model(tv.nominal("a") + tv.ordinal("b"), weights="equal")


@pytest.fixture(scope="module")
def frame():
    frame = simulated(lambda f: 0.5 * (f["a"] == "x"), rows=600, a=list("xyz"), b=[1, 2])
    return frame.assign(y=5 + frame["y"] * frame["b"])


@pytest.fixture(scope="module")
def summary(frame):
    return frame.groupby(["a", "b", "arm"])["y"].agg(["count", "mean", "var"])


def by_arm(summary):
    return (summary[name].unstack().to_numpy() for name in ("count", "mean", "var"))


def test_cell_variances_give_the_papers_response_and_precision(frame, summary):
    arrays, (n, mean, var) = MODEL.compile(ab(frame, variance="cell")).arrays, by_arm(summary)
    assert arrays.response == pytest.approx(mean[:, 1] - mean[:, 0])
    assert arrays.precision == pytest.approx(1 / (var / n).sum(axis=1))


def test_pooled_variances_are_one_for_each_arm(frame, summary):
    n, _, var = by_arm(summary)
    pooled = ((n - 1) * var).sum(axis=0) / (n - 1).sum(axis=0)
    assert MODEL.compile(ab(frame, variance="pooled")).arrays.precision == pytest.approx(
        1 / (pooled / n).sum(axis=1)
    )


@pytest.mark.parametrize(
    ("variance", "pair"),
    [(2, (2, 2)), ((1, 3), (1, 3)), ({"treatment": 3, "control": 1}, (1, 3)), ("known", (1, 3))],
)
def test_known_variances_are_used_as_given(frame, summary, variance, pair):
    data = ab(frame.assign(known=np.where(frame["arm"] == "control", 1, 3)), variance=variance)
    assert MODEL.compile(data).arrays.precision == pytest.approx(
        1 / (pair / next(by_arm(summary))).sum(axis=1)
    )


def test_a_relative_effect_is_the_log_ratio_by_the_delta_method(frame, summary):
    arrays, (n, mean, var) = (
        MODEL.compile(ab(frame, effect="relative", variance="cell")).arrays,
        by_arm(summary),
    )
    assert arrays.response == pytest.approx(np.log(mean[:, 1] / mean[:, 0]))
    assert arrays.precision == pytest.approx(1 / (var / n / mean**2).sum(axis=1))


def test_moderated_variances_follow_real_differences_but_not_noise():
    frame = simulated(lambda f: 0, rows=12_000, a=range(150), b=[1, 2])
    frame["y"] *= frame["b"] ** 2
    n = frame.groupby(["a", "b", "arm"]).size().unstack()
    true = 1 / (1 / n).sum(axis=1) / n.index.get_level_values("b") ** 4
    moderated, raw = (
        MODEL.compile(ab(frame, variance=v)).arrays.precision / true for v in ("moderated", "cell")
    )
    assert np.abs(np.log(moderated)).max() < 0.15 < 0.5 < np.abs(np.log(raw)).max()


def test_a_cell_with_no_events_keeps_a_finite_precision():
    frame = simulated(lambda f: 0, rows=2000, a=range(40), b=[1, 2])
    frame["y"] = frame["y"] > 2
    for variance in ("moderated", "cell", "pooled"):
        precision = MODEL.compile(ab(frame, variance=variance)).arrays.precision
        assert len(precision) == 80
        assert precision.max() < 20 * np.median(precision)


@pytest.mark.parametrize("options", [{}, {"variance": "cell"}, {"effect": "relative"}])
def test_aggregates_give_what_their_rows_give_even_when_finer(frame, options):
    finer = frame.assign(c=np.arange(len(frame)) % 51).groupby(["a", "b", "c", "arm"])["y"]
    finer = finer.agg(["count", "mean", "var"]).reset_index()
    data = tv.aggregates(
        finer, arm="arm", control="control", n="count", mean="mean", var="var", **options
    )
    own, expected = MODEL.compile(data).arrays, MODEL.compile(ab(frame, **options)).arrays
    assert own.response == pytest.approx(expected.response)
    assert own.precision == pytest.approx(expected.precision)


def test_a_ratio_of_sums_keeps_the_numerator_of_a_row_with_no_denominator(frame):
    frame = frame.assign(d=np.arange(len(frame)) % 5)
    groups = frame.groupby(["a", "b", "arm"])
    ratio = groups["y"].transform("sum") / groups["d"].transform("sum")
    sums = frame.assign(r=ratio, e=(frame["y"] - ratio * frame["d"]) ** 2, dd=frame["d"] ** 2)
    sums = sums.groupby(["a", "b", "arm"]).agg(
        r=("r", "first"), e=("e", "sum"), d=("d", "sum"), dd=("dd", "sum")
    )
    variance = (sums["e"] / (sums["d"] ** 2 - sums["dd"])).unstack().sum(axis=1)
    arrays = MODEL.compile(ab(frame, denominator="d", variance="cell")).arrays
    assert arrays.response == pytest.approx(np.diff(sums["r"].unstack()).ravel())
    assert arrays.precision == pytest.approx(1 / variance.to_numpy())


def test_variances_keep_their_digits_under_a_huge_mean(frame):
    shifted = frame.assign(y=frame["y"] + 1e9 * (frame["a"] != "x"))
    own, expected = (MODEL.compile(ab(f, variance="cell")).arrays for f in (shifted, frame))
    assert own.precision == pytest.approx(expected.precision, rel=1e-5)
    assert own.response == pytest.approx(expected.response, abs=1e-5)


@pytest.mark.parametrize("options", [{"adjust": "x"}, {"unit": "u"}, {"denominator": "d"}])
def test_every_kind_of_metric_keeps_its_digits_under_a_huge_mean(frame, options):
    row = np.arange(len(frame))
    frame = frame.assign(x=frame["y"] + row % 7, u=row % 100, d=1 + row % 3)
    lift = 1e9 * (frame["d"] if "denominator" in options else 1)
    shifted = frame.assign(y=frame["y"] + lift, x=frame["x"] + 1e9)
    own, expected = (MODEL.compile(ab(f, **options)).arrays for f in (shifted, frame))
    assert own.precision == pytest.approx(expected.precision, rel=1e-5)
    assert own.response == pytest.approx(expected.response, abs=1e-5)


@pytest.mark.parametrize(
    "spell", [bool, float, lambda v: "Yes" if v else " no", lambda v: str(bool(v))]
)
def test_a_binary_outcome_may_be_spelt_in_many_ways(frame, spell):
    binary = (frame["y"] > 5).astype(int)
    spelt = frame.assign(y=binary.map(spell))
    assert MODEL.compile(ab(spelt)).arrays.response == pytest.approx(
        MODEL.compile(ab(frame.assign(y=binary))).arrays.response
    )


def test_the_average_is_welchs(frame):
    average = MODEL.fit(ab(frame)).average
    welch = stats.ttest_ind(
        *(frame["y"][frame["arm"] == arm] for arm in ("treatment", "control")), equal_var=False
    )
    assert (average.estimate / average.se, average.p_value) == pytest.approx(
        (welch.statistic, welch.pvalue)
    )
    assert average.interval == pytest.approx(tuple(welch.confidence_interval()))


def test_observations_take_a_weight_or_a_standard_error():
    frame = pd.DataFrame(
        {"a": list("xxy"), "b": 1, "y": [1.0, 4.0, 7.0], "w": [2, 1, 4], "se": [1, 1, 0.5]}
    )
    for options, response, precision in [
        ({}, [2.5, 7], [2, 1]),
        ({"weight": "w"}, [2, 7], [3, 4]),
        ({"se": "se"}, [2.5, 7], [2, 4]),
    ]:
        arrays = MODEL.compile(tv.observations(frame, value="y", **options)).arrays
        assert (list(arrays.response), list(arrays.precision)) == (
            pytest.approx(response),
            precision,
        )


def test_whatever_is_dropped_is_noted(frame):
    frame = frame.copy()
    frame.loc[:3, "y"] = np.nan
    frame.loc[4:5, "arm"] = None
    frame.loc[6:9, "arm"] = "other"
    frame.loc[[10, 12], "a"] = "lonely"
    frame.loc[[10, 12], "b"] = 1
    assert MODEL.compile(ab(frame, treatment="treatment")).notes == (
        "Left out 4 rows where arm is 'other'.",
        "Dropped 2 rows with no arm.",
        "Dropped 4 rows with no y.",
        "Dropped 1 cell (2 rows, 0.3%) without both arms.",
    )


def test_row_order_and_level_names_do_not_change_the_answer(
    example, example_model, example_problem, example_fit
):
    names = dict(zip(range(1, 11), "qwertyuiop", strict=True))
    other = example.sample(frac=1, random_state=0).assign(x1=lambda f: f["x1"].map(names))
    problem, fit = example_model.compile(ab(other)), example_model.fit(ab(other))
    assert problem.weights == pytest.approx(example_problem.weights, rel=1e-9)
    assert problem.solve(1).predict(other.sort_index()) == pytest.approx(
        example_problem.solve(1).predict(example)
    )
    assert fit.predict(other.sort_index()) == pytest.approx(example_fit.predict(example))

"""The metrics and covariates that real experiments have."""

import itertools

import numpy as np
import pytest

import tvmodel as tv
from tests.posing import ab, simulated, wheres
from tests.rates import assert_level

MODEL = tv.Model(tv.nominal("a") * tv.nominal("b"))
STRICT = {"level": 1e-3}


def blank(rows=20_000, **levels):
    frame = simulated(lambda f: 0, rows=rows, **{"a": range(4), "b": range(5), **levels})
    return frame, (frame["arm"] == "treatment").to_numpy(), np.random.default_rng(1)


def assert_one_effect(fit, where, true):
    assert wheres(fit) == [where]
    assert abs(fit.effects[0].estimate - true) < 3.5 * fit.effects[0].se


def test_a_relative_effect_is_a_percent_change_even_where_many_cells_have_no_events():
    frame, treated, rng = blank(60_000, b=range(300))
    rate = 0.01 * (1 + frame["b"] % 5) * np.where(treated, 1.1 * (1 + (frame["a"] == 2)), 1)
    fit = MODEL.fit(ab(frame.assign(y=rng.random(len(frame)) < rate), effect="relative"), **STRICT)
    assert_one_effect(fit, {"a": (2,)}, 1.0)
    assert fit.predict({"a": [2], "b": [0]})[0] == pytest.approx(
        (1 + fit.baseline) * (1 + fit.effects[0].estimate) - 1
    )
    assert f"{fit.effects[0].estimate:+.0%}" in str(fit)


def test_large_relative_effects_compound_without_a_false_interaction():
    frame, treated, _ = blank()
    lift = np.where(treated, (1 + 2 * (frame["a"] == 0)) * (1 - 0.6 * (frame["b"] == 1)), 1)
    fit = MODEL.fit(ab(frame.assign(y=lift * (10 + frame["y"] / 10)), effect="relative"), **STRICT)
    assert {e.label: e.estimate for e in fit.effects} == pytest.approx(
        {"a = 0": 2, "b = 1": -0.6}, abs=0.01
    )


def test_one_enormous_purchase_is_not_an_effect():
    frame, _, rng = blank()
    spend = (rng.random(len(frame)) < 0.05) * rng.lognormal(size=len(frame))
    spend[1] = 5000
    assert MODEL.fit(ab(frame.assign(y=spend))).effects == []


def test_an_effect_on_a_ratio_is_found():
    frame, treated, rng = blank()
    views = rng.poisson(2 + 3 * (frame["b"] == 0) * treated)
    clicks = rng.binomial(views, 0.2 + 0.1 * treated * (frame["a"] == 1))
    assert_one_effect(
        MODEL.fit(ab(frame.assign(y=clicks, d=views), denominator="d"), **STRICT), {"a": (1,)}, 0.1
    )


def test_units_that_span_cells_widen_some_errors_and_narrow_others():
    frame, _, rng = blank()
    unit = np.arange(len(frame)) // 100
    frame = frame.assign(
        b=np.arange(len(frame)) % 5,
        unit=unit,
        a=unit // 2 % 4,
        arm=np.where(unit % 2, "treatment", "control"),
    )
    frame["y"] += 2 * rng.normal(size=200)[unit] + unit % 2 * (
        6 * (frame["a"] == 0) + 0.4 * (frame["b"] == 0)
    )
    fit = MODEL.fit(ab(frame, unit="unit"), **STRICT)
    errors = {effect.label: effect.se for effect in fit.effects}
    assert errors.keys() == {"a = 0", "b = 0"}
    assert errors["a = 0"] == pytest.approx(2 * np.sqrt(2 / 25 + 2 / 75), rel=0.25)
    assert errors["b = 0"] == pytest.approx(np.sqrt(2 / 2000 + 2 / 8000), rel=0.25)


def test_the_school_experiment_has_its_clustered_error(outside):
    options = {"outcome": "outcome.test.score", "arm": "treatment", "control": 0}
    model = tv.Model(tv.nominal("is.female") + tv.ordinal("intention.to.save.index", bins=4))
    path = outside / "bruhn_schools.csv"
    clustered = model.fit(tv.experiment(path, **options, unit="school")).average
    with pytest.warns(tv.TVModelWarning, match="mismatch"):  # pupils were not what was randomised
        naive = model.fit(tv.experiment(path, **options)).average
    assert (clustered.estimate, clustered.se, naive.se) == pytest.approx(
        (4.33, 0.58, 0.22), abs=0.006
    )


@pytest.mark.parametrize(
    "options", [{}, {"effect": "relative"}, {"denominator": "d"}, {"unit": "unit"}]
)
def test_cuped_takes_out_what_the_earlier_column_explains(options):
    frame, treated, rng = blank()
    before = 3 * rng.normal(size=len(frame)) + 5 * frame["b"]
    y = (
        20
        + before
        + frame["y"]
        + treated * (frame["a"] == 3) * (1 + 0.25 * frame["b"] * ("effect" in options))
    )
    frame = frame.assign(y=y, before=before, d=1.0, unit=np.arange(len(frame)) % 4000)
    plain, adjusted = (
        MODEL.fit(ab(frame, **options, adjust=a), **STRICT) for a in (None, "before")
    )
    assert_one_effect(adjusted, {"a": (3,)}, 0.05 if "effect" in options else 1)
    assert adjusted.effects[0].se == pytest.approx(plain.effects[0].se / np.sqrt(10), rel=0.15)
    assert adjusted.average.se < plain.average.se / 2.5
    assert "Adjusting for before removed 90% of the variance." in adjusted.notes


def test_useless_covariates_are_left_out_with_a_note():
    frame, treated, _ = blank(4000)
    frame = frame.assign(
        y=frame["y"] + treated * (frame["a"] == 1),
        same=7,
        twin=frame["a"].map(dict(enumerate("wxyz"))),
        user=[f"u{i}" for i in range(4000)],
        after=treated,
    )
    terms = sum(map(tv.nominal, ["a", "same", "twin", "user", "after"]))
    fit = tv.Model(terms**2).fit(ab(frame), **STRICT)
    assert_one_effect(fit, {"a": (1,)}, 1)
    assert fit.notes == [
        "Left out same: it has one level, 7.",
        "Left out twin: it is a copy of a, so effects of a may be its own.",
        "Left out user: it looks like an identifier, with 4,000 levels in 4,000 rows.",
        "Left out after: each of its levels has only one arm.",
    ]
    alone = tv.Model(tv.nominal("same")).fit(ab(frame))
    assert (alone.effects, alone.baseline) == ([], pytest.approx(alone.average.estimate))


def test_thousands_of_rare_levels_are_pooled_and_still_predicted():
    frame, treated, rng = blank()
    frame["a"] = np.where(
        rng.random(len(frame)) < 0.25, 10 + rng.integers(3000, size=len(frame)), frame["a"]
    )
    frame["y"] += treated * (frame["a"] >= 10)
    fit = MODEL.fit(ab(frame), **STRICT)
    assert_one_effect(fit, {"a": tuple(sorted(set(frame["a"][frame["a"] >= 10])))}, 1)
    assert fit.effects[0].label == "a not in {0, 1, 2, 3}"
    assert fit.notes[0].startswith("Pooled 2,4")
    assert fit.refit(ab(frame)).effects[0].estimate == pytest.approx(
        fit.effects[0].estimate, abs=0.05
    )


def test_a_continuous_covariate_without_bins_is_pooled_into_runs():
    frame, treated, rng = blank()
    frame = frame.assign(a=rng.random(len(frame)))
    fit = tv.Model(tv.ordinal("a")).fit(
        ab(frame.assign(y=frame["y"] + treated * (frame["a"] > 0.75))), **STRICT
    )
    assert min(fit.effects[0].where["a"]) == pytest.approx(0.75, abs=0.03)
    assert "into 40 runs" in fit.notes[0]


def test_the_product_of_two_identifiers_is_refused_before_allocating():
    data = tv.observations({"a": range(9000), "b": range(9000), "y": range(9000)}, value="y")
    with pytest.raises(tv.TVModelError, match=r"81,018,000 unknowns.*Term 'a:b'"):
        MODEL.compile(data)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 2])
def test_one_or_two_rows_in_each_cell_and_arm_seldom_make_an_effect(rows):
    rng, model = np.random.default_rng(0), tv.Model(tv.nominal("a"))
    cells = {"a": np.repeat(range(6), 2 * rows), "arm": ["control", "treatment"] * 6 * rows}
    frames = ({**cells, "y": rng.normal(size=12 * rows)} for _ in itertools.count())
    assert_level((model.fit(ab(frame)).effects for frame in frames), 0.05)


def test_two_observations_cannot_show_an_effect():
    fit = tv.Model(tv.nominal("a")).fit(tv.observations({"a": [0, 1], "y": [1, 1.01]}, value="y"))
    assert (fit.effects, fit.predict({"a": 0})) == ([], pytest.approx([1.005]))


@pytest.mark.parametrize(("silent", "ratio"), [(5, 0.5 / 100), (4, 100 / 0.5)])
def test_an_arm_with_no_events_gets_half_an_event_and_a_small_p(silent, ratio):
    mean = 0.1 * (np.arange(6) != silent)
    table = {
        "a": list("xxyyzz"),
        "arm": ["A", "B"] * 3,
        "n": 1000,
        "m": mean,
        "v": mean * (1 - mean),
    }
    data = tv.aggregates(table, arm="arm", control="A", n="n", mean="m", var="v", effect="relative")
    fit = tv.Model(tv.nominal("a")).fit(data)
    (effect,) = fit.effects
    assert effect.where == {"a": ("z",)}
    assert np.log1p(effect.estimate) == pytest.approx(np.log(ratio), abs=0.7)
    assert effect.p_value < 1e-10
    assert "half an event" in fit.notes[-1]

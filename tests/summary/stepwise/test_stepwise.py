import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvmodel as tv
from tests.posing import ab, simulated, wheres
from tvmodel.dsl.graphs import Graph
from tvmodel.summary.stepwise.ascent import CoordinateAscent
from tvmodel.summary.stepwise.calibration import NullTerm, entry_cost
from tvmodel.summary.stepwise.priors import side_prior

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


def fitted(terms, effect, settings=None, **simulation):
    """At a level so strict that a false alarm cannot disturb the test."""
    return tv.Model(terms).fit(
        ab(simulated(effect, **simulation)), **{"level": 1e-4, **(settings or {})}
    )


def test_example_1_prints_in_words(example_fit):
    assert [e.label for e in example_fit.effects] == [
        "x2 = 2",
        "x1 in {4, 5, 6, 7} and x3 in {3, 4}",
    ]
    assert [e.share for e in example_fit.effects] == pytest.approx([0.5, 0.16], abs=0.015)
    assert "too narrow" not in str(example_fit)
    table = example_fit.to_frame()
    assert table["estimate"].tolist() == [e.estimate for e in example_fit.effects]


def test_no_heterogeneity_is_said_plainly_with_the_average():
    fit = fitted(tv.nominal("a") * tv.ordinal("b"), lambda f: 0.5, a=range(4), b=range(5))
    assert fit.effects == []
    assert "No segment stands out" in str(fit)
    assert abs(fit.average.estimate - 0.5) < 4 * fit.average.se
    assert fit.to_frame().empty


@pytest.mark.parametrize(
    ("terms", "levels", "chosen", "label"),
    [
        (tv.ordinal("a"), range(12), range(3, 7), "a from 3 to 6"),
        (tv.ordinal("a"), range(120), range(17, 44), "a from 17 to 43"),
        (tv.cyclic("a"), DAYS, ["Sat", "Sun", "Mon"], "a from Sat to Mon"),
        (tv.nominal("a"), list("pqrstuvw"), "qv", "a in {q, v}"),
        (tv.ordinal("a"), [1, 2, 3, np.nan], [np.nan], "a is missing"),
        (tv.ordinal("a"), [1, 2, 3, 4, 5, np.nan], [5, np.nan], "(a = 5 or missing)"),
        (tv.ordinal("a", bins=[0, 30, 60, 100]), range(100), range(30), "a < 30"),
        (tv.star("a", 0), range(9), [2, 5], "a in {2, 5}"),
        (tv.grid("a", (6, 6)), range(36), [7, 8, 9, 13, 14, 19], "a in {7, 8, 9, 13, 14, 19}"),
        (
            tv.hierarchy("a", [(i, i // 3, i // 6) for i in range(18)]),
            range(18),
            range(3, 6),
            "a in {3, 4, 5}",
        ),
    ],
)
def test_each_topology_yields_its_own_kind_of_block(terms, levels, chosen, label):
    fit = fitted(terms, lambda f: 1.0 * f["a"].isin(list(chosen)), noise=0.3, a=levels)
    assert [effect.label for effect in fit.effects] == [label]


def test_two_separate_runs_of_a_chain_are_two_effects():
    fit = fitted(tv.ordinal("a"), lambda f: 1.0 * f["a"].isin([2, 3, 8]), noise=0.3, a=range(12))
    assert wheres(fit) == [{"a": (2, 3)}, {"a": (8,)}]


def test_the_smaller_group_is_named():
    fit = fitted(tv.nominal("a"), lambda f: 1.0 * (f["a"] != 3), a=range(5))
    assert wheres(fit) == [{"a": (3,)}]
    assert (fit.effects[0].estimate, fit.baseline) == pytest.approx((-1, 1), abs=0.2)


def test_a_large_corner_is_one_block_and_not_three():
    terms = (tv.nominal("a") + tv.nominal("b") + tv.nominal("c")) ** 3
    fit = fitted(
        terms, lambda f: 1.0 * (f["a"] > 0) * (f["b"] > 0), a=range(4), b=range(4), c=range(2)
    )
    assert wheres(fit) == [{"a": (1, 2, 3), "b": (1, 2, 3)}]


def test_a_third_order_block_is_found():
    terms = (tv.nominal("a") + tv.ordinal("b") + tv.nominal("c")) ** 3
    fit = fitted(
        terms,
        lambda f: 2.0 * (f["a"] == 1) * (f["b"] > 2) * (f["c"] == 0),
        a=range(4),
        b=range(5),
        c=range(3),
    )
    assert wheres(fit) == [{"a": (1,), "b": (3, 4), "c": (0,)}]


def test_an_interaction_alone_can_still_report_a_first_order_effect():
    assert wheres(
        fitted(
            tv.nominal("b") @ tv.nominal("a"), lambda f: 1.0 * (f["a"] == 1), a=range(4), b=range(3)
        )
    ) == [{"a": (1,)}]


def test_max_effects_keeps_the_most_important_and_says_so(example_model, example_data):
    fit = example_model.fit(example_data, max_effects=1)
    assert wheres(fit) == [{"x2": (2,)}]
    assert "Left out 1 weaker effect, to keep to max_effects." in fit.notes


def test_leaving_out_every_effect_is_not_finding_none(example_model, example_data):
    fit = example_model.fit(example_data, max_effects=0)
    assert fit.effects == []
    for report in (str(fit), fit._repr_html_()):
        assert "The effect differs among groups" in report
        assert "No heterogeneity" not in report


def test_a_holdout_costs_precision_and_follows_its_seed(example_model, example_data, example_fit):
    fits = [example_model.fit(example_data, holdout=0.25, seed=seed) for seed in (1, 1, 2)]
    assert fits[0].effects == fits[1].effects != fits[2].effects
    assert fits[0].effects[0].se == pytest.approx(2 * example_fit.effects[0].se, rel=0.1)
    assert "too narrow" not in str(fits[0])


def test_refit_measures_the_same_blocks_on_other_data(example_fit, example_data):
    again = example_fit.refit(example_data)
    assert [e.estimate for e in again.effects] == pytest.approx(
        [e.estimate for e in example_fit.effects]
    )
    rerun = tv.datasets.example1(strength=0.02, seed=1)
    other = example_fit.refit(ab(rerun.drop(columns="x4")))
    assert wheres(other) == wheres(example_fit)
    assert [e.estimate for e in other.effects] == pytest.approx([-0.02, 0.02], abs=0.012)
    with pytest.raises(tv.TVModelError, match="cannot measure x2 = 2"):
        example_fit.refit(ab(rerun[rerun["x2"] != 2]))


def test_a_strong_effect_recurs_and_a_marginal_one_less():
    frame = simulated(lambda f: 1.0 * (f["a"] == 0) + 0.16 * (f["b"] == 0), a=range(3), b=range(3))
    model = tv.Model(tv.nominal("a") + tv.nominal("b"))
    plain = model.fit(ab(frame), level=0.9, max_effects=2)
    level = 5 * plain.effects[1].p_value * 3
    strong, marginal = model.fit(ab(frame), level=min(level, 0.9), resamples=20).effects
    assert strong.recurrence == 1 > marginal.recurrence > 0
    assert plain.effects[0].recurrence is None


def test_misfit_that_sampling_cannot_explain_keeps_the_answer_short():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(itertools.product(range(12), range(10)), columns=["a", "b"]).assign(
        se=0.001
    )
    frame["y"] = 1.0 * (frame["a"] < 3) + 0.05 * rng.normal(size=120)
    fit = tv.Model(tv.nominal("a") * tv.nominal("b")).fit(
        tv.observations(frame, value="y", se="se"), level=1e-3
    )
    assert wheres(fit) == [{"a": (0, 1, 2)}]
    assert fit.effects[0].se == pytest.approx(0.05 * np.sqrt(1 / 30 + 1 / 90), rel=0.2)
    assert any("times as much as sampling explains" in note for note in fit.notes)


@pytest.mark.parametrize("method", ["concise", "paper"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_observations_need_no_scale(scale, method):
    y = scale * (np.repeat([0, 3, 0], [40, 20, 40]) + np.random.default_rng(0).normal(size=100) / 4)
    model = tv.Model(tv.ordinal("a"), penalty=tv.TV(0))
    fit = model.fit(
        tv.observations({"a": range(100), "y": y}, value="y"), method=method, level=1e-3
    )
    assert np.abs(fit.predict({"a": [10, 50, 90]}) / scale - [0, 3, 0]).max() < 0.3
    assert method == "paper" or wheres(fit) == [{"a": tuple(range(40, 60))}]


def test_noise_free_data_give_the_exact_effect():
    fit = fitted(
        tv.nominal("a") * tv.nominal("b"),
        lambda f: 2.0 * (f["a"] == 1),
        noise=0,
        rows=600,
        a=range(3),
        b=range(3),
    )
    assert (wheres(fit), fit.effects[0].estimate) == ([{"a": (1,)}], pytest.approx(2))


@pytest.mark.parametrize(
    "penalty",
    [
        tv.Lasso(),
        tv.TV(0),
        tv.TrendFilter(1),
        tv.GroupLasso(),
        tv.Laplacian(),
        tv.TV() + tv.Increasing(),
    ],
    ids=repr,
)
def test_fit_works_with_other_penalties(penalty):
    fit = fitted(
        tv.ordinal("a").penalize(penalty) + tv.nominal("b"),
        lambda f: 1.0 * (f["a"] > 5),
        a=range(8),
        b=range(3),
    )
    assert wheres(fit) == [{"a": (6, 7)}]


def test_the_papers_method_refuses_a_penalty_that_never_ties():
    with pytest.raises(tv.TVModelError, match="reads groups from exact ties"):
        fitted(
            tv.ordinal("a").penalize(tv.Laplacian()), lambda f: 0, {"method": "paper"}, a=range(4)
        )


@pytest.mark.parametrize("level", [0.01, 0.05, 0.2])
def test_the_entry_cost_of_one_split_is_the_chi_square_quantile(level):
    shape = side_prior(Graph("a", "complete", (0, 1)))
    threshold = entry_cost(
        [NullTerm(CoordinateAscent([shape]), np.array([1.0, 3.0]), 0.0)], True, level, 0
    ) + 2 * np.log(2)
    assert stats.chi2.sf(threshold, 1) == pytest.approx(level, rel=0.25)


@pytest.mark.parametrize("kind", ["complete", "chain", "cycle"])
@pytest.mark.parametrize("missing", [(), (None,)])
def test_a_sides_prior_sums_to_one_and_climbing_finds_the_best_side(kind, missing):
    shape, rng = side_prior(Graph("a", kind, (*range(7), *missing))), np.random.default_rng(0)
    sides = np.array(list(itertools.product([False, True], repeat=shape.size)))
    costs, mass = np.array([shape.cost(side) for side in sides]), np.ones(shape.size)
    assert np.exp(-costs / 2).sum() == pytest.approx(1)
    force = 2 * rng.normal(size=(30, shape.size))
    found = CoordinateAscent([shape]).run(force, mass[:, None])
    assert found.score[:, 0] == pytest.approx(
        ((force @ sides.T) ** 2 / (sides @ mass).clip(1) - costs).max(axis=1)
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "best"}, "'concise' and 'paper'"),
        ({"level": 5}, "level=5"),
        ({"holdout": 1}, "holdout=1"),
        ({"max_effects": -1}, "max_effects=-1"),
    ],
)
def test_a_bad_setting_names_its_cause(example_model, example_data, settings, message):
    with pytest.raises(tv.TVModelError, match=message):
        example_model.fit(example_data, **settings)

"""A λ for each term, and adaptive and concave fusion."""

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks.tuning import additive, clustered, finds_groups, rand_index


def test_a_rough_term_gets_a_smaller_lambda_than_noise_does():
    problem, new = additive(3, seed=0)
    plain, own = problem.select("bic"), problem.select("bic", per_term=True)
    assert own.lams["x0"] < own.lams["x2"] / 3
    assert set(plain.lams.values()) == {plain.lam}
    errors = [np.mean((s.solution.predict(new) - new["mean"]) ** 2) for s in (own, plain)]
    assert errors[0] < errors[1]
    assert problem.solve(own.lams).predict(new) == pytest.approx(
        own.solution.predict(new), abs=1e-5
    )


def test_a_lambda_for_each_term_is_that_term_with_a_weight():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(6, size=(200, 2)), columns=["a", "b"])
    data = tv.observations(rows.assign(y=rows.a * rows.b / 5 + rng.normal(size=200)), value="y")

    def problem(factor):
        terms = tv.ordinal("a") + tv.ordinal("b").penalize(factor * tv.TV())
        return tv.Model(terms, weights="equal").compile(data)

    by_term = problem(1).solve({"a": 2.0, "b": 14.0})
    assert by_term.objective == pytest.approx(problem(7).solve(2.0, "clarabel").objective)
    assert problem(1).certify(by_term.coef, {"a": 2.0, "b": 14.0}).optimal
    with pytest.raises(tv.TVModelError, match="'b'"):
        problem(1).solve({"a": 2.0})


def test_concave_fusion_recovers_clusters_that_convex_fusion_splits():
    assert np.mean([rand_index(50, "bic", "concave", seed) for seed in range(3)]) >= 0.95
    assert rand_index(50, "bic", "convex", 0) < 0.8


def test_concave_fusion_does_not_shrink_the_clusters():
    problem, _ = clustered(30, 3.0, seed=0)
    chosen = problem.select("bic", fusion="concave")
    values = chosen.solution.coef["level"]
    assert values.max() - values.min() == pytest.approx(6.0, abs=0.3)
    assert 0 < chosen.scale < 3.5
    assert "concave" in repr(chosen)


@pytest.mark.slow
def test_adaptive_weights_find_groups_in_noise_no_more_often_than_plain_ones():
    found = {f: [finds_groups(12, f, seed) for seed in range(30)] for f in ("convex", "adaptive")}
    assert sum(found["adaptive"]) <= sum(found["convex"]) < 25


def test_a_range_is_searched_when_only_a_square_is_active_at_lambda_max():
    rng = np.random.default_rng(1)
    rows = {"t": np.arange(400) % 40}
    rows["y"] = np.sin(rows["t"] / 6) + rng.normal(size=400)
    model = tv.Model(tv.ordinal("t"), penalty=tv.Laplacian())
    problem = model.compile(tv.observations(rows, value="y"))
    default, wide = (problem.select(lams=own) for own in (None, np.geomspace(1e4, 1e-2, 25)))
    assert default.to_frame()["score"].min() <= 1.002 * wide.to_frame()["score"].min()


def test_a_fold_treats_an_unseen_level_as_predict_does():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"dose": np.repeat([1, 2, 4, 9, 10, 20], 4), "shop": list("ab") * 12})
    rows.loc[8:11, "shop"] = "c"
    rows["y"] = np.log(rows["dose"]) + (rows["shop"] == "a") + rng.normal(0, 0.1, 24)
    is_held = rows["dose"].isin([4, 20]).to_numpy()
    terms = tv.ordinal("dose") + tv.nominal("shop").penalize(tv.Lasso())
    model = tv.Model(terms, penalty=tv.TV(0), weights="equal")
    split = np.flatnonzero(~is_held), np.flatnonzero(is_held)
    with pytest.warns(tv.TVModelWarning):  # noqa: PT031
        chosen = model.compile(tv.observations(rows, value="y")).select(folds=[split], lams=[0.1])
        fitted = model.compile(tv.observations(rows[~is_held], value="y")).solve(0.1)
        errors = rows["y"][is_held] - fitted.predict(rows[is_held])
    assert chosen.to_frame()["score"][0] == pytest.approx((errors**2).mean() / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fusion": "scad"}, "fusion='scad'"),
        ({"fusion": "concave", "solver": "admm"}, "leave `solver` out"),
        ({"holdout": 1.5}, "holdout"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(tv.TVModelError, match=message):
        clustered(6, 1.0, 0)[0].select(**settings)

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import tvmodel as tv
from tests.posing import glm, rows_for
from tvmodel.sklearn import TVClassifier, TVRegressor

TERMS = tv.ordinal("a") + tv.nominal("b") + tv.numeric("x")


@pytest.mark.parametrize("estimator", [TVRegressor(lam=0.1), TVClassifier(lam=0.1)], ids=repr)
def test_scikit_learns_own_checks_pass(estimator):
    statuses = [check["status"] for check in check_estimator(estimator, on_skip=None)]
    assert statuses.count("passed") > 40


def test_a_regressor_is_the_model_on_a_frame_or_an_array():
    frame, model = rows_for(tv.Poisson()), tv.Model(TERMS, loss=tv.Poisson(), weights="equal")
    expected = glm(TERMS, tv.Poisson(), frame=frame).select()
    for rows in (frame.drop(columns="y"), frame[["a", "b", "x", "o"]].to_numpy()):
        fitted = clone(TVRegressor(model, offset="o")).fit(rows, frame["y"], frame["w"])
        assert fitted.lam_ == pytest.approx(expected.lam)
        assert fitted.predict(rows) == pytest.approx(expected.solution.predict(frame))
    with pytest.raises(ValueError, match="'a', 'b' and 'x'"):
        TVRegressor(model).fit(frame.to_numpy(), frame["y"])


def test_a_classifier_takes_any_two_labels():
    frame = rows_for(tv.Logistic())
    labels, rows = frame["y"].map({0: "no", 1: "yes"}), frame[["x", "z"]]
    ours, theirs = (
        TVClassifier(lam=0).fit(rows, labels),
        LogisticRegression(C=1e12, tol=1e-10).fit(rows, labels),
    )
    assert ours.predict_proba(rows) == pytest.approx(theirs.predict_proba(rows), abs=1e-5)
    assert ours.predict(rows).tolist() == theirs.predict(rows).tolist()
    text = rows.assign(b=pd.Series(["p", "q", "r"])[frame["b"]].to_numpy())
    assert (
        TVClassifier(tv.Model(tv.nominal("b") + tv.numeric("x")), cv=KFold(3))
        .fit(text, labels)
        .lam_
        > 0
    )


def test_a_grid_search_over_a_pipeline_prefers_the_informative_fit():
    frame = rows_for(tv.Squared())
    model = tv.Model(tv.features("f", ["a", "x", "z"], None), penalty=tv.Lasso())
    search = GridSearchCV(
        make_pipeline(StandardScaler(), TVRegressor(model)), {"tvregressor__lam": [0.1, 1e4]}
    )
    search.fit(frame[["a", "x", "z"]], frame["y"], tvregressor__sample_weight=frame["w"].to_numpy())
    assert search.best_params_ == {"tvregressor__lam": 0.1}


@pytest.fixture(scope="module")
def steps():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"b": rng.integers(0, 4, 120), "a": rng.random(120)})
    return rows, 3.0 * (rows["a"] > 0.5) + rows["b"] + rng.normal(0, 0.2, 120)


def test_numbers_that_a_fold_never_saw_are_predicted(steps):
    estimator = TVRegressor(tv.Model(tv.ordinal("a") + tv.ordinal("b"), penalty=tv.TV(0)), lam=0.1)
    assert cross_val_score(estimator, *steps, cv=3).mean() > 0.8


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("model", [tv.Model(tv.ordinal("a", bins=4) + tv.ordinal("b")), "auto"])
def test_an_array_has_the_order_of_the_frame_that_was_fitted(steps, model):
    rows, y = steps
    fitted = TVRegressor(model, cv=np.int64(3)).fit(rows, y)
    assert fitted.score(rows, y) > 0.8
    for other in (rows.to_numpy(), pl.from_pandas(rows)):
        assert fitted.predict(other) == pytest.approx(fitted.predict(rows))


@pytest.mark.parametrize("model", [None, "auto"])
def test_groups_reach_the_splitter(steps, model):
    (rows, y), groups = steps, np.arange(120) // 20
    listed = TVRegressor(model, cv=list(GroupKFold(3).split(rows, y, groups))).fit(rows, y)
    split = TVRegressor(model, cv=GroupKFold(3)).fit(rows, y, groups=groups)
    assert split.selection_.to_frame().equals(listed.selection_.to_frame())


def test_every_fold_trains_on_a_rare_class():
    rows, y = pd.DataFrame({"g": list("abcd") * 25}), np.isin(np.arange(100), (0, 41))
    for seed in range(5):
        fitted = TVClassifier(tv.Model(tv.nominal("g")), seed=seed).fit(rows, y)
        assert fitted.predict_proba(rows)[:, 1].mean() == pytest.approx(0.02, abs=1e-4)


def test_auto_classifies_text_and_missing_values(steps):
    rows, y = steps
    rows = rows.assign(b=rows["b"].map(dict(enumerate("wxy"))), c=rows["a"].where(rows["b"] > 1))
    labels = np.where(y > 3, "high", "low")
    assert TVClassifier("auto").fit(rows, labels).score(rows, labels) > 0.85
    with pytest.raises(ValueError, match="leave lam"):
        TVClassifier("auto", lam=1.0).fit(rows, labels)

import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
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

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from tests.posing import ab, simulated, wheres
from tvmodel.summary.blocks import rectangles

TRUTH = [{"x2": (2,)}, {"x1": (4, 5, 6, 7), "x3": (3, 4)}]


def test_example_1_leads_with_its_two_effects(example_model, example_data):
    fit = example_model.fit(example_data, method="paper")
    assert wheres(fit)[:2] == TRUTH
    for effect, true in zip(fit.effects, [-0.1, 0.1], strict=False):
        assert abs(effect.estimate - true) < 4 * effect.se
    assert all(step.solver == "admm" and step.converged for step in fit.path)
    assert fit.path[0].groups == 0 < fit.path[-1].groups


def test_the_criteria_differ_by_their_price_on_a_degree_of_freedom(example_model, example_data):
    bic, aic = (
        example_model.fit(example_data, method="paper", criterion=c) for c in ("bic", "aic")
    )
    cells = len(example_model.compile(example_data).arrays.response)
    assert bic.path[0].criterion - aic.path[0].criterion == pytest.approx(np.log(cells) - 2)
    assert len(aic.effects) >= len(bic.effects)


def test_the_refit_is_weighted_least_squares(example, example_model):
    data = ab(example, variance="pooled")
    fit, arrays = example_model.fit(data, method="paper"), example_model.compile(data).arrays
    cells = (
        example.groupby(["x1", "x2", "x3", "x4"])["arm"]
        .nunique()
        .loc[lambda n: n == 2]
        .reset_index()
    )
    inside = [np.all([cells[k].isin(v) for k, v in where.items()], axis=0) for where in wheres(fit)]
    design = np.column_stack([np.ones(len(cells)), *inside])
    covariance = np.linalg.inv(design.T @ (design * arrays.precision[:, None]))
    estimates = covariance @ design.T @ (arrays.precision * arrays.response)
    errors = np.sqrt(covariance.diagonal())[1:]
    assert [fit.baseline, *(e.estimate for e in fit.effects)] == pytest.approx(estimates)
    assert [e.se for e in fit.effects] == pytest.approx(errors)
    assert [e.importance for e in fit.effects] == pytest.approx((estimates[1:] / errors) ** 2 - 2)
    assert fit.predict(cells) == pytest.approx(design @ estimates)


def test_a_group_that_is_no_rectangle_is_broken_into_disjoint_blocks():
    region = np.zeros((4, 5), dtype=bool)
    region[:2, :4] = region[2, :2] = True
    blocks = rectangles([0, 1], region)
    assert len(blocks) == 2
    assert sum(block.table().astype(int) for block in blocks).tolist() == region.ravel().tolist()


def test_an_l_shaped_effect_is_reported_as_blocks_that_predict_it():
    def effect(f):
        return 1.0 * (((f["a"] < 2) & (f["b"] < 4)) | ((f["a"] < 4) & (f["b"] < 2)))

    frame = simulated(effect, noise=0.2, a=range(6), b=range(6))
    fit = tv.Model(tv.ordinal("a") * tv.ordinal("b")).fit(ab(frame), method="paper")
    assert np.abs(fit.predict(frame) - effect(frame)).max() < 0.1


def test_hillstrom_leads_with_womens(outside):
    frame = pd.read_csv(outside / "hillstrom.csv")
    terms = tv.ordinal("recency") + tv.ordinal("history_segment")
    terms += sum(map(tv.nominal, ["mens", "womens", "zip_code", "newbie", "channel"]))
    data = tv.experiment(
        frame, outcome="visit", arm="segment", control="No E-Mail", treatment="Womens E-Mail"
    )
    for method in ("paper", "concise"):
        fit = tv.Model(terms**2).fit(data, method=method)
        assert list(fit.effects[0].where) == ["womens"]
        assert abs(fit.effects[0].estimate) == pytest.approx(0.073 - 0.011, abs=0.006)
    assert len(fit.effects) <= 3

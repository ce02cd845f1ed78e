import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import tvmodel as tv
from tvmodel.data.query import bins


def compiled(terms, values):
    frame = pd.DataFrame({"a": values, "y": np.arange(len(values), dtype=float)})
    return tv.Model(terms, weights="equal").compile(tv.observations(frame, value="y"))


def test_a_missing_value_is_a_level_off_the_chain():
    problem = compiled(tv.ordinal("a"), [2, np.nan, 1, 3])
    assert problem.graphs["a"].levels == (1, 2, 3, None)
    assert problem.graphs["a"].edges.tolist() == [[0, 1], [1, 2]]
    assert problem.solve(0).predict({"a": [None, 3]}) == pytest.approx([1, 3])


def test_declared_levels_with_no_rows_stay_but_only_observed_cells_are_stored():
    problem = compiled(tv.ordinal("a", ["low", "middle", "high"]), ["high", "low"])
    assert list(problem.solve(1).coef["a"].index) == ["low", "middle", "high"]
    assert problem.arrays.design.shape == (2, 3)


def test_an_ordered_categorical_gives_its_order():
    values = pd.Categorical(["high", "low"], ["low", "middle", "high"], ordered=True)
    assert compiled(tv.ordinal("a"), values).graphs["a"].levels == ("low", "middle", "high")


def test_an_ordered_arrow_dictionary_gives_its_order():
    values = pd.Categorical(["high", "low"], ["low", "middle", "high"], ordered=True)
    data = tv.observations(pa.table({"a": pa.array(values), "y": [0, 1]}), value="y")
    problem = tv.Model(tv.ordinal("a"), weights="equal").compile(data)
    assert problem.graphs["a"].levels == ("low", "middle", "high")


@pytest.mark.parametrize("values", [[True, 1, 0, False, "x"], [1, True, False, 0, "x"]])
def test_booleans_among_their_numbers_become_those_numbers_with_a_note(values):
    problem = compiled(tv.nominal("a"), values)
    assert list(map(repr, problem.graphs["a"].levels)) == ["0", "1", "'x'"]
    assert problem.arrays.response.tolist() == [2.5, 0.5, 4]
    assert problem.notes == ("Took True as 1 and False as 0 in a, which mixes them.",)


def test_booleans_that_equal_no_other_value_stay():
    problem = compiled(tv.nominal("a"), [True, 2, "x"])
    assert list(map(repr, problem.graphs["a"].levels)) == ["2", "True", "'x'"]
    assert problem.notes == ()


def test_declared_levels_match_the_data_in_its_own_types():
    days = pd.to_datetime(["2024-01-02", "2024-01-01"])
    assert compiled(tv.ordinal("a", ["2024-01-01", "2024-01-02"]), days).graphs["a"].levels == (
        days[1],
        days[0],
    )


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).lognormal(size=1000),
        np.arange(1000),
        1e9 + np.arange(1000) / 1000,
        pd.date_range("2024-01-01", periods=1000, freq="7h"),
        pd.date_range("2024-01-01", periods=1000, freq="7h", tz="Europe/Paris"),
        list(pd.date_range("2024-01-01", periods=1000).date),
    ],
)
def test_bins_hold_equal_counts_and_predict_as_they_were_fitted(values):
    problem = compiled(tv.ordinal("a", bins=4), values)
    assert problem.arrays.precision == pytest.approx([250] * 4, abs=3)
    fitted = pd.Series(problem.solve(0).predict({"a": values}))
    assert fitted.to_numpy() == pytest.approx(
        pd.Series(np.arange(1000.0)).groupby(fitted).transform("mean").to_numpy()
    )


@pytest.mark.parametrize(
    "values",
    [
        [*np.linspace(-1, 1, 999), 9_999_999_999],
        [-1, *(1e9 + np.arange(999) / 1000)],
        [-np.inf, *range(998), np.inf],
        [pd.Timestamp(0), *pd.date_range("2024-01-01", periods=999, freq="min")],
        pd.date_range("2024-10-20", periods=1000, freq="20min", tz="Europe/Paris"),
    ],
    ids=["far above", "far below", "infinite", "a date far below", "the clocks go back"],
)
def test_bins_from_a_histogram_hold_equal_counts_too(values, monkeypatch):
    monkeypatch.setattr(bins, "_EXACT_ROWS", 10)
    assert compiled(tv.ordinal("a", bins=4), values).arrays.precision == pytest.approx(
        [250] * 4, abs=3
    )


def test_a_heavy_value_has_a_bin_to_itself_and_few_values_need_none():
    assert compiled(
        tv.ordinal("a", bins=3), [0] * 80 + list(range(1, 21))
    ).arrays.precision.tolist() == [80, 10, 10]
    assert compiled(tv.ordinal("a", bins=5), [1, 2, 2, 7]).graphs["a"].levels == (1, 2, 7)


def test_given_edges_are_closed_on_the_left_and_clamp_new_values():
    problem = compiled(tv.ordinal("a", bins=[0, 10, 20]), [0, 9, 10, 20, np.nan])
    assert problem.arrays.response.tolist() == [0.5, 2.5, 4]
    assert problem.solve(0).predict({"a": [-5, 99]}) == pytest.approx([0.5, 2.5])


def test_an_unseen_level_adds_nothing_and_warns():
    solution = compiled(tv.nominal("a"), list("xxy")).solve(0.1)
    with pytest.warns(tv.TVModelWarning, match=r"a has unseen levels in 1 row \('z'\)"):
        assert solution.predict({"a": ["z"]}) == [solution.intercept]


@pytest.mark.parametrize(
    ("terms", "values", "message"),
    [
        (tv.ordinal("a"), ["low", "high"], r"order of 'high' and 'low' .* pass levels="),
        (tv.ordinal("a", [1, 2]), [1, 3], "holds 3, but its declared levels are 1 and 2"),
        (tv.ordinal("a", bins=2), ["x", "y", "z"], "neither numbers nor dates"),
        (tv.ordinal("a", bins=[0, 1, 2]), [0, 5], "runs from 0 to 5"),
        (tv.star("a", "z"), ["x", "y"], "reference='z' is not a level"),
        (tv.nominal("aa"), [1, 2], "covariate='aa' is not a column.*Did you mean 'a'"),
        (tv.nominal("y"), [1, 2], "'y' is the value"),
    ],
)
def test_levels_that_do_not_fit_name_their_cause(terms, values, message):
    with pytest.raises(tv.TVModelError, match=message):
        compiled(terms, values)

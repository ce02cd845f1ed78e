"""Values that a fit has not seen."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tvmodel as tv


def exact(terms, rows, **measures):
    return tv.Model(terms).compile(tv.observations(rows, value="y", **measures)).solve(1e-9)


def test_a_number_is_interpolated_and_held_beyond_the_ends():
    doses, y, new = [0, 2, 8, 10], [1.0, 3.0, 0.0, 5.0], [-4, 1, 3.5, 9, 50]
    solution = exact(tv.ordinal("dose"), {"dose": doses, "y": y})
    assert solution.predict({"dose": new}) == pytest.approx(np.interp(new, doses, y), abs=1e-6)


def test_a_date_is_interpolated():
    days = pd.to_datetime(["2024-01-01", "2024-01-05", "2024-02-01"])
    solution = exact(tv.ordinal("day"), {"day": days, "y": [0.0, 8.0, 2.0]})
    new = {"day": pd.to_datetime(["2024-01-02", "2030-01-01"])}
    assert solution.predict(new) == pytest.approx([2, 2], abs=1e-6)


def test_an_interaction_is_interpolated_along_each_covariate():
    rows = {"a": [0, 0, 2, 2], "b": [0, 4, 0, 4], "y": [0.0, 0.0, 0.0, 8.0]}
    solution = exact(tv.ordinal("a") @ tv.ordinal("b"), rows)
    assert solution.predict({"a": [1], "b": [1]}) == pytest.approx([1], abs=1e-6)


def test_a_new_name_adds_nothing_and_warns():
    solution = exact(tv.nominal("shop"), {"shop": list("abc"), "y": [0.0, 1.0, 5.0]})
    with pytest.warns(tv.TVModelWarning, match="unseen"):
        assert solution.predict({"shop": ["z"]}) == pytest.approx([solution.intercept])


def test_a_new_point_takes_the_mean_of_the_nearest():
    places = pd.DataFrame({"east": [0, 1, 10, 11], "north": [0, 0, 5, 5]}, index=list("abcd"))
    solution = exact(tv.nearest("site", places, k=2), {"site": list("abcd"), "y": [0, 2, 7, 9.0]})
    new = {"site": ["new", "other"], "east": [0.4, 12], "north": [0.1, 6]}
    assert solution.predict(new) == pytest.approx([1, 8], abs=1e-6)


def test_rows_of_no_weight_do_not_move_the_bins():
    rows = pd.DataFrame({"x": np.arange(90.0), "y": np.arange(90.0), "w": np.arange(90) % 90 < 30})
    fits = (exact(tv.ordinal("x", bins=3), own, weight="w") for own in (rows, rows[:30]))
    assert next(fits).predict(rows) == pytest.approx(next(fits).predict(rows), abs=1e-6)


@pytest.mark.parametrize("engine", [pl.DataFrame, lambda own: pd.DataFrame(own, dtype=object)])
def test_long_integers_beside_a_null_stay_distinct(engine):
    rows = engine({"shop": [2**61 + 1, 2**61 + 2, None], "y": [0.0, 1.0, 2.0]})
    assert exact(tv.nominal("shop"), rows).predict(rows) == pytest.approx([0, 1, 2], abs=1e-6)

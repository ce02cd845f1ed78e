"""Levels that a fit never saw. The data are free of noise, so each effect is exactly 1."""

import pandas as pd
import polars as pl
import pytest

import tvmodel as tv

EVEN = list(range(0, 20, 2))
DAYS = list(pd.date_range("2024-01-01", periods=10, freq="2D"))


def observed(levels, inside):
    frame = pd.DataFrame({"a": levels, "y": [float(level in inside) for level in levels]})
    return tv.observations(frame.assign(se=0.01), value="y", se="se")


def fitted(terms, levels, inside):
    return tv.Model(terms).fit(observed(levels, inside))


@pytest.mark.parametrize(
    ("terms", "levels", "inside", "unseen"),
    [
        (tv.ordinal("a"), EVEN, [4, 6, 8], [5, 7.5]),
        (tv.ordinal("a"), EVEN, [4, 6, 8], ["5", "7"]),
        (tv.ordinal("a", EVEN[::-1]), EVEN, [4, 6, 8], [5]),
        (tv.ordinal("a"), DAYS, DAYS[2:5], [pd.Timestamp("2024-01-06")]),
        (tv.ordinal("a"), DAYS, DAYS[2:5], ["2024-01-06"]),
        (tv.ordinal("a"), [f"{n} kg" for n in EVEN], ["8 kg", "10 kg", "12 kg"], ["9 kg"]),
        (tv.cyclic("a"), EVEN, [16, 18, 0], [17, 19]),
        (tv.cyclic("a"), ["Mon", "Tue", "Wed", "Thu", "Sat"], ["Sat", "Mon"], ["Sun"]),
    ],
)
def test_an_unseen_level_within_a_range_is_in_the_effect(terms, levels, inside, unseen):
    assert fitted(terms, levels, inside).predict({"a": unseen}) == pytest.approx([1] * len(unseen))


@pytest.mark.parametrize(
    ("terms", "unseen"),
    [
        (tv.ordinal("a"), [-1, 3, 13, 19]),
        (tv.cyclic("a"), [13, 19]),
        (tv.nominal("a"), [15]),
        (tv.ordinal("a", [0, 2, 4, 6, 8, 10, 12, 16, 14, 18]), [17]),
    ],
)
def test_any_other_unseen_level_is_in_no_effect(terms, unseen):
    fit = fitted(terms, EVEN, [14, 16, 18])
    with pytest.warns(tv.TVModelWarning, match=f"unseen levels in {len(unseen)} row"):
        assert fit.predict({"a": unseen}) == pytest.approx([0] * len(unseen), abs=1e-12)


@pytest.mark.parametrize("engine", [pd.DataFrame, pl.DataFrame, pl.LazyFrame])
def test_a_value_with_no_place_leaves_the_others_theirs(engine):
    fit = fitted(tv.ordinal("a"), EVEN, [4, 6, 8])
    with pytest.warns(tv.TVModelWarning, match=r"1 row \('other'\)"):
        assert fit.predict(engine({"a": ["5", "other", "6"]})) == pytest.approx([1, 0, 1])


def test_a_refit_counts_new_levels_within_a_range_in_the_effect():
    fit = fitted(tv.ordinal("a"), EVEN, [4, 6, 8])
    again = fit.refit(observed(list(range(19)), range(4, 9)))
    (effect,) = again.effects
    assert (again.baseline, effect.estimate, effect.share) == pytest.approx((0, 1, 5 / 19))
    assert effect.where == {"a": (4, 6, 8)}
    assert again.notes[:2] == [
        "a has 2 new levels, in an effect's range.",
        "a has 7 new levels, outside every effect.",
    ]

"""`learn` on tables whose truth is known."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tvmodel as tv
from tvmodel.report.scorecard import page


def table(count=600, seed=0):
    """The "mean" has a slope in x, a step in z, a name's effect, and a pair of z with the name."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({own: rng.random(count) for own in ("x", "z", "noise")})
    rows["plan"] = rng.choice(["basic", "plus", "pro"], count)
    is_high = rows["z"] > 0.5
    mean = 2 * rows["x"] + is_high + (rows["plan"] == "plus") + 3 * is_high * (rows.plan == "pro")
    return rows.assign(y=mean + rng.normal(0, 0.3, count)), mean


@pytest.fixture(scope="module")
def learnt():
    return tv.learn(table()[0], value="y")


def test_slopes_steps_names_and_the_pair_that_matters_are_found(learnt):
    new, mean = table(seed=1)
    assert np.median(np.abs(learnt.solution.predict(new) - mean)) < 0.1
    pairs = {term.name: size for term, size in learnt.solution._card.ranked if ":" in term.name}
    assert pairs["z:plan"] > 0.9 * sum(pairs.values())
    assert learnt.solution.converged
    assert learnt.lam == learnt.to_frame().sort_values("score")["lam"].iloc[0]


@pytest.mark.slow
def test_any_engine_gives_the_same_model_again(learnt, tmp_path):
    rows = table()[0]
    rows.to_parquet(tmp_path / "rows.parquet")
    for source in (pl.from_pandas(rows), tmp_path / "rows.parquet"):
        again = tv.learn(source, value="y").solution
        assert again.predict(source) == pytest.approx(learnt.solution.predict(rows), abs=1e-9)


def test_noise_gets_little_more_than_its_mean():
    rows = table()[0].assign(y=np.random.default_rng(2).normal(size=600))
    assert tv.learn(rows, value="y").solution.predict(table(seed=1)[0]).std() < 0.15


def test_an_untidy_table_is_learnt_and_all_that_is_left_out_is_named(tmp_path):
    rng, count = np.random.default_rng(0), 500
    days = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 200, count), "D")
    rows = pd.DataFrame(
        {
            "Unnamed: 0": np.arange(count),
            "customer": [f"c{k}" for k in range(count)],
            "same": 1,
            "day": days.strftime("%Y-%m-%d"),
            "income": np.where(rng.random(count) < 0.2, np.nan, rng.lognormal(size=count)),
            "town": np.where(rng.random(count) < 0.9, rng.integers(0, 4, count), range(count)),
        }
    )
    rows = rows.assign(town="t" + rows["town"].astype(str), cents=100 * rows["income"])
    mean = 2.0 * (days.day_of_week >= 5) + 3 * rows["income"].isna() + (rows["town"] == "t1")
    rows["y"] = (mean + rng.normal(0, 0.2, count)).mask(rows.index < 7)
    solution = tv.learn(rows, value="y").solution
    notes = " ".join(solution.notes)
    for word in ("Unnamed: 0", "customer", "same", "cents", "levels of town", "7 rows"):
        assert word in notes
    assert np.abs(solution.predict(rows) - mean).mean() < 0.1
    solution.save(tmp_path / "card.json")
    new = rows.assign(town="never seen", day="2031-06-07")
    assert np.array_equal(tv.load(tmp_path / "card.json").predict(new), solution.predict(new))


@pytest.mark.slow
def test_two_labels_are_logistic_and_more_are_classes():
    rows, mean = table(300)
    two = tv.learn(rows.assign(y=np.where(rows["y"] > 2, "yes", "no")), value="y").solution
    assert "y = yes" in str(two)
    assert ((two.predict(rows) > 0.5) == (mean > 2)).mean() > 0.85
    kinds = pd.cut(rows["x"] + rows["noise"] / 3, 3, labels=list("abc")).astype(str)
    three = tv.learn(rows.assign(y=kinds), value="y", columns=["x", "plan"]).solution
    assert (three.predict(rows).idxmax(axis=1) == kinds).mean() > 0.7


def test_counts_take_an_offset_and_weights():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"old": rng.random(800) < 0.5, "o": rng.normal(size=800), "w": 1.0})
    rows["n"] = rng.poisson(np.exp(rows["o"] + 1 + 0.5 * rows["old"]))
    rows.loc[:99, ["n", "w"]] = 1000, 0.0
    solution = tv.learn(rows, value="n", loss=tv.Poisson(), offset="o", weight="w").solution
    new = {"old": [False, True], "o": [0.0, 2.0]}
    assert solution.predict(new, linear=True) == pytest.approx([1, 3.5], abs=0.08)


def test_groups_keep_a_users_rows_from_predicting_each_other():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"user": np.repeat(np.arange(40), 10)})
    rows = rows.assign(height=rng.random(40)[rows["user"]], y=rng.normal(size=40)[rows["user"]])
    leaking = tv.learn(rows, value="y", columns="height").to_frame()["score"].min()
    assert tv.learn(rows, value="y", groups="user").to_frame()["score"].min() > 10 * leaking


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda rows: rows, {"value": "why"}, "not a column"),
        (lambda rows: rows, {"columns": ["x", "y"]}, "cannot predict itself"),
        (lambda rows: rows.rename(columns={"z": "x (slope)"}), {}, "rename it"),
        (lambda rows: rows[:5], {}, "at least 10 rows"),
        (lambda rows: rows[["y"]].assign(a=1), {}, "No column can predict 'y'. Left out 'a'"),
        (lambda rows: rows, {"loss": tv.Logistic()}, "Logistic"),
    ],
)
def test_what_cannot_be_learnt_is_explained(change, settings, message):
    with pytest.raises(tv.TVModelError, match=message):
        tv.learn(change(table(50)[0]), **{"value": "y", **settings})


def test_a_columns_picture_has_its_steps_and_its_slope_together(learnt):
    card = learnt.solution._card
    terms = {term.name: term for term in card.labels.components}
    drawn = page._with_slope(card, terms["x"], terms["x (slope)"]).values[0, terms["x"].nodes]
    new = table(1)[0].iloc[[0] * len(drawn)].assign(x=[b.mid for b in terms["x"].graph.levels])
    assert np.ptp(learnt.solution.predict(new) - drawn) < 1e-9
    headings = [part.heading for part in page.outline(card).parts]
    assert "x" in headings
    assert "x (slope)" not in headings


def test_a_new_combination_gets_no_greater_rate_than_any_that_was_fitted(tmp_path):
    kind = np.arange(600) % 4
    rows = pd.DataFrame({name: kind == k for k, name in enumerate("abc")})
    rows["n"] = np.random.default_rng(0).poisson(np.where(kind < 3, 50, 1))
    solution = tv.learn(rows, value="n", loss=tv.Poisson()).solution
    solution.save(tmp_path / "card.json")
    for card in (solution, tv.load(tmp_path / "card.json")):
        assert card.predict(dict.fromkeys("abc", True)) == pytest.approx([50], rel=0.05)
        assert card.predict(rows).mean() == pytest.approx(rows["n"].mean())
        assert "at most" in str(card)


def test_a_straight_line_gets_a_slope_and_no_steps():
    rows = table(100)[0][["x"]].assign(
        y=lambda own: 3 * own["x"].clip(0.2, 0.8), x=lambda own: own["x"].clip(0.2, 0.8)
    )
    assert list(tv.learn(rows, value="y").solution.coef) == ["x (slope)"]


@pytest.mark.parametrize("usual", ["a", "b"])
def test_the_commoner_of_two_names_is_the_one_that_adds_nothing(usual):
    is_usual = np.arange(60) % 3 > 0
    rows = {
        "name": np.where(is_usual, usual, "ab".strip(usual)),
        "y": 2.0 * is_usual + np.arange(60) % 2,
    }
    assert tv.learn(rows, value="y").solution.coef["name"][usual] == 0

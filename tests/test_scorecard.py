"""A solution as a table, as text, as a page and as a file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv

AGE, SHOP = tv.ordinal("age"), tv.nominal("shop")


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 30, 400),
            "shop": rng.choice(["<b>north</b>", "=south", "east"], 400),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 9, 400), "D"),
            "x": rng.normal(size=400),
            "o": rng.normal(0, 0.1, 400),
        }
    )
    step = 4.0 * (frame["age"] >= 25) + (frame["shop"] == "east")
    counts = rng.poisson(1 + step)
    return frame.assign(y=step, n=counts, hit=counts > 3, kind=np.array(list("abc"))[counts % 3])


def solved(rows, terms=SHOP + AGE, value="y", loss=None, offset=None):
    model = tv.Model(terms, penalty=tv.TV(0), loss=loss or tv.Squared(), weights="equal")
    return model.compile(tv.observations(rows, value=value, offset=offset)).solve(0.5)


def test_the_table_has_each_group_in_words_with_the_terms_by_importance(rows):
    table = solved(rows).refit().to_frame()
    assert table["term"].tolist()[1:3] == ["age", "age"]
    young, old = table[table["term"] == "age"].itertuples()
    assert (young.levels, old.levels) == (tuple(range(20, 25)), tuple(range(25, 30)))
    assert "24" in young.description
    assert old.estimate - young.estimate == pytest.approx(4, abs=1e-6)
    assert young.share == pytest.approx((rows["age"] < 25).mean())


def test_adding_up_the_table_by_hand_gives_the_prediction(rows):
    solution = solved(rows, AGE * SHOP, "n")
    table, total = solution.to_frame(), np.zeros(len(rows))
    cells = {own: rows[own] for own in ("age", "shop")}
    cells["age:shop"] = pd.Series(zip(rows["age"], rows["shop"], strict=True))
    for row in table[1:].itertuples():
        total += row.estimate * cells[row.term].isin(row.levels).to_numpy()
    assert total + table["estimate"][0] == pytest.approx(solution.predict(rows), abs=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"terms": AGE * SHOP + tv.ordinal("day") + tv.numeric("x")},
        {
            "terms": tv.ordinal("x", bins=5) + tv.cyclic("age"),
            "value": "hit",
            "loss": tv.Logistic(),
        },
        {"value": "n", "loss": tv.Poisson(), "offset": "o"},
        {"value": "kind", "loss": tv.Multinomial()},
        {"terms": AGE.penalize(tv.TrendFilter(2, spacing="levels")) + SHOP @ tv.numeric("x")},
    ],
    ids=["squared", "logistic", "offset", "classes", "spline"],
)
def test_a_saved_solution_predicts_the_same_digits(rows, settings, tmp_path):
    solution = solved(rows, **settings)
    solution.save(tmp_path / "card.json")
    loaded, new = tv.load(tmp_path / "card.json"), rows.assign(age=rows["age"] * 1.5 - 12)
    assert isinstance(loaded, tv.Scorecard)
    assert np.array_equal(loaded.predict(new), solution.predict(new))
    assert loaded.to_frame().equals(solution.to_frame())
    assert str(loaded) in str(solution)
    loaded.to_html(tmp_path / "card.html")
    used = [name for name, own in solution.coef.items() if abs(own.to_numpy()).max() > 1e-9]
    assert (tmp_path / "card.html").read_text("utf-8").count("<img") > len(used)


def test_users_text_stays_text(rows, tmp_path):
    solution = solved(rows.rename(columns={"shop": "=shop"}), tv.nominal("=shop") + AGE)
    solution.to_html(tmp_path / "card.html")
    solution.to_csv(tmp_path / "card.csv")
    page = (tmp_path / "card.html").read_text("utf-8")
    assert "<b>north" not in page
    assert "&lt;b&gt;north" in page
    assert "'=shop" in pd.read_csv(tmp_path / "card.csv")["term"].tolist()


def test_a_link_that_a_file_cannot_hold_is_refused(rows, tmp_path):
    class Cubed(tv.Squared):
        def predict(self, eta):
            return eta**3

    with pytest.raises(tv.TVModelError, match="function of its own"):
        solved(rows, loss=Cubed()).save(tmp_path / "card.json")
    assert not list(tmp_path.iterdir())


def test_a_version_3_scorecard_opens_whole(tmp_path):
    path = Path(__file__).parent / "report" / "saved" / "scorecard-v3.json"
    loaded = tv.load(path)
    loaded.save(tmp_path / "again.json")
    saved, again = (json.loads(own.read_text()) for own in (path, tmp_path / "again.json"))
    kept = saved.keys() - {"version", "written_by", "checksum"}
    assert {key: again[key] for key in kept} == {key: saved[key] for key in kept}
    new = {"x": [0.1, 0.9, 0.9], "shop": ["a", "a", "b"], "day": ["2024-01-01"] * 3}
    assert loaded.predict(new) == pytest.approx([0, 3, 5], abs=0.3)

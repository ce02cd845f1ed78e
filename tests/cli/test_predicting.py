"""`learn` and `predict`, from a file to a scored file."""

import io

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from tvmodel.cli import main
from tvmodel.cli.flags.scorecard import LOSSES


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.integers(18, 70, 300), "plan": rng.choice(["=a", "b"], 300)})
    frame["left"] = np.where(rng.random(300) < 0.1 + 0.7 * (frame["age"] < 35), "yes", "no")
    frame["leak"] = (frame["left"] == "yes") + rng.normal(0, 0.01, 300).round(3)
    frame.to_csv("rows.csv", index=False)
    return frame


def test_what_is_learnt_scores_a_file_as_the_library_does(rows, capsys):
    learning = "learn rows.csv --value left --without leak --json card.json --html card.html"
    assert main(learning.split()) == 0
    printed = capsys.readouterr().out
    assert "Scorecard for left" in printed
    assert "leak" not in printed
    assert main(["predict", "card.json", "rows.csv"]) == 0
    scored = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(scored)[:-1] == list(rows)
    assert set(scored["plan"]) == {"'=a", "b"}
    assert scored.iloc[:, -1].tolist() == pytest.approx(tv.load("card.json").predict("rows.csv"))
    assert scored.iloc[:, -1][rows["age"] < 30].mean() == pytest.approx(0.8, abs=0.15)


def test_a_loss_is_chosen_by_name_and_classes_get_a_column_each(rows, capsys):
    learning = "learn rows.csv --value plan --columns age --loss multinomial --json card.json"
    assert main(learning.split()) == 0
    assert main(["predict", "card.json", "rows.csv", "--csv", "out.csv"]) == 0
    chances = pd.read_csv("out.csv").filter(like="predicted plan = ")
    assert chances.sum(axis=1).tolist() == pytest.approx([1] * 300)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("learn rows.csv --value gone", "'gone' is not a column"),
        ("learn rows.csv --value age --csv rows.csv", "same as an input"),
        ("predict rows.csv rows.csv", "not a saved result"),
        ("predict fits.json rows.csv", "not a scorecard or a single fit"),
        ("predict card.json other.csv", "'age' is not a column"),
    ],
)
def test_a_mistake_is_one_line(rows, command, message, capsys):
    data = tv.experiment(rows, outcome="age", arm="left", control="no")
    tv.Model().fit_all([data]).save("fits.json")
    problem = tv.Model(tv.ordinal("age")).compile(tv.observations(rows, value="leak"))
    problem.solve(1.0).save("card.json")
    rows.drop(columns="age").to_csv("other.csv", index=False)
    assert main(command.split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", LOSSES.values())
def test_each_loss_on_offer_needs_no_parameter(name):
    assert isinstance(getattr(tv, name)(), tv.Loss)

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from tests.posing import LOSSES, glm, rows_for

matplotlib.use("Agg")
A, B = tv.ordinal("a"), tv.nominal("b")
LAMS = [30.0, 8.0, 2.0, 0.5]


def steps(size=400, noise=0.5, se=False, seed=0, penalty=None):
    truth = 10 + np.repeat([0.0, 2, -1, 1], size // 4)
    y = truth + noise * np.random.default_rng(seed).normal(size=size)
    frame = pd.DataFrame({"a": range(size), "y": y, "se": noise})
    data = tv.observations(frame, value="y", se="se" if se else None)
    return tv.Model(A, penalty=penalty or tv.TV(0), weights="equal").compile(data), frame, truth


@pytest.mark.parametrize("loss", [tv.Squared(), *LOSSES], ids=repr)
@pytest.mark.filterwarnings("ignore:The least λ")
def test_cross_validation_is_the_mean_loss_of_refitted_predictions(loss):
    frame = rows_for(loss).assign(fold=lambda f: f.index % 3)
    terms = A + B + tv.numeric("x") if isinstance(loss, tv.Gamma | tv.Huber) else A + B
    lams, expected = [1.1, 3.7], np.zeros(2)
    for _, held in frame.groupby("fold"):
        path = glm(terms, loss, frame=frame.drop(held.index)).path(lams)
        expected += [
            held["w"] @ loss.value(held["y"].to_numpy(), s.predict(held, linear=True)) for s in path
        ]
    problem = glm(terms, loss, frame=frame)
    splits = [
        (np.flatnonzero(frame["fold"] != k), np.flatnonzero(frame["fold"] == k)) for k in range(3)
    ]
    for folds in ("fold", frame["fold"].tolist(), splits):
        table = problem.select(folds=folds, lams=lams).to_frame().set_index("lam")
        assert table["score"][lams].to_numpy() == pytest.approx(
            expected / frame["w"].sum(), rel=1e-5
        )


@pytest.mark.filterwarnings("ignore:The least λ")
def test_a_group_is_never_split():
    frame = rows_for(tv.Squared())
    problem = glm(A + B, tv.Squared(), frame=frame)
    grouped, given = (
        problem.select(folds=3, groups="b", lams=LAMS),
        problem.select(folds="b", lams=LAMS),
    )
    pd.testing.assert_frame_equal(grouped.to_frame(), given.to_frame())


@pytest.mark.parametrize("penalty", [tv.TV(0), tv.TV(0.5)], ids=repr)
@pytest.mark.filterwarnings("ignore:The least λ")
def test_a_held_out_node_takes_the_mean_of_its_neighbours(penalty):
    problem, frame, _ = steps(size=40, penalty=penalty)
    y, held = frame["y"].to_numpy(), np.arange(0, 40, 3)
    kept = np.setdiff1d(np.arange(40), held)
    score = problem.select(folds=[(kept, held)], lams=[1e-9]).to_frame()["score"][0]
    assert score == pytest.approx(
        np.mean((y[held] - np.interp(held, kept, y[kept])) ** 2) / 2, rel=1e-6
    )


@pytest.mark.parametrize("se", [False, True])
@pytest.mark.parametrize("criterion", ["cv", "sure", "aic", "bic"])
def test_each_criterion_comes_near_the_best_error_however_small_the_noise(criterion, se):
    problem, frame, truth = steps(noise=0.01, se=se)
    chosen = problem.select(criterion)
    errors = [np.mean((s.predict(frame) - truth) ** 2) for s in chosen.path]
    assert chosen.lam < problem.lambda_max / 100
    assert np.mean((chosen.solution.predict(frame) - truth) ** 2) < 3 * min(errors) < 0.01**2 / 3


def test_a_long_trend_filter_is_cross_validated_alike_under_a_steep_line():
    frame = steps(size=2_400)[1]
    model = tv.Model(A, penalty=tv.TrendFilter(1), weights="equal")
    level, steep = (
        model.compile(tv.observations(frame.assign(y=frame["y"] + slope * frame["a"]), value="y"))
        .select(lams=[1e4, 10, 1e-2])
        .to_frame()
        for slope in (0, 1e3)
    )
    pd.testing.assert_frame_equal(level, steep, rtol=1e-3)
    assert level["score"].min() == pytest.approx(0.5**2 / 2, rel=0.2)


def test_the_criteria_follow_their_formulas():
    problem, frame, _ = steps(se=True)
    path = problem.path([300.0, 20.0, 1.0])
    squares = np.array([np.sum((frame["y"] - s.predict(frame)) ** 2) / 0.25 for s in path])
    df = np.array([s.groups["a"].nunique() for s in path])
    for name, score in {
        "sure": squares + 2 * df - 400,
        "aic": squares + 2 * df,
        "bic": squares + np.log(400) * df,
    }.items():
        table = problem.select(name, lams=[1, 300, 20]).to_frame()
        assert table.to_numpy() == pytest.approx(np.c_[[300, 20, 1], score, df])


def test_one_standard_error_takes_the_largest_lam_within_it():
    problem = steps()[0]
    least, simpler = problem.select(), problem.select(rule="1se")
    table = least.to_frame().set_index("lam")
    assert least.lam == table["score"].idxmin()
    assert (
        simpler.lam == table.index[table["score"] <= table.loc[least.lam].sum()].max() > least.lam
    )
    assert not table.equals(problem.select(seed=1).to_frame().set_index("lam"))


def test_threads_do_not_change_the_scores(monkeypatch):
    problem, tables = steps(size=4_000)[0], []
    for threads in "12":
        monkeypatch.setenv("TVMODEL_THREADS", threads)
        tables.append(problem.select(lams=[100, 10, 1]).to_frame())
    assert tables[0].equals(tables[1])


def test_an_experiment_is_cross_validated_from_its_cells(example_problem):
    chosen = example_problem.select(lams=[30, 10, 3, 1, 0.3, 0.1])
    assert chosen.lam in (1, 0.3)
    with pytest.raises(tv.TVModelError, match="must be a number"):
        example_problem.select(folds="x1")


def test_a_selection_draws_prints_and_pickles():
    chosen = glm(A + B, tv.Poisson()).select("bic", lams=[*LAMS, 300, 0])
    assert len(chosen.plot().axes[0].lines[1].get_xdata()) == 6
    assert [text.get_text() for text in chosen.plot_path("b").legends[0].get_texts()] == list("012")
    assert (
        repr(pickle.loads(pickle.dumps(chosen)))
        == f"λ = {chosen.lam:g}, chosen by bic among 6 values"
    )
    matplotlib.pyplot.close("all")


def test_a_choice_at_the_end_of_given_values_is_reported():
    with pytest.warns(tv.TVModelWarning, match="smaller one may be better"):
        assert steps()[0].select(lams=[80, 60]).notes


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"criterion": "gcv"}, "not known"),
        ({"criterion": "sure"}, "use criterion='aic'"),
        ({"criterion": "bic", "rule": "1se"}, "only 'cv'"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 151}, "more than the 150 rows"),
        ({"folds": [0, 1]}, "one label for each of the data's 150 rows"),
        ({"folds": [0] * 150}, "one has none"),
        ({"folds": "nope"}, "nope"),
        ({"groups": "b"}, "more than the 3 groups"),
        ({"lams": []}, "empty"),
    ],
)
def test_bad_arguments_are_named(arguments, said):
    with pytest.raises(tv.TVModelError, match=said):
        glm(A, tv.Poisson()).select(**arguments)


def test_rows_that_are_gone_or_changed_are_not_cross_validated(tmp_path):
    frame, file = steps()[1], tmp_path / "rows.parquet"
    frame.to_parquet(file)
    problem = tv.Model(A).compile(tv.observations(file, value="y"))
    with pytest.raises(tv.TVModelError, match="pickled problem has none"):
        pickle.loads(pickle.dumps(problem)).select()
    frame.assign(y=2 * frame["y"]).to_parquet(file)
    with pytest.raises(tv.TVModelError, match="have changed"):
        problem.select()

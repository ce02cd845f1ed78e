"""A `tv.Solver` in `solve`, `path`, `select`, `verify`, `compare` and `check_solver`."""

import itertools

import numpy as np
import pytest

import tvmodel as tv
from benchmarks.random_problems import Hinge
from benchmarks.random_regressions import Deadband
from tests.posing import LOSSES, UNREAD_TV, PrimalDual, denoising, glm, regression
from tvmodel.program.point import Point
from tvmodel.solvers import options

A, B = tv.ordinal("a"), tv.nominal("b")


def solver(steps, name="Mine"):
    return type(name, (tv.Solver,), {"steps": lambda self, *given: steps(*given)})()


@pytest.mark.parametrize("duals", [True, False])
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        *((loss, tv.TV()) for loss in (*LOSSES, Deadband(0.2))),
        (tv.Squared(), tv.TrendFilter(1) + tv.Increasing()),
        (tv.Poisson(), tv.GroupLasso() + Hinge()),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_a_primal_dual_method_stops_within_its_tolerance_of_the_minimum(loss, penalty, duals):
    problem = glm(A + tv.ordinal("b"), loss, penalty)
    solution, least = problem.solve(1.5, PrimalDual(duals), gap_tolerance=1e-5), problem.solve(1.5)
    assert (solution.solver, solution.route, solution.converged) == (
        "PrimalDual",
        "your solver",
        True,
    )
    assert -1e-6 <= 1 - least.objective / solution.objective <= solution.gap + 1e-8 <= 1.001e-5
    assert solution.history["gap"].iloc[0] > solution.history["gap"].iloc[-1]


def test_it_carries_a_penalty_that_is_only_an_expression():
    problem = denoising([0.0, 0.0, 4.0, 4.0], UNREAD_TV)
    solution = problem.solve(1.0, PrimalDual(), gap_tolerance=1e-4)
    assert (solution.gap_kind, solution.objective) == ("reference", pytest.approx(3.5, rel=1e-4))


def test_it_sees_the_problems_own_program_under_a_steep_trend():
    y = 1e6 * np.arange(30) + np.random.default_rng(0).normal(size=30)
    problem, seen = denoising(y, tv.TrendFilter(1), intercept=True), []
    best = problem.solve(2.0)
    mine = solver(lambda program, lam, x: seen.append(program) or iter([best.point]))
    assert problem.solve(2.0, mine).objective == pytest.approx(best.objective, rel=1e-6)
    assert seen == [problem.program]


def test_a_path_starts_each_lambda_from_the_last_and_start_gives_the_first():
    problem, starts = regression(A + B, tv.TV(0)), []

    def steps(program, lam, x):
        starts.append(x.copy())
        return PrimalDual().steps(program, lam, x)

    given = problem.solve(9.0)
    first, _ = problem.path([3.0, 1.0], solver(steps), start=given)
    assert starts == [pytest.approx(given.point[0]), pytest.approx(first.point[0])]


@pytest.mark.parametrize("criterion", [pytest.param("cv", marks=pytest.mark.slow), "bic"])
@pytest.mark.slow
def test_select_chooses_as_with_the_built_in_solver(criterion):
    problem, lams = regression(A + B), [100.0, 10.0, 1.0, 0.0]
    own, expected = (problem.select(criterion, lams=lams, solver=s) for s in (PrimalDual(), "auto"))
    assert own.to_frame()["score"].tolist() == pytest.approx(expected.to_frame()["score"], rel=2e-3)
    assert (own.lam, own.solution.solver) == (expected.lam, "PrimalDual")


@pytest.mark.slow
def test_verify_takes_its_options_and_catches_a_wrong_one():
    problem = regression(A + B)
    assert problem.verify(1.0, PrimalDual(), references=["clarabel"]).ok
    assert problem.verify(1.0, PrimalDual(), references=["admm"], gap_tolerance=1e-3).ok
    wrong = solver(lambda program, lam, x: PrimalDual().steps(program, 2 * lam, x))
    assert not problem.verify(1.0, wrong, references=["admm"]).ok
    with pytest.warns(tv.TVModelWarning, match="Mine did not converge.* stopped changing"):
        assert problem.solve(1.0, wrong).history["iteration"].max() < 20_000


def test_the_best_step_is_kept_though_the_solver_writes_over_it_and_ends():
    problem = regression(A + B)
    best = problem.solve(1.0).point[0]

    def steps(program, lam, x):
        for share in (0.5, 0.99, 0.2):
            x[:] = share * best
            yield x

    with pytest.warns(tv.TVModelWarning, match="it ended"):
        solution = problem.solve(1.0, solver(steps))
    assert solution.point[0] == pytest.approx(0.99 * best)
    assert solution.history["iteration"].tolist() == [1, 2, 3]


def test_a_last_step_between_rows_of_the_history_is_judged():
    problem = regression(A + B)
    best = problem.solve(1.0).point[0]
    mine = solver(lambda program, lam, x: [*(best * k / 1e4 for k in range(777)), best])
    assert problem.solve(1.0, mine).history["iteration"].iloc[-1] == 778


def test_the_limits_stop_it(monkeypatch):
    problem, ticks = regression(A * B), []

    def steps(program, lam, x):
        for step in PrimalDual().steps(program, lam, x):
            ticks.append(1)
            yield step

    with pytest.warns(tv.TVModelWarning, match="max_iterations"):
        assert len(problem.solve(1.0, solver(steps), max_iterations=7).history) == len(ticks) == 7
    monkeypatch.setattr(options, "monotonic", lambda: len(ticks))
    with pytest.warns(tv.TVModelWarning, match="time_limit"):
        short = problem.solve(1.0, solver(steps), time_limit=5)
    assert len(ticks) == 12
    assert short.objective * (1 - short.gap) <= problem.solve(1.0).objective


BROKEN = {
    "step 2: ZeroDivisionError": lambda program, lam, x: (x + 1 / k for k in (1, 0)),
    "step 1: x holds NaN": lambda program, lam, x: [x + np.nan],
    r"step 1: x has the shape \(3,\); it needs \(13,\)": lambda program, lam, x: [x[:3]],
    "duals must be a list .* 2 blocks": lambda program, lam, x: [(x, [x])],
    "must yield each x": lambda program, lam, x: x,
    "yielded nothing": lambda program, lam, x: [],
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_solver_is_named_and_in_a_race_is_listed_as_failed(fault):
    problem, broken = regression(A + B), solver(BROKEN[fault], "Broken")
    with pytest.raises(tv.TVModelError, match=f"The solver Broken .*{fault}"):
        problem.solve(1.0, broken)
    race = problem.compare(1.0, [broken, "cut pursuit"])
    assert list(race.failed) == ["Broken"]
    assert str(race).splitlines()[1].split()[:2] == ["Broken", "failed"]


def test_a_race_has_each_solvers_excess_over_the_minimum():
    problem = regression(A * B)
    entrants = [
        PrimalDual(),
        PrimalDual(False),
        "cut pursuit",
        "ADMM",
        "clarabel",
        "dynamic programming",
    ]
    race, least = problem.compare(1.0, entrants, gap_tolerance=1e-7), problem.solve(1.0).objective
    table = race.to_frame()
    assert list(table) == ["solver", "iteration", "seconds", "objective", "excess"]
    assert table["solver"].unique().tolist() == ["PrimalDual", "PrimalDual (2)", *entrants[2:]]
    assert "one term" in race.failed["dynamic programming"]
    table = table.dropna()
    assert table["excess"].tolist() == pytest.approx(
        (table["objective"] / least - 1).tolist(), abs=1e-10
    )
    assert (table.groupby("solver")["excess"].min() < 1e-7).all()
    legend = [text.get_text() for text in race.plot().axes[0].get_legend().get_texts()]
    assert legend[-2:] == ["clarabel", "dynamic programming (failed)"]


def test_a_race_does_not_count_the_judges_time(monkeypatch):
    """The clock moves by a second for each step, and by an hour for each objective."""
    now, objective = [0.0], Point.objective

    def passing(seconds, value):
        now[0] += seconds
        return value

    def steps(program, lam, x):
        return (passing(1, s) for s in itertools.islice(PrimalDual().steps(program, lam, x), 9))

    monkeypatch.setattr(options, "perf_counter", lambda: now[0])
    monkeypatch.setattr(Point, "objective", lambda own, lam: passing(3600, objective(own, lam)))
    table = regression(A + B).compare(1.0, [solver(steps)]).to_frame()
    assert table["seconds"].tolist() == table["iteration"].tolist() == list(range(1, 10))


@pytest.mark.slow
def test_check_solver_says_which_losses_and_blocks_a_solver_fails():
    def only_squares(program, lam, x):
        if repr(program.loss) != "Squared()" or "Limits" in repr(program.blocks):
            raise NotImplementedError
        return PrimalDual().steps(program, lam, x)

    with pytest.raises(AssertionError, match="on 7 of 40") as raised:
        tv.testing.check_solver(solver(only_squares), tolerance=1e-4)
    failed = [line.split(":")[0].strip() for line in str(raised.value).splitlines()[1:]]
    assert failed[1::4] == ["the loss Poisson()", "a constraint, Bounds(-0.2, 0.3)"]


@pytest.mark.slow
@pytest.mark.parametrize("one", [PrimalDual(), "auto"], ids=["PrimalDual", "auto"])
def test_a_general_solver_passes_every_conformance_problem(one):
    assert tv.testing.check_solver(one) is None

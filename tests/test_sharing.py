"""One problem in several threads or processes gives the digits of a serial run."""

import copy
import multiprocessing
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from tests.posing import SOLVERS, UNREAD_TV, regression
from tvmodel._runtime import sharing
from tvmodel.program.gram import GramRows

PATIENCE = 60
"""Seconds after which a wait fails, so that a deadlock does not hang the suite."""
FORK = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")


class Hinge(tv.Penalty):
    def expression(self, u, graph):
        return cp.sum(cp.neg(u))

    def prox(self, v, step, graph):
        return np.clip(0, v, v + step)


def huber(u, graph):
    return cp.sum(cp.huber(u))


PENALTIES = {
    "tv": tv.TV(),
    "operator": tv.TrendFilter(1) + tv.GroupLasso(),
    "constraint": tv.TV(0) + tv.Increasing(),
    "prox": tv.TV() + Hinge(),
    "custom": tv.TV() + tv.Custom(huber),
    "unread": tv.TV() + UNREAD_TV,
}
LAMS = [3.0, 1.0]


def posed(kind):
    return regression(tv.ordinal("a").penalize(PENALTIES[kind]) + tv.nominal("b"))


def digits(solution):
    coef = [values.tolist() for values in solution.coef.values()]
    return solution.objective, solution.intercept, solution.gap, coef


def everything(problem, lam):
    """Each way to use a problem, as plain numbers."""
    solution = problem.solve(lam)
    try:
        threshold = problem.lambda_max
    except tv.TVModelError:
        threshold = None
    return (
        [digits(one) for one in (solution, *problem.path([lam]))],
        threshold,
        problem.certify(solution.coef, lam),
        problem.verify(lam, references="clarabel").to_frame()["objective"].tolist(),
        problem.arrays.gram.tolist(),
    )


def in_threads(function, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(function, items, timeout=PATIENCE))


def overtaken(monkeypatch, owner, name, first, second):
    """Run `first`, and all of `second` in another thread just as `first` calls `owner.name`."""
    original, pending, found = getattr(owner, name), [second], []

    def interrupted(*arguments, **options):
        if pending:
            found.extend(in_threads(lambda run: run(), [pending.pop()]))
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, interrupted)
    return first(), *found


@pytest.mark.parametrize("kind", PENALTIES)
def test_threads_and_copies_give_the_serial_digits(kind):
    expected, problem = [everything(posed(kind), lam) for lam in LAMS], posed(kind)
    assert in_threads(partial(everything, problem), LAMS) == expected
    for other in pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem):
        assert digits(other.solve(LAMS[0])) == expected[0][0][0]


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_runs_in_threads(solver):
    problem = posed("tv")
    found = in_threads(lambda lam: digits(problem.solve(lam, solver)), LAMS)
    assert found == [digits(posed("tv").solve(lam, solver)) for lam in LAMS]


def test_a_solve_that_is_overtaken_while_it_forms_gram_rows_is_unharmed(monkeypatch):
    """The first solve needs few rows, and must not leave the second's marked as formed."""
    problem = posed("tv")
    large, small = 0.99 * problem.lambda_max, 0.01 * problem.lambda_max
    first, second = partial(problem.solve, large), partial(problem.solve, small)
    expected = [digits(posed("tv").solve(lam)) for lam in (large, small, small)]
    found = overtaken(monkeypatch, GramRows, "of", first, second)
    assert [digits(one) for one in (*found, second())] == expected


def test_threads_do_not_evaluate_a_penalty_at_each_others_coefficients(monkeypatch):
    """The first thread pauses after it has set the variable, for the second to set it too."""
    part = posed("prox").program.blocks[1]
    evaluate, found = cp.atoms.atom.Atom.value.fget, []
    other = threading.Thread(target=lambda: found.append(part.value(np.full(9, -2.0))))

    def paused(expression):
        if other.ident is None:
            other.start()
            other.join(0.1)
        return evaluate(expression)

    monkeypatch.setattr(cp.atoms.atom.Atom, "value", property(paused))
    assert part.value(np.full(9, -1.0)) == 9
    other.join(PATIENCE)
    assert found == [18]


def test_a_reference_solve_leaves_the_warning_filters_of_other_threads_alone(monkeypatch):
    problem = posed("tv")
    solve = partial(problem.solve, 1.0, "clarabel")
    solve()  # imports add filters of their own
    before = list(warnings.filters)
    chain = cp.reductions.solvers.solving_chain.SolvingChain
    _, during = overtaken(monkeypatch, chain, "solve_via_data", solve, lambda: [*warnings.filters])
    assert during == before


def test_a_sparse_factor_is_shared_by_threads_and_left_out_of_pickles():
    """Each of 300 unpenalised levels is a free direction, which is too many for a dense factor."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": np.arange(900) % 300, "b": rng.integers(4, size=900), "w": 1.0})
    frame["y"] = rng.normal(size=900)
    problem = regression(tv.ordinal("a") + tv.nominal("b"), frame=frame, weights={"a": 0, "b": 1})
    certify = partial(problem.certify, lam=problem.lambda_max / 2)
    points = list(rng.normal(size=(4, 304)))
    assert in_threads(certify, points) == list(map(certify, points))
    assert pickle.loads(pickle.dumps(problem)).lambda_max == problem.lambda_max


@pytest.mark.parametrize("kind", ["tv", "prox"])
def test_use_adds_no_cache_to_a_pickle(kind):
    problem = posed(kind)
    problem.graphs["a"].edges, problem.graphs["b"].edges  # a graph keeps its own edge list
    before = len(pickle.dumps(problem))
    everything(problem, 1.0)
    assert len(pickle.dumps(problem)) <= 1.02 * before


@pytest.mark.parametrize("kind", PENALTIES)
def test_results_survive_a_pickle(kind):
    problem = posed(kind)
    results = problem.solve(1.0), problem.verify(1.0, references="clarabel"), problem.arrays
    solution, verification, arrays = pickle.loads(pickle.dumps(results))
    assert digits(solution) == digits(results[0])
    assert verification.to_frame().equals(results[1].to_frame())
    assert arrays.gram.tolist() == problem.arrays.gram.tolist()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    ("method", "kinds"), [pytest.param("fork", PENALTIES, marks=FORK), ("spawn", ["operator"])]
)
def test_other_processes_give_the_serial_digits(method, kinds):
    tasks = [(posed(kind), 1.0) for kind in kinds]
    expected = [digits(problem.solve(lam)) for problem, lam in tasks]
    with multiprocessing.get_context(method).Pool(1) as pool:
        found = pool.starmap_async(tv.Problem.solve, tasks).get(10 * PATIENCE)
    assert list(map(digits, found)) == expected


@FORK
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_process_forked_while_a_thread_is_in_cvxpy_can_use_cvxpy():
    problem, entered, forked = posed("custom"), threading.Event(), threading.Event()
    expected = digits(problem.solve(1.0))

    def hold():
        with sharing.cvxpy_lock():
            entered.set()
            forked.wait(PATIENCE)

    threading.Thread(target=hold).start()
    entered.wait(PATIENCE)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        forked.set()
        assert digits(pool.apply_async(problem.solve, [1.0]).get(PATIENCE)) == expected

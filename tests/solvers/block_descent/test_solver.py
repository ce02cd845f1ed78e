"""Block coordinate descent, which is what solver="admm" runs on a group lasso."""

import numpy as np
import pytest

import tvmodel as tv
from tests.posing import denoising, noisy_frame, regression
from tvmodel.solvers.block_descent import newton

ROUTE = "block coordinate descent"
TERMS = tv.ordinal("a") * tv.nominal("b")


class Norm(tv.Penalty):
    norm = 2

    def __init__(self, build):
        self.build = build

    def operator(self, graph):
        return self.build(graph.size)


def uneven(size):
    """Diagonal but for the order of its rows, with a row repeated and the first column empty."""
    return np.diag(np.arange(size) * (-1.0) ** np.arange(size))[[*range(size)[::-1], 1]]


def with_missing_level():
    frame = noisy_frame()
    return frame.assign(b=frame["b"].mask(frame.index % 7 == 0))


PROBLEMS = {
    "plain": lambda: regression(TERMS, tv.GroupLasso()),
    "no intercept": lambda: regression(TERMS, tv.GroupLasso(), intercept=False),
    "few rows": lambda: regression(TERMS, tv.GroupLasso(), noisy_frame(rows=12)),
    "missing level": lambda: regression(TERMS, tv.GroupLasso(), with_missing_level()),
    "own operator": lambda: regression(TERMS, 3 * Norm(uneven)),
    "weights far apart": lambda: regression(
        TERMS, tv.GroupLasso(), weights={"a": 1e-3, "b": 1e3, "a:b": 1.0}
    ),
    "unpenalised term": lambda: regression(
        tv.ordinal("a").penalize(tv.TV()) + tv.nominal("b") + tv.ordinal("a") @ tv.nominal("b"),
        tv.GroupLasso(),
        weights={"a": 0.0, "b": 1.0, "a:b": 1.0},
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_path_meets_the_optimality_conditions_without_admm(name):
    problem = PROBLEMS[name]()
    arrays, terms = problem.arrays, problem._objective.components
    for solution in problem.path(problem.lambda_max * np.array([1, 0.5, 0.05, 1e-4])):
        assert (solution.route, solution.gap_kind) == (ROUTE, "duality")
        assert set(solution.history["stage"]) <= {"sweep", "newton"}
        assert problem.certify(solution.coef, solution.lam, tolerance=2e-8).optimal
        gradient = arrays.linear - arrays.gram @ np.concatenate(list(solution.coef.values()))
        slack = 0.0
        for term in terms:
            (part,), dual = term.parts[:1], solution.dual[term.name]
            limit = solution.lam * problem.weights[term.name] * part.scale
            if not limit:
                assert gradient[term.nodes] == pytest.approx(0, abs=1e-9)
                continue
            operator = part.penalty.operator(term.graph)
            mapped = operator @ solution.coef[term.name].to_numpy()
            assert solution.lam < problem.lambda_max or not mapped.any()
            assert operator.T @ dual == pytest.approx(gradient[term.nodes], rel=2e-4, abs=1e-9)
            assert np.linalg.norm(dual) <= limit * (1 + 1e-12)
            slack += limit * np.linalg.norm(mapped) - dual @ mapped
        assert slack <= 1e-8 * solution.objective


@pytest.mark.parametrize("name", ["few rows", "own operator", "unpenalised term"])
def test_it_agrees_with_clarabel_and_bounds_the_excess_of_other_points(name):
    problem = PROBLEMS[name]()
    own, reference = problem.solve(0.3), problem.solve(0.3, "clarabel")
    assert own.objective == pytest.approx(reference.objective, rel=1e-7)
    for other in problem.path([3, 0.31, 0.03]):
        judged, bound = (
            problem.certify(other.coef, 0.3),
            problem.program.lower_bound(*other.point, 0.3),
        )
        assert bound <= reference.objective
        assert judged.gap == pytest.approx(1 - reference.objective / judged.objective, abs=1e-7)


@pytest.mark.parametrize(
    "penalty",
    [
        Norm(lambda size: np.diff(np.eye(size), axis=0)),
        tv.GroupLasso() + Norm(uneven),
        tv.GroupLasso() + tv.Bounds(0, 1),
        tv.GroupLasso() + tv.Lasso(),
    ],
)
def test_other_norms_and_sums_take_another_route(penalty):
    assert regression(TERMS, penalty).solve(1.0).route != ROUTE


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_one_group_is_shrunk_towards_zero_at_any_scale(scale):
    y = scale * np.array([3.0, 0.0, -4.0])
    for lam, kept in [(0, 1), (1, 0.8), (5, 0), (1e200, 0)]:
        found = denoising(y, tv.GroupLasso()).solve(scale * lam).coef["a"].to_numpy()
        assert found == pytest.approx(kept * y, rel=1e-12, abs=0)


def test_zeros_are_exact_even_from_a_start_that_has_none():
    problem = PROBLEMS["weights far apart"]()
    for lam in (1.0, 0.01):
        cold = problem.solve(lam)
        warm = problem.solve(lam, start={name: u + 1e-13 for name, u in cold.coef.items()})
        assert not cold.coef["b"].any()
        assert not warm.coef["b"].any()
        assert warm.history["iteration"].max() < cold.history["iteration"].max()


@pytest.mark.parametrize("name", ["plain", "no intercept", "few rows", "weights far apart"])
def test_every_group_is_zero_at_lambda_max_from_a_start_just_below_it(name):
    problem = PROBLEMS[name]()
    for share in (0.5, 1 - 1e-5):
        start = problem.solve(share * problem.lambda_max)
        solution = problem.solve(problem.lambda_max, start=start)
        assert not np.concatenate(list(solution.coef.values())).any()


def test_admm_finishes_a_solve_that_stalls(monkeypatch):
    problem = PROBLEMS["few rows"]()
    expected = problem.solve(1e-4)
    assert "newton" in set(expected.history["stage"])
    monkeypatch.setattr(newton, "iterates", lambda *arguments: iter(()))
    solution = problem.solve(1e-4)
    assert solution.history["stage"].unique().tolist()[:2] == ["sweep", "admm"]
    assert solution.history["iteration"].is_monotonic_increasing
    assert solution.objective == pytest.approx(expected.objective, rel=2e-8)


@pytest.mark.parametrize(
    "limit", [{"max_iterations": 2}, {"time_limit": 0}, {"callback": lambda row: True}]
)
def test_a_limit_stops_it_with_a_true_gap(limit):
    problem = PROBLEMS["plain"]()
    with pytest.warns(tv.TVModelWarning, match=next(iter(limit))):
        short = problem.solve(0.001, **limit)
    assert short.history["objective"].tolist() == [pytest.approx(short.objective, rel=1e-14)]
    assert short.objective * (1 - short.gap) <= problem.solve(0.001).objective < short.objective

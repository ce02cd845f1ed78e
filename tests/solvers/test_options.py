"""The iteration cap, the callback, and requests that are refused."""

import pytest

import tvmodel as tv
from tests.posing import regression


@pytest.mark.parametrize("penalty", [tv.TV(), tv.TrendFilter(2)])
def test_stopping_short_warns_and_says_so(penalty):
    problem = regression(tv.ordinal("a") * tv.nominal("b"), penalty)
    with pytest.warns(tv.TVModelWarning, match="did not converge at λ = 0.1"):
        short = problem.solve(0.1, max_iterations=1)
    assert not short.converged
    assert short.objective * (1 - short.gap) <= problem.solve(0.1).objective < short.objective


def test_a_callback_sees_the_history_and_can_stop_the_solve(example_problem):
    seen = []
    solution = example_problem.solve(0.5, callback=seen.append)
    assert [row.iteration for row in seen] == solution.history["iteration"].tolist()
    with pytest.warns(tv.TVModelWarning):
        assert len(example_problem.solve(0.5, callback=lambda row: True).history) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lam": -1}, "lam=-1 .* at least 0"),
        ({"lam": float("inf")}, "lam=inf"),
        ({"lam": 1, "solver": "clarbel"}, "Did you mean 'clarabel'"),
        ({"lam": 1, "max_iter": 5}, "Did you mean 'max_iterations'"),
        ({"lam": 1, "rho": 0}, "rho=0"),
    ],
)
def test_a_bad_request_names_its_cause(example_problem, arguments, message):
    with pytest.raises(tv.TVModelError, match=message):
        example_problem.solve(**arguments)

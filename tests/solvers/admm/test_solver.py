"""ADMM on the whole problem. test_penalties.py runs it on every penalty."""

import numpy as np
import pytest

import tvmodel as tv
from tests.posing import regression


def test_the_plain_algorithm_is_the_appendix_step_for_step():
    problem, lam, rho = regression(tv.ordinal("a") + tv.nominal("b")), 2.0, 7.0
    arrays = problem.arrays
    operator = arrays.operator.toarray()
    z = y = np.zeros(len(operator))
    for _ in range(15):
        u = np.linalg.solve(
            arrays.gram + rho * operator.T @ operator, arrays.linear + operator.T @ (rho * z - y)
        )
        v = operator @ u + y / rho
        z = np.sign(v) * np.maximum(np.abs(v) - lam / rho, 0)
        y = y + rho * (operator @ u - z)
    with pytest.warns(tv.TVModelWarning):
        early = problem.solve(lam, accelerate=False, rho=rho, max_iterations=15)
    assert np.concatenate(list(early.coef.values())) == pytest.approx(u, abs=1e-6)
    assert early.history["primal_residual"].iloc[-1] == pytest.approx(
        np.linalg.norm(operator @ u - z), rel=1e-4
    )
    done = problem.solve(lam, accelerate=False)
    assert done.objective == pytest.approx(problem.solve(lam).objective, rel=1e-8)

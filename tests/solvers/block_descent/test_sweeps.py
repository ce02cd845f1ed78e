"""The compiled sweeps, against block minimisation by proximal gradient steps."""

import numpy as np
import pytest

import tvmodel as tv
from tests.posing import regression
from tvmodel.solvers.block_descent.group_lasso import GroupLassoProblem
from tvmodel.solvers.block_descent.sweeps import descend


@pytest.fixture(scope="module")
def posed():
    objective = regression(tv.ordinal("a") * tv.nominal("b"), tv.GroupLasso())._objective
    problem = GroupLassoProblem.of(objective.compact)
    return problem.loss, problem.restricted(np.ones(4, dtype=bool))[1]


def swept(posed, lam, sweeps):
    loss, blocks = posed
    state = np.array([np.zeros(loss.size), loss.linear])
    assert descend(blocks, state, lam, loss.null_loss, -np.inf, sweeps) == sweeps
    return state


@pytest.mark.parametrize("lam", [0.5, 12.0])
def test_a_sweep_minimises_over_each_group_in_turn(posed, lam):
    loss, blocks = posed
    gram, x = loss.gram.toarray(), np.zeros(loss.size)
    for own in np.split(np.arange(loss.size), blocks.bounds[1:-1]):
        step = 1 / gram.diagonal()[own].max()
        for _ in range(1000):
            v = x[own] + step * (loss.linear - gram @ x)[own]
            x[own] = v * max(1 - step * lam * blocks.scales[own[0]] / np.linalg.norm(v), 0)
    assert swept(posed, lam, 1)[0] == pytest.approx(x, abs=1e-10)


def test_extrapolation_keeps_the_gradient_true_and_never_raises_the_objective(posed):
    (loss, blocks), values = posed, []
    for sweeps in range(1, 30):
        x, negative_gradient = swept(posed, 0.5, sweeps)
        assert negative_gradient == pytest.approx(loss.linear - loss.gram @ x, abs=1e-9)
        penalty = sum(map(np.linalg.norm, np.split(blocks.scales * x, blocks.bounds[1:-1])))
        values.append(x @ loss.gram @ x / 2 - loss.linear @ x + 0.5 * penalty)
    assert (np.diff(values) <= 1e-12).all()

"""What losses and blocks say of themselves, against CVXPY and their definitions."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import tvmodel as tv
from benchmarks.random_problems import Hinge, LargestJump
from benchmarks.random_regressions import Deadband, Expectile
from tests.posing import LOSSES, denoising, glm, regression
from tvmodel.program.functions.base import Norm

A, B = tv.ordinal("a"), tv.nominal("b")


def assert_is_prox(function, v, step, rng):
    def cost(z):
        return step * function.value(z) + (z - v) @ (z - v) / 2

    found = function.prox(v, step)
    others = (function.prox(v + size * rng.normal(size=len(v)), step) for size in [1e-3, 0.1] * 10)
    assert cost(found) <= min(map(cost, others)) + 1e-9
    assert (
        cost(found) <= min(cost(found + 1e-4 * rng.normal(size=len(v))) for _ in range(20)) + 1e-9
    )


@pytest.mark.parametrize("loss", [tv.Squared(), *LOSSES, Expectile(), Deadband(0.2)], ids=repr)
def test_a_loss_has_the_gradient_and_the_prox_of_its_value(loss):
    own, rng = glm(A + B, loss).program.loss, np.random.default_rng(0)
    eta, direction = rng.normal(size=(2, len(own.y)))
    slope = (own.value(eta + 1e-6 * direction) - own.value(eta - 1e-6 * direction)) / 2e-6
    assert own.gradient(eta) @ direction == pytest.approx(slope, rel=1e-5)
    for size, step in (1, 0.01), (1, 30.0), (60, 1.0):
        assert_is_prox(own, size * eta, step, rng)


@pytest.mark.parametrize(
    "penalty",
    [tv.TV(0.3), tv.TrendFilter(1), tv.GroupLasso("b"), LargestJump(), tv.Laplacian(), Hinge()],
    ids=repr,
)
def test_a_block_is_its_weighted_penalty_and_has_its_prox(penalty):
    problem = regression(tv.nominal("a") @ B, penalty, weights={"a:b": 2.5})
    (block,), rng = problem.program.blocks, np.random.default_rng(0)
    posed, x = problem.to_cvxpy(), rng.normal(size=problem.program.size)
    posed.var_dict["a:b"].value, posed.var_dict["(intercept)"].value = x[:-1], x[-1]
    posed.param_dict["lam"].value = 0.7
    assert problem.program.objective(x, 0.7) == pytest.approx(posed.objective.value)
    for step in (0.003, 0.2):
        assert_is_prox(block, rng.normal(size=block.operator.shape[0]), step, rng)


def test_a_constraint_is_infinite_outside_and_its_prox_projects():
    program = denoising([0.0, 1.0], tv.Bounds(0, 0.5)).program
    (block,) = program.blocks
    assert [block.value(z) for z in ([0, 0.5], [0, 0.6])] == [0, np.inf]
    assert block.prox([-1, 3], 0.0).tolist() == [0, 0.5]
    assert program.objective([0, 0.6], 0.0) == np.inf


def test_an_expression_alone_has_a_prox_too():
    (block,) = denoising([0.0, 1.0], 2 * tv.Custom(lambda u, graph: cp.norm1(u))).program.blocks
    assert block.prox([3.0, -0.5], 0.5) == pytest.approx([2, 0], abs=1e-6)


@pytest.mark.parametrize("terms", [A * B, A + tv.numeric("x") @ B + tv.numeric("z")], ids=repr)
def test_the_design_and_its_transpose_are_one_matrix(terms):
    design = glm(terms, tv.Squared()).program.design
    matrix, (rows, columns) = design @ np.eye(design.shape[1]), design.shape
    x, values = np.cos(np.arange(columns)), np.sin(np.arange(rows))
    assert design @ x == pytest.approx(matrix @ x)
    assert design.T @ values == pytest.approx(values @ matrix)
    assert (design.T.shape, design.T.T) == ((columns, rows), design)
    with pytest.raises(ValueError, match="mismatch"):
        design @ x[1:]


def test_margins_that_are_summed_from_finer_terms_are_those_of_the_matrix():
    rng = np.random.default_rng(0)
    rows = {
        name: rng.integers(size, size=20_000)
        for name, size in zip("abc", (30, 20, 25), strict=True)
    }
    terms = tv.nominal("c") @ A + (A + B + tv.nominal("c")) ** 2
    data = tv.observations(rows | {"y": rng.normal(size=20_000)}, value="y")
    design = tv.Model(terms, weights="equal").compile(data).program.design
    values = rng.normal(size=design.shape[0])
    assert (design.T @ values)[:-1] == pytest.approx(values @ design.matrix)


@dataclass(frozen=True, eq=False)
class SingularValues(Norm):
    """A new norm needs its value, its prox and its dual norm, and no other file."""

    weights: float = 1.0

    def value(self, z):
        return self.weights * np.linalg.norm(z.reshape(9, 3), "nuc")

    def gauge(self, y):
        return np.linalg.norm(y.reshape(9, 3), 2) / self.weights

    def prox(self, v, step):
        left, sizes, right = np.linalg.svd(v.reshape(9, 3), full_matrices=False)
        return (left * (sizes - np.max(step) * self.weights).clip(0) @ right).ravel()


class LowRank(tv.Penalty):
    def operator(self, graph):
        return sparse.eye_array(graph.size)

    def _function(self, rows):
        return SingularValues()

    def expression(self, u, graph):
        return cp.normNuc(cp.reshape(u, graph.shape, order="C"))


@pytest.mark.parametrize("penalty", [LowRank(), LowRank() + 0.3 * tv.Lasso()], ids=repr)
@pytest.mark.parametrize("loss", [tv.Squared(), tv.Poisson()], ids=repr)
def test_a_new_norm_has_a_weight_a_threshold_a_true_gap_and_degrees_of_freedom(loss, penalty):
    problem = glm(A @ B, loss, penalty, weights="balanced")
    above, below, low = problem.path(problem.lambda_max * np.array([1.001, 0.98, 0.5]))
    assert np.abs(above.coef["a:b"]).max() < 1e-6 < np.abs(below.coef["a:b"]).max()
    assert (low.solver, low.gap_kind, low.converged) == ("admm", "duality", True)
    assert low.objective == pytest.approx(problem.solve(low.lam, "clarabel").objective, rel=1e-7)
    assert 1 < low.df < 27

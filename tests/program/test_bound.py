"""The lower bound is below the minimum whatever it is given, and reaches it at a solution."""

import functools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvmodel as tv
from benchmarks.random_problems import Hinge, LargestJump
from benchmarks.random_regressions import Deadband, Expectile
from tests.posing import LOSSES, UNREAD_TV, denoising, glm

A, B, CLIQUE = tv.ordinal("a"), tv.nominal("b"), tv.nominal("a")
MODELS = {
    "cliques": (CLIQUE * B, tv.TV()),
    "no l1 norm": (CLIQUE + B, tv.TV(0)),
    "one term": (A, tv.TV(0)),
    "trend and order": (A, tv.TrendFilter(1) + tv.Increasing()),
    "groups": (A * B, tv.GroupLasso()),
    "equality": (A + B.penalize(tv.Bounds(0.1, 0.1)), tv.TV(0) + tv.Laplacian()),
    "max norm and bounds": (A + tv.numeric("x") @ B, LargestJump() + tv.Bounds(-1, 0.4)),
    "prox": (A + B, tv.TV() + Hinge()),
}
EVERY_LOSS = [tv.Squared(), *LOSSES, Expectile(), Deadband(0.2)]


@functools.cache
def solved(model, loss, lam):
    """The program, the built-in solver's point, and the minimum by Clarabel."""
    terms, penalty = MODELS[model]
    problem = glm(terms, loss, penalty)
    return problem.program, problem.solve(lam).point, problem.solve(lam, "clarabel").objective


@pytest.mark.parametrize("loss", EVERY_LOSS[:-1], ids=repr)
@pytest.mark.parametrize("model", MODELS)
def test_a_solutions_point_closes_the_gap_of_the_documented_objective(model, loss):
    program, (x, duals), least = solved(model, loss, 1.5)
    penalty = sum(block.value(block.operator @ x) for block in program.blocks)
    assert program.loss.value(program.design @ x) + 1.5 * penalty == pytest.approx(least, rel=1e-7)
    assert program.objective(x, 1.5) == pytest.approx(least, rel=1e-7)
    assert least * (1 - 1e-6) <= program.lower_bound(x, duals, 1.5) <= least * (1 + 1e-9)


def spoiled(values, rng, size, how):
    if how == "noise":
        return values + size * rng.normal(size=len(values))
    if how == "scaled":
        return values * (1 + size * rng.choice([-1, 1]))
    if how == "shifted":
        return values + size * (np.arange(len(values)) < rng.integers(len(values) + 1))
    if how == "wild":
        odd = rng.choice([np.nan, np.inf, -np.inf, 1e300, -1e300, 0.0], len(values))
        return np.where(rng.random(len(values)) < 0.2, odd, values)
    return values


HARM = st.tuples(
    st.integers(-9, 17).map(lambda power: 10.0**power),
    st.sampled_from(["none", "noise", "scaled", "shifted", "wild"]),
)


@settings(max_examples=400)
@given(st.sampled_from([*MODELS]), st.sampled_from(EVERY_LOSS), HARM, HARM, st.integers(0, 99))
@pytest.mark.slow
def test_no_hostile_point_lifts_the_bound_above_the_minimum(model, loss, to_x, to_duals, seed):
    (program, (x, duals), least), rng = solved(model, loss, 1.5), np.random.default_rng(seed)
    x, duals = spoiled(x, rng, *to_x), [spoiled(y, rng, *to_duals) for y in duals]
    assert program.lower_bound(x, duals, 1.5) <= least * (1 + 1e-9)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("lam", [0.0, 0.1, 40.0])
def test_the_solution_at_another_lambda_proves_nothing_false(model, lam):
    program, point, _ = solved(model, tv.Squared(), 1.5)
    assert program.lower_bound(*point, lam) <= solved(model, tv.Squared(), lam)[2] * (1 + 1e-9)


@pytest.mark.parametrize("size", 10.0 ** np.arange(8, 22, 3))
def test_huge_multipliers_that_cancel_cannot_hide_the_gradient(size):
    """Both constraints hold only at a constant, whose best value is the mean."""
    problem = denoising([1.0, 2.0, 6.0], tv.Increasing() + tv.Decreasing())
    duals = [np.full(2, -size), np.full(2, size)]
    assert problem.program.lower_bound(np.full(3, 50.0), duals, 1.0) <= 7.0


def test_a_circulation_in_a_clique_must_be_within_every_sum_of_its_largest_flows():
    """These flows are each within 9, but the two largest may sum to only 16."""
    y = np.array([9.0, 9.0, *np.full(8, -2.25)])
    problem = denoising(y, tv.TV(0), tv.nominal("a"))
    least = problem.solve(1.0, "clarabel").objective
    assert problem.program.lower_bound(np.zeros(10), [y], 1.0) <= least < y @ y / 2 - 1


def test_an_expression_alone_shows_nothing():
    problem = denoising([0.0, 3.0], UNREAD_TV)
    assert problem.program.lower_bound(*problem.solve(1.0).point, 1.0) == -math.inf


def test_it_changes_nothing_that_it_is_given_and_names_a_wrong_shape():
    program, (x, duals), _ = solved("cliques", tv.Squared(), 1.5)
    large = [9 * y for y in duals]
    program.lower_bound(x, large, 1.5)
    assert all((own == 9 * y).all() for own, y in zip(large, duals, strict=True))
    with pytest.raises(tv.TVModelError, match=r"duals\[0\] has the shape \(1,\)"):
        program.lower_bound(x, [[0.0], *duals[1:]], 1.5)
    with pytest.raises(tv.TVModelError, match="3 blocks"):
        program.lower_bound(x, duals[:1], 1.5)

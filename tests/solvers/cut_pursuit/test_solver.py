"""Cut pursuit, which is what solver="admm" runs on graph TV."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tvmodel as tv
from tests.posing import denoising, noisy_frame, regression


@st.composite
def covariates(draw, name):
    levels = range(draw(st.integers(1, 10)))
    kind = draw(st.sampled_from([tv.nominal, tv.ordinal, tv.cyclic, tv.graph]))
    if kind is not tv.graph:
        return kind(name, levels), len(levels)
    ends = st.tuples(st.sampled_from(levels), st.sampled_from(levels)).map(
        lambda e: tuple(sorted(e))
    )
    edges = draw(st.dictionaries(ends, st.floats(0.1, 5), max_size=15))
    return tv.graph(name, [(*pair, weight) for pair, weight in edges.items()], levels), len(levels)


@st.composite
def problems(draw):
    declared = {name: draw(covariates(name)) for name in "abc"[: draw(st.integers(1, 3))]}
    terms = sum(own for own, _ in declared.values()) ** draw(st.integers(1, 3))
    rng, rows = (
        np.random.default_rng(draw(st.integers(0, 1000))),
        draw(st.sampled_from([6, 40, 300])),
    )
    frame = pd.DataFrame(
        {name: rng.integers(size, size=rows) for name, (_, size) in declared.items()}
    )
    scale, precision = (10.0 ** draw(st.integers(-6, 6)) for _ in range(2))
    frame["y"] = scale * (rng.normal(size=rows) + 2 * (frame["a"] % 3 == 0))
    frame["w"] = precision * rng.lognormal(size=rows)
    alpha = draw(st.sampled_from([0.0, 1.0]) | st.floats(0.01, 0.99))
    weights = {term.name: draw(st.floats(0.2, 5)) for term in terms}
    problem = regression(terms, tv.TV(alpha), frame, weights=weights, intercept=draw(st.booleans()))
    return problem, frame, draw(st.floats(0.01, 1.2)) * (problem.lambda_max or 1.0)


@settings(max_examples=60)
@given(problems())
def test_admm_agrees_with_cvxpy_on_random_problems(posed):
    problem, frame, lam = posed
    own, reference = problem.solve(lam, "admm"), problem.solve(lam, "clarabel")
    total = frame["w"] @ frame["y"] ** 2
    assert own.gap <= 1e-8
    assert own.objective == pytest.approx(reference.objective, rel=1e-7, abs=1e-13 * total)
    assert frame["w"] @ (own.predict(frame) - reference.predict(frame)) ** 2 <= 1e-8 * total
    assert problem.certify(own.coef, lam).optimal


def test_admm_is_the_default_and_its_ties_and_zeros_are_exact(example_problem):
    solution = example_problem.solve(3)
    block = solution.coef["x1:x3"].unstack()
    assert solution.solver == "admm"
    assert block.loc[4:7, 3:4].stack().nunique() == 1
    assert (block != 0).sum().sum() == 8
    assert not solution.coef["x4"].any()


def test_a_warm_path_equals_cold_solves_in_the_order_given(example_problem):
    lams = [0.5, 8, 2, 8]
    for lam, solution in zip(lams, example_problem.path(lams), strict=True):
        assert solution.lam == lam
        assert solution.objective == pytest.approx(example_problem.solve(lam).objective, rel=1e-12)


def test_a_grid_with_many_groups_and_holes_takes_the_sparse_factor():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame([(a, b) for a in range(30) for b in range(30)], columns=["a", "b"])
    frame = frame.assign(y=(frame["a"] > 10) + rng.normal(size=900), w=1.0).sample(
        750, random_state=0
    )
    problem = regression(tv.ordinal("a") @ tv.ordinal("b") + tv.ordinal("a"), tv.TV(0.05), frame)
    solution = problem.solve(0.25)
    assert solution.coef["a:b"].nunique() > 200
    assert "admm" in set(solution.history["stage"])
    assert solution.objective == pytest.approx(problem.solve(0.25, "clarabel").objective, rel=1e-9)


def test_a_large_complete_graph_shrinks_by_rank():
    """While no two values meet, each moves by λ times (those above it less those below it)."""
    y = np.random.default_rng(0).permutation(300).astype(float)
    solution = denoising(y, tv.TV(alpha=0), tv.nominal("a")).solve(0.1)
    assert solution.coef["a"].to_numpy() == pytest.approx(y + 0.1 * (299 - 2 * y))


def test_a_constant_response_is_all_intercept():
    problem = regression(tv.ordinal("a") + tv.nominal("b"), frame=noisy_frame().assign(y=0.1))
    solution = problem.path()[0]
    assert (problem.lambda_max, solution.converged) == (0, True)
    assert solution.intercept == pytest.approx(0.1)

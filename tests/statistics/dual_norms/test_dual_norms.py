"""Each way to a dual norm, against its definition in CVXPY."""

import math

import cvxpy as cp
import numpy as np
import pytest

import tvmodel as tv
from tests.posing import TOPOLOGIES, WEB, denoising, regression
from tvmodel.compiler.null_space import null_basis
from tvmodel.statistics.dual_norms.choice import dual_norm


class LargestJump(tv.Penalty):
    norm = math.inf

    def operator(self, graph):
        return graph.incidence


def by_definition(term, b, constraints=lambda u: []):
    u = cp.Variable(len(b))
    norms = [part for part in term.parts if not part.function.is_constraint]
    ball = sum(part.scale * part.expression(u) for part in norms) <= 1
    return cp.Problem(cp.Maximize(b @ u), [ball, *constraints(u)]).solve("CLARABEL")


@pytest.mark.parametrize("topology", ["chain", "weighted", "product"])
@pytest.mark.parametrize(
    "penalty",
    [
        *map(tv.TrendFilter, (1, 2, 3, 4)),
        tv.Generalized(lambda graph: -3 * graph.laplacian),
        tv.Generalized(lambda graph: graph.laplacian[::2]),
        tv.GraphOscar(0),
        tv.GraphOscar() + tv.Lasso(),
        tv.GraphOscar() + tv.TV(0),
        tv.TrendFilter(1) + 0.1 * tv.TV(0),
        tv.TV() + 2 * tv.GroupLasso(),
        LargestJump(),
    ],
    ids=repr,
)
def test_a_dual_norm_meets_its_definition(topology, penalty):
    (term,) = regression(TOPOLOGIES[topology], penalty)._objective.components
    operator = np.vstack([part.matrix.toarray() for part in term.parts])
    draws = np.random.default_rng(0).normal(size=(3, term.graph.size))
    draws = draws @ np.linalg.pinv(operator, 1e-12) @ operator
    norm = dual_norm(term, null_basis(term))
    exact = norm(draws)
    assert exact[0] == pytest.approx(by_definition(term, draws[0]), rel=1e-6)
    assert (norm.estimate or norm)(draws).mean() == pytest.approx(exact.mean(), rel=0.02)


@pytest.mark.parametrize("topology", ["weighted", "product"])
@pytest.mark.parametrize("norm", [tv.TV(0), tv.TV(0.2), tv.TV(0) + tv.GroupLasso()], ids=repr)
@pytest.mark.parametrize(
    "constraint", [tv.Increasing(), tv.Decreasing() + tv.Bounds(0), tv.Bounds(upper=0)], ids=repr
)
def test_lambda_max_under_a_constraint_is_where_the_term_enters(topology, norm, constraint):
    terms = tv.graph("a", [*WEB, (4, 5, 1.0), (6, 7, 1.0), (8, 7, 2.0)])
    terms = terms if topology == "weighted" else TOPOLOGIES[topology]
    problem = regression(terms, norm + constraint)
    (term,) = problem._objective.components

    def within(u):
        limited = [
            (p.matrix @ u, p.penalty.limits()) for p in term.parts if p.function.is_constraint
        ]
        return [cp.abs(u) <= 100] + [z >= 0 if low == 0 else z <= 0 for z, (low, _) in limited]

    expected = by_definition(term, problem.arrays.linear, within)
    assert problem.lambda_max == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("penalty", [tv.TrendFilter(2), tv.TrendFilter(1) + tv.TV(0)], ids=repr)
def test_a_weight_from_few_costly_draws_is_the_mean_of_many(penalty):
    weights = [
        regression(tv.cyclic("a"), penalty, weights="balanced", weight_samples=count).weights["a"]
        for count in (None, 3_000)
    ]
    assert weights[0] == pytest.approx(weights[1], rel=0.06)


@pytest.mark.parametrize("weak", [1e-6, 1e-12])
@pytest.mark.parametrize(
    ("penalty", "per_bridge"),
    [(tv.TrendFilter(1), 0.5), (tv.TV(0) + tv.TrendFilter(1), 1 / 3), (tv.TV(0), 1.0)],
    ids=repr,
)
def test_a_weak_bridge_sets_the_threshold(penalty, per_bridge, weak):
    """Two triangles, whose data differ by 2, pass a flow of 3 over the bridge."""
    sides = [(i + first, (i + 1) % 3 + first, weak**-0.5) for first in (0, 3) for i in range(3)]
    covariate = tv.graph("a", [*sides, (2, 3, weak**0.5)])
    problem = denoising([1, 1, 1, -1, -1, -1], penalty, covariate, weights="balanced")
    expected = 3 / weak**0.5 * per_bridge
    assert problem.lambda_max * problem.weights["a"] == pytest.approx(expected, rel=1e-3)

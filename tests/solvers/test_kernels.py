"""Each compiled loop against a slow, obvious version."""

import itertools

import numpy as np
import pytest
from scipy import sparse

import tvmodel as tv
from tests.posing import noisy_frame, regression
from tvmodel.dsl.graphs import Graph
from tvmodel.errors import SolverError
from tvmodel.linalg import csr as rows
from tvmodel.linalg.cholesky import Cholesky
from tvmodel.solvers import loss
from tvmodel.solvers.cut_pursuit.contraction import Contraction, FusedProblem
from tvmodel.solvers.cut_pursuit.zero_certificate import spread_over_zeros
from tvmodel.solvers.duality.dinkelbach import by_cuts
from tvmodel.solvers.maxflow.min_cut import best_set
from tvmodel.solvers.maxflow.network import graph_network, subgradient

CLIQUE, PAIR = Graph("a", "complete", tuple(range(12))), Graph("b", "chain", (0, 1))
GRAPHS = [
    CLIQUE,
    Graph("a", "cycle", tuple(range(11))),
    Graph.product([Graph("a", "complete", tuple(range(8))), PAIR]),
    Graph(
        "a",
        "edges",
        tuple(range(6)),
        (np.array([[0, 1], [1, 2], [0, 2], [3, 4]]), np.array([1, 2, 0.5, 3])),
    ),
]


def all_sets(graph):
    sets = np.array(list(itertools.product([0.0, 1.0], repeat=graph.size)))
    return sets, np.abs(sets @ graph.incidence.T) @ graph.weights


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_minimum_cut_is_the_best_of_all_sets(graph):
    sets, cuts = all_sets(graph)
    net, rng = graph_network(graph, 1.0, 0.0), np.random.default_rng(0)
    flow, zeros = np.zeros(len(net.heads)), np.zeros(graph.size)
    for _ in range(25):
        gain = rng.normal(size=graph.size) * rng.uniform(1, 12)
        chosen, unspent = best_set(net, gain, zeros.astype(np.int64), flow, zeros + 1e-12)
        worth = sets @ gain - cuts
        assert chosen.tolist() == sets[worth.argmax()].astype(bool).tolist()
        assert unspent.sum() == pytest.approx(worth.max(), abs=1e-9)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("alpha", [0.05, 0.5])
def test_the_dual_norm_is_the_best_ratio_of_all_sets(graph, alpha):
    sets, cuts = (values[1:] for values in all_sets(graph))
    draws = np.random.default_rng(0).normal(size=(7, graph.size))
    expected = (np.abs(draws @ sets.T) / (alpha * sets.sum(axis=1) + (1 - alpha) * cuts)).max(
        axis=1
    )
    assert by_cuts(graph_network(graph, 1 - alpha, alpha), draws) == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize("graph", GRAPHS)
def test_slope_and_contraction_keep_the_objective(graph):
    rng = np.random.default_rng(0)
    x, linear = rng.integers(-1, 3, graph.size).astype(float), rng.normal(size=graph.size)
    root, net = rng.normal(size=(graph.size, graph.size)), graph_network(graph, 0.7, 0.3)
    pull = 0.7 * graph.incidence.T @ (graph.weights * np.sign(graph.incidence @ x)) + 0.3 * np.sign(
        x
    )
    assert subgradient(net, x) == pytest.approx(pull)
    point = Contraction.of(FusedProblem(rows.from_scipy(root @ root.T), linear, net), x)
    assert point.expanded().tolist() == x.tolist()
    assert point.objective(2.0) == pytest.approx(
        x @ root @ root.T @ x / 2 - linear @ x + 2 * pull @ x
    )


@pytest.mark.parametrize("graph", GRAPHS)
def test_spreading_moves_no_more_out_of_any_set_of_zeros_than_its_ties_can_carry(graph):
    sets, net, rng = all_sets(graph)[0], graph_network(graph, 1.0, 0.0), np.random.default_rng(0)
    flows, crossed = (
        (np.zeros(len(net.heads)), np.zeros(len(net.members))),
        sets @ graph.incidence.T,
    )
    for _ in range(20):
        zero, force = rng.random(graph.size) < 0.8, rng.normal(size=graph.size) * rng.uniform(1, 12)
        left = spread_over_zeros(net, -zero.astype(np.int64), force, *flows)
        ties = graph.weights * zero[graph.edges].all(axis=1)
        assert (np.abs(sets @ (force - left)) <= np.abs(crossed) @ ties + 1e-12).all()


def test_spreading_evens_out_a_clique_that_has_room():
    net, force = graph_network(CLIQUE, 1.0, 0.0), np.arange(12.0)
    left = spread_over_zeros(net, np.full(12, -1), force, np.zeros(0), np.zeros(12))
    assert left == pytest.approx(np.full(12, 5.5))


A, B, C, D = tv.ordinal("a", range(11)), *map(tv.nominal, "bcd")


@pytest.mark.parametrize("terms", [A * B, (A + B + C + D) ** 3, A @ B @ C + D + B, A + B @ C])
def test_gram_rows_are_those_of_the_dense_product_in_whatever_order_they_are_asked_for(terms):
    frame = noisy_frame().assign(c=np.arange(150) % 4, d=np.arange(150) % 7 // 3)
    design = regression(terms, frame=frame)._objective.design
    matrix = np.column_stack([design.matrix.toarray(), np.ones(len(design.response))])
    expected, own = matrix.T @ (matrix * design.precision[:, None]), loss.Loss(design)
    for step in (7, 3, 1):
        asked = 1.0 * (np.arange(own.size) % step == 0)
        assert asked @ rows.to_scipy(own.rows(asked), own.size) == pytest.approx(asked @ expected)
    assert own.gram.toarray() == pytest.approx(expected)


@pytest.mark.parametrize("size", [20, 400])
def test_a_factor_follows_a_changed_pattern_and_refuses_a_singular_matrix(size):
    def banded(offset):
        return sparse.diags_array(
            [-1.0, 3.0, -1.0], offsets=[-offset, 0, offset], shape=(size, size)
        )

    rhs, none = np.arange(size, dtype=float), np.zeros(size)
    factor = Cholesky(rows.from_scipy(banded(1)), none)
    for matrix in (2 * banded(1), banded(3)):
        factor.update(rows.from_scipy(matrix), none)
        assert matrix @ factor.solve(rhs) == pytest.approx(rhs, abs=1e-9)
    with pytest.raises(SolverError):
        factor.update(rows.from_scipy(banded(3)), none - 3)

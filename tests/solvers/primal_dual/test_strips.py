"""Strips against the sparse matrix that they stand for."""

import numpy as np
import pytest
from scipy import sparse

import tvmodel as tv
from tvmodel.compiler.parts import summand_of
from tvmodel.dsl.graphs import Graph
from tvmodel.program.functions.cones import Groups
from tvmodel.program.functions.group_norms import GroupNorms
from tvmodel.solvers.primal_dual.strips import as_strips, ascend, descend


def on_lattice(penalty, *shape):
    chains = [Graph("abc"[k], "chain", tuple(range(n))) for k, n in enumerate(shape)]
    part = summand_of(1.0, penalty, Graph.product(chains))
    return part.matrix, part.function


def irregular():
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(rng.normal(size=(40, 25)) * (rng.random((40, 25)) < 0.3))
    labels = rng.permutation(np.arange(40) % 17)
    return matrix, GroupNorms(rng.uniform(0.5, 2, 17), Groups(labels), 2)


def with_a_heavy_group():
    matrix, function = on_lattice(tv.IsotropicTV(), 4, 9)
    return matrix, GroupNorms(1.0 + (np.arange(35) == 12), function.groups, 2)


CASES = {
    "grey": lambda: on_lattice(tv.IsotropicTV(), 5, 9),
    "colours last": lambda: on_lattice(tv.IsotropicTV("c"), 5, 9, 3),
    "colours first": lambda: on_lattice(tv.IsotropicTV("a"), 3, 5, 9),
    "volume": lambda: on_lattice(tv.IsotropicTV(), 3, 4, 9),
    "network": lambda: on_lattice(tv.NetworkLasso("c"), 5, 9, 2),
    "long chain": lambda: on_lattice(tv.NetworkLasso("b"), 1100, 2),
    "heavy group": with_a_heavy_group,
    "irregular": irregular,
}


@pytest.mark.parametrize("name", CASES)
def test_a_sweep_is_a_projected_step_whether_or_not_it_is_compiled(name):
    (matrix, function), rng = CASES[name](), np.random.default_rng(1)
    steps = rng.uniform(0.5, 1, len(function.weights))
    strips, in_x, in_y = as_strips(matrix, function.cone, steps)
    x, y = rng.normal(size=len(in_x)), rng.normal(size=len(in_y))
    moved = y[in_y] + 0.3 * steps[function.groups.labels] * (matrix @ x[in_x])
    expected, loss, found = function.projected(moved, 1.5), rng.random((3, len(x))), []
    for up, down in (ascend, descend), (ascend.__wrapped__, descend.__wrapped__):
        primal, dual, adjoint, ahead = x.copy(), y.copy(), np.ones(len(x)), np.empty(len(x))
        up(strips, 1.5, 0.3, primal, dual, adjoint)
        down(loss, adjoint, 0.7, 0.9, primal, ahead)
        assert dual[in_y] == pytest.approx(expected)
        assert adjoint[in_x] == pytest.approx(expected @ matrix)
        found.append(np.concatenate([dual, primal, ahead]))
    assert np.array_equal(*found)


@pytest.mark.parametrize("name", ["grey", "colours last", "colours first"])
def test_each_line_of_a_picture_is_a_strip_and_its_last_pixel(name):
    matrix, function = CASES[name]()
    assert as_strips(matrix, function.cone, function.weights)[0].lengths.tolist().count(8) == 5

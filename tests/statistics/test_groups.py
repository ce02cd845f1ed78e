import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from tests.posing import denoising, regression


@pytest.mark.parametrize("solver", ["admm", "clarabel", "osqp"])
def test_groups_are_connected_so_equal_values_apart_are_two(solver):
    solution = denoising([0, 0.1, 5, 5.1, 0.1, 0], tv.TV(0)).solve(0.5, solver)
    assert solution.groups["a"].tolist() == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("penalty", [tv.TV(0.2), tv.TV(0) + tv.GroupLasso()], ids=repr)
def test_a_reference_solvers_groups_are_the_exact_ones_and_its_coefficients_stay(penalty, scale):
    rng, (a, b) = np.random.default_rng(0), np.indices((25, 8)).reshape(2, -1)
    y = scale * ((a > 9) * (b < 3) + (b == 7) + rng.normal(size=200) / 2)
    frame = pd.DataFrame({"a": a, "b": b, "y": y, "w": 1.0})
    problem = regression(tv.ordinal("a") @ tv.nominal("b"), penalty, frame)
    own, reference = (problem.solve(0.2 * scale, solver) for solver in ("admm", "clarabel"))
    groups = reference.groups["a:b"]
    assert groups.equals(own.groups["a:b"])
    assert (own.coef["a:b"].groupby(groups).nunique() == 1).all()
    assert reference.coef["a:b"].nunique() > 2 * groups.nunique() > 10


def test_each_term_numbers_its_own_groups(example_problem):
    groups = example_problem.solve(3).groups
    assert (groups["x2"].tolist(), groups["x4"].tolist()) == ([0, 1, 0], [0] * 4)

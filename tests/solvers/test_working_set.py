"""The lasso on a working set has the answers of proximal Newton."""

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks.competing import compiled, simulated


def logistic(data):
    frame = pd.DataFrame(data["x"]).add_prefix("x")
    model = tv.Model(tv.features("x", list(frame), None), penalty=tv.Lasso(), loss=tv.Logistic())
    return model.compile(tv.observations(frame.assign(y=data["y"]), value="y"))


@pytest.mark.parametrize(("pose", "classes"), [(compiled, 0), (compiled, 3), (logistic, 2)])
@pytest.mark.parametrize("shape", [(40, 90), (200, 12)])
def test_a_path_and_a_cold_solve_agree_with_proximal_newton(pose, classes, shape):
    data = simulated(*shape, classes)
    data["x"][:, 1], data["x"][:, 2] = data["x"][:, 0], 1.0  # a repeated and a constant column
    problem = pose(data)
    lams = problem.lambda_max * np.geomspace(1, 0.03, 8)
    found = [*problem.path(lams), problem.solve(lams[-1])]
    expected = problem.path([*lams, lams[-1]], "proximal Newton")
    assert {(own.route, own.gap_kind) for own in found} == {("working set", "duality")}
    assert [own.objective for own in found] == pytest.approx([own.objective for own in expected])

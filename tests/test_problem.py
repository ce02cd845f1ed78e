"""What a problem does whichever method solves it."""

import numpy as np
import pytest


def test_the_default_path_falls_from_lambda_max(example_problem):
    path = example_problem.path()
    assert path[0].lam == pytest.approx(example_problem.lambda_max)
    assert np.all(np.diff([solution.objective for solution in path]) < 0)

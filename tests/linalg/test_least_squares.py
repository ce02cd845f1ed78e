"""Against NumPy's pseudo-inverse of the weighted, scaled columns."""

import numpy as np
import pytest
from scipy import sparse

from tvmodel.linalg.least_squares import LeastSquares


def posed(width, dependent):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(4 * width, width)) * (rng.random((4 * width, width)) < 0.5)
    if dependent:
        columns[:, 1], columns[:, 4] = 0.0, columns[:, 0] - 2 * columns[:, 2]
    columns *= 10.0 ** rng.integers(-4, 5, width)
    return columns, rng.lognormal(size=4 * width), rng.normal(size=(3, 4 * width))


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize(
    ("form", "width"), [(np.array, 8), (sparse.csr_array, 8), (sparse.csr_array, 250)]
)
def test_the_solution_is_the_one_of_least_scaled_norm(form, width, dependent):
    columns, weights, responses = posed(width, dependent)
    rooted = columns * np.sqrt(weights)[:, None]
    lengths = np.linalg.norm(rooted, axis=0) + ~columns.any(axis=0)
    expected = responses * np.sqrt(weights) @ np.linalg.pinv(rooted / lengths, 1e-10).T
    fit, moments = LeastSquares.of(form(columns), weights), responses * weights @ columns
    assert fit.solve(moments) * lengths == pytest.approx(expected, abs=1e-5)
    assert fit.solve(moments[0]) * lengths == pytest.approx(expected[0], abs=1e-5)


def test_the_columns_that_earlier_ones_span_are_skipped_and_the_rest_whitened():
    columns, weights, _ = posed(6, dependent=True)
    fit = LeastSquares.of(columns, weights)
    whitened = columns[:, fit.kept] @ fit.whitener.T
    assert fit.kept == [0, 2, 3, 5]
    assert whitened.T @ (whitened * weights[:, None]) == pytest.approx(np.eye(4), abs=1e-9)


def test_columns_of_zeros_get_zeros():
    assert LeastSquares(np.zeros((2, 2))).solve(np.zeros(2)).tolist() == [0, 0]

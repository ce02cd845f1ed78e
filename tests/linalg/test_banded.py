"""Banded factors, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from tvmodel.linalg.banded import BandedFactor, band_of


def test_the_factor_solves_a_system_with_ragged_and_empty_rows():
    rng, matrix = np.random.default_rng(0), np.zeros((40, 15))
    for row, first in zip(matrix, np.sort(rng.integers(13, size=40)), strict=True):
        row[first : first + 3] = rng.normal(size=3) * (rng.random(3) < 0.6)
    weights, shift, rhs = rng.lognormal(size=40), rng.lognormal(size=15), rng.normal(size=15)
    factor = BandedFactor(band_of(sparse.csr_array(matrix), 3), weights, shift)
    system = np.diag(shift) + matrix.T * weights @ matrix
    assert factor.solve(rhs) == pytest.approx(np.linalg.solve(system, rhs))


def test_the_factor_is_accurate_where_the_product_is_singular_to_working_precision():
    """The fourth difference of a quartic is constant, and this one vanishes at both ends."""
    size = 50_000
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, -1, -2], shape=(size + 2, size))
    factor = BandedFactor(band_of(second, 3), np.ones(size + 2), np.full(size, 1e-40))
    k = np.arange(size, dtype=float)
    quartic = (k + 1) * (k + 2) * (size - k) * (size + 1 - k) / 24
    assert factor.solve(np.ones(size)) == pytest.approx(quartic, rel=1e-5)


def test_a_matrix_with_a_far_corner_is_no_band():
    assert band_of(sparse.eye_array(30) + sparse.eye_array(30, k=-29), 16) is None

"""Gram rows against the dense product."""

import numpy as np
import pytest

import tvmodel as tv
from tests.posing import noisy_frame, regression
from tvmodel.linalg import csr as rows

A, B, C, D = tv.ordinal("a", range(11)), *map(tv.nominal, "bcd")


@pytest.mark.parametrize("terms", [A * B, (A + B + C + D) ** 3, A @ B @ C + D + B, A + B @ C])
def test_gram_rows_are_those_of_the_dense_product_in_whatever_order_they_are_asked_for(terms):
    frame = noisy_frame().assign(c=np.arange(150) % 4, d=np.arange(150) % 7 // 3)
    own = regression(terms, frame=frame)._objective.quadratic
    matrix = np.column_stack([own.design.matrix.toarray(), np.ones(own.design.height)])
    expected = matrix.T @ (matrix * own.precision[:, None])
    for step in (7, 3, 1):
        asked = 1.0 * (np.arange(own.size) % step == 0)
        assert asked @ rows.to_scipy(own.rows(asked), own.size) == pytest.approx(asked @ expected)
    assert own.gram.toarray() == pytest.approx(expected)

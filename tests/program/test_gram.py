"""Gram rows against the dense product."""

import numpy as np
import pytest
from scipy import sparse

import tvmodel as tv
from tests.posing import noisy_frame, regression
from tvmodel.linalg import csr as rows
from tvmodel.program.columns import Columns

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


@pytest.mark.parametrize("seed", range(3))
def test_the_gram_matrix_by_group_is_that_of_the_summed_columns(seed):
    rng = np.random.default_rng(seed)
    scattered = sparse.random_array((50, 12), density=0.2, format="csr", random_state=rng)
    design = Columns.of([scattered, rng.normal(size=(50, 3))], True)
    label, weights = rng.integers(-1, 5, 16), rng.random(50)
    summed = np.column_stack([design.matrix.toarray(), np.ones(50)]) @ (label[:, None] == range(5))
    found = rows.to_scipy(design.grouped_gram(label, 5, weights), 5).toarray()
    assert found == pytest.approx(summed.T @ (summed * weights[:, None]))

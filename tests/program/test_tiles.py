"""The tiled Gram matrix against the dense product."""

import numpy as np
import pytest

import tvmodel as tv
from tests.posing import noisy_frame, regression
from tvmodel.program.tiles import subtract_rows

A, B, C, D = tv.ordinal("a", range(11)), *map(tv.nominal, "bcd")


@pytest.mark.parametrize("rows", [12, 150], ids=["sparse rows", "tables"])
@pytest.mark.parametrize("terms", [A, (A + B + C + D) ** 3, C @ A @ B + D + B @ A, A + B @ C])
def test_products_are_those_of_the_dense_matrix_as_more_terms_are_asked_for(terms, rows):
    frame = noisy_frame(rows=rows).assign(c=np.arange(rows) % 4, d=np.arange(rows) % 7 // 3)
    loss = regression(terms, frame=frame)._objective.quadratic
    matrix = np.column_stack([loss.design.matrix.toarray(), np.ones(loss.design.height)])
    expected, gram = matrix.T @ (matrix * loss.precision[:, None]), loss.tiles
    sizes = np.diff(loss.design.bounds, append=loss.size)
    for step in (3, 2, 1):
        groups = np.arange(len(sizes)) % step == 0
        x, total = np.cos(np.arange(loss.size)) * groups.repeat(sizes), np.zeros(loss.size)
        subtract_rows(gram.of(groups), 0, len(groups), x, total, np.zeros(loss.size))
        assert -total == pytest.approx(expected @ x)

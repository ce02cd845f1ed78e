"""Dense and sparse Cholesky factors."""

import numpy as np
import pytest
from scipy import sparse

from tvmodel.errors import SolverError
from tvmodel.linalg import csr as rows
from tvmodel.linalg.cholesky import Cholesky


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

"""The supernodal factor, against SciPy's LU."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tvmodel.errors import SolverError
from tvmodel.linalg import multifrontal
from tvmodel.linalg.cholesky import Analyses, Cholesky
from tvmodel.linalg.csr import from_scipy
from tvmodel.linalg.normal_matrix import NormalMatrix


def grid_laplacian(side):
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    return sparse.csr_array(sparse.kronsum(step.T @ step, step.T @ step))


def with_full_row(matrix):
    ones = np.full((matrix.shape[0], 1), 0.01)
    return sparse.block_array([[matrix, ones], [ones.T, np.array([[1e3]])]], format="csr")


SQUARED = grid_laplacian(45) @ grid_laplacian(45)
SCATTERED = sparse.random_array((1500, 1500), density=0.0025, random_state=0, format="csr")
MATRICES = {
    "grid": SQUARED,
    "intercept": with_full_row(SQUARED),
    "pieces and empty rows": sparse.block_diag([SQUARED, sparse.csr_array((5, 5)), SQUARED]),
    "vectors": sparse.kron(grid_laplacian(25), np.eye(3) + 1, format="csr"),
    "wide fronts": SCATTERED.T @ SCATTERED,
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_factor_solves_and_follows_new_values(name, monkeypatch):
    monkeypatch.setattr(multifrontal, "_OPERATIONS_PER_CALL", 1e6)
    matrix, analyses, rng = MATRICES[name], Analyses(), np.random.default_rng(0)
    rhs, ridge = rng.normal(size=matrix.shape[0]), rng.uniform(1, 2, matrix.shape[0])
    assert analyses.of(from_scipy(matrix)) is not None
    factor = Cholesky(from_scipy(matrix), ridge, analyses)
    with pytest.raises(SolverError, match="not positive definite"):
        factor.update(from_scipy(matrix), -ridge)
    factor.update(from_scipy(3 * matrix), ridge)
    expected = spsolve(sparse.csc_array(3 * matrix + sparse.diags_array(ridge)), rhs)
    assert factor.solve(rhs) == pytest.approx(expected, abs=1e-11)


def test_a_thin_factor_is_left_to_qdldl():
    band = sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(9_000, 9_000))
    assert Analyses().of(from_scipy(band)) is None


@pytest.mark.parametrize(("sizes", "large"), [([90, 3, 2, 90], 2), ([5] * 37, 0)])
def test_eliminating_the_unknowns_of_large_groups_leaves_the_normal_matrix(sizes, large):
    rng, size = np.random.default_rng(0), 90
    operator = rng.normal(size=(200, size)) * (rng.random((200, size)) < 0.05)
    groups = rng.permutation(np.repeat(range(-1, len(sizes)), [15, *sizes]))
    rho, rank_one = rng.uniform(1, 2, 200), rng.normal(size=200) * (groups >= 0)
    normal = NormalMatrix(sparse.eye_array(size, format="csr"), sparse.csr_array(operator), groups)
    starts, columns, values = normal.assemble(rho, rank_one)
    whole = sparse.csr_array((values, columns, starts)).toarray()
    assert whole.shape == (size + large, size + large)
    border = whole[:size, size:]
    hessian = np.diag(rho) - np.outer(rank_one, rank_one) * (groups == groups[:, None])
    reduced = whole[:size, :size] - border @ np.linalg.solve(whole[size:, size:], border.T)
    assert reduced == pytest.approx(np.eye(size) + operator.T @ hessian @ operator, abs=1e-10)

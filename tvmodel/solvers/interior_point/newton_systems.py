"""Two ways to solve the Newton system (gram + Dᵀ H D) dx = rhs − Dᵀ H primal_residual.

H is diag(ρ), less the outer product of `rank_one` on each of the splitting's groups of rows.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats, Ints
from tvmodel.errors import SolverError
from tvmodel.linalg.cholesky import Cholesky
from tvmodel.linalg.csr import CSR, diagonal
from tvmodel.linalg.low_rank import Woodbury
from tvmodel.linalg.normal_matrix import NormalMatrix
from tvmodel.solvers.splitting import Splitting

_RIDGE = 1e-10
_ACCURATE = 1e-7
"""A solve that leaves no more than this share of the right side is not refined."""
_GROUP_RIDGE = 1e-13
"""For the unknown of a large group, whose pivot is 1 less a long sum that may round to 1."""


class NewtonSystem(Protocol):
    """`max_rho` is the largest ρ, relative to a row's curvature, that the method can bear."""

    max_rho: float

    def factorise(self, rho: Floats, rank_one: Floats) -> None:
        """Prepare for solves with this H."""

    def solve(self, rhs: Floats, primal_residual: Floats) -> tuple[Floats, Floats]:
        """dx, and D dx + primal_residual."""


class NormalEquations:
    """Cholesky on the system as it stands: fast, but it squares the condition number of D."""

    max_rho = 1e13

    def __init__(self, splitting: Splitting) -> None:
        self._splitting, groups = splitting, splitting.groups
        self._groups = np.full(splitting.operator.shape[0], -1) if groups is None else groups
        self._matrix = (
            splitting.normal_matrix
            if groups is None
            else NormalMatrix(splitting.gram, splitting.operator, groups)
        )
        self._column_scale = 1 / np.sqrt(splitting.gram_diagonal)
        self._factor: Cholesky | Woodbury | None = None

    def factorise(self, rho: Floats, rank_one: Floats) -> None:
        splitting, self._rho, self._rank_one = self._splitting, rho, rank_one
        system = self._matrix.assemble(rho, None if splitting.groups is None else rank_one)
        ridge, size = 3e-16 * np.abs(diagonal(system)), len(splitting.linear)
        ridge[:size] += _RIDGE * splitting.gram_diagonal
        ridge[size:] = _GROUP_RIDGE
        if self._factor is None:
            self._factor = splitting.factor(system, ridge)
        else:
            self._factor.update(system, ridge)

    def solve(self, rhs: Floats, primal_residual: Floats) -> tuple[Floats, Floats]:
        assert self._factor is not None
        splitting, dx, mapped = self._splitting, np.zeros(len(rhs)), primal_residual
        right, first_error = np.zeros(self._matrix.size), None
        for _ in range(2):  # iterative refinement removes most of the ridge's bias
            right[: len(rhs)] = rhs - splitting.gram_times(dx)
            _subtract_adjoint(
                splitting.rows, self._groups, self._rho, self._rank_one, mapped, right
            )
            error = np.abs(right[: len(rhs)] * self._column_scale).max()
            if first_error is not None and error <= _ACCURATE * first_error:
                break
            step, first_error = self._factor.solve(right)[: len(rhs)], error
            dx, mapped = dx + step, mapped + splitting.operator @ step
        return dx, mapped


@kernel
def _subtract_adjoint(
    operator: CSR, groups: Ints, rho: Floats, rank_one: Floats, z: Floats, total: Floats
) -> None:
    """Subtract Dᵀ H z from `total`. Rows of group -1 have a `rank_one` of zero."""
    projections = np.zeros(len(z) + 1)
    for row in range(len(z)):
        projections[groups[row]] += rank_one[row] * z[row]
    for row in range(len(z)):
        factor = rho[row] * z[row] - rank_one[row] * projections[groups[row]]
        for entry in range(np.uint64(operator.starts[row]), np.uint64(operator.starts[row + 1])):
            total[np.uint64(operator.columns[entry])] -= factor * operator.values[entry]


class AugmentedSystem:
    """Pivoted LU on [[gram, Dᵀ], [D, −H⁻¹]], scaled to unit entries: slower, but stable.

    H⁻¹ is 1/ρ plus a rank-one term on each group, for which the group gets an unknown of its own.
    So does each row of a wide design.
    """

    max_rho = 1e30

    def __init__(self, splitting: Splitting) -> None:
        self._column_scale, self._groups = 1 / np.sqrt(splitting.gram_diagonal), splitting.groups
        self._row_scale = np.sqrt(splitting.row_curvature)
        gram = splitting.gram * self._column_scale * self._column_scale[:, None]
        operator = splitting.operator * self._column_scale * self._row_scale[:, None]
        root = sparse.csr_array((0, gram.shape[0]) if splitting.root is None else splitting.root)
        root, corner = root * self._column_scale, -sparse.eye_array(root.shape[0])
        blocks = [[gram, operator.T, root.T], [operator, None, None], [root, None, corner]]
        self._fixed = sparse.block_array(blocks, format="csc")

    def factorise(self, rho: Floats, rank_one: Floats) -> None:
        from scipy.sparse.linalg import splu

        size, rank_one = len(self._column_scale), rank_one / self._row_scale
        self._inverse_rho = self._row_scale**2 / np.maximum(rho, 1e-30 * self._row_scale**2)
        pivots = np.zeros(self._fixed.shape[0])
        pivots[:size], pivots[size : size + len(rho)] = _RIDGE, -self._inverse_rho
        self._matrix = self._fixed + sparse.diags_array(pivots)
        if self._groups is not None:
            (rows,) = np.nonzero(self._groups >= 0)
            groups, entries = self._groups[rows], (rank_one * self._inverse_rho)[rows]
            corner = (1 - np.bincount(groups, entries * rank_one[rows])).clip(1e-16)
            border = sparse.csc_array((entries, (size + rows, groups)), (len(pivots), len(corner)))
            blocks = [[self._matrix, border], [border.T, sparse.diags_array(corner)]]
            self._matrix, self._border = sparse.block_array(blocks), border[size : size + len(rho)]
        try:
            self._factor = splu(sparse.csc_array(self._matrix))
        except RuntimeError as error:
            raise SolverError("A linear system is singular to working precision.") from error

    def solve(self, rhs: Floats, primal_residual: Floats) -> tuple[Floats, Floats]:
        right, end = np.zeros(self._matrix.shape[0]), len(rhs) + len(primal_residual)
        right[:end] = np.concatenate([rhs * self._column_scale, -primal_residual * self._row_scale])
        found = self._factor.solve(right)
        found += self._factor.solve(right - self._matrix @ found)
        dx, mapped = found[: len(rhs)], found[len(rhs) : end] * self._inverse_rho
        if self._groups is not None:
            mapped -= self._border @ found[self._fixed.shape[0] :]
        return dx * self._column_scale, mapped / self._row_scale

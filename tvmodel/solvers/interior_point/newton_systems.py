"""Two ways to solve the Newton system (gram + Dᵀ ρ D) dx = rhs − Dᵀ ρ primal_residual."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.errors import SolverError
from tvmodel.linalg.cholesky import Cholesky
from tvmodel.linalg.csr import diagonal, transposed_times
from tvmodel.solvers.splitting import Splitting

_RIDGE = 1e-10


class NewtonSystem(Protocol):
    """`max_rho` is the largest ρ, relative to a row's curvature, that the method can bear."""

    max_rho: float

    def factorise(self, rho: Floats) -> None:
        """Prepare for solves with this ρ."""

    def solve(self, rhs: Floats, primal_residual: Floats) -> tuple[Floats, Floats]:
        """dx, and D dx + primal_residual."""


class NormalEquations:
    """Cholesky on the system as it stands: fast, but it squares the condition number of D."""

    max_rho = 1e13

    def __init__(self, splitting: Splitting) -> None:
        self._splitting = splitting
        self._factor: Cholesky | None = None

    def factorise(self, rho: Floats) -> None:
        self._rho, system = rho, self._splitting.system(rho)
        ridge = _RIDGE * self._splitting.gram_diagonal + 3e-16 * diagonal(system)
        if self._factor is None:
            self._factor = Cholesky(system, ridge)
        else:
            self._factor.update(system, ridge)

    def solve(self, rhs: Floats, primal_residual: Floats) -> tuple[Floats, Floats]:
        assert self._factor is not None
        splitting, dx, mapped = self._splitting, np.zeros(len(rhs)), primal_residual
        for _ in range(2):  # iterative refinement removes most of the ridge's bias
            penalty_term = transposed_times(splitting.rows, self._rho * mapped, len(dx))
            step = self._factor.solve(rhs - splitting.gram @ dx - penalty_term)
            dx, mapped = dx + step, mapped + splitting.operator @ step
        return dx, mapped


class AugmentedSystem:
    """Pivoted LU on [[gram, Dᵀ], [D, −1/ρ]], scaled to unit entries: slower, but stable."""

    max_rho = 1e30

    def __init__(self, splitting: Splitting) -> None:
        self._column_scale = 1 / np.sqrt(splitting.gram_diagonal)
        self._row_scale = np.sqrt(splitting.row_curvature)
        gram = splitting.gram * self._column_scale * self._column_scale[:, None]
        operator = splitting.operator * self._column_scale * self._row_scale[:, None]
        self._fixed = sparse.block_array([[gram, operator.T], [operator, None]], format="csc")

    def factorise(self, rho: Floats) -> None:
        from scipy.sparse.linalg import splu

        self._inverse_rho = self._row_scale**2 / np.maximum(rho, 1e-30 * self._row_scale**2)
        pivots = np.concatenate([np.full(len(self._column_scale), _RIDGE), -self._inverse_rho])
        self._matrix = self._fixed + sparse.diags_array(pivots)
        try:
            self._factor = splu(sparse.csc_array(self._matrix))
        except RuntimeError as error:
            raise SolverError("A linear system is singular to working precision.") from error

    def solve(self, rhs: Floats, primal_residual: Floats) -> tuple[Floats, Floats]:
        right = np.concatenate([rhs * self._column_scale, -primal_residual * self._row_scale])
        found = self._factor.solve(right)
        found += self._factor.solve(right - self._matrix @ found)
        dx, dual = found[: len(rhs)], found[len(rhs) :]
        return dx * self._column_scale, dual * self._inverse_rho / self._row_scale

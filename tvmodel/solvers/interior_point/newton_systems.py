"""Two ways to solve (gram + Dᵀ ρ D) dx = force − Dᵀ ρ lag, and to get D dx + lag with it."""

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
    """`stiffest` is the largest ρ, relative to a row's stiffness, that the method can bear."""

    stiffest: float

    def factorise(self, rho: Floats) -> None:
        """Prepare for solves with this ρ."""

    def solve(self, force: Floats, lag: Floats) -> tuple[Floats, Floats]:
        """dx, and D dx + lag."""


class ByCholesky:
    """The quick way. It squares the condition number of D."""

    stiffest = 1e13

    def __init__(self, splitting: Splitting) -> None:
        self._splitting = splitting
        self._factor: Cholesky | None = None

    def factorise(self, rho: Floats) -> None:
        self._rho, system = rho, self._splitting.system(rho)
        ridge = _RIDGE * self._splitting.curvature + 3e-16 * diagonal(system)
        if self._factor is None:
            self._factor = Cholesky(system, ridge)
        else:
            self._factor.update(system, ridge)

    def solve(self, force: Floats, lag: Floats) -> tuple[Floats, Floats]:
        assert self._factor is not None
        splitting, dx, mapped = self._splitting, np.zeros(len(force)), lag
        for _ in range(2):  # the second round takes out most of the ridge and the rounding
            pull = transposed_times(splitting.rows, self._rho * mapped, len(dx))
            step = self._factor.solve(force - splitting.gram @ dx - pull)
            dx, mapped = dx + step, mapped + splitting.operator @ step
        return dx, mapped


class ByPivoting:
    """The careful way: LU with pivoting on [[gram, Dᵀ], [D, −1/ρ]], scaled to unit entries."""

    stiffest = 1e30

    def __init__(self, splitting: Splitting) -> None:
        self._across, self._along = 1 / np.sqrt(splitting.curvature), np.sqrt(splitting.stiffness)
        gram = splitting.gram * self._across * self._across[:, None]
        operator = splitting.operator * self._across * self._along[:, None]
        self._fixed = sparse.block_array([[gram, operator.T], [operator, None]], format="csc")

    def factorise(self, rho: Floats) -> None:
        from scipy.sparse.linalg import splu

        self._give = self._along**2 / np.maximum(rho, 1e-30 * self._along**2)
        pivots = np.concatenate([np.full(len(self._across), _RIDGE), -self._give])
        self._matrix = self._fixed + sparse.diags_array(pivots)
        try:
            self._factor = splu(sparse.csc_array(self._matrix))
        except RuntimeError as error:
            raise SolverError("A linear system is singular to working precision.") from error

    def solve(self, force: Floats, lag: Floats) -> tuple[Floats, Floats]:
        right = np.concatenate([force * self._across, -lag * self._along])
        found = self._factor.solve(right)
        found += self._factor.solve(right - self._matrix @ found)
        return found[: len(force)] * self._across, found[len(force) :] * self._give / self._along

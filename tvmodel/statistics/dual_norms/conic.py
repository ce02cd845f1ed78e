"""The exact dual norm of any sum of norms, as a conic program: 1/γ(b) = min {P(u) : bᵀu = 1}."""

from __future__ import annotations

import math
import warnings

import numpy as np
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.errors import TVModelWarning
from tvmodel.linalg.cholesky import Analyses
from tvmodel.solvers.interior_point.mehrotra import predictor_corrector
from tvmodel.solvers.interior_point.newton_systems import (
    AugmentedSystem,
    NewtonSystem,
    NormalEquations,
)
from tvmodel.solvers.run import Stall
from tvmodel.solvers.splitting import Piece, Splitting
from tvmodel.statistics.dual_norms.stacked_norms import StackedNorms

_EXACT = 1e-10
_NEARLY_EXACT = 1e-7
"""Bounds that stall this close together do not repay a second run with pivoting."""

_WORTH_A_WARNING = 1e-4
_PATIENCE = 25


def dual_norm_by_interior_point(norms: StackedNorms, b: Floats, width: float = _EXACT) -> float:
    """An upper bound on γ(b), within a share `width` of a lower one unless rounding prevents it."""
    if not b[norms.kept].any():
        return 0.0
    program = _Program(norms, b)
    for system in (NormalEquations, AugmentedSystem):
        program.tighten(system(program.splitting), width)
        if program.upper <= program.lower * (1 + max(width, _NEARLY_EXACT)):
            break
    if program.upper > program.lower * (1 + max(width, _WORTH_A_WARNING)):
        warnings.warn(
            f"The weight and lambda_max of term {norms.name!r} may be too "
            "large or small: its penalty's entries are too far apart for double precision.",
            TVModelWarning,
            stacklevel=2,
        )
    return program.upper


class _Program:
    """Minimise N(Dx), as a `splitting` with no loss, while `b @ x` is held fixed.

    x has the norms' kept nodes. `lower` and `upper` are the best bounds so far.
    """

    def __init__(self, norms: StackedNorms, b: Floats) -> None:
        self._norms, self.b = norms, b[norms.kept] / norms.unit
        z, u = norms.least_norm(b[None])
        self.start = u[:, 0] / np.abs(u).max()
        pieces = tuple(Piece(own, norm, 1.0) for own, norm in norms.summands)
        no_loss = sparse.csr_array((len(self.b), len(self.b))), np.zeros(len(self.b))
        self.splitting = Splitting(*no_loss, norms.operator.matrix, pieces, Analyses())
        self.lower, self.upper = 0.0, float(norms.dual(z)[0])

    def tighten(self, system: NewtonSystem, width: float) -> None:
        """One run, until the bounds meet or stop closing."""
        splitting, start = self.splitting, self.start
        plane, stall = _OnPlane(system, self.b, start), Stall()
        initial_gap = float(self._norms.value(splitting.operator @ start))
        lower, upper = 0.0, math.inf
        for x, y in predictor_corrector(splitting, plane, start, initial_gap):
            plane.point, mapped = x, splitting.operator @ x
            if value := float(self._norms.value(mapped)):
                lower = max(lower, float(self.b @ x) / value)
            if (multiplier := y @ mapped / (self.b @ x)) > 0:
                upper = min(upper, self._dual_bound(y / multiplier))
            self.lower, self.upper = max(self.lower, lower), min(self.upper, upper)
            stall.note(gap := upper - lower, -lower, _NEARLY_EXACT * lower)
            patience = 1 if gap <= _NEARLY_EXACT * lower else _PATIENCE
            if gap <= width * lower or stall.idle > patience:
                break

    def _dual_bound(self, y: Floats) -> float:
        """N* at the nearest point to `y` that balances b."""
        operator = self._norms.operator
        correction = operator.solve((self.b - y @ operator.matrix)[:, None])[0]
        return float(self._norms.dual(y + correction[:, 0]))


class _OnPlane:
    """A Newton system whose steps keep bᵀx as it is at `point`, by a Schur complement."""

    def __init__(self, system: NewtonSystem, b: Floats, point: Floats) -> None:
        self._system, self._b, self.point, self.max_rho = system, b, point, system.max_rho

    def factorise(self, rho: Floats, rank_one: Floats) -> None:
        self._system.factorise(rho, rank_one)
        self._normal = self._system.solve(self._b, np.zeros(len(rho)))

    def solve(self, rhs: Floats, primal_residual: Floats) -> tuple[Floats, Floats]:
        b, point, (normal, image) = self._b, self.point, self._normal
        # The system is nearly singular along `point`, and any multiple of b may be taken off.
        dx, mapped = self._system.solve(rhs - (rhs @ point) / (b @ point) * b, primal_residual)
        excess = (b @ dx) / (b @ normal)
        return dx - excess * normal, mapped - excess * image

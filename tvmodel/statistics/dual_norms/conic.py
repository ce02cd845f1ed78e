"""The exact dual norm of any sum of norms, as a conic program: 1/γ(b) = min {P(u) : bᵀu = 1}."""

from __future__ import annotations

import math
import warnings

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.errors import TVModelWarning
from tvmodel.linalg.cholesky import Analyses
from tvmodel.linalg.null_vectors import null_vectors, pivot_rows
from tvmodel.program.functions.limits import Limits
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
_INFEASIBLE_START = 1e3
"""How much larger the slacks start where there is a cone, since the start is outside it."""
_FEASIBLE = 1e-11


def dual_norm_by_interior_point(
    norms: StackedNorms, b: Floats, cone: Sparse | None = None, width: float = _EXACT
) -> float:
    """An upper bound on γ(b), within a share `width` of a lower one unless rounding prevents it.

    With a `cone`, only the u count for which `cone @ u` is not negative.
    """
    if not b[norms.kept].any():
        return 0.0
    program = _Program(norms, b, sparse.csr_array((0, len(b))) if cone is None else cone)
    lower, upper = 0.0, program.upper_bound(np.zeros(program.splitting.operator.shape[0]))
    for system in (NormalEquations, AugmentedSystem):
        below, above = _bounds(program, system(program.splitting), width)
        lower, upper = max(lower, below), min(upper, above)
        if upper <= program.negligible:
            return 0.0
        if upper <= lower * (1 + max(width, _NEARLY_EXACT)):
            return upper
    if upper > lower * (1 + max(width, _WORTH_A_WARNING)):
        warnings.warn(
            f"The weight and lambda_max of term {norms.name!r} may be too "
            "large: its penalty's entries are too far apart for double precision.",
            TVModelWarning,
            stacklevel=2,
        )
    return upper


def _bounds(program: _Program, system: NewtonSystem, width: float) -> tuple[float, float]:
    """The best lower and upper bound of one run, which ends when they meet or stop closing."""
    splitting, start = program.splitting, program.start
    plane, lower, upper = _OnPlane(system, program.b, start), 0.0, math.inf
    initial_gap, stall = program.value(start), Stall()
    if splitting.pieces[-1].function.is_constraint:
        initial_gap *= _INFEASIBLE_START
    for x, y in predictor_corrector(splitting, plane, start, initial_gap):
        plane.point = x
        lower = max(lower, program.lower_bound(x))
        if (multiplier := y @ (splitting.operator @ x) / (program.b @ x)) > 0:
            upper = min(upper, program.upper_bound(y / multiplier))
        stall.note(gap := upper - lower)
        patience = 1 if gap <= _NEARLY_EXACT * lower else _PATIENCE
        if gap <= width * lower or upper <= program.negligible or stall.idle > patience:
            break
    return lower, upper


class _Program:
    """Minimise N(Dx) within a cone, as a `splitting` with no loss, while `b @ x` is held fixed.

    x leaves out one node for each direction that neither the norms nor the cone depend on.
    """

    def __init__(self, norms: StackedNorms, b: Floats, cone: Sparse) -> None:
        free = norms.kept
        if cone.shape[0]:
            cone = sparse.csr_array(cone / abs(cone).max(axis=1).toarray().reshape(-1, 1))
            pinned = np.setdiff1d(np.arange(len(b)), free)
            unseen = null_vectors(cone, norms.null)[pinned]
            free = np.union1d(free, np.delete(pinned, pivot_rows(unseen)))
        self._norms, self._cone, self._whole_b = norms, cone, b / norms.unit
        self._height, self.b = norms.matrix.shape[0], self._whole_b[free]
        start = np.zeros(len(b))
        z, u = norms.least_norm(b[None])
        start[norms.kept] = u[:, 0]
        self.negligible = _FEASIBLE * float(norms.dual(z)[0])
        self.start = start[free] / np.abs(start).max()
        operator = sparse.vstack([norms.matrix, cone], format="csr")[:, free]
        pieces, count = [Piece(rows, norm, 1.0) for rows, norm in norms.summands], cone.shape[0]
        if count:
            not_negative = Limits(np.zeros(count), np.full(count, np.inf), np.zeros(count))
            pieces.append(Piece(slice(self._height, self._height + count), not_negative, 1.0))
        no_loss = sparse.csr_array((len(free), len(free))), np.zeros(len(free))
        self.splitting = Splitting(*no_loss, operator, tuple(pieces), Analyses())

    def value(self, x: Floats) -> float:
        """N(Dx)."""
        return float(self._norms.value(self.splitting.operator @ x))

    def lower_bound(self, x: Floats) -> float:
        """The ratio at `x`, or 0 if that is outside the cone."""
        mapped = self.splitting.operator @ x
        value = float(self._norms.value(mapped))
        inside = mapped[self._height :].min(initial=0.0) >= -_FEASIBLE * np.abs(x).max()
        return float(self.b @ x) / value if inside and value else 0.0

    def upper_bound(self, dual: Floats) -> float:
        """N* at the nearest y that balances b and the cone's multipliers; inf if there is none."""
        norms, (y, multipliers) = self._norms, np.split(dual, [self._height])
        b = self._whole_b - multipliers.clip(max=0) @ self._cone
        change = np.abs((b - self._whole_b) @ norms.null)
        if (change > _FEASIBLE * (np.abs(self._whole_b) @ abs(norms.null))).any():
            return math.inf
        correction = norms.operator.solve((b - y @ norms.matrix)[norms.kept, None])[0]
        return float(norms.dual(y + correction[:, 0]))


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

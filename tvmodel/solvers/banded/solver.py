"""The duality gap of each iterate, the stopping rules, and exact ties at the end."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.linalg.sums import dot
from tvmodel.solvers.admm.assembly import snap
from tvmodel.solvers.banded.iteration import Iterates
from tvmodel.solvers.banded.operator import BandedOperator
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Monitor, Options, Result
from tvmodel.solvers.splitting import Splitting

_TARGET_SHARE = 1e-2
"""The gap aimed at, as a share of the tolerance: the last digits are cheap, and settle ties."""
_PATIENCE = 12
"""A solve stops after more than this many steps in a row that do not halve the gap."""


class _Point(NamedTuple):
    gap: float
    objective: float
    x: Floats
    dual: Floats


class BandedSolver:
    """Solves at any positive λ, each time from the centre: a warm start would save few steps."""

    def __init__(self, objective: Objective, operator: BandedOperator, options: Options) -> None:
        self._design = design = objective.design
        self._operator, self._options = operator, options
        self._weights, self._linear = objective.loss.diagonal[:-1], objective.loss.linear[:-1]
        self._means = self._linear / self._weights
        scatter = design.centred - design.fitted(self._means)
        self._least_loss = design.constant + dot(design.precision, scatter**2) / 2

    def solve(self, lam: float) -> Result:
        """The minimiser at `lam`, or the best iterate if the method stalls."""
        monitor, asked = Monitor(self._options), self._options.gap_tolerance
        columns, null_loss = self._operator.columns, self._design.null_loss
        state = Iterates(columns, self._weights, self._linear, lam, null_loss)
        best = self._point_of(state, lam)
        stalls, last_halved = 0, math.inf
        while monitor.remaining:
            with np.errstate(all="ignore"):  # a breakdown shows in the gap
                if best.gap > 0:
                    state.step()
                point = self._point_of(state, lam)
            monitor.iterations += 1
            monitor.record("polish", len(point.x), point.objective, gap=point.gap)
            best = point if point.gap < best.gap else best
            halved = point.gap < last_halved / 2
            stalls, last_halved = (0, point.gap) if halved else (stalls + 1, last_halved)
            patience = 1 if best.gap <= asked else _PATIENCE
            if best.gap <= _TARGET_SHARE * asked or stalls > patience or point.gap == math.inf:
                break
        tolerance = asked if best.gap <= asked else self._tolerance(best, lam)
        best = self._with_ties(best, lam, tolerance)
        dual = np.empty(len(best.dual))
        dual[self._operator.order] = best.dual
        result = monitor.result(best.x, best.objective, best.gap)
        balanced = self._means - best.dual @ self._operator.matrix / self._weights
        return replace(
            result, converged=best.gap <= tolerance, dual=dual, dual_point=(balanced, 1.0)
        )

    def _point_of(self, state: Iterates, lam: float) -> _Point:
        """The iterate; or zero if that is better, as it always is from λ_max upwards."""
        point = self._judged(state.x, state.dual, state.mapped, state.error, lam)
        if point.objective <= self._design.null_loss + self._design.constant:
            return point
        error = state.error + self._weights * state.x
        return self._judged(np.zeros(len(error)), state.dual, np.zeros(len(state.dual)), error, lam)

    def _judged(self, x: Floats, dual: Floats, mapped: Floats, error: Floats, lam: float) -> _Point:
        """`dual` is feasible, so the gap is the Fenchel gap of the penalty plus the loss's."""
        penalty = lam * float(np.abs(mapped).sum())
        objective = self._least_loss + dot(self._weights, (x - self._means) ** 2) / 2 + penalty
        gap = penalty - dot(dual, mapped) + dot(error, error / self._weights) / 2
        gap = self._design.relative_gap(gap, objective) if math.isfinite(gap) else math.inf
        return _Point(gap, objective, x, dual)

    def _tolerance(self, point: _Point, lam: float) -> float:
        """The gap that counts as converged where λ magnifies the last digit of each coefficient."""
        rounding = 2e-16 * lam * float((abs(self._operator.matrix) @ np.abs(point.x)).sum())
        asked = self._options.gap_tolerance
        return max(asked, min(self._design.relative_gap(rounding, point.objective), 100 * asked))

    def _with_ties(self, point: _Point, lam: float, tolerance: float) -> _Point:
        """The point with exact ties and zeros, if rows stand for those and they cost little."""
        matrix, weights = self._operator.matrix, self._weights
        if np.diff(matrix.indptr).min() > 2:
            return point
        l1_weights, unbounded = np.full(len(point.dual), lam), np.full(len(point.dual), np.inf)
        gram = sparse.diags_array(weights, format="csr")
        splitting = Splitting(gram, self._linear, matrix, l1_weights, -unbounded, unbounded)
        rho = splitting.row_curvature
        x = snap(splitting, point.x, splitting.prox(matrix @ point.x + point.dual / rho, rho))
        error = self._linear - weights * x - point.dual @ matrix
        exact = self._judged(x, point.dual, matrix @ x, error, lam)
        return exact if exact.gap <= tolerance else point

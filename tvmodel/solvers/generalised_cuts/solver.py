"""The rounds of generalised cut pursuit, and the duality gap that its flows give."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.errors import SolverError
from tvmodel.linalg.cholesky import positive
from tvmodel.linalg.csr import CSR, diagonal, from_scipy, transposed_times
from tvmodel.solvers.cut_pursuit.split import ROUNDING, TOLERANCE
from tvmodel.solvers.generalised_cuts.face import Face, minimise
from tvmodel.solvers.generalised_cuts.kinks import Kinks
from tvmodel.solvers.generalised_cuts.recognition import PiecewiseProblem
from tvmodel.solvers.generalised_cuts.steepest_descent import Descent, SteepestDescent
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import GapKind, Monitor, Options, Result

_MOST_ROUNDS = 100
_IDLE_ROUNDS = 2
"""A solve stops after more than this many rounds in a row without a lower objective."""
_DEPTH_WITH_SQUARES = 3
"""The metric leaves out how squares tie the pieces together, so deeper cuts are mostly undone."""
_AS_GOOD_AS_EXACT = 1e-12
"""The error in the dual's equation that may be left, as a share of the sums in it."""
_EPSILON = float(np.finfo(float).eps)
_NO_DATA = 1e-6
"""In the metric, a node with no data weighs this share of the lightest other."""


class _Posed(NamedTuple):
    """The problem at one λ. `curvature` is the Hessian's diagonal, made positive.

    `weights` are the metric: each node's share of the curvature when a large group moves as one.
    """

    lam: float
    hessian: CSR
    curvature: Floats
    weights: Floats
    kinks: Kinks


class _Point(NamedTuple):
    """A feasible `x`, with the dual point that the `descent`'s flow and the nodes' `slopes` make.

    `negative_gradient` is the objective's on the descent's face, and `noise` its rounding error.
    """

    x: Floats
    descent: Descent
    slopes: Floats
    negative_gradient: Floats
    noise: Floats
    objective: float
    error: float
    gap: float
    is_dual_feasible: bool


class GeneralisedCutPursuit:
    """Solves at one positive λ after another, warm-started from the last groups and flows."""

    def __init__(
        self,
        objective: Objective,
        problem: PiecewiseProblem,
        options: Options,
        start: Floats | None = None,
    ) -> None:
        self._objective, self._problem, self._options = objective, problem, options
        self._size = size = len(problem.splitting.linear)
        self._steepest = SteepestDescent(problem.costs, size)
        self._finite_slopes = problem.costs.finite_slopes(size)
        zero = np.zeros(objective.design.size)
        self._x = self._within_bounds(zero if start is None else start)
        if start is not None and not problem.costs.are_finite(self._x):
            self._x = self._within_bounds(zero)

    def solve(self, lam: float) -> Result:
        """The minimiser at `lam`, or the last point if the method stalls."""
        monitor, x = Monitor(self._options), self._x
        posed, lowest, idle = self._posed(lam), math.inf, 0
        while True:
            point = self._examined(posed, x, monitor)
            monitor.iterations += 1
            pieces, residuals = int(point.descent.label.max()) + 1, (0.0, point.error)
            monitor.record("split", pieces, point.objective, residuals=residuals, gap=point.gap)
            lowest, idle = (
                min(lowest, point.objective),
                idle + 1 if point.objective >= lowest else 0,
            )
            stalled = idle > _IDLE_ROUNDS or monitor.iterations >= _MOST_ROUNDS
            converged = point.is_dual_feasible and point.gap <= self._options.gap_tolerance
            if converged or stalled or monitor.limit:
                self._x = x
                return self._conclude(point, lam, monitor, converged)
            with contextlib.suppress(SolverError):  # a failed factor stalls the solve
                x = minimise(self._face(posed, point), monitor)[point.descent.label]

    def _within_bounds(self, u: Floats) -> Floats:
        """`u` clipped to its bounds, and then the best intercept."""
        x = self._problem.costs.within_bounds(np.append(u, 0.0)[: self._size])
        x[len(u) :] = self._objective.loss.best_intercept(x[: len(u)])
        return x

    def _posed(self, lam: float) -> _Posed:
        splitting, squares, costs, _ = self._problem
        hessian, weights = splitting.gram, self._objective.loss.diagonal[: self._size]
        weights = np.where(weights > 0, weights, _NO_DATA * positive(weights))
        if squares is not None:
            hessian = hessian + lam * squares
            weights = weights + lam * (squares @ np.ones(self._size)).clip(0)
        rows = from_scipy(hessian)
        return _Posed(lam, rows, positive(diagonal(rows)), weights, costs.on_nodes.scaled(lam))

    def _examined(self, posed: _Posed, x: Floats, monitor: Monitor) -> _Point:
        """The steepest descent at `x`, and the gap that its flow gives.

        The flow and the nodes' slopes are a subgradient of the costs at `x`, so they leave no
        Fenchel gap. What they leave of the negative gradient is an error, charged at the radius.
        """
        objective, design, linear = (
            self._objective,
            self._objective.design,
            self._problem.splitting.linear,
        )
        negative_gradient = linear - transposed_times(posed.hessian, x, self._size)
        least, greatest = posed.kinks.total_slopes(x)
        sizes = np.abs(linear) + posed.curvature * (np.abs(x) + design.response_scale)
        penalties = posed.lam * self._finite_slopes
        descent = self._steepest.at(
            x,
            posed.lam,
            (negative_gradient - greatest, negative_gradient - least),
            posed.weights,
            TOLERANCE * penalties + ROUNDING * sizes,
            math.inf if self._problem.squares is None else _DEPTH_WITH_SQUARES,
            monitor,
        )
        left = negative_gradient - descent.outflow
        slopes, u = np.clip(left, least, greatest), x[: design.size]
        error, value = float(np.abs(left - slopes).sum()), objective.value(u, posed.lam)
        beyond_rounding = max(error - 4 * _EPSILON * float(sizes.sum()), 0.0)
        return _Point(
            x,
            descent,
            slopes,
            left - np.where(descent.stays, slopes, np.where(descent.rises, greatest, least)),
            _EPSILON * sizes,
            value,
            error,
            design.relative_gap(objective.radius(u) * beyond_rounding, value),
            error <= _AS_GOOD_AS_EXACT * float((sizes + penalties).sum()),
        )

    def _face(self, posed: _Posed, point: _Point) -> Face:
        """The face into which the descent leads, with one unknown for each piece."""
        x, descent, kinks, costs = point.x, point.descent, posed.kinks, self._problem.costs
        lower, upper = np.where(descent.stays, x, -np.inf), np.where(descent.stays, x, np.inf)
        offsets = x[kinks.slots] - kinks.positions
        passed = (offsets > 0) | ((offsets == 0) & descent.rises[kinks.slots])
        np.maximum.at(lower, kinks.slots[passed], kinks.positions[passed])
        np.minimum.at(upper, kinks.slots[~passed], kinks.positions[~passed])
        apart = np.flatnonzero(descent.order)
        heads, tails, falls = costs.heads[apart], costs.tails[apart], descent.order[apart] > 0
        highs, lows = np.where(falls, heads, tails), np.where(falls, tails, heads)
        face = Face(
            posed.hessian, x, point.negative_gradient, point.noise, lower, upper, highs, lows
        )
        return face.contracted(descent.label)

    def _conclude(self, point: _Point, lam: float, monitor: Monitor, converged: bool) -> Result:
        """The result with its multipliers. It has no gap if a user's prox disowns them."""
        splitting, _, costs, proxes = self._problem
        count = len(splitting.l1_weights)
        dual = costs.multipliers(point.x, point.slopes, point.descent.flow, lam, count)
        result = monitor.result(point.x[: self._objective.design.size], point.objective, point.gap)
        for prox in proxes:
            rows = prox.block.rows
            if not prox.confirms((splitting.operator @ point.x)[rows], dual[rows], lam):
                return replace(result, gap=math.inf, converged=False)
        kind: GapKind = "duality" if point.is_dual_feasible else "local"
        return replace(
            result,
            converged=converged,
            gap_kind=kind,
            dual=dual,
            dual_point=(result.coefficients, 1.0),
        )

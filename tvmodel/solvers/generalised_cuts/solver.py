"""The rounds of generalised cut pursuit, and the dual point that its flows give."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.linalg.cholesky import positive
from tvmodel.linalg.csr import CSR, diagonal, from_scipy, transposed_times
from tvmodel.program.functions.kinks import Kinks
from tvmodel.program.point import Point
from tvmodel.solvers.cut_pursuit.split import ROUNDING, TOLERANCE
from tvmodel.solvers.driver import Request
from tvmodel.solvers.generalised_cuts.costs import piecewise_problem
from tvmodel.solvers.generalised_cuts.face import Face, minimise
from tvmodel.solvers.generalised_cuts.steepest_descent import Descent, SteepestDescent
from tvmodel.solvers.options import Monitor
from tvmodel.solvers.run import Proposal, Run, Step

_MOST_ROUNDS = 100
_PATIENCE = 2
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


class _Round(NamedTuple):
    """A feasible `x`, with the dual point that the `descent`'s flow and the nodes' `slopes` make.

    `negative_gradient` is the objective's on the descent's face, and `noise` its rounding error.
    """

    x: Floats
    descent: Descent
    slopes: Floats
    negative_gradient: Floats
    noise: Floats
    error: float
    is_stationary: bool


class GeneralisedCutPursuit:
    """It keeps its groups and flows from one λ to the next. Its x is that of the `Quadratic`."""

    def __init__(self, request: Request) -> None:
        problem = piecewise_problem(request.program)
        assert problem is not None
        (self._assembly, self._costs), self._squares = problem, request.program.fit.quadratic
        self._size = size = request.program.size
        self._steepest = SteepestDescent(self._costs, size)
        self._finite_slopes = self._costs.finite_slopes(size)
        self._x = self._within_bounds(np.zeros(size))

    def steps(self, run: Run) -> Iterator[Step]:
        """Rounds of splitting and minimising. A start that breaks an order is ignored."""
        if run.start is not None and self._costs.are_finite(x := self._within_bounds(run.start.x)):
            self._x = x
        return run.while_gaining(itertools.islice(self._rounds(run), _MOST_ROUNDS), _PATIENCE)

    def _rounds(self, run: Run) -> Iterator[Step]:
        posed = self._posed(run.lam)
        while True:
            own, point = self._examined(posed, self._x, run), self._assembly.point(self._x)
            run.iterations += 1
            propose, pieces = (
                partial(self._proposal, own, point, run.lam),
                own.descent.label.max() + 1,
            )
            yield Step("split", point, propose, unknowns=int(pieces), residuals=(0.0, own.error))
            if own.is_stationary and run.is_solved():
                return
            self._x = minimise(self._face(posed, own), run)[own.descent.label]

    def _proposal(self, own: _Round, point: Point, lam: float) -> Proposal:
        count = self._assembly.unit.operator.shape[0]
        dual = self._costs.multipliers(own.x, own.slopes, own.descent.flow, lam, count)
        return self._assembly.proposal(point, dual, lam)

    def _within_bounds(self, x: Floats) -> Floats:
        """The coefficients clipped to their bounds, and then any best intercept."""
        x, width = self._costs.within_bounds(x), self._squares.size - 1
        x[width:] = self._squares.best_intercept(x[:width])
        return x

    def _posed(self, lam: float) -> _Posed:
        hessian, squares = self._assembly.unit.gram, self._assembly.squares
        weights = self._squares.diagonal[: self._size]
        weights = np.where(weights > 0, weights, _NO_DATA * positive(weights))
        if squares is not None:
            hessian = hessian + lam * squares
            weights = weights + lam * (squares @ np.ones(self._size)).clip(0)
        rows, kinks = from_scipy(hessian), self._costs.on_nodes.scaled(lam)
        return _Posed(lam, rows, positive(diagonal(rows)), weights, kinks)

    def _examined(self, posed: _Posed, x: Floats, monitor: Monitor) -> _Round:
        """The steepest descent at `x`, and what its flow leaves of the negative gradient."""
        linear = self._assembly.unit.linear
        negative_gradient = linear - transposed_times(posed.hessian, x, self._size)
        least, greatest = posed.kinks.total_slopes(x)
        sizes = np.abs(linear) + posed.curvature * (np.abs(x) + self._squares.response_scale)
        penalties = posed.lam * self._finite_slopes
        descent = self._steepest.at(
            x,
            posed.lam,
            (negative_gradient - greatest, negative_gradient - least),
            posed.weights,
            TOLERANCE * penalties + ROUNDING * sizes,
            math.inf if self._assembly.squares is None else _DEPTH_WITH_SQUARES,
            monitor,
        )
        left = negative_gradient - descent.outflow
        slopes = np.clip(left, least, greatest)
        error = float(np.abs(left - slopes).sum())
        return _Round(
            x,
            descent,
            slopes,
            left - np.where(descent.stays, slopes, np.where(descent.rises, greatest, least)),
            _EPSILON * sizes,
            error,
            error <= _AS_GOOD_AS_EXACT * float((sizes + penalties).sum()),
        )

    def _face(self, posed: _Posed, point: _Round) -> Face:
        """The face into which the descent leads, with one unknown for each piece."""
        x, descent, kinks, costs = point.x, point.descent, posed.kinks, self._costs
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

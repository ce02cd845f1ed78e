"""The proximal Newton method, for a smooth loss other than squared error.

Each step replaces the loss by a quadratic model at the present fit, which is weighted least squares
with the same blocks. Whichever route suits that program solves it, from the last answer, and a
backtracking search along the step lowers the true objective. Where the Hessian is not diagonal, the
model's design is its root times the program's.

The model's dual point is feasible for the true program too, since only the loss differs. So that is
what a step proposes. Its gap is the model's, plus an error of second order in the step.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tvmodel._types import Floats
from tvmodel.linalg.sums import divide, dot
from tvmodel.program.bound import Bound
from tvmodel.program.fit import DataFit
from tvmodel.program.loss import Root
from tvmodel.program.point import Point
from tvmodel.program.quadratic import Quadratic
from tvmodel.solvers.assembly import is_worth_listing
from tvmodel.solvers.driver import Driver, Outcome, Request, Route
from tvmodel.solvers.run import Proposal, Run, Start, Step

_MOST_STEPS, _MOST_WITH_CONE = 300, 40
"""If the loss has a cone, as Huber's has, the interior-point method takes over sooner."""
_FEW_ROWS, _MOST_ON_FEW_ROWS = 20_000, 4
"""On few rows, that method's whole run takes about as long as so many steps that are far off."""
_NEARLY_THERE = 1e-5
_PATIENCE = 3
_MOST_INNER = 2_000
_AIM, _CHEAP_AIM = 1e-2, 1e-8
"""What the model's error may add to the gap, as a share of the tolerance."""
_FEW_STEPS = 2
"""On a large program, a warm start that meets the tolerance so soon is not improved on."""
_COSTLY_GRAM = 200_000
"""From this many entries in the design, a Gram matrix is kept while it still serves."""
_GOOD_REDUCTION = 100.0
_FIRST_REACH, _LEAST_REACH, _MOST_REACH = 10.0, 1.0, 1e4
"""The trust in the curvature: how far a working response may be from η, in units of η."""


class ProximalNewton:
    """Its models take the `routes`. It keeps the last fit and its model from one λ to the next."""

    def __init__(self, request: Request, routes: Sequence[Route]) -> None:
        self._request, self._routes, program = request, routes, request.program
        design, pilot = program.design, program.fit.quadratic
        self._point = program.at(program.fit.completed(np.zeros(design.width)))
        self._last = Start(self._point.x)
        self._model: Quadratic | None = None
        self._root = Root()
        self._is_followed = len(request.routes) > 1 and is_worth_listing(program)
        self._keeps_gram = design.entries >= _COSTLY_GRAM and not (
            design.is_separable and program.loss.is_separable
        )
        self._is_large = design.entries >= _COSTLY_GRAM or design.height >= _COSTLY_GRAM / 10
        self._reach, self._unit = _FIRST_REACH, 1.0
        if program.loss.is_on_scale_of_y:
            self._unit = float(np.median(np.abs(pilot.centred))) or pilot.response_scale

    def steps(self, run: Run) -> Iterator[Step]:
        """Newton steps, until their error is negligible."""
        if run.start is not None:
            given = run.program.at(run.start.x)
            if given.is_feasible and given.loss <= self._point.loss:
                self._point, self._last = given, run.start
        most = _MOST_STEPS if run.program.loss.cone is None else _MOST_WITH_CONE
        steps = itertools.islice(self._steps(run), most)
        return run.while_gaining(steps, _PATIENCE, _AIM if self._is_large else _CHEAP_AIM)

    def _steps(self, run: Run) -> Iterator[Step]:
        fit, last_fall = run.program.fit, math.inf
        for count in itertools.count(1):
            before = self._objective(self._point, run.lam)
            (inner, value, bound, _), converged, route, _ = self._solve_model(run)
            trial, run.route = inner.point.under(fit), f"proximal Newton, with {route}"
            error = self._error(trial, inner.point, run.lam)
            is_whole = self._move_towards(trial, run, error if converged else math.inf)
            propose = partial(_proposal, bound, inner.point, self._root, fit.loss.is_separable)
            if bound.kind == "reference":
                slopes = self._root.adjoint(inner.point.slopes)
                run.bound = _carried_over(trial, slopes, value - bound.value, run.lam)
            gap, exact = error if is_whole else math.inf, inner.has_exact_ties and is_whole
            yield Step("newton", self._point, propose, gap, has_exact_ties=exact, rank=0.0)
            is_soon = self._is_large and count <= _FEW_STEPS
            if is_soon and gap <= run.options.gap_tolerance and run.is_solved():
                return
            is_small = fit.design.height <= _FEW_ROWS and self._is_followed
            if is_small and fit.loss.cone and count >= _MOST_ON_FEW_ROWS and gap > _NEARLY_THERE:
                return
            fall = before - self._objective(self._point, run.lam)
            if not (is_whole and fall < last_fall / _GOOD_REDUCTION):
                self._model = None
            last_fall = fall

    def _solve_model(self, run: Run) -> Outcome:
        """The model's minimiser, to the same absolute gap as is asked of the program."""
        point, fit, options = self._point, run.program.fit, run.options
        assert point.derivatives is not None
        if self._model is None or not self._keeps_gram:
            reach, self._model = self._reach * self._unit, None
            self._root, precision = fit.loss.hessian(point.eta, point.derivatives, reach)
        else:
            precision = self._model.precision
        slopes = self._root.coordinates(point.slopes)
        response = self._root.times(point.eta) - (shift := divide(slopes, precision))
        if self._model is None:
            self._model = Quadratic(self._root.on(fit.design), response, precision)
        else:
            self._model = self._model.with_response(response)
        model = run.program.under(DataFit.of_squares(self._model, fit.loss.constant))
        at_point = dot(slopes, shift) / 2 + fit.loss.constant + run.lam * point.penalty
        share = min(fit.gap_scale(point.objective(run.lam)) / model.fit.gap_scale(at_point), 1.0)
        inner = replace(
            options,
            gap_tolerance=max(share * options.gap_tolerance / 2, 1e-12),
            max_iterations=min(max(run.remaining, 1), _MOST_INNER),
            callback=None,
        )
        request = self._request._replace(program=model, options=inner)
        own, outcome = Driver(request, self._routes, self._last).follow(run.lam)
        run.iterations += max(own.iterations, 1)
        self._last = outcome.verdict.start
        return outcome

    def _error(self, trial: Point, in_model: Point, lam: float) -> float:
        """About what the model's slopes cost in the relative gap, as they are not the loss's."""
        if not math.isfinite(trial.loss):
            return math.inf
        excess: Floats = self._root.coordinates(trial.slopes) - in_model.slopes
        error = dot(excess, divide(excess, in_model.fit.quadratic.precision)) / 2
        return trial.fit.relative_gap(error, trial.objective(lam))

    def _move_towards(self, trial: Point, run: Run, error: float) -> bool:
        """Backtrack until the objective falls, and adapt the trust; say if the step was whole."""
        point, lam = self._point, run.lam
        before, after = self._objective(point, lam), self._objective(trial, lam)
        is_settled = error <= run.options.gap_tolerance and after < math.inf
        if after <= before + 1e-14 * abs(before) or is_settled:
            self._point, self._reach = trial, min(4 * self._reach, _MOST_REACH)
            return True
        self._reach, least = max(self._reach / 10, _LEAST_REACH), before
        for length in 0.5 ** np.arange(1, 40):
            between = run.program.at(point.x + length * (trial.x - point.x))
            if (value := self._objective(between, lam)) < least:
                self._point, least = between, value
            elif self._point is not point:
                break
        return False

    @staticmethod
    def _objective(point: Point, lam: float) -> float:
        return point.objective(lam) if point.is_feasible else math.inf


def _proposal(bound: Bound, in_model: Point, root: Root, shares_design: bool) -> Proposal:
    duals = bound.duals or [np.zeros(block.rows) for block in in_model.blocks]
    return duals, in_model if shares_design else root.adjoint(in_model.slopes)


def _carried_over(trial: Point, slopes: Floats, gap: float, lam: float) -> Bound:
    """Clarabel gives the model's `gap` and no dual point. The loss's Fenchel gap adds to it."""
    own = trial.eta, trial.loss, trial.derivatives
    error = trial.fit.loss.fenchel_gap(slopes, *own) if trial.loss < math.inf else math.nan
    return Bound(trial.objective(lam) - abs(gap) - error, "reference")

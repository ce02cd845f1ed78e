"""The proximal Newton method, for a smooth loss other than squared error.

Each step replaces the loss by a quadratic model at the present fit, which is weighted least squares
with the same penalties. Whichever route suits that problem solves it, from the last answer, and a
backtracking search along the step lowers the true objective.

The model's dual point θ, its scaled residual, is dual feasible for the true problem too, since only
the loss differs. So the true duality gap is the model's, with the loss's Fenchel gap at θ in place
of the quadratic's. That difference is of second order in the error of the step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.dsl.losses import Huber
from tvmodel.linalg.sums import dot
from tvmodel.solvers.likelihood import with_gradient
from tvmodel.solvers.loss import QuadraticLoss
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import OPTIMAL_GAP, GapKind, Monitor, Options, Result

ModelSolver = Callable[[Objective, float, Result, Mapping[str, Any]], Result]
"""Minimises a squared-error objective at a λ, from a start, with some options changed."""

_MOST_STEPS, _MOST_HUBER_STEPS = 300, 40
"""Under Huber's loss, another route takes over."""
_IDLE_STEPS = 3
_MOST_INNER = 2_000
_TARGET_SHARE, _CHEAP_TARGET_SHARE = 1e-2, 1e-8
"""What the model's error may add to the gap, as a share of the tolerance."""
_FEW_STEPS = 2
"""On a large problem, a warm start that meets the tolerance so soon is not improved on."""
_COSTLY_GRAM = 200_000
"""From this many entries in the design, a Gram matrix is kept while it still serves."""
_GOOD_REDUCTION = 100.0
_FIRST_REACH, _LEAST_REACH, _MOST_REACH = 10.0, 1.0, 1e4
"""The trust in the curvature: how far a working response may be from η, in units of η."""
_DUAL_SCALES = 1 - np.array([0, *10.0 ** np.arange(-13, 0)])
"""A loss with bounded slopes may need its dual point shrunk by one of these."""


class _Point(NamedTuple):
    """Coefficients, their linear predictor with its intercept, and the objective's two parts."""

    u: Floats
    eta: Floats
    intercept: float
    loss: float
    penalty: float

    def objective(self, lam: float) -> float:
        return self.loss + lam * self.penalty if lam else self.loss


class ProximalNewton:
    """Solves at one λ after another, warm-started from the last fit and its model."""

    def __init__(
        self, objective: Objective, options: Options, start: Result | None, solve_model: ModelSolver
    ) -> None:
        assert objective.likelihood is not None
        self._objective, self._likelihood = objective, objective.likelihood
        self._options, self._solve_model = options, solve_model
        design = objective.design
        self._point = self._at(np.zeros(design.size))
        if start is not None and (given := self._at(start.coefficients)).loss <= self._point.loss:
            self._point = given
        self._last = Result(self._point.u, math.nan, math.nan, False)
        self._model: QuadraticLoss | None = None
        self._last_gradient: tuple[Floats, Floats] | None = None
        self._keeps_gram = len(design.components) > 1 or design.columns is not None
        self._keeps_gram &= design.entries >= _COSTLY_GRAM
        self._tolerance = max(options.gap_tolerance, 0.0 if options.accelerate else OPTIMAL_GAP)
        large = design.entries >= _COSTLY_GRAM or len(design.response) >= _COSTLY_GRAM / 10
        self._target = self._tolerance * (_TARGET_SHARE if large else _CHEAP_TARGET_SHARE)
        self._few_steps = _FEW_STEPS if large else 0
        self._most_steps = (
            _MOST_HUBER_STEPS if type(self._likelihood.loss) is Huber else _MOST_STEPS
        )
        self._reach, self._unit = _FIRST_REACH, 1.0
        if self._likelihood.is_on_scale_of_y:
            self._unit = float(np.median(np.abs(design.centred))) or design.response_scale

    def solve(self, lam: float) -> Result:
        """The minimiser at `lam`, or the best point if the method stalls."""
        monitor, design, asked = Monitor(self._options), self._objective.design, self._tolerance
        bound = self._objective.trivial_bound
        kind: GapKind = "duality"
        idle, last_fall, last_error = 0, math.inf, math.inf
        while True:
            before = self._point.objective(lam)
            trial, gap, error, own_kind = self._model_step(lam, monitor)
            if not trial.objective(lam) - gap < bound <= trial.objective(lam):  # better, or refuted
                bound, kind = trial.objective(lam) - gap, own_kind
            whole = self._move_towards(trial, lam, gap)
            value = self._point.objective(lam)
            gap, error, fall = (
                design.relative_gap(size, value) for size in (value - bound, error, before - value)
            )
            monitor.record("newton", design.size, value, gap=gap)
            idle = idle + 1 if fall <= 1e-3 * asked and not error < last_error / 2 else 0
            enough = error <= self._target or len(monitor.history) <= self._few_steps
            settled = whole and gap <= asked and (enough or error > last_error / 2)
            if (
                settled
                or idle > _IDLE_STEPS
                or monitor.limit
                or len(monitor.history) >= self._most_steps
            ):
                return self._conclude(monitor, value, gap, kind)
            if not (self._keeps_gram and whole and fall < last_fall / _GOOD_REDUCTION):
                self._model = None
            last_fall, last_error = fall, error

    def _at(self, u: Floats) -> _Point:
        intercept = self._objective.intercept(u)
        return self._evaluated(u, self._objective.design.fitted(u) + intercept, intercept)

    def _evaluated(self, u: Floats, eta: Floats, intercept: float) -> _Point:
        loss = self._likelihood.total(eta) if self._objective.is_feasible(u) else math.inf
        return _Point(u, eta, intercept, loss, self._objective.penalty(u))

    def _gradient(self, eta: Floats) -> Floats:
        """The last one is kept, since a step's gap and the next step's model both need it."""
        if self._last_gradient is None or self._last_gradient[0] is not eta:
            self._last_gradient = eta, self._likelihood.derivatives(eta)[0]
        return self._last_gradient[1]

    def _model_step(self, lam: float, monitor: Monitor) -> tuple[_Point, float, float, GapKind]:
        """The model's minimiser, its absolute gap, and how much of that is the model's error."""
        likelihood, eta, design = self._likelihood, self._point.eta, self._objective.design
        if self._model is None or not self._keeps_gram:
            self._model = QuadraticLoss(
                likelihood.quadratic_model(design, eta, self._reach * self._unit)
            )
        else:
            gradient, precision = self._gradient(eta), self._model.design.precision
            self._model = self._model.with_response(with_gradient(design, eta, gradient, precision))
        model = self._model.design
        size = dot(model.precision, (model.response - eta) ** 2) / 2 + model.constant
        size = model.gap_scale(size + lam * self._point.penalty)
        share = min(design.gap_scale(self._point.objective(lam)) / size, 1.0)
        tolerance = max(share * self._options.gap_tolerance / 2, 1e-12)
        solved = self._last = self._solve_model(
            self._objective.with_loss(self._model),
            lam,
            self._last,
            {
                "gap_tolerance": tolerance,
                "max_iterations": min(max(monitor.remaining, 1), _MOST_INNER),
            },
        )
        monitor.iterations += max(solved.history[-1].iteration if solved.history else 1, 1)
        u = solved.coefficients
        residual = model.residual(u)
        intercept = model.centre + self._model.best_intercept(u)
        trial = self._evaluated(u, model.response - residual, intercept)
        at, scale = solved.dual_point or (u, 1.0)
        dual = scale * (residual if at is u else model.residual(at))
        of_quadratic = dot(model.precision, (residual - dual) ** 2) / 2
        of_penalty = max(solved.gap * model.gap_scale(solved.objective) - of_quadratic, 0.0)
        for shrunk in _DUAL_SCALES:
            slopes = -shrunk * model.precision * dual
            error = likelihood.fenchel_gap(trial.eta, slopes, self._gradient(trial.eta))
            if math.isfinite(error):
                error += (1 - shrunk) * lam * abs(trial.penalty)
                break
        gap = of_penalty + error if math.isfinite(error + trial.objective(lam)) else math.inf
        kind = (
            "local"
            if solved.dual_point is None and solved.gap_kind == "duality"
            else solved.gap_kind
        )
        return trial, gap, error if math.isfinite(error) else math.inf, kind

    def _move_towards(self, trial: _Point, lam: float, gap: float) -> bool:
        """Backtrack until the objective falls, and adapt the trust; say if the step was whole."""
        point = self._point
        before = point.objective(lam)
        scale = self._objective.design.gap_scale(trial.objective(lam))
        proven = gap <= self._options.gap_tolerance * scale and math.isfinite(scale)
        if trial.objective(lam) <= before + 1e-14 * abs(before) or proven:
            self._point, self._reach = trial, min(4 * self._reach, _MOST_REACH)
            return True
        self._reach = max(self._reach / 10, _LEAST_REACH)
        for length in 0.5 ** np.arange(1, 40):
            u, eta = (a + length * (b - a) for a, b in zip(point[:2], trial[:2], strict=True))
            intercept = point.intercept + length * (trial.intercept - point.intercept)
            between = self._evaluated(u, eta, intercept)
            if between.objective(lam) >= self._point.objective(lam) and self._point is not point:
                break
            if between.objective(lam) < before:
                self._point = between
        return False

    def _conclude(self, monitor: Monitor, value: float, gap: float, kind: GapKind) -> Result:
        result, last = monitor.result(self._point.u, value, gap), self._last
        route = f"proximal Newton, with {last.route}"
        return replace(
            result,
            converged=gap <= self._tolerance,
            gap_kind=kind,
            dual=last.dual,
            intercept=self._point.intercept,
            route=route,
        )

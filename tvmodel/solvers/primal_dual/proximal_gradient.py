"""The accelerated proximal gradient method (FISTA), for a design that is known by its products.

Each iteration takes one product with the design and one with its transpose. The prox of all the
blocks together is a denoising problem. As in Beck and Teboulle's method for deblurring, its dual is
solved by accelerated projected gradients, from the last answer. Errors in that prox add up under
momentum, so it gets more sweeps whenever its gap is large beside the recent gains.

A loss with a kink has no gradient. It is then one more block, and the steps are proximal points.
They get no momentum, for their errors are then too large for it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.linalg.cholesky import positive
from tvmodel.linalg.sums import dot
from tvmodel.program.bound import rough_bound
from tvmodel.program.design import Design
from tvmodel.program.point import Point
from tvmodel.program.program import Program
from tvmodel.solvers.driver import Request
from tvmodel.solvers.primal_dual.denoiser import Denoiser
from tvmodel.solvers.run import Proposal, Run, Step

USUAL_TOLERANCE = 1e-4
"""Unless the user sets a tolerance, this gap is enough once the work is `_USUAL_WORK`."""

_USUAL_WORK = 1e7
"""In iterations times unknowns. It takes a few seconds."""

_LEAST_BATCH = 5
_FEWEST_SWEEPS, _MOST_SWEEPS = 3, 60
_ALLOWED_ERROR = 0.03
"""The gap that a prox may have, as a share of what the last half of the work has gained."""

_SETTLED, _MOST_GROWTH = 0.3, 4.0
"""The objective has settled if the last half of the work moved it by this share of the tolerance.
The method then ends, unless the gap should close before the work has grown by this factor."""


class _Proof(NamedTuple):
    """The best `bound` so far, and the dual point that gave it."""

    bound: float
    proposal: Proposal

    def step(self, point: Point, lam: float) -> Step:
        objective = point.objective(lam)
        gap = point.fit.relative_gap(objective - self.bound, objective)
        gap = gap if point.is_feasible else math.inf
        return Step("gradient", point, lambda: self.proposal, gap, objective)


class ProximalGradient:
    """It keeps x, the dual point and its step size from one λ to the next.

    The loss's curvature in x is taken to be at most `_bend` times the `_metric`, and that factor is
    raised whenever a step shows otherwise.
    """

    def __init__(self, request: Request) -> None:
        program = self._program = request.program
        pilot, size = program.fit.quadratic, program.size
        metric = positive(pilot.diagonal[:size])
        self._metric = metric * _largest_eigenvalue(program.design, pilot.precision, metric)
        self._denoiser, self._bend = Denoiser(program, self._metric, pilot.precision), 1.0
        self._x: Floats = np.zeros(size)
        self._sweeps, self._error = 10.0, 0.0

    def steps(self, run: Run) -> Iterator[Step]:
        """Batches of iterations. Each has its last point or its mean, and its mean dual point."""
        if run.start is not None:
            self._x = run.start.x
        options, fit, earlier = run.options, run.program.fit, list[tuple[int, float, float]]()
        for count, step in self._steps(run):
            yield step
            is_long = count * run.program.size >= _USUAL_WORK and not options.insists
            tolerance = USUAL_TOLERANCE if is_long else options.gap_tolerance
            if step.gap <= tolerance and run.verdict().gap <= tolerance:
                return
            earlier.append((count, objective := step.point.objective(run.lam), step.gap))
            half, before, gap = min(earlier, key=lambda row: abs(2 * row[0] - count))
            if half == count:
                continue
            self._sweeps *= 1.5 if self._error > _ALLOWED_ERROR * (before - objective) else 0.8
            self._sweeps = min(max(self._sweeps, _FEWEST_SWEEPS), _MOST_SWEEPS)
            moved = np.ptp([value for at, value, _ in earlier if at >= half])
            has_settled = fit.relative_gap(moved, objective) <= _SETTLED * tolerance
            expected = step.gap * min(step.gap / gap, 1.0) ** math.log2(_MOST_GROWTH)
            if has_settled and not expected <= tolerance:
                return

    def _steps(self, run: Run) -> Iterator[tuple[int, Step]]:
        program, count, momentum, proof = self._program, 0, 1.0, None
        last = ahead = program.at(self._x)
        while True:
            totals, taken = [np.zeros(1)] * 4, 0
            while taken < max(_LEAST_BATCH, count // 8) and not (taken and run.limit):
                point, slopes = self._step_from(ahead, run.lam)
                found = point.x, point.eta, self._denoiser.y, slopes
                totals = [total + own for total, own in zip(totals, found, strict=True)]
                taken, run.iterations, self._x = taken + 1, run.iterations + 1, point.x
                has_overshot = dot(self._metric * (ahead.x - point.x), point.x - last.x) > 0
                if has_overshot or not program.loss.is_smooth:
                    momentum = 1.0  # O'Donoghue and Candès's restart
                before, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
                last, ahead = point, _beyond(point, last, (before - 1) / momentum)
            (x, eta, y, slopes), count = (total / taken for total in totals), count + taken
            self._error = self._denoiser.gap(last.x, run.lam)
            best = min(last, program.at(x).with_eta(eta), key=lambda own: own.objective(run.lam))
            best, duals = _within_bounds(program, program.at(best.x)), self._denoiser.duals(y)
            bound = rough_bound(best, duals, run.lam, slopes)
            proof = (
                _Proof(bound, (duals, slopes)) if proof is None or bound > proof.bound else proof
            )
            yield count, proof.step(best, run.lam)

    def _step_from(self, start: Point, lam: float) -> tuple[Point, Floats]:
        """The next iterate, and the loss's slopes that go with the denoiser's dual point."""
        program, loss = self._program, self._program.loss
        gradient = -start.margins[: program.size] if loss.is_smooth else 0.0
        while True:
            target = start.x - gradient / (self._bend * self._metric)
            point = program.at(
                self._denoiser.prox(target, lam, 1 / self._bend, round(self._sweeps))
            )
            if not loss.is_smooth:
                return point, self._denoiser.slopes
            move = point.x - start.x
            excess = point.loss - start.loss - dot(start.slopes, point.eta - start.eta)
            if excess <= self._bend * dot(self._metric * move, move) / 2 + 1e-12 * abs(start.loss):
                return point, start.slopes
            self._bend *= 1.5


def _beyond(point: Point, last: Point, share: float) -> Point:
    """`point`, moved on by a share of its step."""
    x, eta = point.x + share * (point.x - last.x), point.eta + share * (point.eta - last.eta)
    ahead = Point(point.fit, point.blocks, x).with_eta(eta)
    return ahead if math.isfinite(ahead.loss) else point


def _within_bounds(program: Program, point: Point) -> Point:
    """The nearest point that meets each constraint on a single unknown."""
    x = point.x
    for block in (own for own in program.blocks if own.function.is_constraint):
        z, rows = block.mapped(x), sparse.csr_array(block.operator)
        (alone,) = np.nonzero((np.diff(rows.indptr) == 1) & ((met := block.prox(z, 1.0)) != z))
        if len(alone):
            x = x.copy()
            x[rows.indices[rows.indptr[alone]]] = met[alone] / rows.data[rows.indptr[alone]]
    return point if x is point.x else program.at(x)


def _largest_eigenvalue(design: Design, weights: Floats, metric: Floats) -> float:
    """That of the weighted Gram matrix in this metric, from below, by a few power iterations."""
    vector, value = 1 + np.cos(np.arange(len(metric)) ** 2.0), 1.0
    for _ in range(6):
        vector = vector / math.sqrt(dot(metric * vector, vector))
        vector = design.T @ (weights * (design @ vector)) / metric
        if not (value := math.sqrt(dot(metric * vector, vector))):
            return 1.0
    return 1.05 * value

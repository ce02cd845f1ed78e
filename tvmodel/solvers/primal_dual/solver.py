"""The programs that the method takes, its step sizes, and when it gives way."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats
from tvmodel.linalg.csr import from_scipy
from tvmodel.linalg.sums import divide, dot
from tvmodel.linalg.supernodes import analyse
from tvmodel.program.functions.cones import Balls
from tvmodel.program.point import Point
from tvmodel.program.program import Program
from tvmodel.solvers.driver import Request
from tvmodel.solvers.primal_dual.strips import as_balls, as_strips, ascend, descend, is_sum_of_norms
from tvmodel.solvers.run import Proposal, Run, Start, Step

_LARGE = 10_000
"""Below this size interior points take a fraction of a second, and give more digits."""
_CONVEXITY = 0.5
"""The loss's is 1 in its own metric. Of 0.1 to 0.8, this took fewest sweeps at λ = 0.4 to 2.5σ."""
_OVERSTEP = 1.3
"""As the momentum nears 1, the method is stable while στ‖K‖² is below 4/3. At 1.5 it is not."""
_LEAST_METRIC = 0.2
"""A share of the median precision. A lighter pixel would shorten its neighbours' dual steps."""
_LEAST_STEP = 0.01
"""Missing pixels lag unless the primal step stops shrinking. At 0.003, some pictures stalled."""
_SWEEPS = 10
"""So many count as one iteration: they need no solve with a factor, as one of ADMM does."""
_WIDEST = 600
"""Up to this separator a factor fits on any graph: even as a band, it is linear in size."""


def refusal(program: Program) -> str | None:
    """What the program lacks for this method, if anything."""
    if not program.loss.is_quadratic or not program.design.is_separable:
        return "squared loss and one term, which is not numeric"
    if not program.blocks or not all(is_sum_of_norms(b) for b in program.blocks):
        return "penalties that are sums of ℓ₂ or ℓ₁ norms"
    if program.design.intercept and not program.free_runs:
        return "no intercept, or penalties that a constant does not move"
    return None


def suits(request: Request) -> bool:
    """Whether it is large, with many small Euclidean norms. A user who sets ρ wants ADMM."""
    program, options = request.program, request.options
    if program.size < _LARGE or not options.accelerate or options.rho is not None:
        return False
    cones = [block.function.cone for block in program.blocks if block.network is None]
    sizes = [int(cone.groups.sizes.max()) for cone in cones if isinstance(cone, Balls)]
    return bool(sizes) and max(sizes) ** 2 <= program.size


class PrimalDual:
    """It keeps x and y from one λ to the next, in the order of the strips.

    Primal steps are τ over a metric m. Row r has the load Σⱼ |Kᵣⱼ| cⱼ / mⱼ, where c has the column
    sums of |K|. By Cauchy's inequality, dual steps σ = 1 / (τ · load) keep στ‖K‖² at most 1.
    """

    def __init__(self, request: Request) -> None:
        self._program, self._is_alone = request.program, len(request.routes) == 1
        squares = request.program.fit.quadratic
        matrix, balls = as_balls(request.program.blocks, request.program.design.width)
        self._matrix, self._groups, diagonal = matrix, balls.groups, squares.diagonal[:-1]
        metric = diagonal.clip(_LEAST_METRIC * np.median(diagonal[diagonal > 0]))
        sizes, loads = abs(matrix), np.zeros(len(balls.weights))
        np.maximum.at(
            loads, balls.groups.labels, sizes @ (np.ones(sizes.shape[0]) @ sizes / metric)
        )
        self._strips, self._in_x, self._in_y = as_strips(matrix, balls, _OVERSTEP / loads)
        self._loss = np.empty((3, len(metric)))
        for row, values in zip(self._loss, (diagonal, squares.linear[:-1], metric), strict=True):
            row[self._in_x] = values
        self._x, self._y = divide(self._loss[1], self._loss[0]), np.zeros(matrix.shape[0])
        self._adjoint, self._empty = np.zeros(len(metric)), np.flatnonzero(self._loss[0] == 0)

    def steps(self, run: Run) -> Iterator[Step]:
        """Batches of sweeps, each of about as many as the gap says are still needed.

        On pictures the gap falls as the cube of the sweeps, or as the square if pixels are missing.
        """
        if run.start is not None:
            self._begin_at(run.start)
        x, y, adjoint, tolerance = self._x, self._y, self._adjoint, run.options.gap_tolerance
        order, least_step = (2, _LEAST_STEP) if len(self._empty) else (3, 0.0)
        ahead, step, done, batch = x.copy(), 10.0, 0, 3  # any long first step is soon forgotten
        while True:
            for sweep in range(batch * _SWEEPS):
                ascend(self._strips, run.lam, 1 / step, ahead, y, adjoint)
                momentum = 1 / math.sqrt(1 + 2 * _CONVEXITY * step) if step > least_step else 1.0
                descend(self._loss, adjoint, step, momentum, x, ahead)
                step *= momentum
                run.iterations += (sweep + 1) % _SWEEPS == 0
                if run.limit:
                    break
            yield (last := self._step(run.lam))
            excess, done = last.gap / max(tolerance, 1e-15), done + batch
            if excess <= 1 and (run.is_solved(repair=False) or excess <= 0.1):
                return
            needed = done * (excess ** (1 / order) - 1)
            if not math.isfinite(needed) or self._gives_way(needed):
                return
            batch = math.ceil(min(needed + done / 8, 2 * done, 50))

    def _gives_way(self, needed: float) -> bool:
        """Whether the interior-point method would beat so many iterations, and would fit.

        On chains, pictures and volumes it took as long as 350 iterations, and 1.7 more for each
        unknown of the separator. An entry that strips must store costs 12 times one that they
        share. A grey picture's separator is at most √n, and its factor has about 40 n entries.
        """
        cost = needed * (1 + 12 * len(self._strips.rows.values) / self._matrix.nnz)
        if self._is_alone or cost <= 350:
            return False
        fits = self._separator <= max(_WIDEST, math.sqrt(2 * len(self._x)))
        return fits and cost > 350 + 1.7 * self._separator

    @cached
    def _separator(self) -> float:
        """About how many unknowns cut the graph in two.

        On a lattice that is its bandwidth in breadth-first order. Hubs and short cuts make a wide
        band but little fill, so an irregular graph gets the costlier analysis of a factor.
        """
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        matrix, width = self._matrix, len(self._x)
        group = self._groups.labels.repeat(np.diff(matrix.indptr)) + width
        ends, size = (group, matrix.indices), int(group.max()) + 1
        links = sparse.csr_array((np.ones(matrix.nnz, bool), ends), shape=(size, size))
        if len(self._strips.rows.values) > matrix.nnz / 2:
            nodes = analyse(from_scipy((links.T @ links)[:width, :width].sorted_indices()))
            return 0.0 if nodes is None else 2 * nodes.mean_front
        order, rank = reverse_cuthill_mckee(links), np.empty(size, np.int64)
        rank[order] = (order < width).cumsum()
        return float(np.abs(rank[group] - rank[matrix.indices]).max())

    def _begin_at(self, start: Start) -> None:
        program, u = self._program, start.x[: len(self._x)]
        self._x[self._in_x] = u + program.fit.quadratic.best_intercept(u)
        if start.duals is not None:
            pairs = zip(program.blocks, start.duals, strict=True)
            self._y[self._in_y] = np.concatenate([block.to_listed(y) for block, y in pairs])

    def _step(self, lam: float) -> Step:
        """The gap is the penalty's Fenchel gap and the loss's, with a charge for empty nodes."""
        (diagonal, linear, _), x, fit = self._loss, self._x, self._program.fit
        point = self._program.at(fit.completed(x[self._in_x]))
        error = diagonal * x - linear + self._adjoint
        shift, objective = divide(error, diagonal), point.objective(lam)
        gap = lam * point.penalty - dot(x, self._adjoint) + dot(error, shift) / 2
        gap += fit.radius(point.x) * float(np.abs(error[self._empty]).sum())
        propose = partial(self._proposal, point, self._y[self._in_y], shift)
        return Step("sweeps", point, propose, fit.relative_gap(gap, objective), objective)

    def _proposal(self, point: Point, y: Floats, shift: Floats) -> Proposal:
        """With empty nodes, it has the loss's slopes that leave no error at the others."""
        blocks, squares = point.blocks, point.fit.quadratic
        parts = np.split(y, np.cumsum([block.listed_rows for block in blocks])[:-1])
        duals = [block.from_listed(own) for block, own in zip(blocks, parts, strict=True)]
        if not len(self._empty):
            return duals, None
        return duals, point.slopes - squares.precision * squares.design.fitted(shift[self._in_x])

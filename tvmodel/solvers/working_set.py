"""Newton's method on a working set of columns, for the lasso under a smooth loss.

A lasso's solution has few non-zeros, so nearly all the work can be on those columns alone.

1. Guess the solution by extrapolating the path, and the working set by the strong rule of
   Tibshirani and others (2012).
2. Take Newton steps on that set. Coordinate descent finds the signs of each quadratic model's
   minimiser, and a Cholesky solve on those makes it exact.
3. One product with the whole design shows whether any other column should enter. If none should,
   the model's slopes are a dual point, as they are in `proximal_newton`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Bools, Floats, Ints
from tvmodel.linalg.sums import divide, dot
from tvmodel.program.point import Point
from tvmodel.program.program import Program
from tvmodel.solvers.driver import Request
from tvmodel.solvers.run import Run, Step

_LARGEST_SET, _FEWEST_ADDED = 2_000, 20
"""The set at most doubles in a round. If it must be larger than this, the next route takes over."""

_MOST_STEPS, _MOST_ROUNDS, _SWEEPS = 40, 30, 8
_REACH, _RIDGE = 1e3, 1e-12
_AIM = 0.3
"""What the model's error may add to the gap, as a share of the tolerance."""


def is_lasso(program: Program) -> bool:
    """Whether the penalty is a weighted ℓ₁ norm of the coefficients."""
    net = program.network
    return net is not None and not len(net.heads) + len(net.strengths) and len(program.blocks) == 1


class WorkingSet:
    """It keeps the last two solutions of a path, and the negative gradient at the last."""

    def __init__(self, request: Request) -> None:
        program = self._program = request.program
        assert program.network is not None
        self._weights = np.append(program.network.sparsity, 0.0)[: program.size]
        self._x = program.fit.completed(np.zeros(program.design.width))
        self._gains = program.at(self._x).margins[: program.size]
        self._path: list[tuple[float, Floats]] = []

    def steps(self, run: Run) -> Iterator[Step]:
        """One step for each working set."""
        program, costs, x = self._program, run.lam * self._weights, self._guess(run)
        last = self._path[-1][0] if self._path else run.lam
        chosen = (x != 0) | (costs == 0)
        entering = self._largest(chosen, max(2 - last / run.lam, 0.0) * costs)
        while np.count_nonzero(chosen) + len(entering) <= _LARGEST_SET:
            chosen[entering] = True
            point, slopes, error = self._minimised(run, np.flatnonzero(chosen), x)
            x, self._x, self._gains = point.x, point.x, -(program.design.T @ slopes)
            proposal = partial(_as_given, [self._gains[costs > 0]], slopes)
            entering = self._largest(chosen, costs)
            gap = math.inf if len(entering) else error
            yield Step("newton", program.at(x), proposal, gap, has_exact_ties=True)
            if not len(entering):
                self._path = [*self._path[-1:], (run.lam, x)]
                return

    def _guess(self, run: Run) -> Floats:
        """The start; or the path's next point, if it is straight in log λ and no sign changes."""
        if run.start is not None:
            return run.start.x
        if len(self._path) < 2 or self._path[0][0] == self._path[1][0]:
            return self._x
        (earlier, before), (last, x) = self._path
        share = min(math.log(run.lam / last) / math.log(last / earlier), 1.0)
        ahead = x + max(share, 0.0) * (x - before)
        return np.where((ahead * x > 0) | (self._weights == 0), ahead, 0.0)

    def _largest(self, chosen: Bools, limits: Floats) -> Ints:
        """The columns that are not `chosen`, and whose gains are furthest beyond their `limits`."""
        (beyond,) = np.nonzero((np.abs(self._gains) > limits) & ~chosen)
        order = np.argsort(-np.abs(self._gains[beyond]) / self._weights[beyond])
        return beyond[order[: max(np.count_nonzero(chosen), _FEWEST_ADDED)]]

    def _minimised(self, run: Run, support: Ints, x: Floats) -> tuple[Point, Floats, float]:
        """The best point on these columns, its model's slopes, and their share of the gap."""
        program, costs = self._program, run.lam * self._weights[support]
        parts = program.design.by_copy(support)
        ends = np.cumsum([part.shape[1] for part in parts])[:-1]

        def at(own: Floats) -> Point:
            whole = np.zeros(program.size)
            whole[support] = own
            each = zip(parts, np.split(own, ends), strict=True)
            return program.at(whole).with_eta(np.concatenate([part @ u for part, u in each]))

        point = at(x[support])
        point = point if point.loss < math.inf else at(self._x[support])
        for _ in range(_MOST_STEPS):
            assert point.derivatives is not None
            hessian = program.loss.hessian(
                point.eta, point.derivatives, _REACH * program.loss.unit(point.eta)
            )
            gram = hessian.root.gram(program.design, support, hessian.weights)
            each = zip(parts, point.slopes.reshape(len(parts), -1), strict=True)
            gradient = np.concatenate([own @ part for part, own in each])
            gram, start = gram.toarray() if sparse.issparse(gram) else gram, point.x[support]
            trial = at(_lasso(np.ascontiguousarray(gram), gradient, costs, start))
            slopes, error = point.slopes + hessian.times(trial.eta - point.eta), math.inf
            run.iterations += 1
            if trial.loss < math.inf:
                excess = hessian.root.coordinates(trial.slopes - slopes)
                error = dot(excess, divide(excess, hessian.weights)) / 2
                error = program.fit.relative_gap(error, trial.objective(run.lam))
            if error <= _AIM * run.options.gap_tolerance:
                return trial, slopes, error
            before, length, move = point.objective(run.lam), 1.0, trial.x[support] - start
            while not trial.objective(run.lam) <= before and length > 1e-9:
                trial = at(start + (length := length / 2) * move)
            if length <= 1e-9 or run.limit:
                break
            point = trial
        return point, point.slopes, math.inf


def _lasso(gram: Floats, gradient: Floats, costs: Floats, start: Floats) -> Floats:
    """The minimiser of gradientᵀd + ½ dᵀ gram d + Σ costs·|start + d|, as `start + d`."""
    from scipy.linalg import lapack

    x, gradient = start.copy(), gradient.copy()
    for _ in range(_MOST_ROUNDS):
        _sweep(gram, costs, x, gradient)
        (free,) = np.nonzero(((x != 0) | (costs == 0)) & (gram.diagonal() > 0))
        rows, own = gram[free], x[free]
        block = rows[:, free]
        block.flat[:: len(free) + 1] *= 1 + _RIDGE
        step = -(gradient[free] + costs[free] * np.sign(own))
        if len(free):
            _, step, failed = lapack.dposv(block, step, overwrite_a=True)
            if failed:
                continue
        (crossing,) = np.nonzero((own * (own + step) < 0) & (costs[free] > 0))
        lengths = -own[crossing] / step[crossing]
        step *= lengths.min(initial=1.0)
        x[free] += step
        gradient += step @ rows
        if len(crossing):
            x[free[crossing[lengths.argmin()]]] = 0.0
        elif (np.abs(gradient) <= costs * (1 + 1e-12))[(x == 0) & (costs > 0)].all():
            break
    return x


@kernel
def _sweep(gram: Floats, costs: Floats, x: Floats, gradient: Floats) -> None:
    """Minimise over each entry of x in turn, a few times, and keep the `gradient` that of x."""
    for _ in range(_SWEEPS):
        for j in range(len(x)):
            if gram[j, j] > 0.0:
                pull = gram[j, j] * x[j] - gradient[j]
                new = (pull - min(max(pull, -costs[j]), costs[j])) / gram[j, j]
                change, x[j] = new - x[j], new
                for i in range(len(x) if change != 0.0 else 0):
                    gradient[i] += change * gram[j, i]


def _as_given(duals: list[Floats], slopes: Floats) -> tuple[list[Floats], Floats]:
    return duals, slopes

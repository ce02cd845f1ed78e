"""The prox of all of a program's blocks together, by accelerated projected gradients on its dual.

In a diagonal metric m and with a step τ, the prox of v is x = v − τ Kᵀy / m, at the best y. Row r
has the load Σⱼ |Kᵣⱼ| cⱼ / mⱼ, where c has the column sums of |K|. By Cauchy's inequality, dual
steps of 1 / (τ · load) are short enough.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats
from tvmodel.linalg.cholesky import positive
from tvmodel.linalg.sums import dot
from tvmodel.program.functions.base import Function
from tvmodel.program.program import Program
from tvmodel.solvers.assembly import is_worth_listing
from tvmodel.solvers.primal_dual.strips import as_balls, as_strips, ascend, is_sum_of_norms

_OVERSTEP = 1.3
"""On a quadratic, accelerated steps are stable up to 4/3 of the usual length."""


class _ByProx(NamedTuple):
    """A `function` of `operator @ x`, whose dual is the `rows` of y, with these `steps`."""

    function: Function
    operator: Any
    rows: slice
    steps: Floats


class Denoiser:
    """y has the sums of Euclidean norms first, in the order of their strips, and then the rest.

    A loss with a kink comes last. The metric must then bound its `precision`'s Gram matrix.
    """

    def __init__(self, program: Program, metric: Floats, precision: Floats) -> None:
        self._program, self._metric, is_listed = program, metric, is_worth_listing(program)
        self._swept = [
            b for b in program.blocks if is_sum_of_norms(b) and (is_listed or not b.network)
        ]
        others = [block for block in program.blocks if block not in self._swept]
        sizes = [abs(b.operator) for b in (*(own.listed for own in self._swept), *others)]
        shares = 1 if program.loss.is_smooth else 2
        reach = shares * sum((own.sum(axis=0) for own in sizes), np.zeros(len(metric))) / metric
        self._strips, used = None, 0
        if self._swept:
            matrix, balls = as_balls(self._swept, program.size)
            loads = balls.groups.norms(abs(matrix) @ reach, np.inf)
            self._strips, _, self._in_y = as_strips(matrix, balls, 1 / loads, reorder=False)
            used = matrix.shape[0]
        self._first, self._others = used, list[_ByProx]()
        for block, own in zip(others, sizes[len(self._swept) :], strict=True):
            steps = block.function.evened(1 / positive(own @ reach))
            steps *= min((1 / positive(own @ reach) / steps).min(), 1.0)
            self._others.append(
                _ByProx(block.function, block.operator, slice(used, used + block.rows), steps)
            )
            used += block.rows
        if not program.loss.is_smooth:
            rows = slice(used, used := used + len(precision))
            self._others.append(_ByProx(program.loss, program.design, rows, precision / shares))
        self.y, self._adjoint = np.zeros(used), np.zeros(len(metric))

    @property
    def slopes(self) -> Floats:
        """Those of a loss with a kink."""
        return self.y[self._others[-1].rows].copy()

    def duals(self, y: Floats) -> list[Floats]:
        """A vector like `y`, as one for each of the program's blocks."""
        ends = np.cumsum([block.listed_rows for block in self._swept])
        parts = iter(np.split(y[self._in_y], ends) if self._swept else ())
        others = (y[own.rows].copy() for own in self._others)
        return [
            block.from_listed(next(parts)) if block in self._swept else next(others)
            for block in self._program.blocks
        ]

    def prox(self, v: Floats, lam: float, step: float, sweeps: int) -> Floats:
        """x after so many sweeps."""
        lengths, momentum = step / self._metric, 1.0
        y, adjoint = self.y, self._adjoint
        ahead, pull = y.copy(), adjoint.copy()
        x = v - lengths * pull
        for _ in range(sweeps):
            self._ascend(x, lam, _OVERSTEP / step, ahead, pull)
            before, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            _advance(y, ahead, (before - 1) / momentum)
            _advance(adjoint, pull, (before - 1) / momentum)
            _move(v, lengths, pull, x)
        return v - lengths * adjoint

    def _ascend(self, x: Floats, lam: float, scale: float, y: Floats, adjoint: Floats) -> None:
        """One step in y, whose product with the operators' transposes `adjoint` becomes."""
        if self._strips is not None and lam:
            ascend(self._strips, lam, scale, x, y[: self._first], adjoint)
        else:
            y[: self._first], adjoint[:] = 0.0, 0.0
        for function, operator, rows, steps in self._others:
            is_free = function.is_constraint or function is self._program.loss
            v = y[rows] / (scale * steps) + operator @ x
            cost = (1.0 if is_free else lam) / (scale * steps)
            y[rows] = scale * steps * (v - function.prox(v, cost)) if cost.any() else 0.0
            adjoint += operator.T @ y[rows]

    def gap(self, x: Floats, lam: float) -> float:
        """That of the last prox: the norms' Fenchel gap, and the others' next squared step."""
        gap = lam * sum(block.at(x) for block in self._swept) - dot(x, self._adjoint)
        for function, operator, rows, steps in self._others:
            z, y = operator @ x, self.y[rows]
            is_free = function.is_constraint or function is self._program.loss
            cost = (1.0 if is_free else lam) / steps
            away = z - function.prox(z + y / steps, cost) if cost.any() else 0 * z
            gap += dot(z, y) + dot(steps * away, away)
        return gap


@kernel
def _advance(last: Floats, new: Floats, share: float) -> None:
    """`last` becomes `new`, which moves on by a share of its step."""
    for i in range(len(last)):
        value = new[i]
        new[i] = value + share * (value - last[i])
        last[i] = value


@kernel
def _move(v: Floats, lengths: Floats, pull: Floats, x: Floats) -> None:
    for i in range(len(x)):
        x[i] = v[i] - lengths[i] * pull[i]

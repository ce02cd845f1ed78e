"""Mehrotra's steps for ½ xᵀWx − linearᵀx + λ‖Dx‖₁, where W is diagonal and positive.

Write Dx = p − m with p, m ≥ 0, and give the dual y the slacks s = λ − y and t = λ + y. The central
path has Wx + Dᵀy = linear, and p·s = m·t = μ in each row. Eliminating all steps but y's leaves a
system with the matrix D W⁻¹ Dᵀ + diag(p/s + m/t). Both x and y are iterates: an x derived from y
would have y's rounding error, which λ would then magnify.
"""

from __future__ import annotations

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats
from tvmodel.linalg.banded import Band, BandedFactor

_TO_BOUNDARY = 0.99


class Iterates:
    """`x` and `dual`, with `mapped` = Dx and `error` = linear − Wx − Dᵀy.

    `columns` is Dᵀ. The start is at zero, with a complementarity of `initial_gap` in all.
    """

    def __init__(
        self, columns: Band, weights: Floats, linear: Floats, lam: float, initial_gap: float
    ) -> None:
        self._columns, self._weights, self._linear, self._lam = columns, weights, linear, lam
        self._inverse_weights, rows = 1 / weights, columns.size
        self.x, self.dual, self.error = np.zeros(len(weights)), np.zeros(rows), linear.copy()
        self._pairs = np.empty((4, rows))  # p, m, s and t
        self._pairs[:2], self._pairs[2:] = initial_gap / (2 * rows * lam), lam
        self._steps = np.empty((2, rows))  # of p and m
        self._move(np.zeros(rows), 0.0)

    def step(self) -> None:
        """Predict the step to the optimum, then correct it towards the central path."""
        pairs, steps, rhs = self._pairs, self._steps, self._rhs
        p, m, s, t = pairs
        factor = BandedFactor(self._columns, self._inverse_weights, p / s + m / t)
        steps[:] = 0.0
        dy = factor.solve(rhs)
        _aim(pairs, dy, min(_recover_steps(pairs, dy, steps), 1.0), steps, rhs)
        dy = factor.solve(rhs)
        length = min(_TO_BOUNDARY * _recover_steps(pairs, dy, steps), 1.0)
        steps *= length
        pairs[:2] += steps
        dy *= length
        s -= dy
        t += dy
        self.dual = np.clip(self.dual + dy, -self._lam, self._lam)
        self._move(dy, length)

    def _move(self, dy: Floats, length: float) -> None:
        """Bring x along with a step of the dual. `x` and `dual` are replaced, and never changed."""
        self.x, (self.mapped, self._rhs) = self.x.copy(), np.zeros((2, len(dy)))
        problem = self._columns, self._weights, self._linear
        _move_x(*problem, self.dual, dy, length, self.x, self.error, self.mapped, self._rhs)


@kernel
def _move_x(
    columns: Band,
    weights: Floats,
    linear: Floats,
    dual: Floats,
    dy: Floats,
    length: float,
    x: Floats,
    error: Floats,
    mapped: Floats,
    rhs: Floats,
) -> None:
    """Add W⁻¹(length·error − Dᵀdy) to x, and renew `error`.

    `mapped` and `rhs` start at zero, and get Dx and the next right side, D(x + W⁻¹ error).
    """
    for i in range(len(x)):
        first, change, subgradient, inverse = columns.first[i], 0.0, 0.0, 1.0 / weights[i]
        for j in range(len(columns.width)):
            change += columns.values[i, j] * dy[np.uint64(first + j)]
            subgradient += columns.values[i, j] * dual[np.uint64(first + j)]
        value = x[i] + (length * error[i] - change) * inverse
        left = linear[i] - weights[i] * value - subgradient
        x[i], error[i] = value, left
        for j in range(len(columns.width)):
            mapped[np.uint64(first + j)] += columns.values[i, j] * value
            rhs[np.uint64(first + j)] += columns.values[i, j] * (value + left * inverse)


@kernel
def _recover_steps(pairs: Floats, dy: Floats, steps: Floats) -> float:
    """Write the steps of p and m, and return the longest length that keeps the pairs positive.

    On entry `steps` has the products p·s and m·t that are aimed at, divided by s and by t.
    """
    p, m, s, t, rate = pairs[0], pairs[1], pairs[2], pairs[3], 0.0
    for i in range(len(dy)):
        s_falls, t_falls = dy[i] / s[i], -dy[i] / t[i]
        dp, dm = steps[0, i] + p[i] * (s_falls - 1.0), steps[1, i] + m[i] * (t_falls - 1.0)
        steps[0, i], steps[1, i] = dp, dm
        if max(s_falls, t_falls) > rate or dp < -rate * p[i] or dm < -rate * m[i]:
            rate = max(max(s_falls, t_falls), max(-dp / p[i], -dm / m[i]))
    return 1.0 / rate


@kernel
def _aim(pairs: Floats, dy: Floats, length: float, steps: Floats, rhs: Floats) -> None:
    """Replace the predictor's `steps` by the corrector's aims, and take those into `rhs`.

    The aim is the mean product times the cube of the share that the predictor would leave, less the
    predictor's second-order term.
    """
    p, m, s, t, current, predicted = pairs[0], pairs[1], pairs[2], pairs[3], 0.0, 0.0
    for i in range(len(dy)):
        current += p[i] * s[i] + m[i] * t[i]
        above = (p[i] + length * steps[0, i]) * (s[i] - length * dy[i])
        predicted += above + (m[i] + length * steps[1, i]) * (t[i] + length * dy[i])
    target = (predicted / current) ** 3 * current / (2 * len(dy))
    for i in range(len(dy)):
        steps[0, i] = (target + steps[0, i] * dy[i]) / s[i]
        steps[1, i] = (target - steps[1, i] * dy[i]) / t[i]
        rhs[i] -= steps[0, i] - steps[1, i]

"""Sweeps of exact block minimisation, with Anderson acceleration."""

from __future__ import annotations

import math

import numpy as np

from tvmodel._runtime.kernel import kernel, subroutine
from tvmodel._types import Floats
from tvmodel.program.tiles import subtract_rows
from tvmodel.solvers.block_descent.group_lasso import Blocks

THRESHOLD = 1 + 1e-13
"""A group is zero if its dual norm is within this factor of λ, so that λ_max gives exact zeros."""
_MEMORY = 8
_MOST_ROOT_STEPS = 60


@kernel
def descend(
    blocks: Blocks, state: Floats, lam: float, at_zero: float, enough: float, most: int
) -> int:
    """Sweep until the gap is `enough`, or `most` times, and return the number of sweeps.

    The two rows of `state` are x and the loss's negative gradient there, and stay so. The objective
    never rises, and x ends as a sweep left it, so its zeros are exact. `at_zero` is the loss at 0.
    """
    size = state.shape[1]
    steps, move = np.empty((_MEMORY + 1, 3, size)), np.empty(size)
    slopes, sums = np.zeros(size + 1), np.zeros(blocks.width)
    trial, lengths, stored = np.empty((2, size)), np.sqrt(blocks.diagonal), -1
    for done in range(1, most + 1):
        for j in range(size):
            slopes[j] = state[1, j]
        _sweep(blocks, state[0], slopes, lam, move, sums)
        for j in range(size):
            state[1, j], move[j] = slopes[j], lengths[j] * move[j]
        penalty, gap = _penalty_and_gap(blocks, state, lam, at_zero)
        if gap <= enough or done == most:
            return done
        stored = _extrapolate(steps, stored, state, move, trial)
        rise = _penalty_and_gap(blocks, trial, lam, at_zero)[0] - penalty
        for j in range(size):
            rise -= (trial[0, j] - state[0, j]) * (trial[1, j] + state[1, j]) / 2
        if rise <= 1e-14 * penalty:
            for j in range(size):
                state[0, j], state[1, j] = trial[0, j], trial[1, j]
        else:
            stored = 0
    return 0


@subroutine
def _sweep(
    blocks: Blocks, x: Floats, negative_gradient: Floats, lam: float, move: Floats, sums: Floats
) -> None:
    """Minimise over each group in turn, keep the gradient up to date, and write x's `move`."""
    for group in range(len(blocks.bounds) - 1):
        first, end = blocks.bounds[group], blocks.bounds[group + 1]
        eta = _secular_root(blocks, first, end, x, negative_gradient, lam)
        for j in range(first, end):
            curvature, scale = blocks.diagonal[j], blocks.scales[j]
            moment, best = negative_gradient[j] + curvature * x[j], 0.0
            if curvature > 0 and scale == 0:
                best = moment / curvature
            elif curvature > 0 and eta > 0:
                best = moment / (curvature + scale * scale / eta)
            move[j], x[j] = best - x[j], best
        own = blocks.groups[group]
        subtract_rows(blocks.gram, own, own + 1, move, negative_gradient, sums)


@subroutine
def _secular_root(
    blocks: Blocks, first: int, end: int, x: Floats, negative_gradient: Floats, lam: float
) -> float:
    """η = ‖scales · x‖ / λ at the minimiser over one group.

    That minimiser is a ridge fit with weights scales² / η, whose gradient has dual norm λ. The
    reciprocal of that norm is concave and rises with η, so Newton's method on it converges
    monotonically after its first step (Moré and Sorensen).
    """
    at_zero = length = 0.0
    for j in range(first, end):
        if blocks.scales[j] > 0:
            at_zero += ((negative_gradient[j] + blocks.diagonal[j] * x[j]) / blocks.scales[j]) ** 2
            length += (blocks.scales[j] * x[j]) ** 2
    if math.sqrt(at_zero) <= lam * THRESHOLD:
        return 0.0
    eta = math.sqrt(length) / lam
    for _ in range(_MOST_ROOT_STEPS):
        squares = slope = 0.0
        for j in range(first, end):
            curvature, scale = blocks.diagonal[j], blocks.scales[j]
            if scale > 0:
                inverse = 1 / (curvature * eta + scale * scale)
                square = ((negative_gradient[j] + curvature * x[j]) * scale * inverse) ** 2
                squares += square
                slope += square * curvature * inverse
        step = (math.sqrt(squares) / lam - 1) * squares / slope
        eta = max(eta + step, 0.0)
        if not abs(step) > 1e-8 * eta:
            break
    return eta


@subroutine
def _penalty_and_gap(
    blocks: Blocks, state: Floats, lam: float, at_zero: float
) -> tuple[float, float]:
    """λ Σ ‖scales · x‖, and an estimate of the gap that says when to stop and take the true one.

    The true one refits the unpenalised coefficients, which this only moves one at a time.
    """
    penalty = largest = inner = explained = unfitted = 0.0
    for group in range(len(blocks.bounds) - 1):
        length = dual = 0.0
        for j in range(blocks.bounds[group], blocks.bounds[group + 1]):
            value, slope, scale = state[0, j], state[1, j], blocks.scales[j]
            explained += value * (blocks.linear[j] + slope) / 2
            if scale > 0:
                length += (scale * value) ** 2
                dual += (slope / scale) ** 2
                inner += value * slope
            elif blocks.diagonal[j] > 0:
                unfitted += slope * slope / blocks.diagonal[j]
        penalty += lam * math.sqrt(length)
        largest = max(largest, math.sqrt(dual))
    dual_scale, loss = lam / max(largest, lam), max(at_zero - explained, 0.0)
    return penalty, (1 - dual_scale) ** 2 * loss + penalty - dual_scale * inner + unfitted


@subroutine
def _extrapolate(steps: Floats, stored: int, state: Floats, move: Floats, trial: Floats) -> int:
    """Anderson's combination of the last sweeps' states whose moves most nearly cancel, as `trial`.

    `steps[-1]` has the previous state and move. The others have differences between successive
    ones, combined so that their moves are orthonormal. `stored` counts the differences since the
    last restart, or is -1 before the first sweep, and its new value is returned.
    """
    size, slot = len(move), max(stored, 0) % _MEMORY
    new, last = steps[slot], steps[_MEMORY]
    for j in range(size):
        for row in range(3):
            value = state[row, j] if row < 2 else move[j]
            new[row, j], last[row, j] = value - last[row, j], value
        trial[0, j], trial[1, j] = state[0, j], state[1, j]
    if stored < 0:
        return 0
    kept, whole = min(stored + 1, _MEMORY), _dot(new[2], new[2])
    for other in range(kept):
        if other != slot:
            _subtract(new, _dot(new[2], steps[other, 2]), steps[other])
    squares = _dot(new[2], new[2])
    if not squares > 1e-12 * whole:
        return 0
    inverse = 1 / math.sqrt(squares)
    for row in range(3):
        for j in range(size):
            new[row, j] *= inverse
    for other in range(kept):
        _subtract(trial, _dot(move, steps[other, 2]), steps[other])
    return stored + 1


@subroutine
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@subroutine
def _subtract(target: Floats, factor: float, source: Floats) -> None:
    for row in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[row, j] -= factor * source[row, j]

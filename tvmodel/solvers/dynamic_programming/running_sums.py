"""A bound on the dual norm of the negative gradient, from its running sums towards each root."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Floats
from tvmodel.solvers.dynamic_programming.forest import Forest


class Sums(NamedTuple):
    """What a gap needs at a point x. `dual_norm` is an upper bound, for the negative gradient."""

    dual_norm: float
    penalty: float
    x_dot_gradient: float
    x_dot_linear: float


def running_sums(
    forest: Forest, weights: Floats, linear: Floats, lam: float, intercept: float, x: Floats
) -> Sums:
    """The sums at any `x`. At the minimiser, the bound on the dual norm is λ."""
    received = np.zeros((len(forest.parents) + 1, 2))
    return Sums(*_running_sums(forest, weights, linear, lam, intercept, x, received))


@inner_loop
def _subdifferential(value: float, weight: float) -> tuple[float, float]:
    """The two ends of the subdifferential of `weight`·|·| at `value`."""
    return (weight if value > 0.0 else -weight), (-weight if value < 0.0 else weight)


@kernel
def _running_sums(
    forest: Forest,
    weights: Floats,
    linear: Floats,
    lam: float,
    intercept: float,
    x: Floats,
    received: Floats,
) -> tuple[float, float, float, float]:
    """Route the negative gradient along the edges and into the ℓ₁ weights, from the leaves up.

    A subtree can send its parent any flow from `low` to `high`, with no edge or ℓ₁ weight in it
    loaded by more than λ + `overload` per unit. A node's ℓ₁ weight takes whatever its edge should
    not carry at a minimiser. If it has none, the edge carries that all the same. What is then left
    at a root could cross any edge of the tree, so it is charged to the weakest.
    """
    low = high = overload = left_over = penalty = x_dot_gradient = x_dot_linear = 0.0
    parents, capacities, sparsities = forest
    weakest, is_chain = math.inf, not len(parents)
    for i in range(np.uint64(len(x))):
        if not is_chain:
            low, high = received[i, 0], received[i, 1]
        capacity, sparsity, step = capacities[i], sparsities[i], 0.0
        if capacity > 0.0:
            step = x[i] - (x[i + np.uint64(1)] if is_chain else x[parents[i]])
            weakest = min(weakest, capacity)
        gradient = linear[i] - weights[i] * (x[i] + intercept)
        penalty += capacity * abs(step) + sparsity * abs(x[i])
        x_dot_gradient += x[i] * gradient
        x_dot_linear += x[i] * linear[i]
        least, most = _subdifferential(step, lam * capacity)
        if sparsity > 0.0:
            least_taken, most_taken = _subdifferential(x[i], lam * sparsity)
            low, high = low + (gradient - most_taken), high + (gradient - least_taken)
            if max(low - most, least - high) > overload * sparsity:
                overload = max(low - most, least - high) / sparsity
            low, high = min(max(low, least), most), min(max(high, least), most)
            weakest = min(weakest, sparsity)
        else:
            low, high = low + gradient, high + gradient
            if low < high:
                low, high = min(max(least, low), high), min(max(most, low), high)
            if capacity == 0.0:
                left_over, low, high = max(left_over, abs(low)), 0.0, 0.0
            elif abs(low) > (lam + overload) * capacity:
                overload = abs(low) / capacity - lam
        if not is_chain:
            received[parents[i], 0] += low
            received[parents[i], 1] += high
    return lam + overload + left_over / weakest, penalty, x_dot_gradient, x_dot_linear

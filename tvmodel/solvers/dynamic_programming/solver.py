"""The passes over a forest, and the search for the intercept."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tvmodel._types import Floats
from tvmodel.linalg.sums import dot
from tvmodel.solvers.dynamic_programming.forest import Rooted, rooted
from tvmodel.solvers.dynamic_programming.groups import Groups
from tvmodel.solvers.dynamic_programming.messages import Posed, minimiser
from tvmodel.solvers.dynamic_programming.running_sums import running_sums
from tvmodel.solvers.maxflow.renumbering import is_large_and_listed
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Monitor, Options, Result

_MOST_PASSES = 60
_ROUNDING = 1e-15


def large_forest(objective: Objective) -> Rooted | None:
    """The forest of a problem with one graph TV, if it is large enough to repay compilation."""
    if len(objective.weights) > 1 or not objective.is_total_variation:
        return None
    return objective.from_penalties(_rooted_if_large)


def _rooted_if_large(objective: Objective) -> Rooted | None:
    (net,) = objective.networks
    return rooted(net) if net and is_large_and_listed(net) else None


def is_one_large_tree(objective: Objective) -> bool:
    """Whether there is such a forest, and it has only one root."""
    tree = large_forest(objective)
    return tree is not None and bool(tree.forest.capacity[:-1].all())


class DynamicProgramming:
    """Solves at any positive λ. The method is direct, so it has no use for a warm start."""

    def __init__(self, objective: Objective, tree: Rooted, options: Options) -> None:
        self._loss, self._options = objective.loss, options
        self._forest, self._order = tree
        self._weights = self._in_own_order(self._loss.diagonal[:-1])
        self._linear = self._in_own_order(self._loss.linear[:-1])
        # With no ℓ₁ weight, the term stands in for the intercept.
        self._seeks_intercept = objective.design.intercept and not objective.shift_invariant_terms

    def solve(self, lam: float) -> Result:
        """The minimiser. It takes one pass, unless there are both an intercept and ℓ₁ weights.

        Then each pass is at the best intercept for the last one's groups, within a bracket that is
        bisected if that stalls. The first pass leaves the ℓ₁ weights out. Its groups are already
        the right ones if those are proportional to the nodes' weights.
        """
        design, monitor = self._loss.design, Monitor(self._options)
        forest, weights, linear = self._forest, self._weights, self._linear
        total_weight = float(self._loss.diagonal[-1])
        spread = math.sqrt(2 * design.null_loss / total_weight)
        intercept = low = high = 0.0
        if self._seeks_intercept:
            low, high = float(design.centred.min()), float(design.centred.max())
        shrinkage, moves = 0.0 if low < high else lam, [math.inf, math.inf]
        while True:
            posed = Posed(weights, linear, intercept, lam, shrinkage, math.hypot(spread, intercept))
            x, count = minimiser(forest, posed, total_weight)
            groups = Groups(forest, weights, linear, lam, x, count)
            if shrinkage and low < high:
                too_low = groups.total_residual(intercept) > 0
                low, high = (intercept, high) if too_low else (low, intercept)
            best = groups.best_intercept(low, high) if low < high else intercept
            objective, gap, dual_scale = self._judged(groups.node_values(best, out=x), lam)
            monitor.iterations += 1
            monitor.record("pass", len(groups.weights), objective, gap=gap)
            still = abs(best - intercept) <= _ROUNDING * posed.scale
            settled = shrinkage and (still or monitor.iterations >= _MOST_PASSES)
            if gap <= self._options.gap_tolerance or settled or monitor.limit:
                result = monitor.result(self._in_given_order(x), objective, gap)
                return replace(result, dual_point=(result.coefficients, dual_scale))
            if shrinkage:
                stalled = abs(best - intercept) > moves[-2] / 2 or not low < best < high
                best = (low + high) / 2 if stalled else best
                moves.append(abs(best - intercept))
            intercept, shrinkage = best, lam

    def _in_own_order(self, values: Floats) -> Floats:
        return values if isinstance(self._order, slice) else values.take(self._order)

    def _in_given_order(self, x: Floats) -> Floats:
        if isinstance(self._order, slice):
            return x
        u = np.empty(len(x))
        u[self._order] = x
        return u

    def _judged(self, x: Floats, lam: float) -> tuple[float, float, float]:
        """The objective, the gap, and the residual's scale: λ over the bound on its dual norm."""
        loss, design, intercept = self._loss, self._loss.design, 0.0
        if self._seeks_intercept:
            intercept = float(loss.linear[-1] - dot(self._weights, x)) / float(loss.diagonal[-1])
        sums = running_sums(self._forest, self._weights, self._linear, lam, intercept, x)
        value = design.null_loss - (sums.x_dot_linear + sums.x_dot_gradient) / 2
        if value < 1e-4 * design.null_loss:  # the difference has lost digits
            value = dot(design.precision, design.residual(self._in_given_order(x)) ** 2) / 2
        dual_scale, penalty = lam / sums.dual_norm, lam * sums.penalty
        gap = (1 - dual_scale) ** 2 * value + penalty - dual_scale * sums.x_dot_gradient
        objective = value + penalty + design.constant
        return objective, design.relative_gap(gap, objective), dual_scale

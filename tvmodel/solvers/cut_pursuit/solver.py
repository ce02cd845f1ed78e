"""The outer loop of cut pursuit: contract, solve the reduced problem, split by minimum cuts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.dsl.graphs import Graph, differences
from tvmodel.linalg.csr import to_scipy
from tvmodel.linalg.sums import dot
from tvmodel.linalg.union_find import average_components
from tvmodel.solvers.admm.iteration import ADMM
from tvmodel.solvers.cut_pursuit.contraction import Contraction, GraphTVProblem, Uncontracted
from tvmodel.solvers.cut_pursuit.divide_and_conquer import (
    DivideAndConquer,
    suits_divide_and_conquer,
)
from tvmodel.solvers.cut_pursuit.polish import polish
from tvmodel.solvers.cut_pursuit.split import Splitter
from tvmodel.solvers.maxflow.network import (
    Network,
    disjoint_union,
    graph_network,
    least_set_penalty,
    subgradient,
)
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Monitor, Options, Result
from tvmodel.solvers.splitting import Splitting

_MERGES_BEFORE_ADMM = 4
_ADMM_BATCHES = (20, 40, 80)
_GREEDY_MERGES = 50
_FIRST_RHO = 0.2
_IDLE_ROUNDS = 10
"""A solve stops after more than this many rounds in a row without a lower objective."""
_INTERCEPT = Graph("intercept", "complete", (0,))


class CutPursuit:
    """Solves at one λ after another, warm-started from the last groups, flows and factor."""

    def __init__(self, objective: Objective, options: Options, start: Floats | None = None) -> None:
        self.loss = loss = objective.loss
        self.options = options
        self._at_zero = loss.design.null_loss + loss.design.constant
        networks = [net for net in objective.networks if net is not None]
        self._network, self._least_penalties = objective.from_penalties(_whole_network)
        # A term with no ℓ₁ norm can stand in for the intercept, which keeps the Gram sparser.
        absorbed = bool(objective.shift_invariant_terms)
        self._pinned = -1 if loss.design.intercept and not absorbed else loss.size - 1
        self._splitter = Splitter(self._network, loss, self._pinned)
        self._divide_and_conquer = None
        if len(networks) == 1 and objective.is_plain and suits_divide_and_conquer(networks[0]):
            self._divide_and_conquer = DivideAndConquer(
                networks[0], loss.diagonal[:-1], loss.linear[:-1]
            )
        elif start is None:
            self._point = self._contract(np.zeros(loss.size))
        else:
            intercept = loss.best_intercept(start) if self._pinned < 0 else 0.0
            self._point = self._contract(np.append(start, intercept))

    def solve(self, lam: float) -> Result:
        """The minimiser at a positive `lam`."""
        monitor = Monitor(self.options)
        if self._divide_and_conquer is not None:
            values, self._splitter.flow = self._divide_and_conquer.solve(lam, monitor)
            self._point = self._contract(np.append(values, 0.0))
        previous_labels, lowest, idle = np.empty(0, np.int64), np.inf, 0
        while True:
            self._point = _minimise(self._point, lam, monitor, self._at_zero)
            monitor.iterations += 1
            x = self._point.node_values()
            perturbed, objective, gap, violation = self._split(x, lam)
            monitor.record(
                "split", len(self._point.values), objective, residuals=(0.0, violation), gap=gap
            )
            lowest, idle = min(lowest, objective), idle + 1 if objective >= lowest else 0
            stuck = idle > _IDLE_ROUNDS or np.array_equal(previous_labels, self._point.label)
            if stuck or monitor.remaining <= 0 or np.array_equal(perturbed, x):
                break
            previous_labels, self._point = self._point.label, self._contract(perturbed)
        result = monitor.result(x[:-1], objective, gap)
        return replace(result, dual_point=(result.coefficients, self._dual_scale))

    def _contract(self, x: Floats) -> Contraction:
        whole = Uncontracted(
            self.loss.grouped, self.loss.linear, self._network, self._splitter.scale
        )
        return Contraction.of(whole, x, self._pinned)

    def _split(self, x: Floats, lam: float) -> tuple[Floats, float, float, float]:
        """`x` perturbed along its best cuts; the objective; the gap; the violation of optimality.

        On any set S of a term's nodes, the negative gradient sums to at most λ·penalty(S) plus that
        term's violation. So its dual norm is at most λ + violation / (least penalty of a set).
        Scaling the residual by λ over that bound makes it dual feasible, which gives the gap.
        """
        loss, design, net = self.loss, self.loss.design, self._network
        negative_gradient = loss.negative_gradient(x)
        penalty_subgradient = lam * subgradient(net, x)
        perturbed, violations = self._splitter.split(
            x, self._point.label, lam, negative_gradient, penalty_subgradient
        )
        loss_value, penalty = loss.value(x, negative_gradient), dot(x, penalty_subgradient)
        dual_scale = self._dual_scale = lam / (
            lam + float((violations[:-1] / self._least_penalties).max())
        )
        gap = (1 - dual_scale) ** 2 * loss_value + penalty - dual_scale * dot(x, negative_gradient)
        objective = loss_value + penalty + design.constant
        return perturbed, objective, design.relative_gap(gap, objective), float(violations.sum())


def _whole_network(objective: Objective) -> tuple[Network, Floats]:
    """All the terms' networks and a node for the intercept; and each term's least penalty."""
    networks = [net for net in objective.networks if net is not None]
    whole = disjoint_union([*networks, graph_network(_INTERCEPT, 0.0, 0.0)])
    return whole, np.array([least_set_penalty(net) for net in networks])


def _minimise(point: Contraction, lam: float, monitor: Monitor, at_zero: float) -> Contraction:
    """The reduced problem's minimiser, or at least a point that is optimal for its own groups.

    If few groups merge, polishing alone finds it. Otherwise ADMM guesses which merge, and its
    answer is polished greedily. If that is no better than the start, polishing goes on from kink to
    kink, which is slow but never raises the objective. `at_zero` is the objective at zero.
    """
    point, done = polish(point, lam, _MERGES_BEFORE_ADMM)
    if done or monitor.remaining <= 1:
        return point
    guess = point.recontracted(_run_admm(point.problem, point.values, lam, monitor, at_zero))
    guess, done = polish(guess, lam, _GREEDY_MERGES, greedy=True)
    if guess.objective(lam) >= point.objective(lam):
        guess, done = point, False
    return guess if done else polish(guess, lam, len(guess.values))[0]


def _run_admm(
    problem: GraphTVProblem, x: Floats, lam: float, monitor: Monitor, at_zero: float
) -> Floats:
    """ADMM on the reduced problem. The exact zeros of its z say which groups merge or vanish."""
    net, size = problem.network, len(x)
    l1_nodes = np.flatnonzero(net.sparsity)
    edges = differences(np.column_stack([net.heads, net.tails]), size)
    operator = sparse.vstack([edges, sparse.eye_array(size, format="csr")[l1_nodes]], format="csr")
    l1_weights = lam * np.concatenate([net.capacities, net.sparsity[l1_nodes]])
    unbounded = np.full(len(l1_weights), np.inf)
    splitting = Splitting(
        to_scipy(problem.gram, size), problem.linear, operator, l1_weights, -unbounded, unbounded
    )
    admm = ADMM(splitting, x, monitor.options.rho or _FIRST_RHO)
    admm.dual = l1_weights * np.sign(admm.z)
    for batch in _ADMM_BATCHES:
        admm.run(min(batch, max(monitor.remaining - 1, 0)), monitor)
        primal, primal_size, dual, dual_size = admm.residuals()
        objective = at_zero + problem.objective(admm.x, lam)
        monitor.record("admm", size, objective, residuals=(primal, dual), rho=admm.scale)
        if primal <= 1e-4 * primal_size and dual <= 1e-4 * dual_size:
            break
        if monitor.options.rho is None and batch != _ADMM_BATCHES[-1]:
            admm.adapt_rho()
    at_kink, zeroed = admm.z == 0, np.zeros(size, dtype=bool)
    zeroed[l1_nodes] = at_kink[len(net.heads) :]
    return average_components(
        admm.x, problem.gram_diagonal, net.heads, net.tails, at_kink[: len(net.heads)], zeroed
    )

"""The back end for graph total variation: contract, solve small, then split by minimum cuts."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tvmodel._types import Floats
from tvmodel.dsl.graphs import Graph, differences
from tvmodel.linalg.csr import to_scipy
from tvmodel.linalg.sums import dot
from tvmodel.linalg.union_find import average_components
from tvmodel.solvers.admm.iteration import ADMM
from tvmodel.solvers.cut_pursuit.contraction import Contraction, FusedProblem
from tvmodel.solvers.cut_pursuit.divide_and_conquer import Denoiser, suits
from tvmodel.solvers.cut_pursuit.polish import polish
from tvmodel.solvers.cut_pursuit.split import Splitter
from tvmodel.solvers.maxflow.network import cheapest_set, graph_network, joined, subgradient
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Monitor, Options, Result
from tvmodel.solvers.splitting import Splitting

_MERGES_BEFORE_ADMM = 4
_ADMM_BURSTS = (20, 40, 80)
_GREEDY_MERGES = 50
_FIRST_RHO = 0.2
_IDLE_ROUNDS = 10
_INTERCEPT = Graph("intercept", "complete", (0,))


class ContractedSolver:
    """Solves at one λ after another, each time from the last groups, flows and factor."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self.loss = loss = objective.loss
        self.options = options
        networks = [net for net in objective.networks if net is not None]
        self._network = joined([*networks, graph_network(_INTERCEPT, 0.0, 0.0)])
        self._cheapest = np.array([cheapest_set(net) for net in networks])
        # A term with no ℓ₁ norm can stand in for the intercept, which keeps the Gram sparser.
        absorbed = any(not net.sparsity.any() for net in networks)
        self._held = -1 if loss.design.intercept and not absorbed else loss.size - 1
        self._splitter = Splitter(self._network, loss, self._held)
        self._denoiser = None
        if len(networks) == 1 and suits(networks[0]):
            self._denoiser = Denoiser(networks[0], loss.diagonal[:-1], loss.linear[:-1])
        else:
            self._point = self._contract(np.zeros(loss.size))

    def solve(self, lam: float) -> Result:
        """The minimiser at a positive `lam`."""
        monitor = Monitor(self.options)
        if self._denoiser is not None:
            values, self._splitter.flow = self._denoiser.solve(lam)
            self._point = self._contract(np.append(values, 0.0))
        earlier, lowest, idle = np.empty(0, np.int64), np.inf, 0
        while True:
            self._point = _minimise(self._point, lam, monitor)
            monitor.iterations += 1
            x = self._point.expanded()
            nudged, objective, gap, imbalance = self._split(x, lam)
            monitor.record("split", len(self._point.values), 0.0, imbalance, np.nan, gap)
            lowest, idle = min(lowest, objective), idle + 1 if objective >= lowest else 0
            stuck = idle > _IDLE_ROUNDS or np.array_equal(earlier, self._point.label)
            if stuck or monitor.remaining <= 0 or np.array_equal(nudged, x):
                break
            earlier, self._point = self._point.label, self._contract(nudged)
        converged = gap <= self.options.gap_tolerance
        return Result(x[:-1], objective, gap, converged, tuple(monitor.history))

    def _contract(self, x: Floats) -> Contraction:
        rows = self.loss.rows(np.where(self._network.sparsity > 0, x, 1.0))
        return Contraction.of(FusedProblem(rows, self.loss.linear, self._network), x, self._held)

    def _split(self, x: Floats, lam: float) -> tuple[Floats, float, float, float]:
        """`x` with its best cuts just begun; the objective; the gap; the force left unbalanced.

        No set S gains more than the unbalanced force beyond λ·penalty(S), so the dual norm is at
        most λ + unbalanced / cheapest set, and the residual scaled by λ over that is feasible.
        """
        loss, design, net = self.loss, self.loss.design, self._network
        force, pull = loss.force(x), lam * subgradient(net, x)
        nudged, unbalanced = self._splitter.split(x, self._point.label, lam, force, pull)
        misfit, penalty = loss.value(x, force), dot(x, pull)
        shrink = lam / (lam + float((unbalanced[:-1] / self._cheapest).max()))
        gap = (1 - shrink) ** 2 * misfit + penalty - shrink * dot(x, force)
        objective = misfit + penalty + design.constant
        return nudged, objective, design.relative(gap, objective), float(unbalanced.sum())


def _minimise(point: Contraction, lam: float, monitor: Monitor) -> Contraction:
    """The minimiser over the groups' values, or a point that is minimal for its own groups.

    While few groups meet, polishing alone finds it. Otherwise ADMM finds which fuse, and its answer
    is polished. Should that be no better, polishing walks all the way, which cannot fail.
    """
    point, done = polish(point, lam, _MERGES_BEFORE_ADMM)
    if done or monitor.remaining <= 1:
        return point
    guess = point.fused(_run_admm(point.problem, point.values, lam, monitor))
    guess, done = polish(guess, lam, _GREEDY_MERGES, greedy=True)
    if guess.objective(lam) >= point.objective(lam):
        guess, done = point, False
    return guess if done else polish(guess, lam, len(guess.values))[0]


def _run_admm(problem: FusedProblem, x: Floats, lam: float, monitor: Monitor) -> Floats:
    """ADMM on the contracted graph. The zeros of its z say exactly what is tied."""
    net, size = problem.network, len(x)
    kinked = np.flatnonzero(net.sparsity)
    edges = differences(np.column_stack([net.heads, net.tails]), size)
    operator = sparse.vstack([edges, sparse.eye_array(size, format="csr")[kinked]], format="csr")
    slopes = lam * np.concatenate([net.capacities, net.sparsity[kinked]])
    free = np.full(len(slopes), np.inf)
    splitting = Splitting(
        to_scipy(problem.gram, size), problem.linear, operator, slopes, -free, free
    )
    admm = ADMM(splitting, x, monitor.options.rho or _FIRST_RHO)
    admm.dual = slopes * np.sign(admm.z)
    for burst in _ADMM_BURSTS:
        admm.run(min(burst, monitor.remaining - 1), monitor)
        primal, primal_size, dual, dual_size = admm.residuals()
        monitor.record("admm", size, primal, dual, admm.scale)
        if primal <= 1e-4 * primal_size and dual <= 1e-4 * dual_size:
            break
        if monitor.options.rho is None and burst != _ADMM_BURSTS[-1]:
            admm.adapt()
    level, zeroed = admm.z == 0, np.zeros(size, dtype=bool)
    zeroed[kinked] = level[len(net.heads) :]
    return average_components(
        admm.x, problem.curvature, net.heads, net.tails, level[: len(net.heads)], zeroed
    )

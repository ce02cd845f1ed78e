"""The back end for graph total variation: contract, solve small, then split by minimum cuts."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Ints
from tvmodel.dsl.graphs import Graph, differences
from tvmodel.solvers.admm import ADMM
from tvmodel.solvers.contraction import Contraction, FusedProblem, tie
from tvmodel.solvers.cuts import best_set
from tvmodel.solvers.kernel import kernel
from tvmodel.solvers.network import Network, cheapest_set, graph_network, joined, slope
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Monitor, Options, Result
from tvmodel.solvers.polish import polish
from tvmodel.solvers.rows import to_scipy
from tvmodel.solvers.splitting import Splitting

_MERGES_BEFORE_ADMM = 4
_ADMM_BURSTS = (20, 40, 80)
_GREEDY_MERGES = 50
_IDLE_ROUNDS = 10
_SLACK = 1e-11
_NUDGE = 1e-9
_INTERCEPT = Graph("intercept", "complete", (0,))


class ContractedSolver:
    """Solves at one λ after another, each time from the last groups, flows and factor."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self.loss = loss = objective.loss
        self.options = options
        networks = [net for net in objective.networks if net is not None]
        self._network = joined([*networks, graph_network(_INTERCEPT, 0.0, 0.0)])
        self._cheapest = np.array([cheapest_set(net) for net in networks])
        self._term = np.repeat(np.arange(len(networks) + 1), np.diff([*loss.bounds, loss.size]))
        # A term with no ℓ₁ norm can stand in for the intercept, which keeps the Gram sparser.
        absorbed = any(not net.sparsity.any() for net in networks)
        self._held = -1 if loss.design.intercept and not absorbed else loss.size - 1
        self._flow = np.zeros(len(self._network.heads))
        self._point = self._contract(np.zeros(loss.size))
        self._lam = 0.0

    def solve(self, lam: float) -> Result:
        """The minimiser at a positive `lam`."""
        monitor = Monitor(self.options)
        self._flow *= lam / (self._lam or lam)
        self._lam, earlier, lowest, idle = lam, np.empty(0, np.int64), np.inf, 0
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
        force, pull = loss.force(x), lam * slope(net, x)
        label, floor = self._point.label, _NUDGE * design.spread
        nudged, unbalanced = _cut_groups(
            net, lam, x, label, self._term, loss.linear, force, pull, self._flow, self._held, floor
        )
        misfit, penalty = loss.value(x, force), float(x @ pull)
        shrink = lam / (lam + float((unbalanced[:-1] / self._cheapest).max()))
        gap = (1 - shrink) ** 2 * misfit + penalty - shrink * float(x @ force)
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
    admm = ADMM(splitting, x, monitor.options.rho or 1.0)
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
    return tie(admm.x, problem.curvature, net.heads, net.tails, level[: len(net.heads)], zeroed)


@kernel
def _cut_groups(
    net: Network,
    lam: float,
    x: Floats,
    label: Ints,
    term: Ints,
    linear: Floats,
    force: Floats,
    pull: Floats,
    flow: Floats,
    held: int,
    floor: float,
) -> tuple[Floats, Floats]:
    """Nudge up the best set of each group, and nudge down the best set of each term's zeros.

    A group's forces sum to zero, so its best set to lower is the rest of it, and needs no cut. The
    nudge is too small to pass a neighbour: it only records which way the pieces part. Also returns
    each term's unbalanced force.
    """
    size, groups = len(x), 0
    for i in range(size):
        groups = max(groups, label[i] + 1)
    part, home = np.zeros(size, np.int64), np.zeros(term[-1] + 1, np.int64)
    gain, slack, net_force = np.zeros(size), np.zeros(size), np.zeros(groups)
    degree = np.zeros(len(home))
    for e in range(len(net.heads)):
        degree[term[net.heads[e]]] = max(degree[term[net.heads[e]]], net.capacities[e])
    for c in range(len(net.strengths)):
        owner, count = term[net.members[net.starts[c]]], net.starts[c + 1] - net.starts[c]
        degree[owner] = max(degree[owner], net.strengths[c] * count)
    for i in range(size):
        if label[i] < 0 and home[term[i]] == 0:
            groups += 1
            home[term[i]] = groups
        part[i] = -1 if i == held else label[i] if label[i] >= 0 else home[term[i]] - 1
        kink = lam * net.sparsity[i] if label[i] < 0 else 0.0
        gain[i] = force[i] - pull[i] - kink
        rounding = 1e-3 * (abs(linear[i]) + abs(linear[i] - force[i]))
        slack[i] = _SLACK * (lam * (net.sparsity[i] + degree[term[i]]) + rounding)
        if label[i] >= 0:
            net_force[label[i]] += gain[i]
    up, rising = best_set(net, lam, gain, part, flow, slack)
    for i in range(size):
        gain[i] = pull[i] - force[i] - lam * net.sparsity[i]
        part[i] = part[i] if label[i] < 0 else -1
    for e in range(len(flow)):
        flow[e] = -flow[e]
    down, falling = best_set(net, lam, gain, part, flow, slack)
    for e in range(len(flow)):
        flow[e] = -flow[e]
    stays = np.zeros(len(net_force), np.bool_)
    for i in range(size):
        if label[i] >= 0 and not up[i]:
            stays[label[i]] = True
    nudged, unbalanced = x.copy(), np.zeros(len(home))
    for i in range(size):
        unbalanced[term[i]] += rising[i] + falling[i]
        if label[i] >= 0:
            unbalanced[term[i]] += max(-net_force[label[i]], 0.0)
            net_force[label[i]] = 0.0
        if up[i] != down[i] and (label[i] < 0 or stays[label[i]]):
            step = _NUDGE * (abs(x[i]) if x[i] != 0.0 else floor)
            nudged[i] += step if up[i] else -step
    return nudged, unbalanced

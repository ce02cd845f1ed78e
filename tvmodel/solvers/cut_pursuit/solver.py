"""The outer loop of cut pursuit: contract, solve the reduced problem, split by minimum cuts."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import cached
from tvmodel._types import Floats
from tvmodel.linalg.csr import differences, to_scipy
from tvmodel.linalg.sums import dot
from tvmodel.linalg.union_find import average_components
from tvmodel.program.functions.absolute import AbsoluteValues
from tvmodel.program.network import is_large_and_listed, subgradient
from tvmodel.program.program import Program
from tvmodel.program.quadratic import Quadratic
from tvmodel.solvers.admm.iteration import ADMM
from tvmodel.solvers.cut_pursuit.contraction import Contraction, GraphTVProblem, Uncontracted
from tvmodel.solvers.cut_pursuit.divide_and_conquer import DivideAndConquer
from tvmodel.solvers.cut_pursuit.polish import polish
from tvmodel.solvers.cut_pursuit.split import Split, Splitter
from tvmodel.solvers.driver import Request
from tvmodel.solvers.run import Proposal, Run, Step
from tvmodel.solvers.splitting import Piece, Splitting

_MERGES_BEFORE_ADMM = 4
_ADMM_BATCHES = (20, 40, 80)
_GREEDY_MERGES = 50
_FIRST_RHO = 0.2
_PATIENCE = 10


class CutPursuit:
    """It keeps its groups, flows and factor from one λ to the next.

    Its x is that of the `Quadratic`, whose last entry is a node with no penalty. It divides by λ,
    so λ = 0 is solved as λ = 1 with no penalty at all.
    """

    def __init__(self, request: Request) -> None:
        self._request, program = request, request.program
        self._squares = program.fit.quadratic
        self._point: Contraction | None = None
        net = program.network
        assert net is not None
        self._network = net._replace(sparsity=np.append(net.sparsity, 0.0))
        # A term with no ℓ₁ norm can stand in for the intercept, which keeps the Gram sparser.
        has_own_intercept = program.design.intercept and not program.free_runs
        self._pinned = -1 if has_own_intercept else program.design.width
        self._divide_and_conquer = None
        if program.design.is_separable and is_large_and_listed(net) and not net.sparsity.any():
            squares = self._squares
            self._divide_and_conquer = DivideAndConquer(
                net, squares.diagonal[:-1], squares.linear[:-1]
            )

    def steps(self, run: Run) -> Iterator[Step]:
        """Rounds of contracting, polishing and splitting, until nothing splits."""
        if not run.program.design.is_partitioned:
            run.route = "cut pursuit on numeric terms"
        if not run.lam:
            yield from self._unpenalised(run)
            return
        squares, start = self._squares, None if run.start is None else run.start.x
        if self._divide_and_conquer is not None:
            start, flow, count = self._divide_and_conquer.solve(run.lam, run)
            run.iterations += 1
            point, proposal = run.program.at(squares.completed(start)), ([run.lam * flow], None)
            yield Step("split", point, lambda: proposal, unknowns=count, has_exact_ties=True)
            if run.is_solved(repair=False):
                return
            self._splitter.flow = flow
        if start is not None or self._point is None:
            self._begin_at(np.zeros(squares.size) if start is None else start)
        yield from run.while_gaining(self._rounds(run, run.lam), _PATIENCE)

    def _unpenalised(self, run: Run) -> Iterator[Step]:
        free = CutPursuit(self._request._replace(program=Program(run.program.fit, ())))
        zeros = [np.zeros(block.rows) for block in run.program.blocks], None
        free._begin_at(np.zeros(self._squares.size))
        for step in run.while_gaining(free._rounds(run, 1.0), _PATIENCE):
            yield step._replace(propose=lambda: zeros)

    def _begin_at(self, start: Floats) -> None:
        u = start[: self._squares.size - 1]
        intercept = self._squares.best_intercept(u) if self._pinned < 0 else 0.0
        self._point = self._contract(np.append(u, intercept))

    def _rounds(self, run: Run, lam: float) -> Iterator[Step]:
        squares, constant = self._squares, run.program.loss.constant
        product = None if squares.design.is_lazy else Quadratic.negative_gradient
        assert self._point is not None
        point, previous_labels = self._point, np.empty(0, np.int64)
        while True:
            point = self._point = _minimise(point, lam, run, squares.null_loss + constant)
            run.iterations += 1
            x = point.node_values()
            whole, slopes = (
                run.program.at(squares.completed(x), product),
                subgradient(self._network, x),
            )
            split = self._splitter.split(x, point.label, lam, whole.negative_gradient, slopes)
            yield Step(
                "split",
                whole,
                partial(self._proposal, x, lam, split),
                objective=whole.loss + lam * dot(x, slopes),
                unknowns=len(point.values),
                residuals=(0.0, split.violation),
                has_exact_ties=True,
            )
            if split.perturbed is None or np.array_equal(previous_labels, point.label):
                return
            previous_labels, point = point.label, self._contract(split.perturbed)

    def _proposal(self, x: Floats, lam: float, split: Split) -> Proposal:
        return [self._splitter.dual(x, lam, split) for _ in self._request.program.blocks], None

    @cached
    def _splitter(self) -> Splitter:
        return Splitter(self._network, self._squares, self._pinned)

    def _contract(self, x: Floats) -> Contraction:
        squares = self._squares
        whole = Uncontracted(
            squares.grouped, squares.linear, self._network, self._splitter.scale, squares.diagonal
        )
        return Contraction.of(whole, x, self._pinned)


def _minimise(point: Contraction, lam: float, run: Run, at_zero: float) -> Contraction:
    """The reduced problem's minimiser, or at least a point that is optimal for its own groups.

    If few groups merge, polishing alone finds it. Otherwise ADMM guesses which merge, and its
    answer is polished greedily. If that is no better than the start, polishing goes on from kink to
    kink, which is slow but never raises the objective. `at_zero` is the objective at zero.
    """
    point, done = polish(point, lam, _MERGES_BEFORE_ADMM)
    if done or run.remaining <= 1:
        return point
    guess = point.recontracted(_run_admm(point.problem, point.values, lam, run, at_zero))
    guess, done = polish(guess, lam, _GREEDY_MERGES, greedy=True)
    if guess.objective(lam) >= point.objective(lam):
        guess, done = point, False
    return guess if done else polish(guess, lam, len(guess.values))[0]


def _run_admm(problem: GraphTVProblem, x: Floats, lam: float, run: Run, at_zero: float) -> Floats:
    """ADMM on the reduced problem. The exact zeros of its z say which groups merge or vanish."""
    net, size = problem.network, len(x)
    l1_nodes = np.flatnonzero(net.sparsity)
    edges = differences(np.column_stack([net.heads, net.tails]), size)
    operator = sparse.vstack([edges, sparse.eye_array(size, format="csr")[l1_nodes]], format="csr")
    weights = np.concatenate([net.capacities, net.sparsity[l1_nodes]])
    norm = Piece(slice(0, len(weights)), AbsoluteValues(weights), lam)
    splitting = Splitting(to_scipy(problem.gram, size), problem.linear, operator, (norm,))
    admm = ADMM(splitting, x, lam * weights * np.sign(operator @ x), run.options.rho or _FIRST_RHO)
    for batch in _ADMM_BATCHES:
        admm.run(min(batch, max(run.remaining - 1, 0)), run)
        primal, primal_size, dual, dual_size = admm.residuals()
        objective = at_zero + problem.objective(admm.x, lam)
        run.record_inner("admm", size, objective, (primal, dual), admm.scale)
        if primal <= 1e-4 * primal_size and dual <= 1e-4 * dual_size:
            break
        if run.options.rho is None and batch != _ADMM_BATCHES[-1]:
            admm.adapt_rho()
    at_kink, zeroed = admm.z == 0, np.zeros(size, dtype=bool)
    zeroed[l1_nodes] = at_kink[len(net.heads) :]
    return average_components(
        admm.x, problem.gram_diagonal, net.heads, net.tails, at_kink[: len(net.heads)], zeroed
    )

"""A model compiled on data: the convex problem, and the ways to solve and check it."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tvmodel._runtime.deadline import OutOfTime
from tvmodel._runtime.progress import tracked
from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.compiler.arrays import Arrays
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.reweighting import penalty_on, reweighted_graphs
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.losses import Loss
from tvmodel.errors import (
    TVModelError,
    TVModelWarning,
    check_choice,
    check_count,
    check_number,
    counted,
    listing,
)
from tvmodel.limits import naming_largest
from tvmodel.posing import Posed, Source
from tvmodel.program.bound import NO_BOUND
from tvmodel.program.program import Program
from tvmodel.race import Race, race
from tvmodel.selection.criteria import CRITERIA, InformationCriterion
from tvmodel.selection.cross_validation import CrossValidation
from tvmodel.selection.folds import make_folds, read_rows
from tvmodel.selection.holdout import Measured, split
from tvmodel.selection.result import Selection
from tvmodel.selection.search import RULES, Scorer
from tvmodel.selection.settings import FUSIONS, Fitter, Setting, with_shares
from tvmodel.selection.tuning import Tuner
from tvmodel.solution import Certificate, Solution, solution_of, warn_unless_converged
from tvmodel.solvers.options import OPTIMAL_GAP, Budget, Options
from tvmodel.solvers.run import Result, Start
from tvmodel.solving.backends import Backend, solver_name, takes_options
from tvmodel.solving.certifier import Certifier
from tvmodel.solving.own_solver import Solver
from tvmodel.statistics.completion import completed
from tvmodel.statistics.lambda_max import LambdaMax
from tvmodel.statistics.nonconvex import CONCAVE, local_optimum
from tvmodel.statistics.separation import SeparationGuard
from tvmodel.verification import Attempt, Verification, verify

AnySolver = str | Solver | Callable[[Arrays, float], Any]

_REFERENCES = ("osqp", "ecos", "clarabel")
_PATH_LENGTH = 50
_SEARCHING = 0.8
"""The share of `time_limit` in which `select` scores λs. The rest is for the one that it picks."""
_NO_LAMBDA_MAX = (
    "time_limit ran out before lambda_max was found, so the values of λ are a guess; raise it, or "
    "pass `lams`."
)


class Problem(Shareable):
    """Minimise the loss + λ Σ weight · penalty. `Model.compile` makes one.

    Threads may share a problem, and it can be pickled if its penalties can.
    """

    def __init__(self, posed: Posed, is_balanced: bool, source: Source | None = None) -> None:
        self._posed, self._objective, self._labels = posed, posed.objective, posed.labels
        self._noise_enters_at_one = is_balanced and posed.scaled
        self._certifier = Certifier(self._objective)
        self._graphs = {component.name: component.graph for component in self._labels.components}
        self._source = source
        self.notes: tuple[str, ...] = posed.labels.notes
        """All that was dropped, pooled or guessed in the data."""

    @cached
    def _source(self) -> Source | None:
        """The rows, for cross-validation. A copy or a pickle is left without them."""
        return None

    @cached
    def _separation(self) -> SeparationGuard:
        return SeparationGuard(self._objective)

    @cached
    def _threshold(self) -> LambdaMax:
        return LambdaMax(self._certifier)

    @property
    def weights(self) -> dict[str, float]:
        """Each term's weight."""
        names = (component.name for component in self._labels.components)
        return dict(zip(names, self._objective.weights, strict=False))

    @property
    def graphs(self) -> dict[str, Graph]:
        """Each term's graph, as its penalty sees it."""
        return dict(self._graphs)

    @property
    def loss(self) -> Loss:
        """The model's loss, with any parameter that was estimated."""
        return self._labels.loss

    @property
    def lambda_max(self) -> float:
        """The smallest λ at which every penalty is zero at the solution."""
        with naming_largest(self._objective.sizes):
            self._separation.check(1.0)
            return self._threshold.exact

    @property
    def program(self) -> Program:
        """The problem as a loss and some blocks, which is what a `Solver` sees."""
        return self._objective.program

    @cached
    def arrays(self) -> Arrays:
        """The paper's matrices."""
        return Arrays(self._objective)

    def solve(
        self, lam: float | Mapping[str, float], solver: AnySolver = "auto", **options: Any
    ) -> Solution:
        """The minimiser at `lam`, which may also map each term's name to a λ of its own.

        `solver` is "auto", "admm", the name of a route or of one of CVXPY's solvers, a `Solver`, or
        a function `(arrays, lam)` that returns coefficients. `options` go to the solver. All but a
        function also take `start`: a `Solution` of this or a similar problem, or coefficients.
        """
        problem, lam = self._with_one_lam(lam)
        (solution,) = problem._solutions([lam], solver, options)
        warn_unless_converged([solution])
        return solution

    def path(
        self, lams: Iterable[float] | None = None, solver: AnySolver = "auto", **options: Any
    ) -> list[Solution]:
        """The minimiser at each of `lams`, in that order; each starts from the next larger."""
        budget = Budget(options)
        given = self._lams(lams, budget)
        falling = sorted(set(given), reverse=True)
        found = dict(zip(falling, self._solutions(falling, solver, budget.left()), strict=True))
        warn_unless_converged(list(found.values()))
        return [found[lam] for lam in given]

    def select(
        self,
        criterion: str = "cv",
        *,
        folds: Any = 5,
        rule: str = "min",
        lams: Iterable[float] | None = None,
        seed: int = 0,
        groups: Any = None,
        per_term: bool = False,
        fusion: str = "convex",
        holdout: float | None = None,
        solver: str | Solver = "auto",
        **options: Any,
    ) -> Selection:
        """Choose λ by cross-validation ("cv"), or by "sure", "aic" or "bic".

        `folds` is their number; or each row's fold, as a column's name or an array; or a list of
        (train, test) row numbers. With a number, rows that share a label in `groups` stay together.
        `rule="1se"` takes the largest λ that is within one standard error of the best. Without
        `lams`, the default path is extended downwards until it has passed the best λ.

        With `per_term`, each term gets a λ of its own. `fusion="adaptive"` reweights each `TV` and
        `Lasso` by a first fit; "concave" is `solve_nonconvex`, with its scale chosen too. Each fold
        makes its own first fit. `holdout` is a share of the information that is kept from the
        choice, to give the groups and their jumps honest intervals.
        """
        check_choice("criterion", criterion, ["cv", *CRITERIA])
        check_choice("rule", rule, RULES)
        check_choice("fusion", fusion, FUSIONS)
        rng = np.random.default_rng(check_count("seed", seed, 0))
        if callable(solver) and not isinstance(solver, type | Solver):
            raise TVModelError(
                f"solver={solver!r} is not a name or a tv.Solver; select takes no function."
            )
        if fusion == "concave" and solver != "auto":
            raise TVModelError("fusion='concave' picks a solver for each step; leave `solver` out.")
        if rule != "min" and criterion != "cv":
            raise TVModelError(f"rule={rule!r} needs a standard error, which only 'cv' has.")
        budget, problem, rows, held = Budget(options), self, None, None
        posed = replace(self._posed, objective=self._objective)
        with naming_largest(self._objective.sizes):
            if criterion == "cv" or holdout is not None:
                rows = read_rows(posed, self._source, folds, groups)
            if holdout is not None:
                held = split(posed, rows, check_number("holdout", holdout, 0.01, 0.99), rng)
                posed, rows, problem = held.posed, held.rows, self._on(held.posed.objective)
            falling = problem._candidates(lams, budget)
            searching = Budget(budget.left(_SEARCHING))
            fitter = problem._fitter(solver, searching.left())
            scorer: Scorer
            if criterion == "cv":
                made = make_folds(posed, rows, folds, rng)
                scorer = CrossValidation(made, self._labels, solver, searching.left())
            else:
                scorer = InformationCriterion(criterion, posed, partial(problem._fitted, fitter))
            tuner = Tuner(scorer, fitter, falling, lams is None, rule, searching.is_spent)
            table, best, _, notes = tuner.run(len(self.weights) if per_term else 1, fusion)
        for note in notes:
            warnings.warn(note, TVModelWarning, stacklevel=2)
        (solution,) = problem._along(best, [best.lam], solver, budget.left())
        path = partial(problem._along, best, table["lam"].tolist(), solver, options)
        chosen = Selection(best.lam, solution, criterion, rule, notes, table, path, best)
        if held is None:
            return chosen
        return replace(chosen, notes=(held.note, *notes), _measured=Measured(solution, held.kept))

    def reweighted(
        self, *, edges: Mapping[str, Any] | None = None, nodes: Mapping[str, Any] | None = None
    ) -> Problem:
        """The same cells and term weights, with new weights on some terms' edges or nodes.

        Each argument maps a term's name to numbers, in the order of its graph's `edges` or
        `levels`. A node's weight multiplies its part of the ℓ₁ norm, as in `TV` and `Lasso`.
        """
        if isinstance(nodes, Mapping):
            nodes = {name: self._labels.aligned(name, given) for name, given in nodes.items()}
        graphs = reweighted_graphs(self._graphs, *({} if x is None else x for x in (edges, nodes)))
        terms = (c for c in self._objective.components if c.name in graphs)
        penalties = {c.name: penalty_on(c, graphs[c.name]) for c in terms}
        other = self._on(self._objective.with_penalties(penalties))
        other._graphs = self._graphs | graphs
        return other

    def solve_nonconvex(
        self, lam: float, *, scale: float, shape: str = "mcp", **options: Any
    ) -> Solution:
        """A local optimum, with each |t| in a `TV` or `Lasso` replaced by a concave function of it.

        With `shape="mcp"` a jump beyond `scale` is not shrunk at all; with "log" its shrinkage has
        halved there. The search starts from the convex solution, or from the option `start`.
        """
        check_choice("shape", shape, list(CONCAVE))
        lam, scale = check_number("lam", lam), check_number("scale", scale, 1e-300)
        start = self._start(options.pop("start", None))
        self._separation.check(lam)
        result, certifier = local_optimum(
            self._objective, lam, CONCAVE[shape], scale, options, start
        )
        solution = replace(self._solution(lam, result), _certifier=certifier)
        warn_unless_converged([solution])
        return solution

    def to_cvxpy(self) -> Any:
        """A DPP `cvxpy.Problem` with a parameter "lam" and a variable named after each term."""
        from tvmodel.compiler.formulation import formulate

        return formulate(self._objective).problem

    def from_cvxpy(self, solved: Any) -> Solution:
        """A solved `to_cvxpy()` problem, with or without additions of your own, as a `Solution`.

        Additions change what is optimal, so `gap` is then NaN and `converged` is CVXPY's verdict.
        """
        from tvmodel.compiler.formulation import read_back

        lam, u, intercept, changed = read_back(self._objective, solved)
        u = completed(self._objective, u)
        result, allowed = (
            self._certifier.judge(u, lam),
            1e-7 * self.program.fit.gap_scale(solved.value),
        )
        changed |= not math.isclose(
            solved.objective.value, self._objective.value(u, lam), abs_tol=allowed
        )
        if changed:
            result = Result(
                result.x, float(solved.value), NO_BOUND, math.nan, solved.status == "optimal"
            )
        name = str(solved.solver_stats.solver_name).lower()
        result = replace(result, route="CVXPY", solver=name)
        return self._solution(
            lam, result, intercept if changed and self.program.design.intercept else None
        )

    def certify(
        self, coef: Any, lam: float | Mapping[str, float], *, tolerance: float = OPTIMAL_GAP
    ) -> Certificate:
        """Judge anybody's coefficients: a mapping like `Solution.coef`, or one flat array."""
        u, (problem, lam) = self._vector(coef), self._with_one_lam(lam)
        problem._separation.check(lam)
        result = problem._certifier.judge(u, lam)
        gap = float(result.gap)
        if gap < np.inf:
            gap = max(gap, problem._certifier.residual_gap(u, lam))
        optimal = gap <= check_number("tolerance", tolerance)
        return Certificate(float(result.objective), gap, optimal, result.bound.kind)

    def verify(
        self,
        lam: float,
        solver: AnySolver = "auto",
        *,
        references: Sequence[AnySolver] | None = None,
        **options: Any,
    ) -> Verification:
        """Solve with `solver` and with each reference: ADMM, OSQP, ECOS and Clarabel by default.

        `options` go to `solver`. A `gap_tolerance` above 1e-6 is also what counts as optimal.
        """
        lam, own = check_number("lam", lam), solver_name(self._certifier, solver)
        self._separation.check(lam)
        if references is None:
            references = [name for name in ("admm", *_REFERENCES) if name != own]
        width, tolerance = self._objective.design.width, OPTIMAL_GAP
        if takes_options(self._certifier, solver):
            tolerance = max(Options.of(_without_start(options)).gap_tolerance, OPTIMAL_GAP)

        def attempt(one: AnySolver, given: Mapping[str, Any]) -> Attempt:
            if isinstance(one, Solver):  # it need not go on to more digits than are looked at
                given = {"gap_tolerance": OPTIMAL_GAP / 2, **given}
            return solver_name(self._certifier, one), lambda: self._backend(one, given)(lam).x[
                :width
            ]

        attempts = [attempt(solver, options), *(attempt(one, {}) for one in _listed(references))]
        return verify(self._certifier, lam, attempts, tolerance)

    def compare(
        self, lam: float, solvers: Sequence[AnySolver], *, time_limit: float = 10.0, **options: Any
    ) -> Race:
        """Run each solver from the same start, and record its excess objective against time.

        Each has `time_limit` seconds. `options` go to the built-in routes and to each `Solver`.
        """
        lam, time_limit = check_number("lam", lam), check_number("time_limit", time_limit)
        Options.of(_without_start(options))
        self._separation.check(lam)
        entrants = _listed(solvers)
        if not entrants:
            raise TVModelError("solvers is empty; give at least one to compare.")

        def run(one: AnySolver, seconds: float) -> Result:
            given = {}
            if takes_options(self._certifier, one):
                given = {**options, "time_limit": seconds}
            elif solver_name(self._certifier, one) in ("clarabel", "osqp") and isinstance(one, str):
                given = {"time_limit": seconds}
            return self._backend(one, given)(lam, audited=True)

        names = [solver_name(self._certifier, one) for one in entrants]
        return race(self._certifier, lam, names, entrants, run, time_limit)

    def __repr__(self) -> str:
        design = self._objective.design
        sizes = [
            (len(self._labels.components), "term"),
            (design.width, "unknown"),
            (
                self._labels.by_class(self._objective.loss.y).shape[1],
                "cell" if design.is_partitioned else "row",
            ),
        ]
        lines = [f"Problem: {', '.join(counted(*size) for size in sizes)}", *self.notes]
        return "\n  ".join(lines)

    def _on(self, objective: Objective) -> Problem:
        """The same terms, in another objective."""
        other = copy.copy(self)
        other._objective, other._certifier = objective, Certifier(objective)
        other._noise_enters_at_one, other._source = False, self._source
        return other

    def _with_one_lam(self, lam: float | Mapping[str, float]) -> tuple[Problem, float]:
        """A λ for each term is the greatest of them, in a problem with smaller weights."""
        if not isinstance(lam, Mapping):
            return self, check_number("lam", lam)
        if set(lam) != set(self.weights):
            raise TVModelError(
                f"lam has {listing(lam)}; it needs a λ for each of {listing(self.weights, 30)}."
            )
        own = Setting(0.0).with_lams([check_number(f"lam[{n!r}]", lam[n]) for n in self.weights])
        return self._on(with_shares(self._objective, own.shares or ())), own.lam

    def _candidates(self, lams: Iterable[float] | None, budget: Budget) -> list[float]:
        """The falling values that `select` starts with. They span what any squares need too."""
        squares = self._threshold.range_of_squares if lams is None else None
        has_path = squares is None or self._threshold.has_norms
        found = self._lams(lams, budget) if has_path else []
        if squares is not None:
            ends = [lam for lam in (*found, *squares) if lam > 0]
            found = np.geomspace(max(ends), min(ends), _PATH_LENGTH).tolist()
        if lams is None and found == [0.0]:  # every positive λ has the same, simplest fit
            found = [1.0]
        if not found:
            raise TVModelError("lams is empty; give values of λ to choose among, or leave it out.")
        for lam in found:
            self._separation.check(lam)
        return sorted(set(found), reverse=True)

    def _fitter(self, solver: str | Solver, options: Mapping[str, Any]) -> Fitter:
        start = self._start(options.get("start"))
        return Fitter(self._certifier, solver, _without_start(options), start)

    def _fitted(self, fitter: Fitter, setting: Setting) -> Solution:
        result, certifier = fitter(setting)
        return replace(self._solution(setting.lam, result), _certifier=certifier)

    def _along(
        self, setting: Setting, lams: list[float], solver: str | Solver, options: Mapping[str, Any]
    ) -> list[Solution]:
        with naming_largest(self._objective.sizes):
            fitter = self._fitter(solver, options)
            found = [self._fitted(fitter, setting.at(lam)) for lam in tracked(lams, "λ")]
        warn_unless_converged(found)
        return found

    def _lams(self, lams: Iterable[float] | None, budget: Budget) -> list[float]:
        """The values given, or else the default path."""
        if lams is not None:
            if not isinstance(lams, Iterable):
                raise TVModelError(
                    f"lams={lams!r} is not a list of values of λ; use solve for one."
                )
            return [check_number("lam", x) for x in lams]
        try:
            with naming_largest(self._objective.sizes), budget.deadline():
                self._separation.check(1.0)
                top = self._threshold.norms_only
        except OutOfTime:
            warnings.warn(_NO_LAMBDA_MAX, TVModelWarning, stacklevel=3)
            top = float(np.abs(self._objective.quadratic.linear).sum()) / max(self.weights.values())
        if top == 0 and not self._threshold.has_norms:
            raise TVModelError("No penalty here is a norm, so λ has no natural range; pass `lams`.")
        bottom = min(0.5, top / 2) if self._noise_enters_at_one else top / 100
        return np.geomspace(top, bottom, _PATH_LENGTH).tolist() if top else [0.0]

    def _solutions(
        self, lams: Sequence[float], solver: AnySolver, options: Mapping[str, Any]
    ) -> list[Solution]:
        with naming_largest(self._objective.sizes):
            solve = self._backend(solver, options)
            for lam in lams:
                self._separation.check(lam)
            solutions = []
            for lam in tracked(lams, "λ"):  # a comprehension's frame would misplace warnings
                solutions.append(self._solution(lam, solve(lam)))
            return solutions

    def _backend(self, solver: AnySolver, options: Mapping[str, Any]) -> Backend:
        name = solver_name(self._certifier, solver)
        if isinstance(solver, str | Solver):
            start = self._start(options.get("start"))
            return Backend(self._certifier, solver, _without_start(options), start)

        def function(lam: float) -> Floats:
            arrays = self.arrays
            try:
                return self._vector(solver(arrays, lam, **options))
            except Exception as error:
                error.add_note(f"That came from the solver {name}.")
                raise

        function.__name__ = name
        return Backend(self._certifier, function, {})

    def _vector(self, coef: Any) -> Floats:
        return completed(self._objective, self._labels.vector(coef, self.program.design.width))

    def _start(self, given: Any) -> Start | None:
        """A solution's dual point is used too, if it fits this problem's blocks."""
        if given is None:
            return None
        solution = given if isinstance(given, Solution) else None
        u = self._labels.vector(
            given if solution is None else solution.coef, self.program.design.width
        )
        if solution is not None and solution._labels is self._labels:  # it has the hidden entries
            u = solution._coefficients
        if not np.isfinite(u).all():
            raise TVModelError("start has a coefficient that is not finite.")
        duals = None if solution is None else solution._result.bound.duals
        sizes = [block.rows for block in self._objective.compact.blocks]
        fits = duals is not None and [len(y) for y in duals] == sizes
        return Start(self._objective.fit.completed(u), duals if fits else None)

    def _solution(self, lam: float, result: Result, intercept: float | None = None) -> Solution:
        if doubt := self._separation.doubt(result.x):
            warnings.warn(doubt, TVModelWarning, stacklevel=4)
        return solution_of(lam, result, self._labels, self._certifier, intercept)


def _without_start(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name != "start"}


def _listed(solvers: Any) -> list[AnySolver]:
    """One solver may stand for a list of one."""
    is_one = isinstance(solvers, str) or not isinstance(solvers, Iterable)
    return [solvers] if is_one else list(solvers)

"""A model compiled on data: the convex problem, and the ways to solve and check it."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tvmodel._runtime.progress import tracked
from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.compiler.design import Design
from tvmodel.compiler.labels import Labels
from tvmodel.compiler.reweighting import penalty_on, reweighted_graphs
from tvmodel.data.cells import Cells
from tvmodel.dsl.graphs import Graph
from tvmodel.errors import TVModelError, TVModelWarning, check_choice, check_number, counted
from tvmodel.solution import Certificate, Solution
from tvmodel.solvers import backends
from tvmodel.solvers.arrays import Arrays
from tvmodel.solvers.duality.certificate import Certifier
from tvmodel.solvers.duality.weights import balanced_weights
from tvmodel.solvers.loss import QuadraticLoss
from tvmodel.solvers.nonconvex import CONCAVE, local_optimum
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import OPTIMAL_GAP, Result
from tvmodel.verification import Verification, verify

Solver = str | Callable[[Arrays, float], Any]

_REFERENCES = ("osqp", "ecos", "clarabel")
_PATH_LENGTH = 50


class Problem(Shareable):
    """Minimise ½ Σ M (τ̂ − τ)² + λ Σ weight · penalty. `Model.compile` makes one.

    Threads may share a problem, and it can be pickled if its penalties can.
    """

    def __init__(
        self,
        cells: Cells,
        design: Design,
        weights: Sequence[float] | None,
        samples: int | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        loss = QuadraticLoss(design)
        self._noise_enters_at_one = weights is None and cells.scaled
        weights = balanced_weights(loss, samples) if weights is None else weights
        self._objective = Objective(loss, tuple(weights))
        self._certifier = Certifier(self._objective)
        self._labels = Labels(design.components, {a.name: a.coding for a in cells.layout.axes})
        self._graphs = {component.name: component.graph for component in design.components}
        self.notes: tuple[str, ...] = tuple(notes)
        """All that was dropped, pooled or guessed in the data."""

    @property
    def weights(self) -> dict[str, float]:
        """Each term's weight."""
        names = (component.name for component in self._labels.components)
        return dict(zip(names, self._objective.weights, strict=True))

    @property
    def graphs(self) -> dict[str, Graph]:
        """Each term's graph, as its penalty sees it."""
        return dict(self._graphs)

    @property
    def lambda_max(self) -> float:
        """The smallest λ at which every penalty is zero at the solution."""
        return self._certifier.lambda_max.exact

    @cached
    def arrays(self) -> Arrays:
        """The paper's matrices."""
        return Arrays(self._objective)

    def solve(self, lam: float, solver: Solver = "auto", **options: Any) -> Solution:
        """The minimiser at `lam`.

        `solver` is "auto", "admm", the name of one of CVXPY's, or a function `(arrays, lam)` that
        returns coefficients. `options` go to the solver. A named one also takes `start`: a
        `Solution` of this or a similar problem, or coefficients, from which to begin.
        """
        (solution,) = self._solutions([check_number("lam", lam)], solver, options)
        _warn_unless_converged([solution])
        return solution

    def path(
        self, lams: Iterable[float] | None = None, solver: Solver = "auto", **options: Any
    ) -> list[Solution]:
        """The minimiser at each of `lams`, in that order; each starts from the next larger."""
        if lams is not None and not isinstance(lams, Iterable):
            raise TVModelError(f"lams={lams!r} is not a list of values of λ; use solve for one.")
        given = self._default_path() if lams is None else [check_number("lam", x) for x in lams]
        falling = sorted(set(given), reverse=True)
        found = dict(zip(falling, self._solutions(falling, solver, options), strict=True))
        _warn_unless_converged(list(found.values()))
        return [found[lam] for lam in given]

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
        terms = (c for c in self._objective.design.components if c.name in graphs)
        other = copy.copy(self)
        other._objective = self._objective.with_penalties(
            {c.name: penalty_on(c, graphs[c.name]) for c in terms}
        )
        other._certifier, other._graphs = Certifier(other._objective), self._graphs | graphs
        other._noise_enters_at_one = False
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
        result, certifier = local_optimum(
            self._objective, lam, CONCAVE[shape], scale, options, start
        )
        solution = replace(self._solution(lam, result), _certifier=certifier)
        _warn_unless_converged([solution])
        return solution

    def to_cvxpy(self) -> Any:
        """A DPP `cvxpy.Problem` with a parameter "lam" and a variable named after each term."""
        from tvmodel.solvers.reference import formulate

        return formulate(self._objective).problem

    def from_cvxpy(self, solved: Any) -> Solution:
        """A solved `to_cvxpy()` problem, with or without additions of your own, as a `Solution`.

        Additions change what is optimal, so `gap` is then NaN and `converged` is CVXPY's verdict.
        """
        from tvmodel.solvers.reference import read_back

        lam, u, intercept, changed = read_back(self._objective, solved)
        result = self._certifier.judge(u, lam)
        if changed:
            result = Result(u, float(solved.value), math.nan, solved.status == "optimal")
        name = str(solved.solver_stats.solver_name).lower()
        result = replace(result, route="CVXPY", solver=name)
        return self._solution(lam, result, intercept if changed else None)

    def certify(self, coef: Any, lam: float, *, tolerance: float = OPTIMAL_GAP) -> Certificate:
        """Judge anybody's coefficients: a mapping like `Solution.coef`, or one flat array."""
        u, lam = self._labels.vector(coef), check_number("lam", lam)
        result = self._certifier.judge(u, lam)
        optimal = result.gap <= check_number("tolerance", tolerance)
        return Certificate(result.objective, result.gap, optimal, result.gap_kind)

    def verify(
        self, lam: float, solver: Solver = "auto", *, references: Sequence[Solver] | None = None
    ) -> Verification:
        """Solve with `solver` and with each reference: ADMM, OSQP, ECOS and Clarabel by default."""
        lam, own = check_number("lam", lam), self._name(solver)
        if references is None:
            references = [name for name in ("admm", *_REFERENCES) if name != own]

        def attempt(one: Solver) -> Callable[[], Floats]:
            return lambda: self._backend(one, {})(lam).coefficients

        solvers = [solver, *([references] if isinstance(references, str) else references)]
        return verify(self._certifier, lam, [(self._name(one), attempt(one)) for one in solvers])

    def __repr__(self) -> str:
        design = self._objective.design
        sizes = [
            (len(design.components), "term"),
            (design.size, "unknown"),
            (len(design.response), "cell"),
        ]
        lines = [f"Problem: {', '.join(counted(*size) for size in sizes)}", *self.notes]
        return "\n  ".join(lines)

    def _default_path(self) -> list[float]:
        top = self._certifier.lambda_max.norms_only
        if top == 0 and not self._certifier.lambda_max.has_norms:
            raise TVModelError("No penalty here is a norm, so λ has no natural range; pass `lams`.")
        bottom = min(0.5, top / 2) if self._noise_enters_at_one else top / 100
        return np.geomspace(top, bottom, _PATH_LENGTH).tolist() if top else [0.0]

    def _solutions(
        self, lams: Sequence[float], solver: Solver, options: Mapping[str, Any]
    ) -> Iterator[Solution]:
        solve = self._backend(solver, options)
        return (self._solution(lam, solve(lam)) for lam in tracked(lams, "λ"))

    def _name(self, solver: Solver) -> str:
        if callable(solver):
            return str(getattr(solver, "__name__", type(solver).__name__))
        if not isinstance(solver, str):
            raise TVModelError(f"solver={solver!r} is neither a solver's name nor a function.")
        is_auto = solver.lower() == "auto"
        return backends.default_solver(self._objective) if is_auto else solver.lower()

    def _backend(self, solver: Solver, options: Mapping[str, Any]) -> backends.Backend:
        name = self._name(solver)
        if isinstance(solver, str):
            rest = {key: value for key, value in options.items() if key != "start"}
            return backends.backend(
                self._certifier, solver.lower(), rest, self._start(options.get("start"))
            )

        def solve(lam: float) -> Result:
            u = self._labels.vector(solver(self.arrays, lam, **options))
            return replace(self._certifier.judge(u, lam), route="your function", solver=name)

        return solve

    def _start(self, given: Any) -> Result | None:
        if given is None:
            return None
        solution = given if isinstance(given, Solution) else None
        u = self._labels.vector(given if solution is None else solution.coef)
        if not np.isfinite(u).all():
            raise TVModelError("start has a coefficient that is not finite.")
        dual = None if solution is None else solution._result.dual
        return Result(u, math.nan, math.nan, False, dual=dual)

    def _solution(self, lam: float, result: Result, intercept: float | None = None) -> Solution:
        if intercept is None:
            result = backends.centre_terms(self._objective, result)
            intercept = self._objective.design.centre + self._objective.loss.best_intercept(
                result.coefficients
            )
        return Solution(
            lam,
            result.objective,
            intercept,
            result.gap,
            result.converged,
            result.solver,
            result.route,
            result.gap_kind,
            result,
            self._labels,
            self._certifier,
        )


def _warn_unless_converged(solutions: Sequence[Solution]) -> None:
    short = [solution for solution in solutions if not solution.converged]
    if short:
        worst = max(short, key=lambda solution: solution.gap)
        others = f" and at {counted(len(short) - 1, 'other value')}" if len(short) > 1 else ""
        warnings.warn(
            f"{worst.solver} did not converge at λ = {worst.lam:g} (relative gap {worst.gap:.1e})"
            f"{others}: {_why_short(worst._result)}.",
            TVModelWarning,
            stacklevel=3,
        )


def _why_short(result: Result) -> str:
    if result.limit == "callback":
        return "the callback stopped it"
    if result.limit:
        return f"it reached {result.limit}, which you can raise"
    if not math.isfinite(result.gap):
        return "its answer breaks a constraint, or no bound on the minimum was found"
    if not result.history:
        return "the certificate does not confirm its answer"
    return "it made no more progress, as happens when scales are too far apart for double precision"

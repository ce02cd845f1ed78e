"""Conformance checks for your own solver, penalty or loss. They raise AssertionError."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvmodel._runtime.sharing import cvxpy_lock
from tvmodel._types import Floats
from tvmodel.compiler.parts import Part
from tvmodel.data.observations import observations
from tvmodel.dsl.declare import cyclic, graph, nominal, ordinal
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.losses import Gamma, Huber, Logistic, Loss, Poisson, Quantile, Squared
from tvmodel.dsl.losses import check_loss as _checked_loss
from tvmodel.dsl.numeric import numeric
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.dsl.penalties.base import check_penalty as _checked
from tvmodel.dsl.penalties.constraints import Bounds, Increasing
from tvmodel.dsl.penalties.fusion import TV, Laplacian, Lasso
from tvmodel.dsl.penalties.grouped import GroupLasso, IsotropicTV
from tvmodel.dsl.penalties.trend import TrendFilter
from tvmodel.dsl.terms import Terms
from tvmodel.errors import TVModelError, check_number
from tvmodel.model import Model
from tvmodel.problem import AnySolver, Problem
from tvmodel.program.family import Family
from tvmodel.solving.own_solver import Solver

__all__ = ["check_loss", "check_penalty", "check_solver", "problems"]

_MOST_ITERATIONS = 50_000
_EDGES = [(0, 1, 2.0), (1, 2, 0.5), (2, 0), (2, 3, 1.5), (3, 4), (4, 1, 0.3), (5, 6), (6, 7, 3.0)]


class Case(NamedTuple):
    """A small problem, and a λ at which to solve it."""

    name: str
    problem: Problem
    lam: float


def problems() -> list[Case]:
    """The conformance problems. Each penalty is an ℓ₁ norm, so `arrays.operator` exists."""
    chain, ring, clique, web = _topologies()
    posed = {
        "chain": _pose(chain, TV()),
        "cycle with a null space": _pose(ring, TV(alpha=0)),
        "complete graph": _pose(clique, TV(alpha=0.2)),
        "weighted graph in two pieces": _pose(web, TV(alpha=0)),
        "lasso without an intercept": _pose(clique + ring, Lasso(), intercept=False),
        "trend filter": _pose(chain, TrendFilter(1)),
        "interaction with empty cells": _pose(chain * clique, TV()),
        "small values": _pose(chain + web, TV(), scale=1e-4),
        "large values": _pose(chain + web, TV(), scale=1e4),
    }
    return [
        Case(f"{name}, at {share:g} of lambda_max", problem, share * problem.lambda_max)
        for name, problem in posed.items()
        for share in (1.1, 0.4, 0.05)
    ]


def check_solver(solver: AnySolver, *, tolerance: float = 1e-6) -> None:
    """Require a certified relative gap of at most `tolerance` on each of `problems()`.

    A `Solver` also gets a problem for each loss and for each kind of block, and 50,000 iterations
    for each. The error lists those that it failed.
    """
    check_number("tolerance", tolerance)
    is_general = isinstance(solver, Solver) or solver in ("auto", "admm")
    cases, faults = [*problems(), *(_other_problems() if is_general else ())], []
    options = {"gap_tolerance": tolerance / 2, "max_iterations": _MOST_ITERATIONS}
    for name, problem, lam in cases:
        report = problem.verify(
            lam, solver, references=(), **options if isinstance(solver, Solver) else {}
        )
        row = report.to_frame().iloc[0]
        if not row["gap"] <= tolerance:
            fault = "infeasible" if row["status"] == "infeasible" else format(row["gap"], ".1e")
            faults.append(f"{name}: {row['reason'] or fault}")
    _report(f"The solver's relative gap is too large on {len(faults)} of {len(cases)}", faults)


def _other_problems() -> Iterator[Case]:
    """A problem for each loss, and for each kind of block, that `problems()` lacks."""
    chain, ring, clique, _ = _topologies()
    for loss in (Logistic(), Poisson(), Gamma(), Huber(0.5), Quantile(0.3)):
        yield Case(f"the loss {loss!r}", _pose(chain + ring, TV(), loss=loss), 2.0)
    blocks = {
        "a Euclidean norm, GroupLasso()": (chain + clique, GroupLasso()),
        "a sum of Euclidean norms, IsotropicTV()": (chain @ ring, IsotropicTV()),
        "a max norm": (chain, _LargestJump()),
        "a squared norm, Laplacian()": (chain + ring, Laplacian()),
        "a constraint, Bounds(-0.2, 0.3)": (chain + ring, TV() + Bounds(-0.2, 0.3)),
        "a constraint, Increasing()": (chain + ring, TV() + Increasing()),
        "a penalty with a prox of its own": (chain + ring, TV() + _Hinge()),
    }
    for name, (terms, penalty) in blocks.items():
        yield Case(name, _pose(terms, penalty), 0.5)
    yield Case("a numeric term", _pose(chain + numeric("x") @ ring, TV()), 2.0)


class _LargestJump(Penalty):
    norm = np.inf

    def operator(self, graph: Graph) -> Any:
        return graph.incidence


class _Hinge(Penalty):
    def expression(self, u: Any, graph: Graph) -> Any:
        import cvxpy as cp

        return cp.sum(cp.neg(u))

    def prox(self, v: Floats, step: float, graph: Graph) -> Floats:
        return np.asarray(np.clip(0, v, v + step))


def check_penalty(penalty: Penalty, terms: Terms | None = None) -> None:
    """Require that the penalty's operator, expression, prox and null space describe one function.

    It is tried on a chain, a cycle, a complete graph, a weighted graph and some products, and
    solved on each by the built-in solver and by Clarabel. Graphs that it cannot take are passed
    over. For a penalty that needs covariates of its own, give `terms` that declare their levels.
    """
    chain, ring, clique, web = _topologies()
    graphs = {"chain": chain, "cycle": ring, "complete": clique, "weighted": web}
    graphs |= {"product": chain @ clique, "image": chain @ ordinal("d", range(8))}
    graphs |= {"volume": ordinal("a", range(4)) @ ordinal("b", range(3)) @ nominal("c", range(3))}
    graphs = graphs if terms is None else {term.name: Terms((term,)) for term in terms}
    faults, refusals, penalty = [], [], _checked(penalty)
    for name, own in graphs.items():
        try:
            problem = _pose(own.penalize(penalty), penalty)
        except Exception as error:  # as where it reshapes u, or asks for a second factor
            refusals.append(error)
            continue
        parts = [part for _, _, part in problem._objective.parts()]
        with cvxpy_lock():
            faults += [f"{name}: {fault}" for part in parts for fault in _disagreements(part)]
        if not faults and problem.program.has_prox:
            report = problem.verify(1.0, "admm", references=["clarabel"])
            faults += [] if report.ok else [f"{name}:\n{report}"]
    if len(refusals) == len(graphs):
        refusals[0].add_note("It failed on every graph tried; pass `terms` that suit it.")
        raise refusals[0]
    _report(f"{penalty!r} is inconsistent", faults)


def check_loss(loss: Loss) -> None:
    """Require that the loss's expression, value, derivatives and prox describe one convex function.

    They are compared at values of y within the loss's `domain`, and of η near zero. A problem is
    then solved by the built-in solver and by Clarabel.
    """
    rng = np.random.default_rng(0)
    y, eta = _within(_checked_loss(loss).domain, rng.normal(size=60)), 1.5 * rng.normal(size=60)
    with cvxpy_lock():
        faults = list(_loss_disagreements(loss, y, eta))
    if not faults and (Family(loss).has_derivatives or Family(loss).has_prox):
        chain, _, clique, _ = _topologies()
        report = _pose(chain + clique, TV(), loss=loss).verify(1.0, "admm", references=["clarabel"])
        faults += [] if report.ok else [str(report)]
    _report(f"{loss!r} is inconsistent", faults)


def _within(domain: tuple[float, float], values: Floats) -> Floats:
    """A rising map of any numbers into the domain."""
    low, high = domain
    if np.isfinite(domain).all():
        return np.asarray(low + (high - low) / (1 + np.exp(-values)))
    if low > -np.inf:
        return np.asarray(low + np.exp(values))
    return np.asarray(high - np.exp(-values)) if high < np.inf else values


def _loss_disagreements(loss: Loss, y: Floats, eta: Floats) -> Iterator[str]:
    import cvxpy as cp

    variable = cp.Variable(len(y), value=eta)
    expression = loss.expression(y, variable)
    if not isinstance(expression, cp.Expression) or expression.shape != y.shape:
        yield "its expression must be a CVXPY expression with one entry for each row"
        return
    if not expression.is_convex():
        yield "its expression is not convex by CVXPY's rules"
    if np.shape(value := loss.value(y, eta)) != y.shape or not np.allclose(
        value, expression.value, 1e-9
    ):
        yield "its value and its expression differ"
        return
    if Family(loss).has_derivatives:
        first, second = loss.derivatives(y, eta)
        if not _is_slope(first, lambda at: loss.value(y, at), eta):
            yield "its first derivative is not the slope of its value"
        elif not _is_slope(second, lambda at: loss.derivatives(y, at)[0], eta):
            yield "its second derivative is not the slope of its first"
        elif _has_kinks(loss, y):
            yield "its first derivative jumps; give a loss with a kink a prox, and no derivatives"
    for step in (0.3, 2.0) if Family(loss).has_prox else ():
        steps = step * np.linspace(0.5, 1.5, len(y))
        found = np.asarray(loss.prox(y, eta.copy(), steps), dtype=float)
        costs = [
            steps * loss.value(y, found + d) + (found + d - eta) ** 2 / 2 for d in (0, -1e-4, 1e-4)
        ]
        if not (costs[0] <= np.minimum(*costs[1:]) + 1e-12).all():
            yield f"its prox with steps near {step:g} is not the minimiser"


def _is_slope(claimed: Floats, function: Callable[[Floats], Floats], at: Floats) -> bool:
    slope = (function(at + 1e-5) - function(at - 1e-5)) / 2e-5
    return bool(np.allclose(claimed, slope, rtol=1e-4, atol=1e-6))


def _has_kinks(loss: Loss, y: Floats) -> bool:
    """Whether the first derivative gains much more between two η than the second says."""
    grid = np.linspace(-4, 4, 801)
    pairs = [np.broadcast_arrays(y, *loss.derivatives(y, np.full(len(y), at)))[1:] for at in grid]
    first, second = np.array(pairs).transpose(1, 0, 2)
    allowed = 2 * np.maximum(second[1:], second[:-1]) * (grid[1] - grid[0])
    return bool((np.diff(first, axis=0) > allowed + 0.02 * np.ptp(first, axis=0) + 1e-9).any())


def _disagreements(part: Part) -> Iterator[str]:
    import cvxpy as cp

    from tvmodel.solving.reference import run

    v, u = np.random.default_rng(0).normal(size=part.graph.size), cp.Variable(part.graph.size)
    function = part.function
    if not function.has_conjugate:
        for step in (0.3, 2.0) if function.has_prox else ():
            run(
                cp.Problem(cp.Minimize(step * part.expression(u) + cp.sum_squares(u - v) / 2)),
                "clarabel",
                {},
            )
            if (error := np.abs(function.prox(v, step / part.scale) - u.value).max()) > 1e-4:
                yield f"its prox with step {step:g} is {error:.2g} from the minimiser"
    elif part.matrix.shape[0] and part.source == "penalty":
        u.value = v
        z = part.matrix @ v
        own = z if function.is_constraint else function.value(z) / part.scale
        if not np.allclose(part.expression(u).value, own, rtol=1e-9):
            yield "its expression and its operator give different values"
        basis = part.penalty.null_space(part.graph)
        nullity = part.graph.size - np.linalg.matrix_rank(part.matrix.toarray())
        if basis is not None and (
            basis.shape[1] != nullity or abs(part.matrix @ basis).sum() > 1e-8
        ):
            yield "its null_space is not that of its operator"


def _topologies() -> tuple[Terms, Terms, Terms, Terms]:
    return ordinal("a", range(8)), cyclic("b", range(7)), nominal("c", range(9)), graph("d", _EDGES)


def _pose(
    terms: Terms,
    penalty: Penalty,
    scale: float = 1.0,
    intercept: bool = True,
    loss: Loss | None = None,
) -> Problem:
    rng, rows = np.random.default_rng(0), 120
    frame = pd.DataFrame(
        {
            name: rng.integers(size, size=rows)
            for name, size in zip("abcd", (8, 7, 9, 8), strict=True)
        }
    )
    signal = 1.0 * (frame["a"] > 3) - (frame["b"] < 2) + (frame["c"] % 3 == 0) + (frame["d"] < 3)
    frame = frame.assign(
        y=scale * (signal + rng.normal(size=rows) / 2), w=rng.uniform(0.5, 2, rows)
    )
    frame["x"], loss = rng.normal(size=rows), Squared() if loss is None else loss
    frame["y"] = _within(loss.domain, frame["y"].to_numpy())
    frame = frame.rename(columns={"y": "(y)", "w": "(w)"})
    for own in terms.covariates:
        if own.columns is not None:
            frame = frame.assign(**{str(c): rng.normal(size=rows) for c in own.columns if c != "x"})
        elif own.levels is None:
            raise TVModelError(f"Declare the levels of {own.name!r}, so that rows can be drawn.")
        elif own.name not in frame or not frame[own.name].isin(own.levels).all():
            frame[own.name] = [own.levels[k] for k in rng.integers(len(own.levels), size=rows)]
    model = Model(terms, penalty=penalty, weights="equal", intercept=intercept, loss=loss)
    return model.compile(observations(frame, value="(y)", weight="(w)"))


def _report(heading: str, faults: list[str]) -> None:
    if faults:
        raise AssertionError("\n  ".join([f"{heading}:", *faults]))

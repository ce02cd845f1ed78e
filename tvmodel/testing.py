"""Conformance checks for your own solver, penalty or loss. They raise AssertionError."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvmodel._runtime.sharing import cvxpy_lock
from tvmodel._types import Floats
from tvmodel.compiler.parts import Part, parts_of
from tvmodel.data.observations import observations
from tvmodel.dsl.declare import cyclic, graph, nominal, ordinal
from tvmodel.dsl.losses import Loss, Squared, defines
from tvmodel.dsl.losses import check_loss as _checked_loss
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.dsl.penalties.base import check_penalty as _checked
from tvmodel.dsl.penalties.fusion import TV, Lasso
from tvmodel.dsl.penalties.trend import TrendFilter
from tvmodel.dsl.terms import Terms
from tvmodel.errors import TVModelError
from tvmodel.model import Model
from tvmodel.problem import Problem, Solver

__all__ = ["check_loss", "check_penalty", "check_solver", "problems"]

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


def check_solver(solver: Solver, *, tolerance: float = 1e-6) -> None:
    """Require a certified relative gap of at most `tolerance` on each of `problems()`."""
    faults = []
    for name, problem, lam in problems():
        row = problem.verify(lam, solver, references=()).to_frame().iloc[0]
        if not row["gap"] <= tolerance:
            faults.append(f"{name}: {row['reason'] or format(row['gap'], '.1e')}")
    _report("The solver's relative gap is too large", faults)


def check_penalty(penalty: Penalty) -> None:
    """Require that the penalty's operator, expression, prox and null space describe one function.

    It is tried on a chain, a cycle, a complete graph, a weighted graph and a product, and solved on
    each by ADMM and by Clarabel. Graphs that it refuses with a `TVModelError` are passed over.
    """
    chain, ring, clique, web = _topologies()
    faults, refusals = [], []
    graphs = {
        "chain": chain,
        "cycle": ring,
        "complete": clique,
        "weighted": web,
        "product": chain @ clique,
    }
    for name, terms in graphs.items():
        try:
            problem = _pose(terms, _checked(penalty))
            parts = parts_of(penalty, problem.graphs[next(iter(terms)).name])
        except TVModelError as error:
            refusals.append(error)
            continue
        with cvxpy_lock():
            faults += [f"{name}: {fault}" for part in parts for fault in _disagreements(part)]
        if not faults and all(part.kind != "opaque" for part in parts):
            report = problem.verify(1.0, "admm", references=["clarabel"])
            faults += [] if report.ok else [f"{name}:\n{report}"]
    if len(refusals) == len(graphs):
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
    if not faults and (defines(loss, "derivatives") or defines(loss, "prox")):
        chain, _, clique, _ = _topologies()
        report = _pose(chain + clique, TV(), loss=loss).verify(1.0, "admm", references=["clarabel"])
        faults += [] if report.ok else [str(report)]
    _report(f"{loss!r} is inconsistent", faults)


def _within(domain: tuple[float, float], values: Floats) -> Floats:
    """A rising map of any numbers into the domain."""
    low, high = domain
    if np.isfinite(domain).all():
        return np.asarray(low + (high - low) / (1 + np.exp(-values)))
    return np.asarray(
        low + np.exp(values)
        if low > -np.inf
        else high - np.exp(-values)
        if high < np.inf
        else values
    )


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
    if defines(loss, "derivatives"):
        first, second = loss.derivatives(y, eta)
        if not _is_slope(first, lambda at: loss.value(y, at), eta):
            yield "its first derivative is not the slope of its value"
        elif not _is_slope(second, lambda at: loss.derivatives(y, at)[0], eta):
            yield "its second derivative is not the slope of its first"
        elif _has_kinks(loss, y):
            yield "its first derivative jumps; give a loss with a kink a prox, and no derivatives"
    for step in (0.3, 2.0) if defines(loss, "prox") else ():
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

    from tvmodel.solvers.reference import run

    v, u = np.random.default_rng(0).normal(size=part.graph.size), cp.Variable(part.graph.size)
    if part.kind == "prox":
        for step in (0.3, 2.0):
            run(
                cp.Problem(cp.Minimize(step * part.expression(u) + cp.sum_squares(u - v) / 2)),
                "clarabel",
                {},
            )
            if (error := np.abs(part.prox(v, step) - u.value).max()) > 1e-4:
                yield f"its prox with step {step:g} is {error:.2g} from the minimiser"
    elif part.kind != "opaque" and part.matrix.shape[0]:
        u.value = v
        own = part.matrix @ v if part.kind == "constraint" else part.value(v) / part.scale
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
    loss = Squared() if loss is None else loss
    frame["y"] = _within(loss.domain, frame["y"].to_numpy())
    model = Model(terms, penalty=penalty, weights="equal", intercept=intercept, loss=loss)
    return model.compile(observations(frame, value="y", weight="w"))


def _report(heading: str, faults: list[str]) -> None:
    if faults:
        raise AssertionError("\n  ".join([f"{heading}:", *faults]))

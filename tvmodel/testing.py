"""Conformance checks for your own solver or penalty. They raise AssertionError."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvmodel._runtime.sharing import cvxpy_lock
from tvmodel.compiler.parts import Part, parts_of
from tvmodel.data.observations import observations
from tvmodel.dsl.declare import cyclic, graph, nominal, ordinal
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.dsl.penalties.base import check_penalty as _checked
from tvmodel.dsl.penalties.fusion import TV, Lasso
from tvmodel.dsl.penalties.trend import TrendFilter
from tvmodel.dsl.terms import Terms
from tvmodel.errors import TVModelError
from tvmodel.model import Model
from tvmodel.problem import Problem, Solver

__all__ = ["check_penalty", "check_solver", "problems"]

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


def _pose(terms: Terms, penalty: Penalty, scale: float = 1.0, intercept: bool = True) -> Problem:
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
    model = Model(terms, penalty=penalty, weights="equal", intercept=intercept)
    return model.compile(observations(frame, value="y", weight="w"))


def _report(heading: str, faults: list[str]) -> None:
    if faults:
        raise AssertionError("\n  ".join([f"{heading}:", *faults]))

"""Non-convex fusion, by the local linear approximation: a sequence of reweighted convex problems.

Each |t| in a TV becomes ρ(|t|), for a concave ρ of slope 1 at zero. The tangent of ρ at the present
coefficients lies above it, and is a TV with weights ρ′. Minimising that can only lower the
objective, and the sequence ends at a local optimum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tvmodel._types import Floats
from tvmodel.dsl.graphs import with_weights
from tvmodel.dsl.penalties.base import Sum, summands
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.penalties.reweighted import reweight, seen_by
from tvmodel.errors import TVModelError
from tvmodel.solvers.backends import backend
from tvmodel.solvers.duality.certificate import Certifier
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Monitor, Options, Result
from tvmodel.solvers.routes import default_solver

_MOST_ROUNDS = 200

Concave = Callable[[Floats], tuple[Floats, Floats]]
"""ρ and ρ′ at some sizes, for a scale of 1."""


def _mcp(sizes: Floats) -> tuple[Floats, Floats]:
    capped = np.minimum(sizes, 1.0)
    return capped - capped**2 / 2, 1 - capped


def _log(sizes: Floats) -> tuple[Floats, Floats]:
    return np.log1p(sizes), 1 / (1 + sizes)


CONCAVE: dict[str, Concave] = {"mcp": _mcp, "log": _log}


def local_optimum(
    objective: Objective,
    lam: float,
    concave: Concave,
    scale: float,
    options: Mapping[str, Any],
    start: Result | None,
) -> tuple[Result, Certifier]:
    """A local optimum, from `start` or else from the convex one; and its last convex problem.

    The result's gap is how much the last reweighted solve could still have gained.
    """
    if default_solver(objective) != "admm":
        raise TVModelError(
            "Non-convex fusion cannot carry a penalty or a loss that is only a CVXPY expression."
        )
    settings = Options.of(options)
    monitor, inner = Monitor(settings), {**options, "callback": None}
    u = np.zeros(objective.design.size) if start is None else start.coefficients
    tangent, shortfall = _tangent(objective, u, concave, scale)
    value = math.inf if start is None else tangent.value(u, lam) + lam * shortfall
    while True:
        inner["time_limit"] = settings.time_left
        certifier = Certifier(tangent)
        start = backend(certifier, "auto", inner, start)(lam)
        least = start.objective + lam * shortfall
        gain = certifier.objective.design.relative_gap(value - least, least)
        tangent, shortfall = _tangent(objective, start.coefficients, concave, scale)
        value = tangent.value(start.coefficients, lam) + lam * shortfall
        monitor.iterations += 1
        monitor.record("reweight", objective.design.size, value, gap=start.gap + gain)
        settled = gain <= settings.gap_tolerance
        if settled or monitor.limit or not start.converged or monitor.iterations == _MOST_ROUNDS:
            break
    result = replace(start, objective=value, gap=start.gap + gain, gap_kind="stationary")
    result = replace(result, converged=start.converged and settled, history=tuple(monitor.history))
    return replace(result, limit=monitor.limit or start.limit), certifier


def _tangent(
    objective: Objective, u: Floats, concave: Concave, scale: float
) -> tuple[Objective, float]:
    """The convex problem that touches at `u`, and the constant by which its penalty falls short."""
    penalties, shortfall = {}, 0.0
    for term, weight in zip(objective.design.components, objective.weights, strict=True):
        own, parts = u[term.nodes], []
        for factor, summand in summands(term.penalty):
            penalty, graph = seen_by(summand, term.graph)
            if not isinstance(penalty, TV):
                parts.append((factor, summand))
                continue
            slopes = []
            for share, weights, sizes in (
                (1 - penalty.alpha, graph.weights, np.abs(graph.incidence @ own)),
                (penalty.alpha, graph.node_weights, np.abs(own)),
            ):
                rho, slope = concave(sizes / scale)
                shortfall += (
                    weight * factor * share * float(weights @ (scale * rho - slope * sizes))
                )
                slopes.append(weights * slope)
            parts.append((factor, reweight(penalty, with_weights(graph, *slopes))))
            penalties[term.name] = parts
    if not penalties:
        raise TVModelError("No penalty here is a TV or a Lasso, so none can be made non-convex.")
    summed = {name: Sum(tuple(parts)) for name, parts in penalties.items()}
    return objective.with_penalties(summed), shortfall

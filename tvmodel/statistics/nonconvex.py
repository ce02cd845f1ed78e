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
from tvmodel.compiler.objective import Objective
from tvmodel.dsl.graphs import with_weights
from tvmodel.dsl.penalties.base import Sum, summands
from tvmodel.dsl.penalties.fusion import TV
from tvmodel.dsl.penalties.reweighted import reweight, seen_by
from tvmodel.errors import TVModelError
from tvmodel.solvers.options import Monitor, Options
from tvmodel.solvers.run import Result, Start
from tvmodel.solving.backends import Backend
from tvmodel.solving.certifier import Certifier

_MOST_ROUNDS = 200
_NO_TV = "No penalty here is a TV or a Lasso, so none can be made non-convex."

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
    start: Start | None,
) -> tuple[Result, Certifier]:
    """A local optimum, from `start` or else from the convex one; and its last convex problem.

    The result's gap is how much the last reweighted solve could still have gained.
    """
    if not objective.compact.has_prox:
        raise TVModelError(
            "Non-convex fusion cannot carry a penalty or a loss that is only a CVXPY expression."
        )
    settings = Options.of(options)
    monitor, inner = Monitor(settings), {**options, "callback": None}
    width = objective.design.width
    u = np.zeros(width) if start is None else start.x[:width]
    tangent, shortfall = tangent_at(objective, u, concave, scale)
    value = math.inf if start is None else tangent.value(u, lam) + lam * shortfall
    while True:
        inner["time_limit"] = settings.time_left
        certifier = Certifier(tangent)
        result = Backend(certifier, "auto", inner, start and Start(start.x))(lam)
        least, start = result.objective + lam * shortfall, result.start
        gain = certifier.objective.fit.relative_gap(value - least, least)
        tangent, shortfall = tangent_at(objective, result.x[:width], concave, scale)
        value = tangent.value(result.x[:width], lam) + lam * shortfall
        monitor.iterations += 1
        monitor.record("reweight", width, value, (math.nan, math.nan), math.nan, result.gap + gain)
        settled = gain <= settings.gap_tolerance
        if settled or monitor.limit or not result.converged or monitor.iterations == _MOST_ROUNDS:
            break
    found = replace(
        result,
        objective=value,
        bound=result.bound._replace(kind="stationary"),
        gap=result.gap + gain,
        converged=result.converged and settled,
        history=tuple(monitor.history),
        limit=monitor.limit or result.limit,
    )
    return found, certifier


def largest_jump(objective: Objective, x: Floats) -> float:
    """The largest |t| in any `TV` or `Lasso`, or zero if that is only a solver's noise."""
    sizes = []
    for term in objective.components:
        for _, summand in summands(term.penalty):
            penalty, graph = seen_by(summand, term.graph)
            if isinstance(penalty, TV):
                own = x[term.nodes]
                sizes.append(np.abs(own).max() * (penalty.alpha > 0))
                sizes.append(np.abs(graph.incidence @ own).max(initial=0) * (penalty.alpha < 1))
    if not sizes:
        raise TVModelError(_NO_TV)
    noise = 1e-7 * objective.quadratic.response_scale * np.min(objective.design.units)
    return float(max(sizes) * (max(sizes) > noise))


def standardised(objective: Objective, x: Floats) -> Floats:
    """The coefficients, with each numeric term's in standard deviations of its columns."""
    design, own = objective.design, objective.quadratic
    u, total = np.array(x[: design.width]), own.precision.sum()
    for term in objective.components:
        if term.is_numeric:
            u[term.nodes] *= np.sqrt(own.diagonal[term.nodes].mean() / total)
    return u


def tangent_at(
    objective: Objective, u: Floats, concave: Concave, scale: float
) -> tuple[Objective, float]:
    """The convex problem that touches at `u`, and the constant by which its penalty falls short."""
    penalties, shortfall = {}, 0.0
    for term, weight in zip(objective.components, objective.weights, strict=True):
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
            penalties[term.nodes.start] = parts
    if not penalties:
        raise TVModelError(_NO_TV)
    terms = tuple(
        replace(term, penalty=Sum(tuple(new))) if (new := penalties.get(term.nodes.start)) else term
        for term in objective.components
    )
    return replace(objective, components=terms), shortfall

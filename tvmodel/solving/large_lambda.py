"""A λ so large that it would magnify the rounding of x beyond any tolerance.

Norms are exact penalties: from λ_max upwards they vanish, and the minimiser no longer depends on
their factor. So the norms are given a smaller one, and the answer is projected on their null space.
A lower bound for the smaller factor holds for the larger, which shows whether that was enough.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tvmodel._types import Floats
from tvmodel.compiler.null_space import null_space
from tvmodel.compiler.objective import Objective
from tvmodel.errors import TVModelError
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.program.blocks import Block
from tvmodel.program.bound import lower_bound
from tvmodel.program.point import Point
from tvmodel.program.program import Program
from tvmodel.solvers.driver import Driver, Request
from tvmodel.solvers.options import Options
from tvmodel.solvers.routes import ROUTES
from tvmodel.solvers.run import Result, penalty_of_rounding

_ROUNDINGS = 1e-11, 1e-9, 1e-7
"""The factors that are tried are those at which rounding is these shares of the objective."""
_MOST_ITERATIONS = 2_000


def vanishing_fit(objective: Objective, lam: float, options: Options) -> Result | None:
    """The minimiser, if `lam` is that large and every norm vanishes there.

    Its objective takes the norms as zero, as they are before x is rounded. The routes for graph TV
    need none of this, since their ties are exact in floating point.
    """
    program, fit = objective.compact, objective.fit
    if program.has_conjugate and all(b.network for b in program.blocks if b.function.is_norm):
        return None
    rounding = program.derived(_rounding)
    if not lam * rounding > 3 * _ROUNDINGS[-1]:
        return None
    options = replace(options, max_iterations=min(options.max_iterations, _MOST_ITERATIONS))
    # A user's prox is left out, which keeps the quicker routes open and often changes nothing.
    places = [k for k, block in enumerate(program.blocks) if block.function.has_conjugate]
    for factor in (share / rounding for share in _ROUNDINGS):
        easier = Program(fit, [_scaled(program.blocks[k], lam / factor) for k in places])
        duals = program.as_duals("duals", None)
        result = Driver(Request(easier, options), ROUTES).solve(factor)
        for place, dual in zip(places, result.bound.duals or (), strict=False):
            duals[place] = dual
        for u in _in_null_space(objective, result.x[: fit.design.width]):
            point, bound = objective.at(u), result.bound
            if not (
                point.is_feasible and _has_no_norm(point)
            ):  # as where a user's `null_space` is wrong
                continue
            others = (b for b in program.blocks if not b.function.is_norm)
            value = point.loss + lam * sum(block.at(point.x) for block in others)
            if not program.has_conjugate:
                bound = lower_bound(point, duals, lam)
            gap = fit.relative_gap(value - bound.value, value)
            if gap <= options.gap_tolerance:
                found = replace(result, x=point.x, objective=value, bound=bound)
                return replace(found, gap=gap, converged=True)
        if result.limit == "time_limit":
            break
    return None


def _rounding(program: Program) -> float:
    """The share of the objective that rounding adds to the norms, at λ = 1."""
    fit = program.fit
    x = np.broadcast_to(fit.radius() * fit.units, program.size)
    return penalty_of_rounding(program.blocks, x) / fit.gap_scale(fit.null_loss)


def _has_no_norm(point: Point) -> bool:
    """Whether the norms there are no more than the rounding of a projection."""
    norms = [block for block in point.blocks if block.function.is_norm]
    largest = np.full(len(point.x), np.abs(point.coefficients).max())
    return sum(block.at(point.x) for block in norms) <= 1e3 * penalty_of_rounding(norms, largest)


def _scaled(block: Block, ratio: float) -> Block:
    """Any penalty but a norm keeps its own λ."""
    if block.function.is_norm or block.function.is_constraint:
        return block
    return Block(block.function.scaled(ratio), block.matrix, block.columns, block.size)


def _in_null_space(objective: Objective, u: Floats) -> Iterator[Floats]:
    """Zero, which is the fit of that space once the data are detrended; and the nearest point."""
    yield np.zeros(len(u))
    try:
        basis = null_space(objective)
    except TVModelError:  # too large to compute
        return
    if basis.shape[1]:
        yield basis @ LeastSquares.of(basis, np.ones(len(u))).solve(u @ basis)

"""The table of routes: which method solves which program.

To add a method, write a class with `steps`, and give it a row in `ROUTES`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from tvmodel.errors import TVModelError
from tvmodel.program.fit import DataFit
from tvmodel.program.program import Program
from tvmodel.solvers import suitability as when
from tvmodel.solvers.admm.solver import ADMMSolver
from tvmodel.solvers.backfitting.projection import (
    VariableProjection,
    large_term,
)
from tvmodel.solvers.backfitting.sweeps import Backfitting, terms_of
from tvmodel.solvers.banded.operator import banded_operator
from tvmodel.solvers.banded.solver import BandedSolver
from tvmodel.solvers.block_descent.group_lasso import GroupLassoProblem
from tvmodel.solvers.block_descent.solver import BlockDescent
from tvmodel.solvers.cut_pursuit.solver import CutPursuit
from tvmodel.solvers.driver import Request, Route
from tvmodel.solvers.dynamic_programming.solver import DynamicProgramming, forest_of
from tvmodel.solvers.generalised_cuts.costs import piecewise_problem
from tvmodel.solvers.generalised_cuts.solver import GeneralisedCutPursuit
from tvmodel.solvers.interior_newton import InteriorNewton
from tvmodel.solvers.primal_dual import solver as primal_dual
from tvmodel.solvers.primal_dual.proximal_gradient import USUAL_TOLERANCE, ProximalGradient
from tvmodel.solvers.proximal_newton import ProximalNewton
from tvmodel.solvers.working_set import WorkingSet, is_lasso

Need = tuple[Callable[[Program], object], str]
"""A test of a program, and what it asks for in words."""

_SQUARED: Need = lambda p: p.loss.is_quadratic, "squared loss"
_SMOOTH: Need = (
    lambda p: p.loss.is_smooth and not p.loss.is_quadratic,
    "a loss with derivatives, other than squared error",
)
_ROBUST: Need = lambda p: p.loss.cone is not None, "a Huber or quantile loss"
_INDICATORS: Need = lambda p: p.design.is_partitioned, "a model with no numeric term"
_ONE_TERM: Need = lambda p: p.design.is_separable, "one term, which is not numeric"
_GRAPH_TV: Need = lambda p: p.network is not None, "every penalty to be a graph TV"
_LASSO: Need = is_lasso, "every penalty to be a lasso"
_FOREST: Need = forest_of, "the edges to form a chain or a forest"
_BANDED: Need = (
    banded_operator,
    "data at every level, and the ℓ₁ norm of a banded operator that any intercept does not move",
)
_KINKS: Need = (
    piecewise_problem,
    "each penalty to be a graph TV, a squared norm, a bound, an order or a piecewise-linear prox",
)
_GROUP_LASSO: Need = (
    GroupLassoProblem.of,
    "each term's penalty to be one ℓ₂ norm of its coefficients",
)
_SIMPLE = "a graph TV, alone or with either bounds or one ℓ₂ norm"
_SIMPLE_TERMS: Need = terms_of, f"each term's penalty to be {_SIMPLE}"
_LARGE_TERM: Need = large_term, f"a nominal term of many levels, whose penalty is {_SIMPLE}"
_PROXES: Need = lambda p: p.has_prox, "a prox of the loss and of each penalty"
_CONES: Need = (
    lambda p: (
        (p.loss.is_smooth or p.loss.cone is not None)
        and p.loss.is_separable
        and all(b.network or b.function.cone or b.function.curvature is not None for b in p.blocks)
    ),
    "a smooth or quantile loss of each row, and penalties that are ℓ₁, ℓ₂, max or squared norms",
)


def _needs(*needs: Need) -> Callable[[Program], str | None]:
    """A refusal that names the first of these needs that a program does not meet."""
    return lambda program: next((text for test, text in needs if not test(program)), None)


def _beats_newton(request: Request) -> bool:
    """Whether one run of the interior-point method would take the place of one in each step.

    That is so if no special method would take the steps.
    """
    program = request.program
    if not _SMOOTH[0](program) or program.network is not None or not when.has_few_rows(request):
        return False
    steps = request._replace(program=program.under(DataFit.of_squares(program.fit.quadratic)))
    general = "banded interior point", "interior point", "ADMM with a prox", "ADMM"
    return not any(route.applies_to(steps) for route in ROUTES if route.name not in general)


def _newton_with(*inner: Route) -> Route:
    """Proximal Newton, whose steps take these routes; by default, the driver's own."""
    return Route(
        "proximal Newton",
        lambda request: ProximalNewton(request, inner or request.routes),
        _needs(_SMOOTH, _PROXES),
    )


ROUTES: tuple[Route, ...] = (
    Route(
        "proximal gradient",
        ProximalGradient,
        _needs(_PROXES),
        lambda request: request.program.design.is_matrix_free,
        usual_tolerance=USUAL_TOLERANCE,
        is_last=True,
    ),
    Route(
        "working set",
        WorkingSet,
        _needs(_SMOOTH, _LASSO),
        when.suits_working_set,
        divides_by_lambda=True,
    ),
    Route("interior point", partial(ADMMSolver, interior_only=True), _needs(_CONES), _beats_newton),
    _newton_with(),
    Route(
        "interior Newton",
        lambda request: InteriorNewton(request._replace(routes=ROUTES)),
        _needs(_ROBUST, _PROXES),
        when.has_large_cliques,
    ),
    Route(
        "dynamic programming",
        DynamicProgramming,
        _needs(_SQUARED, _ONE_TERM, _GRAPH_TV, _FOREST),
        when.has_many_edges,
        divides_by_lambda=True,
    ),
    Route(
        "backfitting",
        Backfitting,
        _needs(_SQUARED, _INDICATORS, _SIMPLE_TERMS),
        when.suits_backfitting,
        divides_by_lambda=True,
        repairs=False,
    ),
    Route(
        "variable projection",
        lambda request: VariableProjection(request._replace(routes=ROUTES)),
        _needs(_SQUARED, _LARGE_TERM),
        when.suits_projection,
        divides_by_lambda=True,
    ),
    Route("cut pursuit", CutPursuit, _needs(_SQUARED, _GRAPH_TV), when.is_fast),
    Route(
        "plain ADMM on graph TV",
        partial(ADMMSolver, plain=True),
        _needs(_SQUARED, _GRAPH_TV),
        lambda request: not when.is_fast(request),
        least_tolerance=1e-6,
    ),
    Route(
        "banded interior point",
        BandedSolver,
        _needs(_SQUARED, _ONE_TERM, _BANDED),
        when.is_long,
        divides_by_lambda=True,
    ),
    Route(
        "generalised cut pursuit",
        GeneralisedCutPursuit,
        _needs(_SQUARED, _INDICATORS, _KINKS),
        when.has_many_kinks,
        divides_by_lambda=True,
    ),
    Route(
        "block coordinate descent",
        BlockDescent,
        _needs(_SQUARED, _INDICATORS, _GROUP_LASSO),
        when.is_fast,
        divides_by_lambda=True,
    ),
    Route(
        "primal-dual",
        primal_dual.PrimalDual,
        primal_dual.refusal,
        primal_dual.suits,
        divides_by_lambda=True,
        repairs=False,
    ),
    Route(
        "interior point",
        partial(ADMMSolver, interior_only=True),
        _needs(_CONES),
        lambda request: when.is_slow_for_admm(request) and not _beats_newton(request),
    ),
    Route(
        "ADMM with a prox",
        partial(ADMMSolver, patient=False),
        _needs(_PROXES),
        lambda r: (
            r.automatic
            and when.is_fast(r)
            and when.is_left_to_admm(r)
            and r.program.is_for_reference
        ),
    ),
    Route("ADMM", ADMMSolver, _needs(_PROXES), when.is_left_to_admm),
)
"""The first row that suits and does not refuse is taken. docs/solvers.md has it in words."""

_BY_NAME = {route.name: route for route in ROUTES}
_BY_NAME["cut pursuit on numeric terms"] = _BY_NAME["cut pursuit"]
_NEWTON_WITH = "proximal Newton, with "


def is_route(name: str) -> bool:
    """Whether this names a route, as `Solution.route` does."""
    return name.removeprefix(_NEWTON_WITH) in _BY_NAME


def named_route(name: str, program: Program, squares: Callable[[], Program]) -> Route:
    """That route alone, whatever the program's size; or an error that says why it cannot be.

    `squares` gives the program under squared loss. Under any other smooth one, "ADMM" is that of
    the steps of proximal Newton.
    """
    if name == "ADMM" and _SMOOTH[0](program):
        name = _NEWTON_WITH + name
    if name == "proximal Newton" and _SMOOTH[0](program) and program.has_prox:
        return _newton_with(*ROUTES)
    route = _BY_NAME.get(name) or _newton_with(
        named_route(name.removeprefix(_NEWTON_WITH), squares(), squares)
    )
    if (need := route.refusal(program)) is not None:
        could = route.refusal(squares()) is None and _SMOOTH[0](program)
        hint = f" Its steps can be those of {_NEWTON_WITH + name!r}." if could else ""
        raise TVModelError(f"The route {name!r} does not apply here: it needs {need}.{hint}")
    return route._replace(suits=lambda request: True)

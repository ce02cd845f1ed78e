"""When a route that could solve a program is also the quickest way to.

The sizes here are where two routes take about as long, as `benchmarks/cliffs.py` shows them.
"""

from __future__ import annotations

from tvmodel.program.network import is_large_and_listed
from tvmodel.program.program import Program
from tvmodel.solvers.assembly import is_worth_listing
from tvmodel.solvers.backfitting.projection import LARGEST_HESSIAN, largest_clique
from tvmodel.solvers.banded.operator import banded_operator
from tvmodel.solvers.driver import Request

# Below these sizes the general methods take milliseconds, and a special one is not worth compiling.
_LONG_BAND, _MANY_KINKS, _SOME_LEVELS = 2_000, 200, 100
_MANY_LEVELS = 300
"""From this size a complete graph is best minimised by itself, whatever is beside it."""
_LARGE, _SPARSE = 1_000, 20
"""From so many unknowns, with so many Gram entries for each, ADMM seldom beats interior points."""
_ROWS_PER_UNKNOWN, _FEW_ROWS = 15, 5_000
"""With more rows, a few Gram matrices cost less than a pass in each interior-point step."""


def is_fast(request: Request) -> bool:
    """Unless the user wants the paper's plain ADMM."""
    return request.options.accelerate


def is_untuned(request: Request) -> bool:
    """A user who sets ρ wants ADMM."""
    return is_fast(request) and request.options.rho is None


def is_long(request: Request) -> bool:
    """Whether a banded operator would repay its own method."""
    return is_untuned(request) and request.program.size >= _LONG_BAND


def is_banded(program: Program) -> bool:
    """Whether the banded route would suit it, or its steps, and dynamic programming would not."""
    is_large = program.size >= _LONG_BAND and program.design.is_separable
    return is_large and program.network is None and banded_operator(program) is not None


def has_many_edges(request: Request) -> bool:
    """Whether a graph TV would repay a method for its shape."""
    net = request.program.network
    return is_fast(request) and net is not None and is_large_and_listed(net)


def has_many_kinks(request: Request) -> bool:
    """Whether there are many rows besides the squared ones, but not too many to list."""
    blocks = (block for block in request.program.blocks if block.function.curvature is None)
    return _may_list(request) and sum(block.listed_rows for block in blocks) >= _MANY_KINKS


def has_many_levels(request: Request) -> bool:
    """Whether a complete graph is large, or has more nodes than all the other terms."""
    levels, others = _levels_and_others(request.program)
    return is_untuned(request) and levels >= min(max(others, _SOME_LEVELS), _MANY_LEVELS)


def has_large_cliques(request: Request) -> bool:
    """The same, or cliques within an interaction that are too large to list."""
    return has_many_levels(request) or (is_untuned(request) and not _may_list(request))


def suits_backfitting(request: Request) -> bool:
    """With terms too large for a Hessian beside a complete graph; or with ℓ₂ norms on graph TVs."""
    program = request.program
    if has_many_levels(request):
        return _levels_and_others(program)[1] > LARGEST_HESSIAN
    is_graph = {block.network is not None for block in program.blocks if block.function.is_norm}
    return is_untuned(request) and len(is_graph) == 2 and program.size >= _SOME_LEVELS


def suits_projection(request: Request) -> bool:
    """With many levels, unless a large interaction is beside it: cut pursuit is quicker there."""
    program = request.program
    if not has_many_levels(request):
        return False
    is_crossed = any(len(b.network.strengths) > 1 for b in program.joined.separate if b.network)
    is_large = _levels_and_others(program)[1] > LARGEST_HESSIAN
    return not (is_crossed and is_large and program.network is not None)


def suits_working_set(request: Request) -> bool:
    """With numeric terms, or competing entries of η. Huber's loss is too flat for its steps."""
    program = request.program
    is_dense = not program.design.is_partitioned or not program.loss.is_separable
    return is_untuned(request) and is_dense and program.loss.cone is None


def has_few_rows(request: Request) -> bool:
    """Whether each interior-point step can afford a pass over the rows. A dense one counts more."""
    design = request.program.design
    rows = design.height * (1 + (design.entries / design.height / 10) ** 2)
    is_few = rows <= _ROWS_PER_UNKNOWN * design.width + _FEW_ROWS
    return is_few and _may_list(request) and not design.is_wide


def is_slow_for_admm(request: Request) -> bool:
    """Under a robust loss, or on a large and sparse problem that has no warm start."""
    program, design = request.program, request.program.design
    if not _may_list(request) or not program.loss.is_quadratic:
        return _may_list(request) and program.loss.cone is not None
    if request.is_warm or design.width < _LARGE or design.is_wide:
        return False
    return bool(program.fit.quadratic.gram.nnz <= _SPARSE * design.width)


def is_left_to_admm(request: Request) -> bool:
    """Where proximal Newton has stalled, ADMM does better only with the help of a cone."""
    loss = request.program.loss
    return loss.is_quadratic or not loss.is_smooth or loss.cone is not None


def _may_list(request: Request) -> bool:
    return is_untuned(request) and is_worth_listing(request.program)


def _levels_and_others(program: Program) -> tuple[int, int]:
    """The numbers of coefficients in the largest complete graph, and in all the other terms."""
    block = largest_clique(program)
    levels = 0 if block is None else int(block.columns.stop - block.columns.start)
    return levels, program.design.width - levels

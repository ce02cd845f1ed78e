"""The loss alone, minimised along given directions of each term.

That is the fit at λ_max, along the penalties' null space; and the refit of a solution, along its
fused groups. It is posed as a problem of its own, with a column for each direction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.columns import Columns
from tvmodel.compiler.design import Component
from tvmodel.compiler.parts import Part
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Constraint, Sum
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.solvers.loss import QuadraticLoss
from tvmodel.solvers.objective import Objective
from tvmodel.solvers.options import Result
from tvmodel.solvers.request import Judge, Request
from tvmodel.solvers.routes import default_solver, routed

_NO_EDGES = np.empty((0, 2), np.int64), np.empty(0)


@dataclass(frozen=True, eq=False, repr=False)
class _Mapped(Constraint):
    """A term's constraint, on the coordinates of a basis."""

    part: Part
    basis: Sparse

    def operator(self, graph: Graph) -> Sparse:
        return self.part.matrix @ self.basis

    def limits(self) -> tuple[float, float]:
        assert isinstance(self.part.penalty, Constraint)
        return self.part.penalty.limits()

    def __repr__(self) -> str:
        return repr(self.part.penalty)


def restricted_minimiser(
    judge: Judge, bases: Sequence[Sparse], start: Floats, constrained: bool = False
) -> Result:
    """The least loss in the span of the `bases`, and within the constraints if `constrained`.

    The search starts from `start`, which is in that span, so what no data bear on stays as it is.
    Constraints must be measured from zero.
    """
    objective, design = judge.objective, judge.objective.design
    components, first = [], 0
    for term, basis in zip(design.components, bases, strict=True):
        parts = term.parts if constrained and term.is_constrained else ()
        limits = Sum(tuple((1.0, _Mapped(p, basis)) for p in parts if p.kind == "constraint"))
        if size := basis.shape[1]:
            graph = Graph(term.name, "edges", tuple(range(size)), _NO_EDGES)
            components.append(Component(graph, limits, slice(first, first + size), label=term.name))
            first += size
    if not components:
        return Result(np.zeros(design.size), objective.value(0 * start, 0.0), 0.0, True)
    whole = sparse.block_diag(bases, format="csr")
    columns = Columns.of([design.times(whole)], None)
    loss = QuadraticLoss(replace(design, components=tuple(components), columns=columns))
    restricted = Objective(loss, (0.0,) * len(components), objective.likelihood)
    coordinates: Floats = np.zeros(first)
    if start.any():
        coordinates = LeastSquares.of(whole, np.ones(design.size)).solve(start @ whole)
    request = Request(
        judge.of(restricted),
        default_solver(restricted),
        {},
        Result(coordinates, np.nan, np.nan, False),
        automatic=True,
    )
    result = routed(request)(1.0)
    return replace(result, coefficients=whole @ result.coefficients, dual=None, dual_point=None)

"""The loss alone, minimised along given directions.

That is the fit at λ_max, along the penalties' null space; and the refit of a solution, along its
fused groups. It is posed as a problem of its own, with a column for each direction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.components import hidden_term
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.parts import Part
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.null_vectors import clean_product
from tvmodel.program.bound import Bound
from tvmodel.program.columns import Columns
from tvmodel.program.fit import DataFit
from tvmodel.solvers.run import Result, Start
from tvmodel.solving.certifier import Certifier


def constraints_along(objective: Objective, basis: Sparse) -> list[Part]:
    """The objective's constraints, on the coordinates of a basis."""
    return [p.changed(p.function, clean_product(p.matrix, basis)) for p in objective.constraints()]


def restricted_minimiser(
    objective: Objective, basis: Sparse, start: Floats, constraints: Sequence[Part] = ()
) -> Result:
    """The least loss in the span of the `basis`, within these `constraints_along` it.

    The search starts from `start`, which is in that span, so what no data bear on stays as it is.
    """
    design, size = objective.design, basis.shape[1]
    if not size:
        point = objective.at(0 * start)
        return Result(point.x, point.loss, Bound(point.loss), 0.0, True)
    fit = DataFit.of(Columns.of([design.times(basis)], design.intercept), objective.loss)
    term = hidden_term("directions", slice(0, size), (p for p in constraints if p.matrix.nnz))
    coordinates: Floats = np.zeros(size)
    if start.any():
        coordinates = LeastSquares.of(basis, np.ones(design.width)).solve(start @ basis)
    certifier = Certifier(Objective((term,), fit, (0.0,)), as_it_is=True)
    result = certifier.solved(1.0, Start(fit.completed(coordinates)))
    x = np.append(basis @ result.x[:size], result.x[size:])
    return replace(result, x=x, bound=result.bound._replace(duals=None))

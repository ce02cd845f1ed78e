"""The problem in CVXPY, built from each penalty's own expression and not from ADMM's matrices."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import cvxpy_lock
from tvmodel._types import Expression, Floats, Sparse
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.parts import Part
from tvmodel.errors import TVModelError
from tvmodel.limits import check_dense
from tvmodel.program.columns import Columns
from tvmodel.program.design import with_ones

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
_INTERCEPT = "(intercept)"


@dataclass(frozen=True, eq=False)
class Formulation:
    """`problem` has the true objective over `unit_value`; its variables are u over `unit`."""

    problem: Any
    lam: Any
    variables: tuple[Any, ...]
    unit: Floats | float
    unit_value: float

    def coefficients(self) -> Floats:
        """The variables' values as one vector. A term that nothing mentions is zero."""
        found = [np.zeros(v.size) if v.value is None else v.value for v in self.variables]
        return np.asarray(self.unit * np.concatenate(found))


@cvxpy_lock()
def formulate(objective: Objective, scaled: bool = False, quadratic: bool = False) -> Formulation:
    """A DPP problem with parameter "lam". `scaled` brings variables and objective near 1."""
    design, squares = objective.design, objective.quadratic
    unit, unit_value = _units(objective) if scaled else (1.0, 1.0)
    variables = {c.name: cp.Variable(c.graph.size, name=c.name) for c in objective.components}
    units = np.broadcast_to(design.units if scaled else 1.0, design.width)
    terms = {
        c.name: cp.multiply(units[c.nodes], variables[c.name])
        if scaled and c.is_numeric
        else variables[c.name]
        for c in objective.components
    }
    lam = cp.Parameter(nonneg=True, name="lam")
    penalties, constraints = [cp.Constant(0.0)], []
    for component, weight, part in objective.parts():
        own = float(np.median(units[component.nodes]))
        u, own = terms[component.name] / own if own != 1 else terms[component.name], own * unit
        if part.function.is_constraint:
            constraints += _constraints(part, objective.limits(component, part), u, own)
        else:
            degree = part.degree or 0
            factor = weight * part.scale * own**degree / unit_value
            penalties.append(factor * part.expression(u if degree or own == 1 else own * u))
    x = cp.hstack(list(variables.values()))
    if design.intercept:
        shift = cp.Variable(name=_INTERCEPT)
        if not scaled:
            shift += (design.means @ x if isinstance(design, Columns) else 0.0) - squares.centre
        x = cp.hstack([x, cp.reshape(shift, (1,), order="C")])
    matrix = design.matrix if design.is_partitioned else design.matrix * units
    matrix = with_ones(matrix, design.intercept)
    if objective.loss.is_quadratic:
        precision = squares.precision * unit**2 / unit_value
        loss = _squares(matrix, x, squares.centred / unit, precision, quadratic)
    else:
        each = objective.loss.expression(matrix @ x, squares.centre, unit)
        loss = (objective.loss.weights / unit_value) @ each
    total = loss + objective.loss.constant / unit_value + lam * cp.sum(penalties)
    problem = cp.Problem(cp.Minimize(total), constraints)
    return Formulation(problem, lam, tuple(variables.values()), unit * units, unit_value)


def _units(objective: Objective) -> tuple[float, float]:
    """The size of a fitted value, and that of the objective for each unknown."""
    design, loss, squares = objective.design, objective.loss, objective.quadratic
    scale, total = squares.response_scale, float(squares.precision.sum())
    if not loss.is_on_scale_of_y:
        return 1.0, total / design.height
    # A user's expression cannot be rescaled, and its own variables are as large as the data.
    unit = scale if loss.is_quadratic or loss.cone is not None else min(scale, 1.0)
    return unit, unit * scale * total / min(design.width, design.height)


def _constraints(
    part: Part, limits: tuple[Floats, Floats], u: Expression, unit: float
) -> list[Any]:
    if not part.matrix.shape[0]:
        return []
    limited, (lower, upper) = part.expression(u), limits
    floor = [limited >= lower / unit] if np.isfinite(lower).any() else []
    return floor + ([limited <= upper / unit] if np.isfinite(upper).any() else [])


def _squares(
    matrix: Sparse, x: Expression, response: Floats, precision: Floats, quadratic: bool
) -> Expression:
    """Squared error: a sum over the cells if they are few, else by the Gram matrix."""
    matrix = matrix * np.sqrt(precision)[:, None]
    target = np.sqrt(precision) * response
    if len(response) <= 2 * x.size:
        return cp.sum_squares(matrix @ x - target) / 2
    gram, linear = matrix.T @ matrix, matrix.T @ target
    if quadratic:
        return cp.quad_form(x, cp.psd_wrap(gram)) / 2 - linear @ x + target @ target / 2
    from scipy.linalg import lapack, solve_triangular

    check_dense("The CVXPY problem", x.size, "Use solver='admm', 'osqp' or 'clarabel'.")
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1.0
    upper, order, rank, _ = lapack.dpstrf(gram.toarray() / lengths / lengths[:, None], tol=1e-11)
    upper, order = np.triu(upper[:rank]), order - 1
    reduced = solve_triangular(upper[:, :rank], (linear / lengths)[order[:rank]], trans="T")
    upper[np.abs(upper) < 1e-15] = 0.0
    factor = sparse.csr_array(upper[:, np.argsort(order)] * lengths)
    return (cp.sum_squares(factor @ x - reduced) + target @ target - reduced @ reduced) / 2


@cvxpy_lock()
def read_back(objective: Objective, solved: Any) -> tuple[float, Floats, float, bool]:
    """λ, the coefficients and the intercept of a solved problem, and whether it was added to."""
    if getattr(solved, "status", None) not in SOLVED:
        state = getattr(solved, "status", None) or "not solved"
        raise TVModelError(f"The CVXPY problem is {state}; pass one that has a solution.")
    design, variables = objective.design, {v.name(): v for v in solved.variables()}
    lams = [parameter for parameter in solved.parameters() if parameter.name() == "lam"]
    found = [variables.get(component.name) for component in objective.components]
    sizes = [None if variable is None else variable.size for variable in found]
    if len(lams) != 1 or sizes != [component.graph.size for component in objective.components]:
        raise TVModelError("This CVXPY problem was not built from this problem's to_cvxpy().")
    lam, u = float(lams[0].value), np.concatenate([v.value for v in found if v is not None])
    intercept = float(variables[_INTERCEPT].value) if design.intercept else 0.0
    own = formulate(objective).problem
    same = len(solved.constraints) == len(own.constraints) and math.isclose(
        solved.objective.value,
        objective.value(u, lam),
        abs_tol=1e-7 * objective.fit.gap_scale(solved.value),
    )
    return lam, u, intercept, not same

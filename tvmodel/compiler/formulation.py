"""The problem in CVXPY, built from each penalty's own expression and not from ADMM's matrices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import cvxpy_lock
from tvmodel._types import Expression, Floats, Sparse
from tvmodel.compiler.components import INTERCEPT, LATENT
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.parts import Placed, Reading
from tvmodel.errors import TVModelError
from tvmodel.limits import check_dense
from tvmodel.program.columns import Columns
from tvmodel.program.design import with_ones
from tvmodel.program.functions.limits import Limits
from tvmodel.program.functions.supplied import values_of

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)


class _Latent(NamedTuple):
    """A `placed` formula's own `variables`, which are its latent ones over `unit`."""

    placed: Placed
    variables: Sequence[Any]
    unit: float


@dataclass(frozen=True, eq=False)
class Formulation:
    """`problem` has the true objective over `unit_value`; its variables are u over `unit`."""

    problem: Any
    lam: Any
    variables: tuple[Any, ...]
    unit: Floats | float
    unit_value: float
    latent: tuple[_Latent, ...]

    def coefficients(self) -> Floats:
        """The variables' values as one vector."""
        u: Floats = self.unit * values_of(self.variables)
        for (reading, _, _, first), variables, unit in self.latent:
            own = np.append(unit * values_of(variables), reading.fixed)
            u[first : first + reading.latent] = own[: reading.latent]
        return u


@cvxpy_lock()
def formulate(objective: Objective, scaled: bool = False, quadratic: bool = False) -> Formulation:
    """A DPP problem with parameter "lam". `scaled` brings variables and objective near 1."""
    design, squares, components = objective.design, objective.quadratic, objective.components
    unit, unit_value = _units(objective) if scaled else (1.0, 1.0)
    pairs = zip(components, _names(objective), strict=True)
    variables = [  # formulas have their own latent variables
        cp.Constant(np.zeros(term.graph.size))
        if term.name == LATENT and not objective.given
        else cp.Variable(term.graph.size, name=name)
        for term, name in pairs
    ]
    units = np.broadcast_to(design.units if scaled else 1.0, design.width)
    x, lam = cp.hstack(variables), cp.Parameter(nonneg=True, name="lam")
    alone = {
        term.nodes.indices(x.size): own for term, own in zip(components, variables, strict=True)
    }

    def coefficients(nodes: slice) -> tuple[Expression, float]:
        """Some coefficients over their typical size, and that size."""
        own, typical = alone.get(nodes.indices(design.width)), float(np.median(units[nodes]))
        own = stacked[nodes] if own is None else own
        return cp.multiply(units[nodes] / typical, own) if np.ptp(
            units[nodes]
        ) else own, typical * unit

    stacked, penalties, constraints, latent = x, [cp.Constant(0.0)], [], []
    for term, weight, part in objective.parts():
        if part.source == "formula":
            continue
        u, own = coefficients(term.nodes)
        if part.function.is_constraint and part.matrix.shape[0]:
            limits = Limits(*objective.limits(term, part), np.zeros(0))
            constraints += limits.constraints(part.expression(u), own)
        elif not part.function.is_constraint:
            degree = part.degree or 0
            factor = weight * part.scale * own**degree / unit_value
            penalties.append(factor * part.expression(u if degree or own == 1 else own * u))
    for placed in objective.formulas:
        (reading, weight, nodes, _), degree = placed, _degree(placed.reading)
        u, own = coefficients(nodes)
        if not degree:
            u = own * u if own != 1 else u
            u = u if objective.origin is None else objective.origin[nodes] + u
        written = reading.formula.write(u)
        penalties.append(weight * reading.scale * own**degree / unit_value * written.expression)
        constraints += written.constraints
        latent.append(_Latent(placed, written.latent, own if degree else 1.0))

    if design.intercept:
        shift = cp.Variable(name=INTERCEPT)
        if not scaled:
            shift += (design.means @ x if isinstance(design, Columns) else 0.0) - squares.centre
        x = cp.hstack([x, cp.reshape(shift, (1,), order="C")])
    matrix = design.matrix if design.is_partitioned else design.matrix * units
    matrix = with_ones(matrix, design.intercept)
    if objective.loss.is_quadratic:
        precision = squares.precision * unit**2 / unit_value
        loss = _squares(matrix, x, squares.centred / unit, precision, quadratic)
    else:
        loss, own_constraints, _ = objective.loss.written(matrix @ x, squares.centre, unit)
        loss, constraints = loss / unit_value, [*constraints, *own_constraints]
    total = loss + objective.loss.constant / unit_value + lam * cp.sum(penalties)
    problem = cp.Problem(cp.Minimize(total), constraints)
    return Formulation(problem, lam, tuple(variables), unit * units, unit_value, tuple(latent))


def _names(objective: Objective) -> list[str]:
    """Each term's variable has its name, and a number if there is one for each class."""
    names, seen = [term.name for term in objective.components], Counter[str]()
    if len(set(names)) == len(names):
        return names
    numbered = []
    for name in names:
        numbered.append(f"{name}[{seen[name]}]")
        seen[name] += 1
    return numbered


def _degree(reading: Reading) -> int:
    """The power by which all of a formula grows with its variables; or 0, if there is none."""
    degrees = {part.degree for part in reading.parts}
    return (degrees.pop() or 0) if len(degrees) == 1 else 0


def _units(objective: Objective) -> tuple[float, float]:
    """The size of a fitted value, and that of the objective for each unknown."""
    design, loss, squares = objective.design, objective.loss, objective.quadratic
    scale, total = squares.response_scale, float(squares.precision.sum())
    if not loss.is_on_scale_of_y:
        return 1.0, total / design.height
    # A user's expression cannot be rescaled, and its own variables are as large as the data.
    unit = scale if loss.is_quadratic or loss.cone is not None else min(scale, 1.0)
    return unit, unit * scale * total / min(design.width, design.height)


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
    """A solved problem's λ, coefficients and intercept, and whether it has new constraints."""
    if getattr(solved, "status", None) not in SOLVED:
        state = getattr(solved, "status", None) or "not solved"
        raise TVModelError(f"The CVXPY problem is {state}; pass one that has a solution.")
    design, variables = objective.design, {v.name(): v for v in solved.variables()}
    lams = [parameter for parameter in solved.parameters() if parameter.name() == "lam"]
    u = np.zeros(design.width)
    for term, name in zip(objective.components, _names(objective), strict=True):
        if term.is_hidden:
            continue
        if len(lams) != 1 or getattr(variables.get(name), "size", None) != term.graph.size:
            raise TVModelError("This CVXPY problem was not built from this problem's to_cvxpy().")
        u[term.nodes] = values_of([variables[name]])
    intercept = float(variables[INTERCEPT].value) if design.intercept else 0.0
    is_extended = len(solved.constraints) != len(formulate(objective).problem.constraints)
    return float(lams[0].value), u, intercept, is_extended

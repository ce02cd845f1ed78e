"""The problem in CVXPY, built from each penalty's own expression and not from ADMM's matrices."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import cvxpy_lock
from tvmodel._types import Expression, Floats, Sparse
from tvmodel.compiler.columns import with_ones
from tvmodel.compiler.parts import NORMS, Part
from tvmodel.dsl.losses import Huber, Quantile
from tvmodel.errors import SolverError, TVModelError, listing, suggestion
from tvmodel.limits import check_dense
from tvmodel.solvers.likelihood import Likelihood
from tvmodel.solvers.objective import Objective

SETTINGS: dict[str, dict[str, Any]] = {
    "osqp": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 50_000, "polishing": True},
    "ecos": {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-11, "max_iters": 200},
    "clarabel": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-11, "max_iter": 400},
    "scs": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 50_000},
}
"""The solvers' default tolerances are too loose for a reference."""

_STEADIER = {"static_regularization_constant": 1e-6}
"""Overlapping terms make the Gram matrix singular, which can defeat Clarabel's own setting."""
_INTERCEPT = "(intercept)"
_TAKES_QUADRATICS = ("osqp", "clarabel", "scs")
_SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)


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
    design, likelihood = objective.design, objective.likelihood
    unit, unit_value = _units(objective) if scaled else (1.0, 1.0)
    variables = {c.name: cp.Variable(c.graph.size, name=c.name) for c in design.components}
    units = np.broadcast_to(design.units if scaled else 1.0, design.size)
    terms = {
        c.name: cp.multiply(units[c.nodes], variables[c.name])
        if scaled and c.is_numeric
        else variables[c.name]
        for c in design.components
    }
    lam = cp.Parameter(nonneg=True, name="lam")
    penalties, constraints = [cp.Constant(0.0)], []
    for component, weight, part in objective.parts():
        own = float(np.median(units[component.nodes]))
        u, own = terms[component.name] / own if own != 1 else terms[component.name], own * unit
        if part.kind == "constraint":
            constraints += _constraints(part, u, own)
        else:
            degree = 1 if part.kind in NORMS else 2 if part.kind == "squared" else 0
            factor = weight * part.scale * own**degree / unit_value
            penalties.append(factor * part.expression(u if degree or own == 1 else own * u))
    x = cp.hstack(list(variables.values()))
    if design.intercept:
        shift = cp.Variable(name=_INTERCEPT)
        if not scaled:
            shift += (0.0 if design.columns is None else design.columns.means @ x) - design.centre
        x = cp.hstack([x, cp.reshape(shift, (1,), order="C")])
    matrix = with_ones(
        design.matrix if design.columns is None else design.matrix * units, design.intercept
    )
    if likelihood is None:
        precision = design.precision * unit**2 / unit_value
        loss = _squares(matrix, x, design.centred / unit, precision, quadratic)
    else:
        loss = _likelihood(likelihood, matrix @ x, design.centre, unit, unit_value)
    total = loss + design.constant / unit_value + lam * cp.sum(penalties)
    problem = cp.Problem(cp.Minimize(total), constraints)
    return Formulation(problem, lam, tuple(variables.values()), unit * units, unit_value)


def _units(objective: Objective) -> tuple[float, float]:
    """The size of a fitted value, and that of the objective for each unknown."""
    design, likelihood = objective.design, objective.likelihood
    scale, total = design.response_scale, float(design.precision.sum())
    if likelihood is not None and not likelihood.is_on_scale_of_y:
        return 1.0, total / len(design.response)
    # A user's expression cannot be rescaled, and its own variables are as large as the data.
    rescalable = likelihood is None or type(likelihood.loss) in (Huber, Quantile)
    unit = scale if rescalable else min(scale, 1.0)
    return unit, unit * scale * total / min(design.size, len(design.response))


def _constraints(part: Part, u: Expression, unit: float) -> list[Any]:
    if not part.matrix.shape[0]:
        return []
    limited, (lower, upper) = part.expression(u), part.limits
    floor = [limited >= lower / unit] if np.isfinite(lower).any() else []
    return floor + ([limited <= upper / unit] if np.isfinite(upper).any() else [])


def _likelihood(
    likelihood: Likelihood, eta: Expression, centre: float, unit: float, unit_value: float
) -> Expression:
    """The loss at `centre + unit * eta`, over `unit_value`. A robust one is in those units."""
    loss, y, offset = likelihood.loss, likelihood.y, likelihood.offset + centre
    if type(loss) is Huber:
        each = unit**2 * Huber(loss.delta / unit).expression((y - offset) / unit, eta)
    elif type(loss) is Quantile:
        each = unit * loss.expression((y - offset) / unit, eta)
    else:
        each = loss.expression(y, offset + unit * eta)
    if not isinstance(each, cp.Expression) or each.shape != y.shape or not each.is_convex():
        raise TVModelError(
            f"The expression of {loss!r} must be convex by CVXPY's rules, with one entry for each "
            "row; write it with convex atoms, and do not sum it."
        )
    return (likelihood.weights / unit_value) @ each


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
    if getattr(solved, "status", None) not in _SOLVED:
        state = getattr(solved, "status", None) or "not solved"
        raise TVModelError(f"The CVXPY problem is {state}; pass one that has a solution.")
    design, variables = objective.design, {v.name(): v for v in solved.variables()}
    lams = [parameter for parameter in solved.parameters() if parameter.name() == "lam"]
    found = [variables.get(component.name) for component in design.components]
    sizes = [None if variable is None else variable.size for variable in found]
    if len(lams) != 1 or sizes != [component.graph.size for component in design.components]:
        raise TVModelError("This CVXPY problem was not built from this problem's to_cvxpy().")
    lam, u = float(lams[0].value), np.concatenate([v.value for v in found if v is not None])
    intercept = float(variables[_INTERCEPT].value) if design.intercept else 0.0
    own = formulate(objective).problem
    same = len(solved.constraints) == len(own.constraints) and math.isclose(
        solved.objective.value,
        objective.value(u, lam),
        abs_tol=1e-7 * design.gap_scale(solved.value),
    )
    return lam, u, intercept, not same


@cvxpy_lock()
def installed(name: str) -> bool:
    """Whether CVXPY has this solver."""
    return name.upper() in cp.installed_solvers()


def run(problem: Any, name: str, options: Mapping[str, Any]) -> Any:
    """Solve with reference tolerances, and return the solver's raw result."""
    settings = {**SETTINGS.get(name, {}), **options}
    try:
        with cvxpy_lock():
            data, chain, inverse = problem.get_problem_data(name.upper(), solver_opts=settings)
        verbose = settings.pop("verbose", False)
        # OSQP, ECOS and SCS swap the process's Ctrl-C handler while they run, so they take turns.
        with contextlib.nullcontext() if name == "clarabel" else cvxpy_lock():
            raw = chain.solve_via_data(problem, data, name != "clarabel", verbose, settings)
        # `unpack_results` would warn of inaccuracy, which the certificate judges instead; and a
        # warning cannot be silenced for one thread alone.
        with cvxpy_lock():
            solution = chain.invert(raw, inverse)
            if solution.status in cp.settings.ERROR:
                raise cp.SolverError(f"Solver {chain.solver.name()!r} failed.")
            problem.unpack(solution)
    except BaseException as error:
        # A panic in Clarabel's Rust code arrives as a class that cannot be imported.
        known = isinstance(error, cp.SolverError | TypeError | ValueError | ArithmeticError)
        if not known and type(error).__name__ != "PanicException":
            raise
        reason = str(error).split(" Try another solver")[0]
        raise SolverError(f"{name} gave no answer: {reason}") from error
    if problem.status not in _SOLVED:
        raise SolverError(f"{name} gave no answer: it found the problem {problem.status}.")
    return raw


class Reference:
    """One of CVXPY's solvers on the scaled problem, which is compiled once for all λ."""

    def __init__(self, objective: Objective, name: str, options: Mapping[str, Any]) -> None:
        if not installed(name):
            known = ["auto", "admm", *(solver.lower() for solver in cp.installed_solvers())]
            hint = (
                " Install it with `pip install ecos`."
                if name == "ecos"
                else suggestion(name, known)
            )
            raise TVModelError(
                f"solver={name!r} is not available; choose from {listing(known, 20)}.{hint}"
            )
        self.objective, self.name, self.options = objective, name, options
        self._form = formulate(objective, scaled=True, quadratic=name in _TAKES_QUADRATICS)

    @cvxpy_lock()
    def compile(self) -> None:
        """Do now what CVXPY would do on the first solve."""
        self._form.lam.value = 1.0
        self._form.problem.get_problem_data(self.name.upper(), solver_opts=dict(self.options))

    def solve(self, lam: float, tolerances: Mapping[str, float]) -> Floats:
        """The coefficients at `lam`. If Clarabel fails, it is run again, better regularised."""
        self._form.lam.value = lam
        try:
            self._raw = run(self._form.problem, self.name, {**tolerances, **self.options})
        except SolverError:
            if self.name != "clarabel":
                raise
            self._raw = run(self._form.problem, self.name, {**_STEADIER, **self.options})
        return self._form.coefficients()

    def lower_bound(self, u: Floats, lam: float) -> float:
        """The objective at `u`, which Clarabel has just found, less Clarabel's own duality gap.

        That gap is worth only as much as Clarabel's objective, which has slack variables in place
        of the penalties. So twice its distance from the true one is taken off too. What is within
        the absolute tolerance that Clarabel was set is taken as none.
        """
        form, value = self._form, self.objective.value(u, lam)
        if form.problem.status == cp.USER_LIMIT:
            return -math.inf
        claimed = form.problem.solution.opt_val
        if not math.isfinite(value):  # just outside the domain of a custom penalty
            value = claimed * form.unit_value
        gap = abs(self._raw.obj_val - self._raw.obj_val_dual)
        gap += 2 * abs(claimed - value / form.unit_value) - SETTINGS["clarabel"]["tol_gap_abs"]
        return float(value - max(gap, 0.0) * form.unit_value)

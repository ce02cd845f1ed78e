"""A penalty's summands on a given graph, checked and sorted into the kinds that solvers know."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached, cvxpy_lock
from tvmodel._types import Bools, Expression, Floats, Ints, Sparse
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Constraint, Penalty, summands
from tvmodel.errors import TVModelError, counted
from tvmodel.linalg.group_norms import GroupNorm
from tvmodel.linalg.sums import divide

Kind = Literal["l1", "l2", "max", "groups", "squared", "constraint", "prox", "opaque"]
"""What a part is. "groups" is a sum of several ℓ₂ or max norms. "prox" has an expression and a
prox, and "opaque" only an expression."""

NORMS: tuple[Kind, ...] = ("l1", "l2", "max", "groups")
_KINDS: dict[float | str, Kind] = {1: "l1", 2: "l2", math.inf: "max", "squared": "squared"}


@dataclass(frozen=True, eq=False)
class Part(Shareable):
    """`scale` times one penalty, which is a function of `matrix @ u`.

    `matrix` has the `filled` rows of the penalty's operator, and `groups` numbers their groups in a
    part of that kind. A constraint's u may be measured from an `origin` other than zero.
    """

    kind: Kind
    scale: float
    penalty: Penalty
    graph: Graph
    matrix: Sparse
    filled: Bools
    origin: Floats | None = None
    groups: Ints | None = None

    @cached
    def norm(self) -> GroupNorm:
        """For one of the `NORMS`, the function of `matrix @ u`, without the scale."""
        labels = np.zeros(self.matrix.shape[0], np.int64) if self.groups is None else self.groups
        return GroupNorm(1 if self.kind == "l1" else float(self.penalty.norm), labels)

    @property
    def label(self) -> str:
        """The part as an error message names it."""
        return _label(self.penalty, self.graph)

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """The lower and the upper limit on each entry of `matrix @ u`."""
        penalty = self.penalty
        lower, upper = penalty.limits() if isinstance(penalty, Constraint) else (-np.inf, np.inf)
        at_origin = (
            np.zeros(self.matrix.shape[0]) if self.origin is None else self.matrix @ self.origin
        )
        return lower - at_origin, upper - at_origin

    def value(self, u: Floats) -> float:
        """The part at `u`, with its scale; 0 for a constraint."""
        mapped = self.matrix @ u
        if self.kind == "constraint" or not len(mapped):
            return 0.0
        if self.kind == "squared":
            return self.scale * float(mapped @ mapped)
        if self.kind in NORMS:
            summands = np.abs(mapped) if self.kind == "l1" else self.norm.norms(mapped)
            return self.scale * float(summands.sum())
        with cvxpy_lock(), np.errstate(all="ignore"):
            variable, expression = self._symbolic
            variable.value = u
            value = np.asarray(expression.value).item()
        return self.scale * value if math.isfinite(value) else math.inf

    def violation(self, u: Floats, units: Floats | float = 1.0) -> float:
        """How far `u` is outside the limits, in these `units` whatever the operator's scale."""
        if self.kind != "constraint" or not self.matrix.shape[0]:
            return 0.0
        mapped, sizes = (
            self.matrix @ u,
            abs(self.matrix * units).tocsr().max(axis=1).toarray().ravel(),
        )
        return float(divide(np.abs(mapped - np.clip(mapped, *self.limits)), sizes).max())

    def prox(self, v: Floats, step: float) -> Floats:
        """The user's proximal operator, with its answer checked."""
        answer = np.asarray(self.penalty.prox(v.copy(), step, self.graph), dtype=float)
        if answer.shape != v.shape or not np.isfinite(answer).all():
            raise TVModelError(f"The prox of {self.label} must return {len(v)} finite numbers.")
        return answer

    def expression(self, u: Expression) -> Expression:
        """The part in CVXPY, without its scale; for a constraint, the quantity that is limited."""
        import cvxpy as cp

        own = self.penalty.expression(u, self.graph)
        if own is not None:
            return own if self.kind == "constraint" else self._checked(own)
        if self.kind in ("prox", "opaque"):
            raise TVModelError(f"{self.label} gives neither an operator nor a CVXPY expression.")
        if self.kind == "constraint":
            return self.matrix @ u
        if not self.matrix.shape[0]:
            return cp.Constant(0.0)
        if self.kind == "squared":
            return cp.sum_squares(self.matrix @ u)
        order = "inf" if self.norm.order == math.inf else int(self.norm.order)
        if self.groups is None:
            return cp.norm(self.matrix @ u, order)
        norm, total = self.norm, cp.Constant(0.0)
        for size in np.unique(norm.sizes).tolist():  # one matrix, with a column for each group
            rows = norm.members[(norm.sizes == size).repeat(norm.sizes)]
            columns = cp.reshape(self.matrix[rows] @ u, (size, len(rows) // size), order="F")
            total += cp.sum(cp.norm(columns, order, axis=0))
        return total

    def _checked(self, expression: Any) -> Expression:
        import cvxpy as cp

        if not isinstance(expression, cp.Expression) or expression.size != 1:
            raise TVModelError(
                f"{self.label} must be one scalar CVXPY expression, but is {expression!r}; "
                "build it from CVXPY's atoms, and sum it with cvxpy.sum."
            )
        if not expression.is_convex():
            raise TVModelError(
                f"{self.label} is not convex by CVXPY's rules (its curvature is "
                f"{expression.curvature.lower()}); write it with convex atoms."
            )
        return cp.sum(expression)

    @cached
    def _symbolic(self) -> tuple[Expression, Expression]:
        import cvxpy as cp

        variable = cp.Variable(self.graph.size)
        return variable, self.expression(variable)


def parts_of(penalty: Penalty, graph: Graph) -> tuple[Part, ...]:
    """The summands that count."""
    parts = tuple(_part(*pair, graph) for pair in summands(penalty) if counts(*pair))
    _check_feasible([part for part in parts if part.kind == "constraint"], penalty, graph)
    return parts


def counts(scale: float, summand: Penalty) -> bool:
    """Whether a summand has any effect: a constraint holds whatever its factor."""
    return scale > 0 or isinstance(summand, Constraint)


def _part(scale: float, penalty: Penalty, graph: Graph) -> Part:
    operator = penalty.operator(graph)
    if operator is None and isinstance(penalty, Constraint):
        raise TVModelError(f"{_label(penalty, graph)} is a constraint, so it needs an operator.")
    labels = penalty.row_groups(graph)
    if labels is not None and (operator is None or isinstance(penalty, Constraint)):
        raise TVModelError(
            f"{_label(penalty, graph)} has row_groups, which are for the norm of an operator."
        )
    if operator is None:
        kind: Kind = "opaque" if type(penalty).prox is Penalty.prox else "prox"
        identity = sparse.eye_array(graph.size, format="csr")
        part = Part(kind, scale, penalty, graph, identity, np.ones(graph.size, dtype=bool))
        part.value(np.zeros(graph.size))  # refuses an expression that is not convex
        return part
    if penalty.norm not in _KINDS:
        raise TVModelError(
            f"{_label(penalty, graph)} has norm={penalty.norm!r}; use 1, 2, math.inf or 'squared'."
        )
    kind = "constraint" if isinstance(penalty, Constraint) else _KINDS[penalty.norm]
    matrix = _matrix(operator, penalty, graph)
    filled = (np.diff(matrix.indptr) > 0) | (kind == "constraint")
    groups = None if labels is None else _groups(labels, filled, _label(penalty, graph))
    if groups is not None and kind in ("l2", "max") and groups.any():
        kind = "l1" if groups.max() + 1 == len(groups) else "groups"
    groups = groups if kind == "groups" else None
    matrix = matrix if filled.all() else matrix[filled]
    return Part(kind, scale, penalty, graph, matrix, filled, groups=groups)


def _groups(labels: Any, filled: Bools, owner: str) -> Ints:
    """The group of each `filled` row, numbered from 0."""
    try:
        given = pd.Series(labels if hasattr(labels, "dtype") else list(labels))
        codes = pd.factorize(given)[0]
    except (TypeError, ValueError):
        raise TVModelError(f"The row_groups of {owner} are not a flat list of labels.") from None
    if len(codes) != len(filled):
        raise TVModelError(
            f"The row_groups of {owner} have {counted(len(codes), 'label')}; they need one for "
            f"each of the operator's {counted(len(filled), 'row')}."
        )
    if (codes < 0).any():
        raise TVModelError(f"The row_groups of {owner} have no label for row {codes.argmin()}.")
    return np.asarray(pd.factorize(codes[filled])[0], dtype=np.int64)


def _matrix(operator: Any, penalty: Penalty, graph: Graph) -> Sparse:
    """The operator as a sparse matrix."""
    label = _label(penalty, graph)
    try:
        given = operator if sparse.issparse(operator) else np.atleast_2d(np.array(operator, float))
        matrix = sparse.csr_array(given, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise TVModelError(f"The operator of {label} is not a matrix: {error}.") from None
    if matrix.shape[1] != graph.size:
        missing = any(factor.levels[-1] is None for factor in graph.factors)
        raise TVModelError(
            f"The operator of {label} has {matrix.shape[1]} columns; it needs one for each of the "
            f"term's {graph.size} levels{', the missing level included' * missing}."
        )
    if not np.isfinite(matrix.data).all():
        raise TVModelError(f"The operator of {label} holds a value that is not finite.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _check_feasible(constraints: list[Part], penalty: Penalty, graph: Graph) -> None:
    pairs = [part.penalty.limits() for part in constraints if isinstance(part.penalty, Constraint)]
    if all(lower <= 0 <= upper for lower, upper in pairs):
        return
    from scipy.optimize import LinearConstraint, milp

    limits = np.array(pairs, dtype=float)
    limits /= np.abs(limits[np.isfinite(limits)]).max(initial=0.0) or 1.0
    rows = [LinearConstraint(p.matrix, *pair) for p, pair in zip(constraints, limits, strict=True)]
    crossed = (limits[:, 0] > limits[:, 1]).any()
    if (
        crossed
        or not milp(np.zeros(graph.size), constraints=rows, bounds=(-np.inf, np.inf)).success
    ):
        raise TVModelError(
            f"The constraints on term {graph.name!r} are infeasible: no coefficients satisfy "
            f"{penalty!r}. Relax one of them."
        )


def _label(penalty: Penalty, graph: Graph) -> str:
    return f"{penalty!r} on term {graph.name!r}"

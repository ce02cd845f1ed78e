"""A penalty's summands on a given graph, each checked, as a function of a matrix times u."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._runtime.sharing import Shareable
from tvmodel._types import Bools, Expression, Floats, Ints, Sparse
from tvmodel.compiler.reading.atoms import Unrecognised
from tvmodel.compiler.reading.formula import read
from tvmodel.data.levels.coding import number_rows
from tvmodel.dsl.graphs import Graph, plain_graph
from tvmodel.dsl.penalties.base import Constraint, Penalty
from tvmodel.errors import TVModelError, counted
from tvmodel.program.functions.absolute import AbsoluteValues
from tvmodel.program.functions.base import Function
from tvmodel.program.functions.cones import Interval, Slopes
from tvmodel.program.functions.group_norms import sum_of_norms
from tvmodel.program.functions.limits import Limits
from tvmodel.program.functions.squares import Squares
from tvmodel.program.functions.supplied import Formula, Supplied, Written


@dataclass(frozen=True, eq=False)
class Part(Shareable):
    """`scale` times one penalty, or a piece of one, which is `function` of `matrix @ u`.

    `matrix` has the `filled` rows of the penalty's operator. A penalty with none has the identity.
    Its `source` says where CVXPY's solvers get it from: the "penalty" itself, a "formula" that has
    other parts too, or the "matrix" and the function.
    """

    scale: float
    penalty: Penalty
    graph: Graph
    matrix: Sparse
    filled: Bools
    function: Function
    source: Literal["penalty", "formula", "matrix"] = "penalty"

    @property
    def label(self) -> str:
        """The part as an error message names it."""
        return _label(self.penalty, self.graph)

    @property
    def is_l1(self) -> bool:
        """Whether it is `scale` times the ℓ₁ norm of `matrix @ u`."""
        return self.function.is_norm and isinstance(self.function.cone, Slopes)

    @property
    def degree(self) -> int | None:
        """The power by which it grows with the size of u, if there is one."""
        if self.function.is_norm or self.function.zero_set is not None:
            return 1
        return None if self.function.curvature is None else 2

    @property
    def limits(self) -> Interval:
        """A constraint's limits on each entry of `matrix @ u`."""
        cone = self.function.cone
        assert isinstance(cone, Interval)
        return cone

    def changed(self, function: Function, matrix: Sparse | None = None) -> Part:
        """Another function, or another matrix, under the same label."""
        matrix = self.matrix if matrix is None else sparse.csr_array(matrix).sorted_indices()
        graph, filled = self.graph, np.ones(matrix.shape[0], dtype=bool)
        graph = graph if graph.size == matrix.shape[1] else plain_graph(graph.name, matrix.shape[1])
        return Part(self.scale, self.penalty, graph, matrix, filled, function, "matrix")

    def as_norm(self) -> Part | None:
        """The least norm that is nowhere below it, if there is one. That puts λ on a scale."""
        if self.function.is_norm or not isinstance(cone := self.function.cone, Slopes):
            return self if self.function.is_norm else None
        norm = AbsoluteValues(np.full(len(cone.high), self.scale))
        return self.changed(norm, self.matrix * (cone.high / self.scale)[:, None])

    def times(self, weight: float) -> Part:
        """A positive multiple."""
        if self.function.is_constraint:
            return self
        return replace(self, scale=weight * self.scale, function=self.function.scaled(weight))

    def expression(self, u: Expression) -> Expression:
        """The part in CVXPY, without its scale; for a constraint, the quantity that is limited.

        That of a formula's part is the whole formula.
        """
        import cvxpy as cp

        own = self.penalty.expression(u, self.graph) if self.source != "matrix" else None
        if self.function.is_constraint:
            return self.matrix @ u if own is None else own
        if own is not None:
            return _written(own, u, self.label).expression
        if not self.matrix.shape[0]:
            return cp.Constant(0.0)
        return self.function.scaled(1 / self.scale).expression(self.matrix @ u)


@dataclass(frozen=True, eq=False)
class Reading:
    """`scale` times a `formula`, as `parts`. If it was not read, `unread` says what prevented that.

    The parts have a column for each coefficient and for each `latent` variable. The last of those
    is held at `fixed`, unless that is zero.
    """

    scale: float
    formula: Formula
    parts: tuple[Part, ...]
    latent: int
    fixed: float = 0.0
    unread: str | None = None


class Placed(NamedTuple):
    """`weight` times a `reading`, whose coefficients are `nodes` in x."""

    reading: Reading
    weight: float
    nodes: slice
    first_latent: int

    def lifted(self, width: int) -> Iterator[Part]:
        """Its parts with their weight, and with so many columns."""
        latent = self.first_latent + np.arange(self.reading.latent)
        columns = np.append(np.arange(self.nodes.start, self.nodes.stop), latent)
        for part in self.reading.parts:
            if self.weight or part.function.is_constraint:
                own = part.matrix
                entries, shape = (own.data, columns[own.indices], own.indptr), (own.shape[0], width)
                yield replace(part.times(self.weight), matrix=sparse.csr_array(entries, shape))


def vanishing(part: Part) -> Part:
    """In place of a hinge, the constraint that it is zero."""
    zero_set = part.function.zero_set
    return part if zero_set is None else part.changed(zero_set)


def summand_of(scale: float, penalty: Penalty, graph: Graph) -> Part | Reading:
    """A summand that has an operator is one part. Any other is a formula."""
    operator = penalty.operator(graph)
    if operator is None and isinstance(penalty, Constraint):
        raise TVModelError(f"{_label(penalty, graph)} is a constraint, so it needs an operator.")
    labels = penalty.row_groups(graph)
    if labels is not None and (operator is None or isinstance(penalty, Constraint)):
        raise TVModelError(
            f"{_label(penalty, graph)} has row_groups, which are for the norm of an operator."
        )
    if operator is None:
        return reading_of(scale, penalty, graph)
    return _part(scale, penalty, graph, operator, labels)


def reading_of(scale: float, penalty: Penalty, graph: Graph) -> Reading:
    """A penalty's expression is read, unless it has a prox of its own."""
    formula = Formula(partial(_own_expression, penalty, graph), graph.size, _label(penalty, graph))
    latent, prox, unread = formula.width - graph.size, None, None

    def part(function: Function, matrix: Sparse) -> Part:
        if not np.isfinite(matrix.data).all():
            raise TVModelError(f"{formula.label} holds a value that is not finite.")
        filled = np.ones(matrix.shape[0], dtype=bool)
        return Part(1.0, penalty, graph, matrix, filled, function, "formula").times(scale)

    if type(penalty).prox is not Penalty.prox and not latent:
        prox = partial(_own_prox, penalty, graph)
    else:
        try:
            pieces, fixed = read(formula)
            parts = tuple(part(*piece) for piece in pieces)
            return Reading(scale, formula, parts, latent + bool(fixed), fixed)
        except Unrecognised as error:
            unread = str(error)
    whole = part(Supplied(1.0, formula, prox), sparse.eye_array(formula.width, format="csr"))
    return Reading(scale, formula, (whole,), latent, unread=unread)


def _own_expression(penalty: Penalty, graph: Graph, u: Expression) -> Written:
    return _written(penalty.expression(u, graph), u, _label(penalty, graph))


def _written(given: Any, u: Expression, label: str) -> Written:
    """What a user's function of `u` returned, once it has been checked."""
    import cvxpy as cp

    if given is None:
        raise TVModelError(f"{label} gives neither an operator nor a CVXPY expression.")
    items = list(given) if isinstance(given, list | tuple) else [given]
    constraints = [item for item in items if isinstance(item, cp.Constraint)]
    summed = [item for item in items if not isinstance(item, cp.Constraint)]
    for item in summed:
        if not isinstance(item, cp.Expression) or item.size != 1:
            raise TVModelError(
                f"{label} must be one scalar CVXPY expression, or a list of those and of "
                f"constraints, but has {item!r}; build it from CVXPY's atoms, and sum it with "
                "cvxpy.sum."
            )
        if not item.is_convex():
            raise TVModelError(
                f"{label} is not convex by CVXPY's rules (its curvature is "
                f"{item.curvature.lower()}); write it with convex atoms."
            )
    own = {variable.id: variable for item in items for variable in item.variables()}
    latent = [own[key] for key in sorted(own.keys() - {variable.id for variable in u.variables()})]
    faults = [f"the constraint {item}" for item in constraints if not item.is_dcp()]
    kinds = ((v, kind) for v in latent for kind in ("boolean", "integer"))
    faults += [f"the {kind} variable {v.name()}" for v, kind in kinds if v.attributes[kind]]
    if faults:
        raise TVModelError(f"{label} is not convex by CVXPY's rules, because of {faults[0]}.")
    scalars = [cp.sum(item) if item.shape else item for item in summed] or [cp.Constant(0.0)]
    return Written(reduce(add, scalars), constraints, latent)


def counts(scale: float, summand: Penalty) -> bool:
    """Whether a summand has any effect: a constraint holds whatever its factor."""
    return scale > 0 or isinstance(summand, Constraint)


def _part(scale: float, penalty: Penalty, graph: Graph, operator: Any, labels: Any) -> Part:
    if penalty.norm not in (1, 2, math.inf, "squared"):
        raise TVModelError(
            f"{_label(penalty, graph)} has norm={penalty.norm!r}; use 1, 2, math.inf or 'squared'."
        )
    matrix = _matrix(operator, penalty, graph)
    filled = np.diff(matrix.indptr) > 0
    if isinstance(penalty, Constraint):
        lower, upper, slack = (np.full(len(filled), float(at)) for at in (*penalty.limits(), 0))
        return Part(scale, penalty, graph, matrix, filled | True, Limits(lower, upper, slack))
    if (function := penalty._function(len(filled))) is not None:
        return Part(scale, penalty, graph, matrix, filled | True, function.scaled(scale))
    matrix = matrix if filled.all() else matrix[filled]
    groups = np.zeros(matrix.shape[0], np.int64)
    if labels is not None:
        groups = _groups(labels, filled, _label(penalty, graph))
    if isinstance(penalty.norm, str):
        return Part(scale, penalty, graph, matrix, filled, Squares(np.full(len(groups), scale)))
    return Part(scale, penalty, graph, matrix, filled, sum_of_norms(penalty.norm, groups, scale))


def _own_prox(penalty: Penalty, graph: Graph, v: Floats, step: float) -> Floats:
    return penalty.prox(v, step, graph)


def _groups(labels: Any, filled: Bools, owner: str) -> Ints:
    """The group of each `filled` row, numbered from 0."""
    try:
        codes = _codes(labels)
    except (TypeError, ValueError):
        raise TVModelError(f"The row_groups of {owner} are not a flat list of labels.") from None
    if len(codes) != len(filled):
        raise TVModelError(
            f"The row_groups of {owner} have {counted(len(codes), 'label')}; they need one for "
            f"each of the operator's {counted(len(filled), 'row')}."
        )
    if (codes < 0).any():
        raise TVModelError(f"The row_groups of {owner} have no label for row {codes.argmin()}.")
    return number_rows(codes[filled, None], [int(codes.max(initial=0)) + 1])[0]


def _codes(labels: Any) -> Ints:
    """A number for each label, or -1 for a missing one. Such numbers need no hashing."""
    given = pd.Series(labels if hasattr(labels, "dtype") else list(labels))
    is_numbered = given.dtype == np.int64 and given.min() >= 0 and given.max() < 2**61
    return np.asarray(given if is_numbered else pd.factorize(given)[0], dtype=np.int64)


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


def can_be_met(constraints: Sequence[tuple[Sparse, Interval]]) -> bool:
    """Whether some x keeps each matrix's product with it within its limits."""
    if all((lower <= 0).all() and (upper >= 0).all() for _, (lower, upper) in constraints):
        return True
    from scipy.optimize import LinearConstraint, milp

    matrix = sparse.vstack([own for own, _ in constraints], format="csr")
    limits = np.hstack([own for _, own in constraints])
    limits /= np.abs(limits[np.isfinite(limits)]).max(initial=0.0) or 1.0
    matrix = matrix[:, np.unique(matrix.indices)]
    if (limits[0] > limits[1]).any() or not matrix.nnz:
        return False
    rows = LinearConstraint(matrix, *limits)
    return bool(milp(np.zeros(matrix.shape[1]), constraints=rows, bounds=(-np.inf, np.inf)).success)


def _label(penalty: Penalty, graph: Graph) -> str:
    return f"{penalty!r} on term {graph.name!r}" if graph.name else repr(penalty)

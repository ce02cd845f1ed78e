"""A formula's atoms and constraints, gathered into a few functions of sparse matrices.

The matrices have a column for each coefficient, and then for each of the formula's own variables.
A constant within an atom, as in ‖u − c‖₁, takes one more, whose unknown a constraint holds fixed.
So every function is one of a linear map, and no solver needs to know of constants.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import cvxpy_lock
from tvmodel._types import Expression, Floats, Ints, Sparse
from tvmodel.compiler.reading.affine import Affine, affine_map, pooled, unknowns
from tvmodel.compiler.reading.atoms import Atom, Unrecognised, atoms_of
from tvmodel.program.family import Shape
from tvmodel.program.functions.absolute import AbsoluteValues
from tvmodel.program.functions.base import Function
from tvmodel.program.functions.group_norms import sum_of_norms
from tvmodel.program.functions.hinges import Hinges
from tvmodel.program.functions.limits import Limits
from tvmodel.program.functions.nuclear import NuclearNorm
from tvmodel.program.functions.squares import Squares
from tvmodel.program.functions.supplied import Formula

Piece = tuple[Function, Sparse]
"""A function, of a matrix times the unknowns."""

_SIDES = {
    "Inequality": (-math.inf, 0.0),
    "NonPos": (-math.inf, 0.0),
    "NonNeg": (0.0, math.inf),
    "Equality": (0.0, 0.0),
    "Zero": (0.0, 0.0),
}
"""The limits that each class of CVXPY's constraints puts on its expression."""


class _Limited(NamedTuple):
    """A constraint's `expression`, its `matrix`, and the lower and upper limit on it."""

    expression: Expression
    matrix: Sparse
    sides: tuple[float, float]


class Pieces(NamedTuple):
    """A formula's `pieces`. If `fixed` is not zero, it is the value of their last unknown."""

    pieces: list[Piece]
    fixed: float = 0.0


@cvxpy_lock()
def read(formula: Formula) -> Pieces:
    """The formula's pieces. Raises `Unrecognised` unless all of it can be read."""
    u, (expression, constraints, latent) = formula.symbolic
    for own in (expression, *constraints):
        if own.parameters():
            raise Unrecognised("a Parameter, whose value may change")
        if any(constant.is_complex() for constant in own.constants()):
            raise Unrecognised("a complex number")
    variables, width = [u, *latent], formula.width + 1
    known = {v.id: own for v, own in zip(variables, unknowns(variables), strict=True)}

    def mapped(argument: Expression) -> Affine:
        return affine_map(argument, known, width)

    kinds: dict[object, list[Atom]] = {}
    for place, atom in enumerate(atoms_of(expression, np.ones(expression.shape))):
        kind = place if atom.kind == "normNuc" else (atom.kind, atom.threshold)
        kinds.setdefault(kind, []).append(atom)
    pieces = [_gathered(atoms, mapped) for atoms in kinds.values()]
    stated = [*constraints, *(own for variable in latent for own in _domain(variable))]
    limits = [_limited(constraint, mapped) for constraint in stated]
    _check(formula, pieces, limits)
    return _without_constants([piece for piece in pieces if piece[1].nnz], limits)


def _gathered(atoms: Sequence[Atom], mapped: Callable[[Expression], Affine]) -> Piece:
    """Atoms of one kind as one function. Their weights go into the rows wherever they can."""
    pool, rows = pooled([mapped(atom.argument) for atom in atoms])
    matrix, (kind, argument, _, threshold) = pool[np.concatenate(rows, axis=None)], atoms[0]
    matrix.eliminate_zeros()
    weights = np.concatenate([atom.weights for atom in atoms], axis=None)
    if kind == "normNuc":
        return NuclearNorm(1.0, argument.shape), matrix * weights.item()
    groups = _groups(atoms)
    kept = (np.diff(matrix.indptr) > 0) & (weights[groups] > 0)
    if not kept.all():
        matrix, groups = matrix[kept], groups[kept]
    weights, ones = weights[groups], np.ones(len(groups))
    if kind == "huber":
        shape = Shape(-2 * threshold, 2 * threshold, 0.5)
        return Hinges(weights, shape), matrix if threshold else matrix[:0]
    factors = np.sqrt(weights) if kind == "square" else -weights if kind == "neg" else weights
    matrix.data *= factors.repeat(np.diff(matrix.indptr))
    if kind in ("norm2", "norm_inf"):
        numbered = (np.cumsum(np.bincount(groups) > 0) - 1)[groups]
        return sum_of_norms(2 if kind == "norm2" else math.inf, numbered, 1.0), matrix
    if kind in ("pos", "neg"):
        return Hinges(ones, Shape(0.0, 1.0, 0.0)), matrix
    return (Squares if kind == "square" else AbsoluteValues)(ones), matrix


def _groups(atoms: Sequence[Atom]) -> Ints:
    """For each entry of the atoms' arguments, the place of its weight among all of theirs."""
    groups, first = [], 0
    for _, argument, weights, _ in atoms:
        own = first + np.arange(weights.size).reshape(weights.shape)
        groups.append(np.broadcast_to(own, argument.shape))
        first += weights.size
    return np.concatenate(groups, axis=None)


def _domain(variable: Expression) -> Iterator[Any]:
    """A variable's attributes as constraints."""
    for name, value in variable.attributes.items():
        if name == "bounds" and value is not None:
            yield from (variable >= value[0], variable <= value[1])
        elif name in ("nonneg", "nonpos") and value:
            yield variable >= 0 if name == "nonneg" else variable <= 0
        elif value is not None and value is not False:
            raise Unrecognised(f"a variable that is {name}")


def _limited(constraint: Any, mapped: Callable[[Expression], Affine]) -> _Limited:
    name = type(constraint).__name__
    if name not in _SIDES or not constraint.expr.is_affine():
        raise Unrecognised("a constraint that is not linear")
    return _Limited(constraint.expr, mapped(constraint.expr).listed(), _SIDES[name])


def _check(formula: Formula, pieces: Sequence[Piece], limits: Sequence[_Limited]) -> None:
    """Compare the pieces with CVXPY's own values, at a point with no pattern."""
    z = np.append(formula.assign(np.cos(np.arange(formula.width) ** 2.0 + 1)), 1.0)
    pairs = [(formula.symbolic[1].expression, sum(f.value(matrix @ z) for f, matrix in pieces))]
    pairs += [(own.expression, own.matrix @ z) for own in limits]
    for expression, found in pairs:
        expected = np.ravel(expression.value)
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
        if not np.allclose(found, expected, rtol=1e-9, atol=1e-9 * size):
            raise Unrecognised("an expression whose value is not that of its atoms")


def _without_constants(pieces: list[Piece], limits: Sequence[_Limited]) -> Pieces:
    """A constraint's constants move to its limits, and any others to a fixed unknown."""
    fixed = max((float(np.abs(_constants(matrix)).max()) for _, matrix in pieces), default=0.0)
    for _, matrix in pieces if fixed else ():
        matrix.data[matrix.indices == matrix.shape[1] - 1] /= fixed
    found = [(function, matrix if fixed else matrix[:, :-1]) for function, matrix in pieces]
    for _, matrix, sides in limits:
        constants, own = _constants(matrix), matrix[:, :-1]
        own.resize(own.shape[0], own.shape[1] + bool(fixed))
        lower, upper = (np.where(side, side, -constants) for side in sides)
        found.append((Limits(lower, upper, np.zeros(len(lower))), own))
    if fixed:
        width, held = found[0][1].shape[1], np.array([fixed])
        found.append((Limits(held, held, 0 * held), sparse.eye_array(1, width, k=width - 1)))
    return Pieces([(function, _tidy(matrix)) for function, matrix in found], fixed)


def _constants(matrix: Sparse) -> Floats:
    return np.asarray(matrix @ (np.arange(matrix.shape[1]) == matrix.shape[1] - 1))


def _tidy(matrix: Sparse) -> Sparse:
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix

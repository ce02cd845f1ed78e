"""An affine CVXPY expression as a sparse matrix, whose last column is its constant term.

The entries of variables and of expressions are numbered in NumPy's order, with the last axis
fastest. CVXPY's own order is the reverse.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._types import Expression, Floats, Ints, Sparse

_MOVES = {"index", "special_index", "reshape", "transpose", "Promote", "Hstack", "Vstack"}
"""Atoms that only move their arguments' entries, and so can be applied to the rows' numbers."""


class Affine(NamedTuple):
    """Each entry of an expression is a row of `matrix`. `rows` numbers those, in its shape."""

    matrix: Sparse
    rows: Ints

    @staticmethod
    def of(matrix: Sparse, shape: tuple[int, ...]) -> Affine:
        """The expression that has the matrix's rows in turn."""
        return Affine(sparse.csr_array(matrix), np.arange(matrix.shape[0]).reshape(shape))

    def listed(self) -> Sparse:
        """A row for each entry."""
        return self.matrix[self.rows.ravel()]


def unknowns(expressions: Sequence[Expression]) -> list[Affine]:
    """Each expression's entries as unknowns of their own, numbered in turn."""
    firsts = np.cumsum([0, *(own.size for own in expressions)])
    identity = sparse.eye_array(firsts[-1], firsts[-1] + 1, format="csr")
    return [
        Affine(identity, first + np.arange(own.size).reshape(own.shape))
        for own, first in zip(expressions, firsts, strict=False)
    ]


def affine_map(expression: Expression, variables: Mapping[int, Affine], width: int) -> Affine:
    """The expression in the `variables`, which are given by their ids, with so many columns."""
    if not expression.args and not expression.is_constant():
        return variables[expression.id]
    if expression.is_constant():
        return _constant(dense_value(expression), width)
    known = [None if a.is_constant() else affine_map(a, variables, width) for a in expression.args]
    return applied(expression, known, width)


def applied(atom: Expression, known: Sequence[Affine | None], width: int) -> Affine:
    """An affine atom of these arguments. None stands for one that is a constant."""
    name, pairs = type(atom).__name__, list(zip(atom.args, known, strict=True))
    if name in _MOVES or name == "AddExpression":
        whole = [own or _constant(dense_value(arg), width) for arg, own in pairs]
        if name == "AddExpression":
            return _sum(whole, atom.shape)
        matrix, rows = pooled(whole)
        return Affine(matrix, np.asarray(atom.numeric(rows)).astype(np.int64).reshape(atom.shape))
    given = [(place, own) for place, own in enumerate(known) if own is not None]
    if len(given) == 1 and (jacobian := _simple_jacobian(atom, given[0][0])) is not None:
        return Affine.of(jacobian @ given[0][1].listed(), atom.shape)
    return _by_gradient(atom, known, width)


def pooled(several: Sequence[Affine]) -> tuple[Sparse, list[Ints]]:
    """One matrix, with each expression's rows in it. A matrix that they share is not copied."""
    distinct = {id(own.matrix): own.matrix for own in several}
    if len(distinct) == 1:
        return several[0].matrix, [own.rows for own in several]
    heights = np.cumsum([0, *(matrix.shape[0] for matrix in distinct.values())])
    firsts = dict(zip(distinct, heights, strict=False))
    rows = [own.rows + firsts[id(own.matrix)] for own in several]
    return sparse.vstack(list(distinct.values()), format="csr"), rows


def dense_value(constant: Expression) -> Floats:
    """A constant expression's value, in its shape."""
    value = constant.value
    dense = value.toarray() if sparse.issparse(value) else value
    return np.asarray(dense, dtype=float).reshape(constant.shape)


def _constant(values: Floats, width: int) -> Affine:
    entries = values.ravel(), np.full(values.size, width - 1), np.arange(values.size + 1)
    return Affine.of(sparse.csr_array(entries, shape=(values.size, width)), values.shape)


def _sum(summands: Sequence[Affine], shape: tuple[int, ...]) -> Affine:
    matrix, rows = pooled(summands)
    taken = np.stack([np.broadcast_to(own, shape).ravel() for own in rows], axis=1)
    entries = np.ones(taken.size), taken.ravel(), np.arange(0, taken.size + 1, len(rows))
    return Affine.of(sparse.csr_array(entries, (len(taken), matrix.shape[0])) @ matrix, shape)


def _simple_jacobian(atom: Expression, place: int) -> Sparse | None:
    """That of the commonest atoms in their one argument that varies; it spares CVXPY's `grad`."""
    name, own, other = type(atom).__name__, atom.args[place], atom.args[place - 1]
    if name == "NegExpression":
        return -sparse.eye_array(atom.size, format="csr")
    if name == "Sum" and atom.size == 1:
        return sparse.csr_array(np.ones((1, own.size)))
    if name in ("multiply", "DivExpression") and own.shape == atom.shape:
        factors = np.broadcast_to(dense_value(other), atom.shape).ravel()
        return sparse.diags_array(factors if name == "multiply" else 1 / factors, format="csr")
    if name == "MulExpression" and own.ndim == 1 and other.ndim in (1, 2):
        matrix = sparse.csr_array(other.value if other.ndim == 2 else dense_value(other)[None])
        return matrix if place or other.ndim == 1 else sparse.csr_array(matrix.T)
    return None


def _by_gradient(atom: Expression, known: Sequence[Affine | None], width: int) -> Affine:
    """Any affine atom, from its value and its gradient where fresh arguments are zero."""
    import cvxpy as cp

    fresh = [
        arg if own is None else cp.Variable(arg.shape, value=np.zeros(arg.shape))
        for arg, own in zip(atom.args, known, strict=True)
    ]
    copy = atom.copy(args=fresh)
    gradients = {variable.id: own for variable, own in copy.grad.items()}
    total = _constant(dense_value(copy).ravel(order="F"), width).matrix
    for variable, own in zip(fresh, known, strict=True):
        if own is not None:
            given = gradients[variable.id]
            jacobian = sparse.csr_array(given if sparse.issparse(given) else np.atleast_2d(given))
            total = total + jacobian.T @ own.matrix[own.rows.ravel(order="F")]
    return Affine(sparse.csr_array(total), np.arange(atom.size).reshape(atom.shape, order="F"))

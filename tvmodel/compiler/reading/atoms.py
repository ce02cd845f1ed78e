"""The convex atoms of which an expression is a weighted sum."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from tvmodel._types import Expression, Floats
from tvmodel.compiler.reading.affine import applied, dense_value, unknowns

Kind = Literal["abs", "pos", "neg", "square", "huber", "norm2", "norm_inf", "normNuc"]

_RENAMED = {"power": "Power", "HuberAtom": "huber"}
_PUBLIC_NAMES = {"Pnorm": "pnorm", "Power": "power", "QuadForm": "quad_form"}


class Unrecognised(Exception):
    """The message names what has no block."""


class Atom(NamedTuple):
    """Σ `weights` times a function of this `kind`, of an affine `argument`.

    A function of each entry has weights in the argument's shape. A norm is taken along each `axis`
    on which its weights have length 1. `threshold` is Huber's.
    """

    kind: Kind
    argument: Expression
    weights: Floats
    threshold: float = 0.0


def atoms_of(expression: Expression, weights: Floats) -> Iterator[Atom]:
    """The atoms in the sum of the expression's entries, each times its weight."""
    name, args = _name(expression), expression.args
    if not weights.any() or (expression.is_constant() and not dense_value(expression).any()):
        return
    if expression.is_affine():
        yield _signed(expression, weights)
    elif name == "AddExpression" and all(arg.shape == weights.shape for arg in args):
        for arg in args:
            yield from atoms_of(arg, weights)
    elif name == "multiply" and weights.size == 1:
        factor, arg = args if args[0].is_constant() else args[::-1]
        yield from atoms_of(arg, (dense_value(factor) * weights).reshape(arg.shape))
    elif expression.is_atom_affine():
        yield from _through_affine(expression, weights)
    elif name in ("abs", "norm1") and not args[0].is_affine():  # its sign is known, by DCP's rules
        each = np.broadcast_to(_with_axes(expression, weights), args[0].shape)
        yield from atoms_of(args[0], each if args[0].is_nonneg() else -each)
    elif (atom := _recognised(expression, weights)) is not None and atom.argument.is_affine():
        yield atom
    else:
        inner = [_name(arg) for arg in args if not arg.is_affine()]
        raise Unrecognised(" of ".join(_PUBLIC_NAMES.get(n, n) for n in [name, *inner[:1]]))


def _name(expression: Expression) -> str:
    """That of its class, which some releases of CVXPY spell otherwise."""
    name = type(expression).__name__.removesuffix("Approx")
    return _RENAMED.get(name, name)


def _signed(expression: Expression, weights: Floats) -> Atom:
    """An affine summand that cannot be negative is its own absolute value."""
    if (weights >= 0).all() and expression.is_nonneg():
        return Atom("abs", expression, weights)
    if (weights <= 0).all() and expression.is_nonpos():
        return Atom("abs", expression, -weights)
    raise Unrecognised("a linear or constant term that can be negative")


def _through_affine(atom: Expression, weights: Floats) -> Iterator[Atom]:
    """The weights pass to the arguments by the transpose of the atom's Jacobian."""
    import cvxpy as cp

    varying = [arg for arg in atom.args if not arg.is_constant()]
    own, width = iter(unknowns(varying)), sum(arg.size for arg in varying) + 1
    found = applied(atom, [None if a.is_constant() else next(own) for a in atom.args], width)
    passed = np.split(weights.ravel() @ found.listed(), np.cumsum([a.size for a in varying]))
    for arg, each in zip([*varying, cp.Constant(1.0)], passed, strict=True):
        yield from atoms_of(arg, each.reshape(arg.shape))


def _recognised(atom: Expression, weights: Floats) -> Atom | None:
    name, (first, *others) = _name(atom), atom.args
    along = _with_axes(atom, weights)
    if name in ("maximum", "minimum") and len(others) == 1:
        for arg, other in ((first, others[0]), (others[0], first)):
            if other.is_constant() and not dense_value(other).any() and arg.shape == atom.shape:
                return (
                    Atom("pos", arg, weights) if name == "maximum" else Atom("neg", arg, -weights)
                )
    if name == "Power" and _order(atom) == 2:
        if _name(first) == "abs" or (_name(first) == "Pnorm" and _order(first) == 2):
            first, weights = first.args[0], _with_axes(first, weights)
        return Atom("square", first, np.broadcast_to(weights, first.shape))
    if name == "quad_over_lin" and others[0].is_constant():
        return Atom("square", first, np.broadcast_to(along / dense_value(others[0]), first.shape))
    if name == "huber" and getattr(atom, "t", None) is None:
        return Atom("huber", first, weights, float(atom.M.value))
    if name in ("abs", "norm1") or (name == "Pnorm" and _order(atom) == 1):
        return Atom("abs", first, np.broadcast_to(along, first.shape))
    if name == "Pnorm" and _order(atom) == 2:
        return Atom("norm2", first, along)
    if name == "norm_inf" or (name == "max" and _name(first) == "abs"):
        return Atom("norm_inf", first if name == "norm_inf" else first.args[0], along)
    return Atom("normNuc", first, along) if name == "normNuc" else None


def _order(atom: Expression) -> float:
    return float(getattr(atom.p, "value", atom.p))


def _with_axes(atom: Expression, weights: Floats) -> Floats:
    """The weights of an atom's entries, with a length of 1 along each axis that it sums up."""
    argument, axis = atom.args[0], getattr(atom, "axis", None)
    if atom.shape == argument.shape:
        return weights
    shape = np.array(argument.shape, dtype=np.int64)
    shape[slice(None) if axis is None else np.atleast_1d(axis)] = 1
    return weights.reshape(shape) if weights.size == shape.prod() else weights

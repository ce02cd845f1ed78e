"""The protocol for penalties and constraints, and their sums."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, ClassVar

from tvmodel._types import Expression, Floats
from tvmodel.dsl.graphs import Graph
from tvmodel.errors import TVModelError, check_number
from tvmodel.program.functions.base import Function


class Penalty:
    """A convex function of one term's coefficients `u`. Penalties add, and scale by numbers.

    A subclass defines one of these:

    - `operator`, and `norm` if it is not 1: the penalty is `‖operator @ u‖`, on every solver;
    - `operator` and `row_groups`: a sum of norms over groups of its rows, on every solver;
    - `expression` and `prox`: any convex function, on every solver;
    - `expression` alone: any convex function. It is read as that of `Custom` is.
    """

    norm: ClassVar[float | str] = 1
    """1, 2, `math.inf`, or "squared" for the sum of squares. With `row_groups`, 2 by default."""

    __array_ufunc__ = None  # so that a NumPy number on the left scales the penalty

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        stated = any("norm" in vars(base) for base in cls.__mro__ if base is not Penalty)
        if cls.row_groups is not Penalty.row_groups and not stated:
            cls.norm = 2

    def operator(self, graph: Graph) -> Any:
        """A dense or sparse matrix with one column for each node of `graph`."""
        return None

    def row_groups(self, graph: Graph) -> Any:
        """A label for each row of `operator`. The penalty is then the sum of the groups' norms."""
        return None

    def expression(self, u: Expression, graph: Graph) -> Expression:
        """The penalty in CVXPY. By default it is built from `operator`, `norm` and `row_groups`."""
        return None

    def prox(self, v: Floats, step: float, graph: Graph) -> Floats:
        """The `u` that minimises `step * penalty(u) + ‖u - v‖² / 2`."""
        raise NotImplementedError

    def null_space(self, graph: Graph) -> Any:
        """Columns that span the null space of `operator`. By default they are computed densely."""
        return None

    def _function(self, rows: int) -> Function | None:
        """For a built-in penalty that is none of the four norms: its function of `operator @ u`."""
        return None

    def __add__(self, other: Penalty) -> Penalty:
        return Sum(summands(self) + summands(check_penalty(other)))

    def __radd__(self, other: int) -> Penalty:
        """Let `sum` start from zero."""
        return self if isinstance(other, int) and other == 0 else check_penalty(other)

    def __mul__(self, factor: float) -> Penalty:
        factor = check_number("A penalty's factor", factor)
        return Sum(tuple((factor * scale, part) for scale, part in summands(self)))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        shown: tuple[Any, ...] = fields(self) if is_dataclass(self) else ()
        arguments = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in shown if f.repr)
        return f"{type(self).__name__}({arguments})"


class Constraint(Penalty):
    """The requirement `lower <= operator @ u <= upper`. It costs nothing where it holds."""

    def limits(self) -> tuple[float, float]:
        """The lower and the upper limit; either may be infinite."""
        return 0.0, math.inf


@dataclass(frozen=True, repr=False)
class Sum(Penalty):
    """Penalties, each with its factor."""

    parts: tuple[tuple[float, Penalty], ...]

    def __repr__(self) -> str:
        return " + ".join(f"{p!r}" if s == 1 else f"{s:g} * {p!r}" for s, p in self.parts)


def summands(penalty: Penalty) -> tuple[tuple[float, Penalty], ...]:
    """The penalty as `(factor, penalty)` pairs, none of them a sum."""
    return penalty.parts if isinstance(penalty, Sum) else ((1.0, penalty),)


def check_penalty(value: object) -> Penalty:
    """Return `value` if it is a penalty."""
    if isinstance(value, type) and issubclass(value, Penalty):
        raise TVModelError(f"{value.__name__} is a class; call it, as in {value.__name__}().")
    if not isinstance(value, Penalty):
        raise TVModelError(
            f"{value!r} is not a penalty; use one such as tv.TV(), or wrap a function in tv.Custom."
        )
    return value

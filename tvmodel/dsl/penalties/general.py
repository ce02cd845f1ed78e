"""Penalties that the user gives as a matrix or as a function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tvmodel._types import Expression
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.errors import TVModelError


@dataclass(frozen=True, eq=False)
class Generalized(Penalty):
    """`‖D u‖₁`. `D` is a matrix, or a function from the term's graph to one."""

    D: Any

    def __post_init__(self) -> None:
        if hasattr(self.D, "copy"):
            object.__setattr__(self, "D", self.D.copy())
        elif self.D is None:
            raise TVModelError("D=None is not a matrix; give one, or a function that returns one.")

    def operator(self, graph: Graph) -> Any:
        return self.D(graph) if callable(self.D) else self.D

    def __repr__(self) -> str:
        return f"Generalized({getattr(self.D, '__name__', 'matrix')})"


@dataclass(frozen=True)
class Custom(Penalty):
    """`f(u, graph)`: any convex, scalar CVXPY expression, or a list of those and of constraints.

    It is minimised over any variables that it makes itself. Sums of norms, squares, hinges and
    Huber's function of affine maps get the built-in routes, and anything else goes to Clarabel.
    """

    f: Callable[[Expression, Graph], Expression]

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TVModelError(f"f={self.f!r} is not a function; give one of (u, graph).")

    def expression(self, u: Expression, graph: Graph) -> Expression:
        return self.f(u, graph)

    def __repr__(self) -> str:
        return f"Custom({getattr(self.f, '__name__', 'function')})"


@dataclass(frozen=True)
class Joint(Custom):
    """A model's `joint` function, as a penalty on all its coefficients."""

    name: str

    def __repr__(self) -> str:
        return f"joint={self.name}"

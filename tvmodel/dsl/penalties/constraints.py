"""Constraints on a term's shape and range."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tvmodel._types import Expression, Ints, Sparse
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Constraint
from tvmodel.errors import TVModelError, check_number
from tvmodel.linalg.csr import differences


class _Monotone(Constraint):
    """Limits on each step from an earlier level to a later one."""

    def operator(self, graph: Graph) -> Sparse:
        return differences(_steps(graph), graph.size)

    def expression(self, u: Expression, graph: Graph) -> Expression:
        earlier, later = _steps(graph).T
        return u[later] - u[earlier]


@dataclass(frozen=True, repr=False)
class Increasing(_Monotone):
    """No fall along a chain, from a cycle's first level to its last, or along an edge `(a, b)`.

    In an interaction it holds along each factor that is not nominal.
    """


@dataclass(frozen=True, repr=False)
class Decreasing(_Monotone):
    """The reverse of `Increasing`."""

    def limits(self) -> tuple[float, float]:
        return -math.inf, 0.0


@dataclass(frozen=True, repr=False)
class Bounds(Constraint):
    """`lower <= u <= upper` for each coefficient. None leaves a side open."""

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        sides = ("lower", self.lower, -math.inf), ("upper", self.upper, math.inf)
        for side, value, unbounded in sides:
            if value is not None and not (np.isscalar(value) and value == unbounded):
                check_number(side, value, -math.inf)

    def limits(self) -> tuple[float, float]:
        return (
            -math.inf if self.lower is None else float(self.lower),
            math.inf if self.upper is None else float(self.upper),
        )

    def operator(self, graph: Graph) -> Sparse:
        return sparse.eye_array(graph.size)

    def expression(self, u: Expression, graph: Graph) -> Expression:
        return u


def _steps(graph: Graph) -> Ints:
    """The pairs (earlier, later) of nodes between which a monotone term may not turn back."""
    steps = []
    for axis, factor in enumerate(graph.factors):
        if factor.kind != "complete":
            pairs = factor.edges[: factor.linked - 1] if factor.kind == "cycle" else factor.edges
            steps.append(graph.lines(axis)[:, pairs].reshape(-1, 2))
    if not steps:
        raise TVModelError(
            f"Term {graph.name!r} cannot be monotone, because nominal levels have no order; "
            "declare it with tv.ordinal."
        )
    return np.concatenate(steps)

"""Trend filtering: piecewise polynomial coefficients."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._types import Expression, Floats, Sparse
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.levels import position
from tvmodel.dsl.penalties.base import Penalty, summands
from tvmodel.dsl.penalties.fusion import indicators
from tvmodel.errors import TVModelError, check_choice, check_count, listing


@dataclass(frozen=True, repr=False)
class TrendFilter(Penalty):
    """The ℓ₁ norm of the differences of degree `order + 1`.

    Order 0 gives steps, 1 straight pieces, 2 parabolas. Off a chain the differences are those of
    graph trend filtering: with Laplacian L, `L ** ((order + 1) / 2)` for an odd order, and the
    weighted incidence matrix times `L ** (order / 2)` for an even one. On a cycle these are the
    ordinary differences, wrapped round.

    With `spacing="levels"`, a chain's levels lie at their own values, and dates a day apart. The
    differences are then divided differences, and `predict` interpolates between levels.
    """

    order: int = 1
    spacing: str = field(default="even", kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", check_count("order", self.order, 0))
        check_choice("spacing", self.spacing, ("even", "levels"))

    def __repr__(self) -> str:
        spacing = "" if self.spacing == "even" else f", spacing={self.spacing!r}"
        return f"{type(self).__name__}(order={self.order}{spacing})"

    def operator(self, graph: Graph) -> Sparse:
        rows, x = sparse.eye_array(graph.size, format="csr"), self._positions(graph)
        if graph.kind == "chain":
            rows = rows[: graph.linked]
            for degree in range(min(self.order + 1, graph.linked)):
                if degree and self.spacing == "levels":
                    rows = sparse.diags_array(degree / (x[degree:] - x[:-degree])) @ rows
                rows = rows[1:] - rows[:-1]
            return rows
        for _ in range((self.order + 1) // 2):
            rows = graph.laplacian @ rows
        return rows if self.order % 2 else (graph.incidence * graph.weights[:, None]) @ rows

    def expression(self, u: Expression, graph: Graph) -> Expression:
        import cvxpy as cp

        if graph.kind == "chain" and graph.linked > self.order + 1:
            if self.spacing == "even":
                return cp.norm1(cp.diff(u[: graph.linked], self.order + 1))
            x, u = self._positions(graph), cp.diff(u[: graph.linked])
            for degree in range(1, self.order + 1):
                u = cp.diff(cp.multiply(degree / (x[degree:] - x[:-degree]), u))
            return cp.norm1(u)
        if graph.kind == "chain" or not graph.edge_count:
            return cp.Constant(0.0)
        i, j = graph.edges.T
        for degree in range(self.order + 1):
            u = graph.incidence.T @ u if degree % 2 else cp.multiply(graph.weights, u[j] - u[i])
        return cp.norm1(u)

    def null_space(self, graph: Graph) -> Sparse:
        if graph.kind != "chain" or not graph.linked:
            return indicators(graph)
        x = self._positions(graph)
        places = 2 * (x - x[0]) / (x[-1] - x[0] or 1.0) - 1
        polynomials = np.polynomial.legendre.legvander(places, min(self.order, graph.linked - 1))
        off_chain = sparse.eye_array(graph.size - graph.linked)
        return sparse.block_diag([sparse.csr_array(polynomials), off_chain])

    def _positions(self, graph: Graph) -> Floats:
        """Where the levels of a chain lie."""
        if self.spacing == "even":
            return np.arange(float(graph.linked))
        if graph.kind != "chain":
            raise TVModelError(
                f"spacing='levels' needs a single ordinal covariate, which term {graph.name!r} is "
                "not; leave it out, or give the graph's edges weights."
            )
        x = chain_positions(graph)
        steps = np.diff(x)
        if not (np.isfinite(x).all() and ((steps > 0).all() or (steps < 0).all())):
            raise TVModelError(
                f"spacing='levels' needs finite numbers or dates in order, but {graph.name!r} has "
                f"{listing(graph.levels)}; leave it out, or convert the levels."
            )
        return x


def chain_positions(graph: Graph) -> Floats:
    """The value of each level on a chain; NaN for one that is neither a number nor a time."""
    return np.array([position(level) for level in graph.levels[: graph.linked]])


def spacing_notes(penalty: Penalty, graph: Graph) -> list[str]:
    """A note if a trend filter takes levels for evenly spaced that are not."""
    own = [p for _, p in summands(penalty) if isinstance(p, TrendFilter) and p.spacing == "even"]
    if graph.kind != "chain" or graph.linked < 3 or not any(p.order for p in own):
        return []
    first = graph.levels[0]
    if isinstance(first, pd.Interval):
        return []
    steps = np.abs(np.diff(chain_positions(graph)))
    # Months and years differ a little in length, and are even enough.
    if not steps.max() > steps.min() * (1.15 if isinstance(first, dt.date) else 1.001):
        return []
    return [
        f"The levels of {graph.name} are from {steps.min():g} to {steps.max():g} apart, but "
        "TrendFilter takes them as evenly spaced; spacing='levels' uses their values."
    ]


def spline_order(penalty: Penalty) -> int | None:
    """The order of the penalty's trend filter, if it has one that knows the levels' spacing."""
    trends = (own for _, own in summands(penalty) if isinstance(own, TrendFilter))
    return max((own.order for own in trends if own.spacing == "levels"), default=None)

"""The convex problem as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints, Matrix, Sparse
from tvmodel.compiler.columns import Columns
from tvmodel.compiler.parts import NORMS, Part, counts, parts_of
from tvmodel.compiler.structure import TotalVariation, is_stated_tv, total_variation
from tvmodel.data.cells import Cells
from tvmodel.data.levels.layout import Layout
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Penalty, Sum, summands
from tvmodel.limits import check_cells, check_unknowns
from tvmodel.linalg.sums import add_taken, dot


@dataclass(frozen=True, eq=False)
class Component(Shareable):
    """One term: its graph, its penalty, and its slice of the coefficient vector.

    Coefficients are measured from `origin`, if there is one. It lies where the penalty is zero, so
    only the constraints depend on it. A numeric term has a `label`, since its graph has no factor
    for a single slope; `slopes` names those covariates.
    """

    graph: Graph
    penalty: Penalty
    nodes: slice
    origin: Floats | None = None
    label: str | None = None
    slopes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The term's name."""
        return self.label or self.graph.name

    @property
    def is_numeric(self) -> bool:
        """Whether its columns are numbers, and not the indicators of its levels."""
        return self.label is not None

    @property
    def is_constrained(self) -> bool:
        """Whether the penalty includes a constraint."""
        return any(part.kind == "constraint" for part in self._unstated_parts)

    @cached
    def parts(self) -> tuple[Part, ...]:
        """The penalty's summands, checked against the graph."""
        unstated, parts = iter(self._unstated_parts), list[Part]()
        for scale, summand in summands(self.penalty):
            if is_stated_tv(summand):
                parts += parts_of(scale * summand, self.graph)
            elif counts(scale, summand):
                parts.append(next(unstated))
        return tuple(replace(p, origin=self.origin) if p.kind == "constraint" else p for p in parts)

    @cached
    def total_variation(self) -> TotalVariation | None:
        """The penalty as a graph TV, if it is one."""
        only_norms = all(part.kind in NORMS for part in self._unstated_parts)
        return self.norms_as_total_variation if only_norms else None

    @cached
    def norms_as_total_variation(self) -> TotalVariation | None:
        """The sum of the penalty's norms as a graph TV, if it is one, whatever else it has."""
        stated = [pair for pair in summands(self.penalty) if is_stated_tv(pair[1])]
        norms = [part for part in self._unstated_parts if part.kind in NORMS]
        return total_variation(self.graph, stated, norms)

    @cached
    def _unstated_parts(self) -> tuple[Part, ...]:
        """The parts but `TV` and `Lasso`, whose edges may be too many to list."""
        others = tuple(pair for pair in summands(self.penalty) if not is_stated_tv(pair[1]))
        return parts_of(Sum(others), self.graph)


@dataclass(frozen=True, eq=False)
class Design(Shareable):
    """The loss ½ Σ precision · (response − fitted)² + constant, and the terms that are fitted.

    In the paper's symbols `response` is τ̂, `precision` is M, and `matrix` is A. `index[x, k]` is
    the coefficient that term k uses in cell x. `constant` is the scatter of repeated observations
    about their cell's mean. If any term is numeric, `columns` stands in place of `index`, and a
    cell is a row of the data. A design that stands in for another loss has that one's
    `true_null_loss`.
    """

    components: tuple[Component, ...]
    index: Ints
    response: Floats
    precision: Floats
    intercept: bool = True
    constant: float = 0.0
    columns: Columns | None = None
    true_null_loss: float | None = None

    @property
    def size(self) -> int:
        """The number of coefficients, without the intercept."""
        return int(self.components[-1].nodes.stop)

    @property
    def entries(self) -> int:
        """The number of entries in the design matrix."""
        columns = self.columns
        return self.index.size if columns is None else columns.dense.size + columns.scattered.nnz

    @property
    def is_wide(self) -> bool:
        """Whether the Gram matrix is too large to be worth forming."""
        return self.columns is not None and self.columns.is_wide

    @property
    def units(self) -> Floats | float:
        """For each coefficient, the size at which it moves its cells by about 1."""
        return 1.0 if self.columns is None else self.columns.units

    @cached
    def centre(self) -> float:
        """The intercept of the model with no terms."""
        return self.mean(self.response) if self.intercept else 0.0

    @cached
    def centred(self) -> Floats:
        """The response less `centre`, which keeps a large mean from costing accuracy."""
        centred = self.response - self.centre
        return centred if np.ptp(centred) or not self.intercept else np.zeros_like(centred)

    @cached
    def null_loss(self) -> float:
        """The loss of the model with no terms, without `constant`."""
        return dot(self.precision, self.centred**2) / 2

    @cached
    def response_scale(self) -> float:
        """The typical size of the centred response; 1 if that is zero."""
        return float(np.sqrt(2 * self.null_loss / self.precision.sum())) or 1.0

    @cached
    def matrix(self) -> Sparse:
        """The cells × coefficients matrix."""
        if self.columns is not None:
            return self.columns.whole()
        cells, terms = self.index.shape
        starts = np.arange(0, cells * terms + 1, terms)
        entries = (np.ones(self.index.size), self.index.ravel(), starts)
        return sparse.csr_array(entries, shape=(cells, self.size))

    def mean(self, values: Floats) -> float:
        """The mean of a value in each cell, weighted by precision."""
        return float((values * self.precision).sum() / self.precision.sum())

    def times(self, basis: Sparse) -> Matrix:
        """`matrix @ basis`, dense if most of it is."""
        return self.matrix @ basis if self.columns is None else self.columns.times(basis)

    def block(self, term: Component) -> Matrix:
        """One term's columns."""
        return (
            self.matrix[:, term.nodes] if self.columns is None else self.columns.block(term.nodes)
        )

    def shift(self, coefficients: Floats) -> float:
        """What the centring of numeric columns has taken from each fitted value."""
        return 0.0 if self.columns is None else dot(self.columns.means, coefficients)

    def fitted(self, coefficients: Floats) -> Floats:
        """The sum of the terms in each cell, without the intercept."""
        if self.columns is not None:
            return np.asarray(self.columns.times(coefficients))
        total = np.zeros(len(self.response))
        for column, component in enumerate(self.components):
            if coefficients[component.nodes].any():
                add_taken(total, coefficients, self.index[:, column])
        return total

    def residual(self, coefficients: Floats) -> Floats:
        """The response less the terms and the best intercept."""
        residual = self.centred - self.fitted(coefficients)
        if self.intercept:
            residual -= self.mean(residual)
        return residual

    def gap_scale(self, objective: float) -> float:
        """The divisor of a relative gap: the objective, with a floor for a near-perfect fit."""
        return max(abs(objective), self._gap_floor)

    @cached
    def _gap_floor(self) -> float:
        if self.true_null_loss is None and self.null_loss:
            return 1e-6 * self.null_loss
        size = min(float(np.abs(self.response).max()), 1.0) or 1.0
        return max(
            1e-6 * (self.true_null_loss or 0.0), 1e-12 * size**2 * float(self.precision.sum())
        )

    def relative_gap(self, gap: float, objective: float) -> float:
        """A gap as a share of `gap_scale`.

        A negative gap proves nothing: the objective or its bound is wrong by at least so much.
        """
        return abs(gap) / self.gap_scale(objective)


def build_design(
    terms: Sequence[tuple[Sequence[str], Penalty]], cells: Cells, intercept: bool
) -> Design:
    """Lay out terms, each given as its covariates' names and its penalty, over the cells."""
    components = indicator_components(terms, cells.layout)
    index = cell_index(components, cells.layout)
    return Design(components, index, cells.response, cells.precision, intercept, cells.constant)


def indicator_components(
    terms: Sequence[tuple[Sequence[str], Penalty]], layout: Layout
) -> tuple[Component, ...]:
    """Each term, on the product of its covariates' graphs."""
    graphs = [Graph.product([layout.axes[d].graph for d in layout.find(own)]) for own, _ in terms]
    check_unknowns({graph.name: graph.size for graph in graphs})
    components, start = [], 0
    for graph, (_, penalty) in zip(graphs, terms, strict=True):
        components.append(Component(graph, penalty, slice(start, start + graph.size)))
        start += graph.size
    return tuple(components)


def cell_index(components: Sequence[Component], layout: Layout) -> Ints:
    """The coefficient that each of these terms uses in each cell."""
    check_cells(len(layout.codes), len(components))
    index = np.empty((len(components), len(layout.codes)), dtype=np.int32)
    for row, term in zip(index, components, strict=True):
        axes = layout.find(factor.name for factor in term.graph.factors)
        np.add(layout.nodes(axes), term.nodes.start, out=row)
    return index.T

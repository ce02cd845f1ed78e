"""What a penalty's arrays show it to be, whatever its class: graph TV, OSCAR or a trend filter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Ints, Sparse
from tvmodel.compiler.parts import Part
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.dsl.penalties.fusion import TV, Lasso
from tvmodel.dsl.penalties.reweighted import Reweighted
from tvmodel.dsl.penalties.trend import TrendFilter

_HIGHEST_ORDER = 5
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class TotalVariation:
    """`fusion` times the graph's own edge sum, plus `sparsity` times the ℓ₁ norm, plus the rest.

    The rest is Σ capacities·|u[i] − u[j]| over `edges`, and Σ node_weights·|u| unless that is None.
    """

    fusion: float = 0.0
    sparsity: float = 0.0
    edges: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))
    capacities: Floats = field(default_factory=lambda: np.empty(0))
    node_weights: Floats | None = None

    @property
    def is_uniform(self) -> bool:
        """Whether there is no rest, so that the penalty has every symmetry of the graph."""
        return not len(self.edges) and self.node_weights is None


def is_stated_tv(penalty: Penalty) -> bool:
    """Whether it is `TV` or `Lasso`, reweighted or not, whose operator need never be formed."""
    return type(penalty.penalty if isinstance(penalty, Reweighted) else penalty) in (TV, Lasso)


def total_variation(
    graph: Graph, stated: Sequence[tuple[float, Penalty]], parts: Sequence[Part]
) -> TotalVariation | None:
    """The sum of the `stated` TVs, each with its factor, and the `parts`, if that is a graph TV.

    An ℓ₁ row with two opposite entries is an edge, and one with a single entry is a node's weight.
    """
    shares = [(scale, penalty.alpha) for scale, penalty in stated if isinstance(penalty, TV)]
    fusion = sum((scale * (1 - alpha) for scale, alpha in shares), 0.0)
    sparsity = sum((scale * alpha for scale, alpha in shares), 0.0)
    edges, node_weights = [np.empty((0, 2), np.int64)], np.zeros(1)
    capacities: list[Floats] = [np.empty(0)]
    for scale, own in stated:
        if isinstance(own, Reweighted) and isinstance(own.penalty, TV):
            alpha, weights = own.penalty.alpha, own.graph.weights
            node_weights = node_weights + scale * alpha * own.graph.node_weights
            kept = scale * (1 - alpha) * weights > 0
            edges.append(own.graph.edges[kept])
            capacities.append(scale * (1 - alpha) * weights[kept])
    for part in parts:
        if not part.is_l1 or (rows := _short_rows(part.matrix)) is None:
            return None
        alone, pairs, first, second = rows
        if not np.array_equal(first, -second):
            return None
        node_weights = node_weights + part.scale * alone
        if multiple := _multiple_of_edges(graph, pairs, np.abs(first)):
            fusion += part.scale * multiple
        else:
            edges.append(pairs)
            capacities.append(part.scale * np.abs(first))
    listed = np.concatenate(edges), np.concatenate(capacities)
    if np.ptp(node_weights):
        return TotalVariation(fusion, sparsity, *listed, node_weights)
    return TotalVariation(fusion, sparsity + float(node_weights[0]), *listed)


def total_variation_of_magnitudes(parts: Sequence[Part]) -> TotalVariation | None:
    """The graph TV whose value at |u| is the parts' sum at u, if there is one, as for OSCAR.

    Each row |a + b| must have a row |a − b| of equal weight. They sum to |a| + |b| + ||a| − |b||.
    """
    if not all(part.is_l1 for part in parts):
        return None
    matrix = sparse.vstack([part.scale * part.matrix for part in parts], format="csr")
    if (rows := _short_rows(matrix)) is None:
        return None
    alone, pairs, first, second = rows
    weights, opposite, size = np.abs(first), first == -second, len(alone)
    minus, plus = (
        sparse.csr_array((weights[own], tuple(pairs[own].T)), shape=(size, size)).tocoo()
        for own in (opposite, ~opposite)
    )
    if not np.array_equal(weights, np.abs(second)) or _multiple(plus.tocsr(), minus.tocsr()) != 1:
        return None
    edges = np.column_stack(minus.coords).astype(np.int64)
    degrees = np.bincount(edges.ravel(), minus.data.repeat(2), size)
    return TotalVariation(0.0, 0.0, edges, minus.data, alone + degrees)


def trend_filter(part: Part) -> tuple[TrendFilter, float] | None:
    """The trend filter of order 1 or more whose operator the part's is a multiple of, and that."""
    graph, matrix = part.graph, part.matrix
    rows, linked = matrix.shape[0], graph.linked
    if not rows or graph.edge_count > matrix.nnz:
        return None
    if graph.kind == "chain":
        orders = [linked - rows - 1] if matrix.nnz == rows * (linked - rows + 1) else []
    else:
        degrees = np.bincount(graph.edges.ravel())
        odd, even = rows == np.count_nonzero(degrees), rows == graph.edge_count
        # Beyond order 1 a hub makes the operator dense, and it must not be formed in vain.
        highest = _HIGHEST_ORDER if degrees.max(initial=0) ** 2 <= matrix.nnz else 1
        orders = [order for order in range(highest + 1) if (odd if order % 2 else even)]
    for candidate in (TrendFilter(order) for order in orders if 0 < order <= _HIGHEST_ORDER):
        operator = sparse.csr_array(candidate.operator(graph))
        operator.sum_duplicates()
        operator.eliminate_zeros()
        if multiple := _multiple(matrix, operator[np.diff(operator.indptr) > 0]):
            return candidate, abs(multiple)
        if operator.nnz >= matrix.nnz:
            break
    return None


def _short_rows(matrix: Sparse) -> tuple[Floats, Ints, Floats, Floats] | None:
    """The rows of one entry and those of two; None if a row has more.

    The former give each node's summed weight. The latter give their nodes, and their two entries.
    """
    starts, counts = matrix.indptr[:-1], np.diff(matrix.indptr)
    if counts.max(initial=0) > 2:
        return None
    single, double, values = starts[counts == 1], starts[counts == 2], matrix.data
    alone = np.bincount(matrix.indices[single], np.abs(values[single]), matrix.shape[1])
    pairs = np.column_stack([matrix.indices[double], matrix.indices[double + 1]])
    return alone.astype(float), pairs.astype(np.int64), values[double], values[double + 1]


def _multiple_of_edges(graph: Graph, pairs: Ints, weights: Floats) -> float:
    """The factor by which these are the graph's own weighted edges, in their order; or 0."""
    if not len(pairs) or len(pairs) != graph.edge_count:
        return 0.0
    i, j = graph.edges.T
    same = (pairs[:, 0] == np.minimum(i, j)).all() and (pairs[:, 1] == np.maximum(i, j)).all()
    return _ratio(weights, graph.weights) if same else 0.0


def _multiple(matrix: Sparse, other: Sparse) -> float:
    """The factor by which `matrix` is a multiple of `other`, or 0. Both have sorted rows."""
    same = np.array_equal(matrix.indptr, other.indptr)
    same = same and np.array_equal(matrix.indices, other.indices)
    return _ratio(matrix.data, other.data) if same and matrix.nnz else 0.0


def _ratio(values: Floats, others: Floats) -> float:
    """The quotient that all entries share, to within rounding; or 0."""
    ratio = float(values[0] / others[0]) if others[0] else 0.0
    return ratio if (np.abs(values - ratio * others) <= _ROUNDING * np.abs(values)).all() else 0.0

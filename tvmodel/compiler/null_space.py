"""The directions that no penalty touches, and their least-squares fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.components import Component
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.parts import Part
from tvmodel.compiler.structure import TotalVariation, trend_filter
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.penalties.fusion import indicators
from tvmodel.errors import TVModelError
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.null_vectors import TooDense, free_components, null_vectors
from tvmodel.program.design import Design, with_ones
from tvmodel.program.quadratic import Quadratic

_FOUND: WeakKeyDictionary[Component, dict[tuple[object, ...], Sparse]] = WeakKeyDictionary()
"""Each term's computed bases, since the weights, λ_max and detrending all ask for the same one."""


def norm_parts(component: Component) -> list[Part]:
    """The parts that are norms. They alone have a kink at zero, and so set thresholds."""
    return [part for part in component.parts if part.function.is_norm]


def null_basis(
    component: Component, parts: Sequence[Part] | None = None, total_variation: bool = True
) -> Sparse:
    """Columns that span the null space of some of a term's `other_parts`; by default, of its norms.

    Its `graph_tv` is not among those. That counts if `total_variation` says so.
    """
    graph, penalty = component.graph, component.graph_tv
    if parts is None:
        parts = [part for part in component.other_parts if part.function.is_norm]
    basis, source = None, None
    if total_variation and penalty is not None:
        basis = _unpenalised_components(graph, penalty)
    if basis is None or basis.shape[1] == graph.size:
        stated = [(part, _stated_basis(part)) for part in parts]
        known = [(sparse.csr_array(own), part) for part, own in stated if own is not None]
        basis, source = min(known, key=lambda pair: pair[0].shape[1], default=(None, None))
    others = [part for part in parts if part is not source]
    if not others or (basis is not None and not basis.shape[1]):
        return sparse.eye_array(graph.size, format="csr") if basis is None else basis
    found, key = _FOUND.setdefault(component, {}), (total_variation, *parts)
    try:
        if key not in found:
            found[key] = null_vectors(sparse.vstack([p.matrix for p in others], "csr"), basis)
        return found[key].copy()
    except TooDense:
        raise TVModelError(
            f"The null space of {others[0].label} is too large to compute, and balanced weights "
            "and lambda_max need it; give the penalty a `null_space` method, or add tv.Lasso()."
        ) from None


def null_space(objective: Objective, holds: Callable[[Part], bool] | None = None) -> Sparse:
    """Columns that span the directions that no part which `holds` them depends on.

    By default those parts are the norms. A graph TV always counts.
    """
    holds = holds or (lambda part: part.function.is_norm)
    bases = [
        null_basis(term, list(filter(holds, term.other_parts)))
        if weight
        else sparse.eye_array(term.graph.size)
        for term, weight in zip(objective.components, objective.weights, strict=True)
    ]
    basis, links = sparse.block_diag(bases, format="csr"), list(filter(holds, objective.links))
    try:
        return (
            null_vectors(sparse.vstack([p.matrix for p in links], "csr"), basis) if links else basis
        )
    except TooDense:
        raise TVModelError(
            f"The null space of {links[0].label} is too large to compute, and lambda_max needs it; "
            "pass `lams`, or add tv.Lasso() to the terms."
        ) from None


def beyond_intercept(design: Design, term: Component, basis: Sparse) -> Sparse:
    """The basis; or no columns, if its only one repeats the intercept."""
    if design.intercept and not term.is_numeric and basis.shape[1] == 1:
        values = basis.toarray()
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            return sparse.csr_array((term.graph.size, 0))
    return basis


def _stated_basis(part: Part) -> Any:
    """The penalty's own `null_space`, or that of the trend filter whose operator it has."""
    basis = part.penalty.null_space(part.graph) if part.source == "penalty" else None
    if basis is None and (trend := trend_filter(part)) is not None:
        return trend[0].null_space(part.graph)
    return basis


def _unpenalised_components(graph: Graph, penalty: TotalVariation) -> Sparse:
    """The indicators of the connected components in which no node has an ℓ₁ weight."""
    if penalty.sparsity:
        return sparse.csc_array((graph.size, 0))
    whole = indicators(graph) if penalty.fusion else sparse.eye_array(graph.size, format="csr")
    if penalty.is_uniform:
        return whole
    weighted = np.flatnonzero(0.0 if penalty.node_weights is None else penalty.node_weights)
    label = whole.indices
    heads, tails = label[penalty.edges.T]
    return whole @ free_components(whole.shape[1], heads, tails, label[weighted])


class NullSpaceFit:
    """The fit of the intercept and of the given directions of each term."""

    def __init__(self, squares: Quadratic, bases: Sequence[Sparse]) -> None:
        self._data, self.basis = squares, sparse.block_diag(bases, format="csr")
        if self.basis.shape[1]:
            design = squares.design
            self._columns = with_ones(design.times(self.basis), design.intercept)
            self._squares = LeastSquares.of(self._columns, squares.precision)

    def improve(self, u: Floats) -> Floats:
        """`u`, moved along those directions to where the loss is least."""
        if not self.basis.shape[1]:
            return u
        return np.asarray(u + self.basis @ self._step(u))

    def refined(self) -> Floats:
        """The fit itself, to full precision. It is formed once, so that it stays in the span."""
        coordinates = np.zeros(self.basis.shape[1])
        for _ in range(2):
            coordinates += self._step(self.basis @ coordinates)
        return np.asarray(self.basis @ coordinates)

    def _step(self, u: Floats) -> Floats:
        moments = self._data.precision * self._data.residual(u) @ self._columns
        return self._squares.solve(moments)[: self.basis.shape[1]]

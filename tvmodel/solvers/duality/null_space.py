"""The directions that no penalty touches, and their least-squares fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.design import Component, Design
from tvmodel.compiler.parts import NORMS, Part
from tvmodel.dsl.penalties.fusion import indicators
from tvmodel.errors import TVModelError
from tvmodel.linalg.least_squares import LeastSquares

_LARGEST_SVD = 5_000


def norm_parts(component: Component) -> list[Part]:
    """The parts that are norms. They alone have a kink at zero, and so set thresholds."""
    return [part for part in component.parts if part.kind in NORMS]


def null_basis(component: Component, parts: Sequence[Part] | None = None) -> Sparse:
    """Columns that span the null space of the operators of `parts`; by default, of the norms."""
    graph, factors = component.graph, component.total_variation
    if parts is None and factors is not None and any(factors):
        return sparse.csc_array((graph.size, 0)) if factors[1] else indicators(graph)
    whole = sparse.eye_array(graph.size, format="csr")
    parts = norm_parts(component) if parts is None else parts
    stated = [(part, part.penalty.null_space(graph)) for part in parts]
    known = [(sparse.csr_array(basis), part) for part, basis in stated if basis is not None]
    basis, source = min(known, key=lambda pair: pair[0].shape[1], default=(whole, None))
    for part, _ in stated:
        if part is not source:
            basis = _restrict(basis, part)
    return basis


def _restrict(basis: Sparse, part: Part) -> Sparse:
    """The combinations of `basis` that the part's operator sends to zero."""
    image = part.matrix @ basis
    noise = 1e-13 * float((abs(part.matrix) @ abs(basis)).data.max(initial=0.0))
    if np.abs(image.data).max(initial=0.0) <= noise:
        return basis
    if basis.shape[1] > _LARGEST_SVD or image.shape[0] * image.shape[1] > 10 * _LARGEST_SVD**2:
        raise TVModelError(
            f"The null space of {part.label} is too large to compute; give the penalty a "
            "`null_space` method, or give numeric weights and your own values of λ."
        )
    _, sizes, directions = np.linalg.svd(np.linalg.qr(image.toarray(), mode="r"))
    rank = int((sizes > max(noise, 1e-13 * sizes[0])).sum())
    return sparse.csr_array(basis @ directions[rank:].T)


class NullSpaceFit:
    """The fit of the intercept and of the given directions of each term."""

    def __init__(self, design: Design, bases: Sequence[Sparse]) -> None:
        self.design, self.basis = design, sparse.block_diag(bases, format="csr")
        if self.basis.shape[1]:
            ones = sparse.csr_array(np.ones((len(design.response), int(design.intercept))))
            self._columns = sparse.hstack([design.matrix @ self.basis, ones], format="csr")
            self._squares = LeastSquares.of(self._columns, design.precision)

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
        moments = self.design.precision * self.design.residual(u) @ self._columns
        return self._squares.solve(moments)[: self.basis.shape[1]]

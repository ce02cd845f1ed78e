"""The problem in the paper's matrices, for people who write their own solver."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Sparse
from tvmodel.compiler.components import INTERCEPT
from tvmodel.compiler.objective import Objective
from tvmodel.errors import TVModelError
from tvmodel.limits import check_dense
from tvmodel.program.columns import Columns


class Arrays(Shareable):
    """Minimise ½ (uᵀ gram u − 2 linearᵀ u + constant) + λ ‖operator @ u‖₁ over u.

    The paper's A, M, τ̂, D, B, b and c are `design`, `precision`, `response`, `operator`, `gram`,
    `linear` and `constant`. The intercept is minimised out. Arrays are copies, made on first use.
    """

    def __init__(self, objective: Objective) -> None:
        if not objective.loss.is_quadratic:
            raise TVModelError(
                f"The arrays describe squared error, not {objective.loss!r}; "
                "write a tv.Solver, which sees problem.program under any loss."
            )
        terms = [term for term in objective.components if not term.is_hidden]
        if any(term.is_hidden and term.name == INTERCEPT for term in objective.components):
            raise TVModelError(
                "The arrays cannot describe an intercept that an operator acts on; declare the "
                "model with intercept=False, or write a tv.Solver."
            )
        self._objective, self._design = objective, objective.design
        self._terms, self._u = terms, slice(terms[-1].nodes.stop)  # latent variables are left out

    @cached
    def slices(self) -> dict[str, slice]:
        """Each term's place in u."""
        return {component.name: component.nodes for component in self._terms}

    @cached
    def design(self) -> Sparse:
        """The sparse cells × coefficients matrix, without a column for the intercept."""
        design = self._design
        if not isinstance(design, Columns):
            return design.matrix[:, self._u].copy()
        ones = sparse.csr_array(np.ones((design.height, 1)))
        return (design.matrix + ones @ sparse.csr_array(design.means[None]))[:, self._u]

    @cached
    def precision(self) -> Floats:
        """Each cell's weight."""
        return self._objective.quadratic.precision.copy()

    @cached
    def response(self) -> Floats:
        """Each cell's measured effect."""
        return self._objective.quadratic.response.copy()

    @cached
    def operator(self) -> Sparse:
        """The sparse matrix of all penalties with their weights, if all are ℓ₁ norms."""
        blocks = {c.name: [sparse.csr_array((0, c.graph.size))] for c in self._terms}
        for component, weight, part in self._objective.parts():
            if not part.is_l1 or component.is_hidden:
                raise TVModelError(
                    f"{part.label} is not the ℓ₁ norm of a linear map of one term, so this "
                    "problem has no single operator; use problem.program or to_cvxpy()."
                )
            blocks[component.name].append(weight * part.scale * part.matrix)
        return sparse.block_diag([sparse.vstack(rows) for rows in blocks.values()], format="csr")

    @cached
    def gram(self) -> Floats:
        """The dense Gram matrix of the centred design."""
        check_dense("The centred Gram matrix", self._design.width, "Work from `design` instead.")
        loss = self._objective.quadratic
        gram: Floats = loss.gram[:-1, :-1].toarray()
        if self._design.intercept:
            gram -= np.outer(loss.totals[:-1], loss.totals[:-1] / loss.totals[-1])
        return gram[self._u, self._u]

    @cached
    def linear(self) -> Floats:
        """The centred design, transposed, times the weighted response."""
        return self._objective.quadratic.linear[self._u].copy()

    @property
    def constant(self) -> float:
        """Twice the objective at u = 0."""
        return 2 * (self._objective.quadratic.null_loss + self._objective.loss.constant)

    def __repr__(self) -> str:
        return f"<arrays: {self._design.height:,} cells, {self._design.width:,} unknowns>"

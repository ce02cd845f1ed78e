"""λ_max, the λ above which every penalty is zero at the solution (the paper's Theorem 1)."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Sparse
from tvmodel.compiler.design import Component
from tvmodel.compiler.parts import NORMS
from tvmodel.errors import TVModelError
from tvmodel.solvers.duality.conic import dual_norm_by_interior_point
from tvmodel.solvers.duality.dinkelbach import dual_norm_in_order_cone, is_order_cone
from tvmodel.solvers.duality.dual_norms import dual_norm, largest_dual_norm
from tvmodel.solvers.duality.null_space import NullSpaceFit, norm_parts, null_basis
from tvmodel.solvers.duality.stacked_norms import StackedNorms
from tvmodel.solvers.maxflow.network import network_of
from tvmodel.solvers.objective import Objective


class LambdaMax(Shareable):
    """Fits the norms' null space, then takes each term's dual norm of the negative gradient."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._terms = list(zip(objective.design.components, objective.weights, strict=True))

    @cached
    def bases(self) -> list[Sparse]:
        """For each term, a basis of the directions that none of its norms penalises."""
        return [null_basis(c) if w > 0 else sparse.eye_array(c.graph.size) for c, w in self._terms]

    @cached
    def null_space_fit(self) -> NullSpaceFit:
        """The least-squares fit of those directions."""
        return NullSpaceFit(self.objective.design, self.bases)

    @property
    def has_norms(self) -> bool:
        """Whether any direction is penalised by a norm."""
        return any(basis.shape[1] < basis.shape[0] for basis in self.bases)

    @cached
    def norms_only(self) -> float:
        """The threshold if smooth penalties and constraints are ignored."""
        objective, (u, negative_gradient) = self.objective, self._null_solution
        if not objective.is_total_variation or any(basis.shape[1] for basis in self.bases):
            return max(self._ratio(k, []) for k in range(len(self._terms)))
        return largest_dual_norm(objective, negative_gradient, 0.0, u)

    @cached
    def exact(self) -> float:
        """The threshold, where the whole problem has one."""
        u = self._null_solution[0]
        cones: dict[int, list[Sparse]] = {}
        for component, _, part in self.objective.parts(total_variation=False):
            k = self.objective.design.components.index(component)
            if part.kind == "constraint":
                cones[k] = [
                    *cones.get(k, []),
                    *self._tangent_cone(component, part.matrix, part.limits),
                ]
            elif part.kind not in NORMS and not (
                part.kind == "squared" and _annihilates(part.matrix, self.bases[k])
            ):
                raise TVModelError(
                    f"There is no lambda_max with {part.label}: it is not a norm, so no λ need "
                    "make it vanish. `solve` and `path` work without it."
                )
        if not self.objective.is_feasible(u):
            raise TVModelError(
                "There is no lambda_max here: the fit with no penalised part breaks a constraint. "
                "`solve` and `path` work without it."
            )
        if not cones:
            return self.norms_only
        return max(self._ratio(k, cones.get(k, [])) for k in range(len(self._terms)))

    @cached
    def _null_solution(self) -> tuple[Floats, Floats]:
        """The solution at λ_max, and the loss's negative gradient there."""
        design = self.objective.design
        u = self.null_space_fit.improve(np.zeros(design.size))
        loss = self.objective.loss
        negative_gradient = (
            loss.margins(design.precision * design.residual(u)) if u.any() else loss.linear
        )
        return u, np.where(
            np.abs(negative_gradient) > 1e-13 * design.response_scale * loss.diagonal,
            negative_gradient,
            0.0,
        )

    def _ratio(self, k: int, cone: list[Sparse]) -> float:
        """Term k's dual norm within `cone`, divided by its weight."""
        (component, weight), basis = self._terms[k], self.bases[k]
        if basis.shape[1] == component.graph.size:
            return 0.0
        b = self._null_solution[1][component.nodes]
        rows = sparse.vstack([sparse.csr_array((0, len(b))), *cone], format="csr")
        rows = rows[np.diff(rows.indptr) > 0]
        if not rows.shape[0]:
            return float(dual_norm(component, basis)(b[None])[0]) / weight
        if (penalty := component.norms_as_total_variation) is not None and is_order_cone(rows):
            return dual_norm_in_order_cone(network_of(component.graph, penalty), rows, b) / weight
        norms = StackedNorms(norm_parts(component), basis)
        return dual_norm_by_interior_point(norms, b, rows) / weight

    def _tangent_cone(
        self, term: Component, matrix: Sparse, limits: tuple[Floats, Floats]
    ) -> list[Sparse]:
        """Matrices A with A d ≥ 0 for each feasible direction d from the solution at λ_max."""
        u = self._null_solution[0]
        mapped, near = matrix @ u[term.nodes], 1e-9 * self.objective.radius(u)
        return [matrix[mapped <= limits[0] + near], -matrix[mapped >= limits[1] - near]]


def _annihilates(matrix: Sparse, basis: Sparse) -> bool:
    basis = basis.copy()  # `abs` sorts a sparse matrix in place, and other threads may be reading
    noise = 1e-10 * (abs(matrix) @ abs(basis)).data.max(initial=0.0)
    return bool(np.abs((matrix @ basis).data).max(initial=0.0) <= noise)

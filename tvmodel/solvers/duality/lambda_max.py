"""Theorem 1: the λ above which every penalty is zero at the solution."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.design import Component
from tvmodel.compiler.parts import NORMS
from tvmodel.compiler.sharing import Shareable, cached
from tvmodel.errors import TVModelError
from tvmodel.solvers.duality.dual_norms import by_programming, dual_norm, largest_dual_norm
from tvmodel.solvers.duality.null_space import FreeFit, norm_parts, null_basis
from tvmodel.solvers.objective import Objective


class LambdaMax(Shareable):
    """Fits the directions that no norm penalises, then measures the force left on each term."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._terms = list(zip(objective.design.components, objective.weights, strict=True))

    @cached
    def bases(self) -> list[Sparse]:
        """Each term's free directions."""
        return [null_basis(c) if w > 0 else sparse.eye_array(c.graph.size) for c, w in self._terms]

    @cached
    def free(self) -> FreeFit:
        """The fit of the free directions."""
        return FreeFit(self.objective.design, self.bases)

    @property
    def has_norms(self) -> bool:
        """Whether any direction is penalised by a norm."""
        return any(basis.shape[1] < basis.shape[0] for basis in self.bases)

    @cached
    def of_norms(self) -> float:
        """The threshold if smooth penalties and constraints are ignored."""
        objective, (u, force) = self.objective, self._start
        if not objective.is_total_variation or any(basis.shape[1] for basis in self.bases):
            return max(self._ratio(k, []) for k in range(len(self._terms)))
        return largest_dual_norm(objective, force, 0.0, u)

    @cached
    def exact(self) -> float:
        """The threshold, where the whole problem has one."""
        u = self._start[0]
        cones: dict[int, list[Sparse]] = {}
        for component, _, part in self.objective.parts(total_variation=False):
            k = self.objective.design.components.index(component)
            if part.kind == "constraint":
                cones[k] = [*cones.get(k, []), *self._tangent(component, part.matrix, part.limits)]
            elif part.kind not in NORMS and not (
                part.kind == "squared" and _annihilates(part.matrix, self.bases[k])
            ):
                raise TVModelError(
                    f"There is no lambda_max with {part.label}: it is not a norm, so no λ need "
                    "make it vanish. Pass your own values of λ."
                )
        if not self.objective.is_feasible(u):
            raise TVModelError(
                "There is no lambda_max here: the fit with no penalised part breaks a constraint. "
                "Pass your own values of λ."
            )
        if not cones:
            return self.of_norms
        return max(self._ratio(k, cones.get(k, [])) for k in range(len(self._terms)))

    @cached
    def _start(self) -> tuple[Floats, Floats]:
        """The solution at the threshold, and the force there."""
        design = self.objective.design
        u = self.free.improve(np.zeros(design.size))
        loss = self.objective.loss
        force = loss.margins(design.precision * design.residual(u)) if u.any() else loss.linear
        return u, np.where(np.abs(force) > 1e-13 * design.spread * loss.diagonal, force, 0.0)

    def _ratio(self, k: int, cone: list[Sparse]) -> float:
        (component, weight), basis = self._terms[k], self.bases[k]
        if basis.shape[1] == component.graph.size:
            return 0.0
        norm = (
            by_programming(norm_parts(component), basis, cone)
            if cone
            else dual_norm(component, basis)
        )
        return float(norm(self._start[1][None, component.nodes])[0]) / weight

    def _tangent(
        self, term: Component, matrix: Sparse, limits: tuple[float, float]
    ) -> list[Sparse]:
        """Rows that may not fall, for the limits that the starting fit touches."""
        u = self._start[0]
        mapped, near = matrix @ u[term.nodes], 1e-9 * self.objective.reach(u)
        return [matrix[mapped <= limits[0] + near], -matrix[mapped >= limits[1] - near]]


def _annihilates(matrix: Sparse, basis: Sparse) -> bool:
    basis = basis.copy()  # `abs` sorts a sparse matrix in place, and other threads may be reading
    noise = 1e-10 * (abs(matrix) @ abs(basis)).data.max(initial=0.0)
    return bool(np.abs((matrix @ basis).data).max(initial=0.0) <= noise)

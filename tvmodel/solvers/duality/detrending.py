"""Take out of the data what the unpenalised directions explain, before solving or certifying.

Adding a line to the data of a trend filter adds that line to the solution, and changes nothing
else. But a steep line would swamp every tolerance that is relative to the data. So the least-
squares fit of all such directions becomes the origin of the coefficients, and solvers see only the
residual.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.design import Component, Design
from tvmodel.compiler.parts import NORMS, Part
from tvmodel.dsl.penalties.constraints import Bounds
from tvmodel.errors import TVModelError
from tvmodel.solvers.duality.null_space import NullSpaceFit, null_basis
from tvmodel.solvers.dynamic_programming.solver import is_one_large_tree
from tvmodel.solvers.loss import QuadraticLoss
from tvmodel.solvers.objective import Objective, piloted

_EPSILON = float(np.finfo(float).eps)
_NULL_TOLERANCE = 2e-14
_LEAST_RESIDUAL = 1e-13
"""Under a robust loss, smaller residuals than this share of the data leave no scale to work on."""
_MOST_EXTRAPOLATION = 1e4
"""A fit this much larger than the data rests on nodes with no data, or on rounding."""


@dataclass(frozen=True, eq=False)
class Detrended:
    """`objective` at u is the original one at `origin + u`. None stands for an origin of zeros."""

    objective: Objective
    origin: Floats | None = None

    def reduced(self, coefficients: Floats) -> Floats:
        """The original problem's coefficients, measured from the origin."""
        return coefficients if self.origin is None else coefficients - self.origin

    def restored(self, u: Floats) -> Floats:
        """The reverse. A bound that `u` meets is met exactly, whatever the rounding of the sum."""
        if self.origin is None:
            return u
        coefficients = self.origin + u
        for component, _, part in self.objective.parts(total_variation=False):
            if isinstance(part.penalty, Bounds):
                for shifted, limit in zip(part.limits, part.penalty.limits(), strict=True):
                    coefficients[component.nodes][u[component.nodes] == shifted] = limit
        return coefficients

    def resolution(self, nodes: slice = slice(None)) -> float:
        """The rounding error of coefficients as large as the origin's."""
        return 0.0 if self.origin is None else _EPSILON * float(np.abs(self.origin[nodes]).max())

    def penalty_rounding(self) -> float:
        """The most that this rounding can add to Σ weight · penalty, through the norms."""
        if self.origin is None or self.objective.is_total_variation:  # ties survive rounding
            return 0.0
        return sum(
            weight * part.scale * self.resolution(c.nodes) * float(np.abs(part.matrix.data).sum())
            for c, weight, part in self.objective.parts(total_variation=False)
            if part.kind in NORMS
        )


def detrend(objective: Objective) -> Detrended:
    """The problem about the fit of its unpenalised directions.

    A term whose part of that fit breaks a constraint keeps only the directions that its constraints
    do not see, so the origin never leads away from the feasible set. A term keeps none if its part
    turns out to be penalised, as it is when a user's `null_space` is wrong.
    """
    design = objective.design
    if objective.likelihood is not None and not objective.likelihood.is_on_scale_of_y:
        return Detrended(objective)  # a link function has already tamed steep trends
    if design.intercept and design.columns is None and is_one_large_tree(objective):
        return Detrended(objective)
    terms = list(zip(design.components, objective.weights, strict=True))
    if all(_has_l1_norm(*term) for term in terms):  # saves making an empty basis for each
        return Detrended(objective)
    choices = [_choices(design, *term) for term in terms]
    bases = [next(own) for own in choices]
    while any(basis.shape[1] for basis in bases):
        origin = NullSpaceFit(design, bases).refined()
        unusable = [k for k, term in enumerate(terms) if not _is_usable(*term, origin, design)]
        if not unusable:
            residual = design.residual(origin)
            if objective.likelihood and _share_left(design, origin, residual) <= _LEAST_RESIDUAL:
                break
            about = _about(objective, origin, residual)
            # After a perfect fit, no scale is left by which to judge meeting the constraints.
            judged = about.design.null_loss or about.is_feasible(np.zeros(design.size))
            return Detrended(about, origin) if judged else Detrended(objective)
        for k in unusable:
            bases[k] = next(choices[k])
    return Detrended(objective)


def _has_l1_norm(term: Component, weight: float) -> bool:
    penalty = term.norms_as_total_variation
    return weight > 0 and penalty is not None and penalty.sparsity > 0


def _choices(design: Design, term: Component, weight: float) -> Iterator[Sparse]:
    """Ever fewer directions for a term. The last is none, which is always usable."""
    yield _free_directions(design, term, weight, constrained=False)
    yield _free_directions(design, term, weight, constrained=True)
    yield sparse.csr_array((term.graph.size, 0))


def _free_directions(design: Design, term: Component, weight: float, constrained: bool) -> Sparse:
    """What the term's penalty, and if `constrained` its constraints too, do not depend on."""
    none = sparse.csr_array((term.graph.size, 0))
    basis = null_basis(term) if weight > 0 and term.norms_as_total_variation else None
    if basis is not None and _adds_nothing(design, term, basis):
        return none
    if basis is not None and term.total_variation is not None:
        return basis
    parts = [p for p in term.parts if (constrained if p.kind == "constraint" else weight > 0)]
    if any(part.kind in ("prox", "opaque") or _is_injective(part) for part in parts):
        return none
    try:
        if basis is None or any(
            (p.matrix @ basis).count_nonzero() for p in parts if p.kind not in NORMS
        ):
            basis = null_basis(term, parts)
    except TVModelError:  # too large to compute, which must not stop a solve
        return none
    return none if _adds_nothing(design, term, basis) else basis


def _adds_nothing(design: Design, term: Component, basis: Sparse) -> bool:
    """Whether there are no directions, or only one that repeats the intercept."""
    repeats = design.intercept and not term.is_numeric
    return not basis.shape[1] or (repeats and basis.shape[1] == 1 and _is_constant(basis))


def _is_injective(part: Part) -> bool:
    """Whether each coefficient has a row to itself, as under bounds."""
    alone = part.matrix.indptr[:-1][np.diff(part.matrix.indptr) == 1]
    return len(np.unique(part.matrix.indices[alone])) == part.graph.size


def _is_constant(column: Sparse) -> bool:
    values = column.toarray()
    return bool(np.ptp(values) <= 1e-12 * np.abs(values).max())


def _is_usable(term: Component, weight: float, origin: Floats, design: Design) -> bool:
    """Whether the term's part of `origin` is of moderate size, costs nothing, and is feasible."""
    own = origin[term.nodes]
    size = float(np.abs(own).max())
    if (
        np.abs(origin / design.units)[term.nodes].max()
        > _MOST_EXTRAPOLATION * np.abs(design.response).max()
    ):
        return False
    for part in term.parts if size and term.total_variation is None else ():
        if not (mapped := part.matrix @ own).any():
            continue
        unseen = (np.abs(mapped) <= _NULL_TOLERANCE * size * abs(part.matrix).sum(axis=1)).all()
        if part.kind == "constraint" and not unseen and part.violation(own) > 8 * _EPSILON * size:
            return False
        if part.kind != "constraint" and not unseen and weight > 0:
            return False
    return True


def _share_left(design: Design, origin: Floats, residual: Floats) -> float:
    """The largest residual, as a share of the data's or the origin's size."""
    size = max(np.abs(design.response).max(), np.abs(origin / design.units).max())
    return float(np.abs(residual).max() / (size or 1.0))


def _about(objective: Objective, origin: Floats, residual: Floats) -> Objective:
    design = objective.design
    if _share_left(design, origin, residual) <= 8 * _EPSILON:  # a perfect fit
        size = max(np.abs(design.response).max(), np.abs(origin / design.units).max())
        residual = np.full(len(residual), size * design.intercept)
    components = tuple(
        replace(c, origin=origin[c.nodes]) if c.is_constrained else c for c in design.components
    )
    design = replace(design, components=components, response=residual)
    if objective.likelihood is None:
        return Objective(QuadraticLoss(design), objective.weights)
    return piloted(design, objective.weights, objective.likelihood.shifted(design.fitted(origin)))

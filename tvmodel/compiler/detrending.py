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
from tvmodel.compiler.components import Component
from tvmodel.compiler.null_space import NullSpaceFit, beyond_intercept, null_basis
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.parts import Part
from tvmodel.errors import TVModelError
from tvmodel.linalg.csr import is_identity
from tvmodel.program.design import Design
from tvmodel.program.fit import DataFit
from tvmodel.program.network import is_large_and_listed
from tvmodel.program.quadratic import Quadratic

_EPSILON = float(np.finfo(float).eps)
_NULL_TOLERANCE = 2e-14
_LEAST_RESIDUAL = 1e-13
"""Under a robust loss, smaller residuals than this share of the data leave no scale to work on."""
_MOST_EXTRAPOLATION = 1e4
"""A fit this much larger than the data rests on nodes with no data, or on rounding."""
_FAR_FROM_ZERO = 1e3
"""A mean this many times the data's spread is taken out even if nothing else is."""


@dataclass(frozen=True, eq=False)
class Detrended:
    """`objective` at x is the original one at `origin + x`. None stands for an origin of zeros."""

    objective: Objective
    origin: Floats | None = None

    def reduced(self, x: Floats) -> Floats:
        """The original problem's x, or its coefficients alone, measured from the origin."""
        return x if self.origin is None else x - self.origin[: len(x)]

    def restored(self, x: Floats) -> Floats:
        """The reverse. A bound that x meets is met exactly, whatever the rounding of the sum."""
        if self.origin is None:
            return x
        whole = self.origin[: len(x)] + x
        for term, _, part in self.objective.parts(total_variation=False):
            if part.function.is_constraint and is_identity(part.matrix):
                for shifted, limit in zip(
                    self.objective.limits(term, part), part.limits, strict=True
                ):
                    is_met = x[term.nodes] == shifted
                    whole[term.nodes][is_met] = limit[is_met]
        return whole

    def penalty_rounding(self) -> float:
        """The most that rounding at the origin's size can add to the norms. Ties survive it."""
        if self.origin is None:
            return 0.0
        return _EPSILON * sum(
            float(weight * part.scale * np.abs(self.origin[c.nodes]).max() * abs(part.matrix).sum())
            for c, weight, part in self.objective.parts(total_variation=False)
            if part.function.is_norm
        )


def detrend(objective: Objective) -> Detrended:
    """The problem about the fit of its unpenalised directions.

    A term whose part of that fit breaks a constraint keeps only the directions that its constraints
    do not see, so the origin never leads away from the feasible set. A term keeps none if its part
    turns out to be penalised, as it is when a user's `null_space` is wrong.
    """
    squares, loss = objective.quadratic, objective.loss
    if not loss.is_on_scale_of_y:
        return Detrended(objective)  # a link function has already tamed steep trends
    if (u := _free_fit(objective)) is not None:
        about = _about(objective, u)
        is_perfect = not about.objective.fit.null_loss
        # After a perfect fit, no scale is left by which to judge meeting the constraints.
        if not is_perfect or about.objective.at(0 * u).is_feasible:
            return about
    if abs(squares.centre) > _FAR_FROM_ZERO * squares.response_scale and squares.null_loss:
        return _about(objective, np.zeros(objective.design.width))
    return Detrended(objective)


def _free_fit(objective: Objective) -> Floats | None:
    """The fit of the unpenalised directions, if there are any that can be used."""
    squares, terms = (
        objective.quadratic,
        list(zip(objective.components, objective.weights, strict=True)),
    )
    if all(_has_l1_norm(*term) for term in terms) or _is_one_large_tree(objective):
        return None  # that saves looking for a basis
    is_linked = np.zeros(objective.design.width, dtype=bool)
    for part in objective.links:
        is_linked[part.matrix.indices] = True
    choices = [
        _choices(objective.design, *term, bool(is_linked[term[0].nodes].any())) for term in terms
    ]
    bases = [next(own) for own in choices]
    while any(basis.shape[1] for basis in bases):
        u = NullSpaceFit(squares, bases).refined()
        unusable = [k for k, term in enumerate(terms) if not _is_usable(*term, u, squares)]
        if not unusable:
            has_scale = objective.loss.is_quadratic or _share_left(squares, u) > _LEAST_RESIDUAL
            return u if has_scale else None
        for k in unusable:
            bases[k] = next(choices[k])
    return None


def _is_one_large_tree(objective: Objective) -> bool:
    """Then only a constant is free, which repeats the intercept. Its solver roots it anyway."""
    program, design = objective.compact, objective.design
    if not (design.intercept and design.is_separable and program.network):
        return False
    tree = program.blocks[0].forest if is_large_and_listed(program.network) else None
    return tree is not None and bool(tree.forest.capacity[:-1].all())


def _has_l1_norm(term: Component, weight: float) -> bool:
    penalty = term.norms_as_total_variation
    return weight > 0 and penalty is not None and penalty.sparsity > 0


def _choices(design: Design, term: Component, weight: float, is_linked: bool) -> Iterator[Sparse]:
    """Ever fewer directions for a term. The last is none, which is always usable."""
    if not is_linked:
        yield _free_directions(design, term, weight, constrained=False)
        yield _free_directions(design, term, weight, constrained=True)
    yield sparse.csr_array((term.graph.size, 0))


def _free_directions(design: Design, term: Component, weight: float, constrained: bool) -> Sparse:
    """What the term's penalty, and if `constrained` its constraints too, do not depend on."""
    none = sparse.csr_array((term.graph.size, 0))
    parts = [
        p for p in term.other_parts if (constrained if p.function.is_constraint else weight > 0)
    ]
    if any(_is_injective(part) for part in parts):
        return none
    try:
        basis = null_basis(term, parts, total_variation=weight > 0)
    except TVModelError:  # too large to compute, which must not stop a solve
        return none
    return beyond_intercept(design, term, basis)


def _is_injective(part: Part) -> bool:
    """Whether each coefficient has a row to itself, as under bounds or with no operator."""
    alone = part.matrix.indptr[:-1][np.diff(part.matrix.indptr) == 1]
    return len(np.unique(part.matrix.indices[alone])) == part.graph.size


def _is_usable(term: Component, weight: float, origin: Floats, squares: Quadratic) -> bool:
    """Whether the term's part of `origin` is of moderate size, costs nothing, and is feasible."""
    own = origin[term.nodes]
    size = float(np.abs(own).max())
    if (
        np.abs(origin / squares.design.units)[term.nodes].max()
        > _MOST_EXTRAPOLATION * np.abs(squares.response).max()
    ):
        return False
    for part in term.other_parts if size else ():
        if not (mapped := part.matrix @ own).any():
            continue
        sizes = size * abs(part.matrix).sum(axis=1)
        if (np.abs(mapped) <= _NULL_TOLERANCE * sizes).all():
            continue
        if not part.function.is_constraint:
            if weight > 0:
                return False
        elif (np.abs(mapped - mapped.clip(*part.limits)) > 8 * _EPSILON * sizes).any():
            return False
    return True


def _size(squares: Quadratic, u: Floats) -> float:
    """That of the data or of their fit, whichever is more."""
    return float(max(np.abs(squares.response).max(), np.abs(u / squares.design.units).max()))


def _share_left(squares: Quadratic, u: Floats) -> float:
    """The largest residual, as a share of the `_size`."""
    return float(np.abs(squares.residual(u)).max() / (_size(squares, u) or 1.0))


def _about(objective: Objective, u: Floats) -> Detrended:
    """The problem about these coefficients and their best intercept."""
    squares, loss, design = objective.quadratic, objective.loss, objective.design
    origin = objective.fit.completed(u)
    if not loss.is_quadratic:
        fit = DataFit.of(design, loss.shifted(design @ origin))
    elif _share_left(squares, u) > 8 * _EPSILON:
        fit = DataFit.of_squares(squares.with_response(squares.residual(u)), loss.constant)
    else:  # a perfect fit, in which only the intercept is left to show the size of the data
        level = _size(squares, u) * design.intercept
        fit = DataFit.of_squares(
            squares.with_response(np.full(design.height, level)), loss.constant
        )
        origin[design.width :] -= level
    return Detrended(replace(objective, fit=fit, origin=u), origin)

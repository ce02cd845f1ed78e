"""λ_max, the λ above which every penalty is zero at the solution (the paper's Theorem 1).

Let x₀ be the best fit at which every penalty P vanishes. Then λ_max is the greatest ratio of the
loss's rate of fall from x₀ to the penalty, over all feasible directions. If the terms' norms are
apart and the loss's slope at x₀ is unique, that is the largest of their dual norms. In any other
case `by_solving` finds it.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Sparse
from tvmodel.compiler.components import Component
from tvmodel.compiler.networks import network_of
from tvmodel.compiler.null_space import NullSpaceFit, beyond_intercept, null_basis, null_space
from tvmodel.compiler.objective import Objective
from tvmodel.compiler.parts import Part, can_be_met, vanishing
from tvmodel.dsl.penalties.constraints import Bounds
from tvmodel.errors import TVModelError, TVModelWarning
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.null_vectors import clean_product, null_vectors
from tvmodel.linalg.sums import divide, dot
from tvmodel.program.design import with_ones
from tvmodel.program.functions.limits import Limits
from tvmodel.program.point import Point
from tvmodel.solving.certifier import Certifier
from tvmodel.statistics.dual_norms.choice import dual_norm
from tvmodel.statistics.dual_norms.dinkelbach import dual_norm_in_order_cone, is_order_cone
from tvmodel.statistics.dual_norms.sorting import dual_norm_within_signs, most_even, set_costs
from tvmodel.statistics.restriction import constraints_along, restricted_minimiser

_SOLVED_TO = 1e-8
"""The relative accuracy of the null fit, within which a row's residual counts as zero."""

_LEAST_GAIN, _LEAST_PENALTY = 1e-13, 1e-8
"""Below these shares of the objective, a solution is x₀ itself to a solver's precision."""

_WORTH_A_WARNING = 1e-3
_MOST_SOLVES, _RETREAT, _DEEPEST = 60, 30.0, 1e-9
"""While no solution has left x₀, λ is divided by `_RETREAT`, down to a share of the first guess."""


class _Term(NamedTuple):
    """A term, with its weight and a basis of the directions that its norms leave free."""

    component: Component
    weight: float
    null: Sparse

    @property
    def has_norms(self) -> bool:
        return bool(self.null.shape[1] < self.null.shape[0])


class LambdaMax(Shareable):
    """The threshold of a problem, and that of its norms alone."""

    def __init__(self, certifier: Certifier) -> None:
        self.objective = certifier.objective

    @cached
    def _terms(self) -> list[_Term]:
        return [
            _Term(c, weight, null_basis(c) if weight > 0 else sparse.eye_array(c.graph.size))
            for c, weight in zip(self.objective.components, self.objective.weights, strict=True)
        ]

    @cached
    def _parts(self) -> list[tuple[Component, Part]]:
        return [(term, part) for term, _, part in self.objective.parts(total_variation=False)]

    @property
    def _is_by_terms(self) -> bool:
        """Whether there are no links, and nothing but a norm grows as one."""
        grows = (p.as_norm() for _, p in self._parts if not p.function.is_norm)
        return not self.objective.links and not any(grows)

    @property
    def has_norms(self) -> bool:
        """Whether any direction is penalised by a norm, or by what grows as one."""
        return any(t.has_norms for t in self._terms) or any(p.as_norm() for _, p in self._parts)

    @cached
    def norms_only(self) -> float:
        """Where a path starts: the threshold without squares, and with Huber's function as a norm.

        A term's own constraints are left out too, unless there are links or hinges.
        """
        objective = self.objective
        if self._is_by_terms:
            found = self._by_terms([[] for _ in self._terms])
            norms = objective.mapped(Part.as_norm) if found is None else None
            return (found if norms is None else by_solving(norms)) or 0.0
        sharp = objective.mapped(lambda p: p if _is_sharp(p) else p.as_norm())
        if (found := by_solving(sharp)) is None:
            found = by_solving(replace(sharp.mapped(_through_zero), origin=None))
        return found or 0.0

    @cached
    def range_of_squares(self) -> tuple[float, float] | None:
        """The λs over which squares act, if they shrink any direction that the norms leave free.

        The middle is where they are as curved as the loss, along a direction with no pattern. To
        flatten a chain takes the square of its length times that.
        """
        objective, ends = self.objective, list[float]()
        squares = [own for own in objective.parts(False) if own[2].degree == 2]
        null = null_space(objective) if squares else sparse.eye_array(0)
        for term, weight, part in squares:
            if clean_product(part.matrix, null[term.nodes]).nnz:
                d = np.cos(np.arange(term.graph.size) ** 2.0)
                cost = weight * part.function.value(part.matrix @ d)
                middle = dot(objective.quadratic.diagonal[term.nodes], d**2) / (2 * cost)
                ends += [middle / 100, middle * min(100.0 + term.graph.size**2, 1e8)]
        return (min(ends), max(ends)) if ends else None

    @cached
    def exact(self) -> float:
        """The threshold, where the whole problem has one."""
        objective, found = self.objective, None
        smooth = [(term, part) for term, part in self._parts if not _is_sharp(part)]
        null = null_space(objective) if smooth else sparse.eye_array(0)
        for term, part in smooth:
            if not part.function.has_conjugate or clean_product(part.matrix, null[term.nodes]).nnz:
                raise TVModelError(
                    f"There is no lambda_max with {part.label}: it is not a norm, so no λ need "
                    "make it vanish. `solve` and `path` work without it."
                )
        if self._is_by_terms and objective.at(self._null_solution[0]).is_feasible:
            cones = [self._tangent_cone(term.component) for term in self._terms]
            is_limited = any(rows.nnz for cone in cones for rows in cone)
            found = self._by_terms(cones) if is_limited else self.norms_only
        elif not smooth and not objective.constraints():
            found = self.norms_only
        if found is None:
            found = by_solving(objective.mapped(lambda p: p if _is_sharp(p) else None))
        if found is None:
            raise TVModelError(
                "There is no lambda_max here: no fit that meets the constraints makes every "
                "penalty vanish. `solve` and `path` work without it."
            )
        return found

    def _by_terms(self, cones: list[list[Sparse]]) -> float | None:
        """The threshold, if each term can move only along the d with A d ≥ 0 for its own A.

        None if that is not the largest of the terms' dual norms, or one has no quick method.
        """
        b, largest = self._null_solution[1], 0.0
        for term, cone in zip(self._terms, cones, strict=True):
            if term.has_norms:
                rows = _stacked(cone, term.null.shape[0])
                ratio = None if b is None else _ratio(term, b[term.component.nodes], rows, largest)
                if ratio is None:
                    return None
                largest = max(largest, ratio)
        return largest

    @cached
    def _null_solution(self) -> tuple[Floats, Floats | None]:
        """The solution at λ_max, and the loss's negative gradient there if one will do."""
        objective, design, squares = self.objective, self.objective.design, self.objective.quadratic
        bases = [beyond_intercept(design, term.component, term.null) for term in self._terms]
        zero = np.zeros(design.width)
        b: Floats | None
        if objective.loss.is_quadratic:
            u = NullSpaceFit(squares, bases).improve(zero)
            b = (
                design.margins(squares.precision * squares.residual(u))
                if u.any()
                else squares.linear
            )
        else:
            basis = sparse.block_diag(bases, format="csr")
            u = restricted_minimiser(objective, basis, zero).x[: design.width]
            b = self._subgradient(u, basis)
        rounding = 1e-13 * squares.response_scale * squares.diagonal
        rounding[:-1] *= design.units
        return u, None if b is None else np.where(np.abs(b) > rounding, b, 0.0)

    def _subgradient(self, u: Floats, basis: Sparse) -> Floats | None:
        """A negative gradient that is exactly orthogonal to the free directions.

        At a kink a row has a range of slopes, and those rows take up the imbalance. The result is
        None unless that fixes their slopes, or the slopes with the least dual norm are known.
        """
        design, loss = self.objective.design, self.objective.loss
        eta, kinked = self.objective.at(u).eta, np.zeros(0, dtype=bool)
        if loss.is_smooth:
            slopes, room = loss.derivatives(eta)
        else:
            near = _nearness(np.abs(loss.targets - eta)) if loss.is_on_scale_of_y else 0.0
            least = loss.one_sided_slopes(eta - near)[0]
            greatest = loss.one_sided_slopes(eta + near)[1]
            slopes, typical = (least + greatest) / 2, np.abs(least / loss.weights).mean()
            kinked = greatest - least > 1e-3 * typical * loss.weights
            room = loss.weights * (kinked if kinked.any() else 1.0)
            if self._is_symmetric:
                even = most_even(design.margins(-greatest)[:-1], design.margins(-least)[:-1])
                return np.append(even, 0.0)
        free = with_ones(design.times(basis), design.intercept)
        if kinked.any() and not _has_independent_rows(sparse.csr_array(free[kinked])):
            return None
        for weights in (room, loss.weights) if free.shape[1] else ():
            slopes = slopes - weights * (free @ LeastSquares.of(free, weights).solve(slopes @ free))
        return design.margins(-slopes)

    @property
    def _is_symmetric(self) -> bool:
        """Whether there is an intercept and one term of indicators, whose levels are all alike."""
        design, term = self.objective.design, self.objective.components[0]
        if not (design.intercept and design.is_separable and self.has_norms):
            return False
        limits = (part.penalty for part in term.other_parts if part.function.is_constraint)
        return set_costs(term) is not None and all(type(own) is Bounds for own in limits)

    def _tangent_cone(self, term: Component) -> list[Sparse]:
        """Matrices A with A d ≥ 0 for each feasible direction d from the solution at λ_max."""
        u, found = self._null_solution[0], []
        near = 1e-9 * self.objective.fit.radius(u)
        near *= float(np.broadcast_to(self.objective.design.units, u.shape)[term.nodes].min())
        for part in term.other_parts:
            if part.function.is_constraint:
                mapped, (lower, upper) = (
                    part.matrix @ u[term.nodes],
                    self.objective.limits(term, part),
                )
                found += [part.matrix[mapped <= lower + near], -part.matrix[mapped >= upper - near]]
        return found


def by_solving(objective: Objective) -> float | None:
    """The threshold of any norms, hinges and constraints; None if they cannot all vanish.

    This is Dinkelbach's method. A solution at any lower λ gives a direction, whose ratio is a lower
    bound that is above that λ, and is the next to be tried. Once the last kink of the path has been
    passed, the ratio is exact.
    """
    basis, width = null_space(objective), objective.design.width
    constraints = constraints_along(objective.mapped(vanishing), basis)
    if not can_be_met([(part.matrix, part.limits) for part in constraints]):
        return None
    program, driver = objective.compact, Certifier(objective, as_it_is=True).driver()
    null = program.at(restricted_minimiser(objective, basis, np.zeros(width), constraints).x)
    lam = guess = _first_guess(null)
    lower, scale, worst = 0.0, objective.fit.gap_scale(null.loss), 0.0
    for _ in range(_MOST_SOLVES if guess else 0):
        point, worst = program.at((result := driver.solve(lam)).x), result.gap
        fall, paid = null.loss - point.loss, lam * point.penalty
        if fall - paid > _LEAST_GAIN * scale and paid > _LEAST_PENALTY * scale:
            if program.loss.is_smooth:  # the tangent at x₀ falls further than the loss does
                fall = dot(null.slopes, null.eta - point.eta)
            lam = lower = fall / point.penalty
        elif lower or lam < _DEEPEST * guess:
            break
        else:
            lam /= _RETREAT
    if not worst <= _WORTH_A_WARNING:
        warnings.warn(
            f"lambda_max may be too small: the last solve behind it has a gap of {worst:.1e}.",
            TVModelWarning,
            stacklevel=2,
        )
    return lower


def _first_guess(null: Point) -> float:
    """The ratio along the steepest descent. If that costs less than noise would, it pays that."""
    design = null.fit.design
    steepest = divide(null.margins, null.fit.quadratic.diagonal)[: design.shape[1]]
    size = np.abs(steepest / null.fit.units).mean() * null.fit.units
    mixed = size * np.cos(np.arange(len(steepest)) ** 2.0)
    cost = max(Point(null.fit, null.blocks, own).penalty for own in (steepest, mixed))
    return dot(steepest, null.margins[: len(steepest)]) / (cost or np.abs(steepest).sum() or 1.0)


def _is_sharp(part: Part) -> bool:
    """Whether it is a norm, a hinge or a constraint."""
    return part.degree == 1 or part.function.is_constraint


def _through_zero(part: Part) -> Part:
    """A constraint with each of its limits moved to zero."""
    if not part.function.is_constraint:
        return part
    lower, upper = (np.where(np.isfinite(side), 0.0, side) for side in part.limits)
    return part.changed(Limits(lower, upper, np.zeros(len(lower))))


def _ratio(term: _Term, b: Floats, cone: Sparse, at_least: float) -> float | None:
    """The term's dual norm within `cone`, over its weight; or up to `at_least`, if it is less."""
    component, weight, null = term
    if not cone.shape[0]:
        return float(dual_norm(component, null, at_least * weight)(b[None])[0]) / weight
    if cone.nnz == cone.shape[0] and (costs := set_costs(component)) is not None:
        return dual_norm_within_signs(costs, cone, b) / weight
    if (penalty := component.norms_as_total_variation) is not None and is_order_cone(cone):
        return dual_norm_in_order_cone(network_of(component.graph, penalty), cone, b) / weight
    return None


def _stacked(matrices: list[Sparse], width: int) -> Sparse:
    """Their rows that are not empty."""
    rows = sparse.vstack([sparse.csr_array((0, width)), *matrices], format="csr")
    return rows[np.diff(rows.indptr) > 0]


def _nearness(residuals: Floats) -> float:
    """A share of the median residual that is not zero. Neither ties nor outliers can move it."""
    return _SOLVED_TO * float(np.median(residuals[residuals >= _SOLVED_TO * residuals.mean()]))


def _has_independent_rows(matrix: Sparse) -> bool:
    return matrix.shape[0] <= matrix.shape[1] and not null_vectors(matrix.T.tocsr()).shape[1]

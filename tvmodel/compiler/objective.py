"""Terms with their weights on data, and the program to which they compile."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.compiler.components import (
    INTERCEPT,
    Component,
    components_on,
    hidden_term,
    indicator_design,
)
from tvmodel.compiler.parts import Part, Placed, can_be_met
from tvmodel.data.cells import Cells
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.linalg.sums import divide
from tvmodel.program.blocks import Block, Joined
from tvmodel.program.design import Design
from tvmodel.program.fit import DataFit
from tvmodel.program.functions.limits import Limits
from tvmodel.program.loss import Loss
from tvmodel.program.point import Point
from tvmodel.program.program import Program
from tvmodel.program.quadratic import Quadratic

_FEASIBLE = 1e-7
"""A constraint counts as met to this share of the data's range."""


@dataclass(frozen=True, eq=False)
class Objective(Shareable):
    """The loss + λ Σ weight · penalty, with the constraints.

    Coefficients are measured from `origin`, if there is one. It lies where the penalties are zero,
    so only the constraints depend on it. `joints` are formulas of all the terms, and `given` are
    further links. See `compiler.links`.
    """

    components: tuple[Component, ...]
    fit: DataFit
    weights: tuple[float, ...] = ()
    origin: Floats | None = None
    joints: tuple[Placed, ...] = ()
    given: tuple[Part, ...] = ()

    @property
    def design(self) -> Design:
        """The terms' columns."""
        return self.fit.design

    @property
    def loss(self) -> Loss:
        """The function of the linear predictor."""
        return self.fit.loss

    @property
    def quadratic(self) -> Quadratic:
        """The loss if that is squared error; otherwise a pilot of about the same scale."""
        return self.fit.quadratic

    @property
    def sizes(self) -> dict[str, int]:
        """Each term's number of unknowns."""
        return {term.name: term.graph.size for term in self.components}

    @cached
    def formulas(self) -> list[Placed]:
        """Each penalty that is written in CVXPY."""
        terms = zip(self.components, self.weights, strict=True)
        return [*(own for term, weight in terms for own in term.placed(weight)), *self.joints]

    @cached
    def links(self) -> tuple[Part, ...]:
        """The parts that reach beyond one term, with their weights inside."""
        reaching = (own for own in self.formulas if own.reading.latent or own in self.joints)
        return (*(part for own in reaching for part in own.lifted(self.design.width)), *self.given)

    @cached
    def whole(self) -> Component:
        """All the coefficients as one term, to which the links belong."""
        return hidden_term("", slice(0, self.design.width), self.links)

    @cached
    def blocks(self) -> tuple[tuple[Block, ...], ...]:
        """For each term, those of its penalties and then its constraints; and last the links'."""
        size, whole = self.design.shape[1], self.whole
        own = (
            (*term.penalty_blocks(weight, size), *self._constraint_blocks(term, term.other_parts))
            for term, weight in zip(self.components, self.weights, strict=True)
        )
        linking = (part for part in self.links if not part.function.is_constraint)
        links = (Block(part.function, part.matrix, whole.nodes, size) for part in linking)
        return (*own, (*links, *self._constraint_blocks(whole, self.links)))

    @cached
    def program(self) -> Program:
        """The program as users see it, with each term's own blocks."""
        return Program(self.fit, [block for own in self.blocks for block in own])

    @cached
    def joined(self) -> Joined:
        """Those blocks, with like ones joined."""
        return Joined(self.program.blocks)

    @cached
    def compact(self) -> Program:
        """The program that the built-in solvers take, which has the `joined` blocks."""
        return Program(self.fit, self.joined)

    def parts(self, total_variation: bool = True) -> Iterator[tuple[Component, float, Part]]:
        """Each part with its term and that term's weight; graph TVs can be left out."""
        for term, weight in zip(self.components, self.weights, strict=True):
            for part in term.parts if total_variation else term.other_parts:
                if weight > 0 or part.function.is_constraint:
                    yield term, weight, part
        for part in self.links:
            yield self.whole, 1.0, part

    def constraints(self) -> list[Part]:
        """Each constraint, as a link whose limits are measured from the origin."""
        found = []
        for term, _, part in self.parts(total_variation=False):
            if part.function.is_constraint and part.matrix.shape[0]:
                lower, upper = self.limits(term, part)
                place = sparse.eye_array(term.graph.size, self.design.width, k=term.nodes.start)
                found.append(
                    part.changed(Limits(lower, upper, np.zeros(len(lower))), part.matrix @ place)
                )
        return found

    @property
    def has_feasible_point(self) -> bool:
        """Whether the constraints can all be met."""
        return can_be_met([(part.matrix, part.limits) for part in self.constraints()])

    def mapped(self, change: Callable[[Part], Part | None]) -> Objective:
        """The objective with its parts changed or dropped, but for `TV` and `Lasso`."""

        def apart(part: Part) -> Part | None:
            return change(part.changed(part.function) if part.source == "formula" else part)

        components = tuple(term.mapped(apart) for term in self.components)
        given = tuple(filter(None, map(apart, self.links)))
        return replace(self, components=components, joints=(), given=given)

    def limits(self, term: Component, part: Part) -> tuple[Floats, Floats]:
        """A constraint's lower and upper limit on each entry of `part.matrix @ u`."""
        lower, upper = part.limits
        moved = 0.0 if self.origin is None else part.matrix @ self.origin[term.nodes]
        return lower - moved, upper - moved

    def with_penalties(self, penalties: Mapping[str, Penalty]) -> Objective:
        """The same data and weights, with other penalties on the terms that are named."""
        components = tuple(
            replace(c, penalty=penalties[c.name]) if c.name in penalties else c
            for c in self.components
        )
        return replace(self, components=components)

    def at(self, u: Floats) -> Point:
        """The program at these coefficients, with the best intercept."""
        return self.compact.at(self.fit.completed(u))

    def value(self, u: Floats, lam: float) -> float:
        """The objective with the best intercept, whether or not the constraints hold."""
        return self.at(u).objective(lam)

    def centred(self, x: Floats) -> Floats:
        """x with the weighted mean of each term moved to the intercept, where that is free."""
        if not self._free_constants:
            return x
        x = x.copy()
        for run, intercept in self._free_constants:
            mean = float(self.level_weights[run] @ x[run] / self.level_weights[run].sum())
            x[run] -= mean
            x[intercept] += mean
        return x

    @cached
    def _free_constants(self) -> list[tuple[slice, slice]]:
        """Each run whose constant can move, and the intercept's entry: none, under Cox's loss."""
        if self.design.intercept:
            return [(run, slice(-1, None)) for run in self.compact.free_runs]
        found, intercept = [], slice(0) if self.loss.ignores_constant else None
        for term in reversed(self.components):  # a hidden intercept follows its own terms
            if term.is_hidden and term.name == INTERCEPT:
                intercept = term.nodes
            elif intercept is not None and not term.is_numeric:
                found.append((term.nodes, intercept))
        runs = [run for run, _ in found]
        moved = [block.is_moved_by(runs) for block in self.compact.blocks if runs]
        return [pair for k, pair in enumerate(found) if not any(own[k] for own in moved)]

    @cached
    def level_weights(self) -> Floats:
        """Each column's weighted sum of squares: for a level, the weight of its rows."""
        if self.loss.is_quadratic:
            return self.quadratic.diagonal
        return self.design.squares(self.loss.weights)

    def _constraint_blocks(self, term: Component, parts: Sequence[Part]) -> Iterator[Block]:
        for part in parts:
            if part.function.is_constraint and part.matrix.shape[0]:
                sizes = self._row_sizes(term, part)
                slack = np.where(sizes > 0, self._feasibility_tolerance * sizes, np.inf)
                function = Limits(*self.limits(term, part), slack)
                yield Block(function, part.matrix, term.nodes, self.design.shape[1])

    def _row_sizes(self, term: Component, part: Part) -> Floats:
        """How far each row moves when a coefficient moves by its unit."""
        units = np.broadcast_to(self.design.units, self.design.width)[term.nodes]
        matrix = part.matrix
        entries = np.append(np.abs(matrix.data) * units[matrix.indices], 0.0)
        return np.asarray(
            np.maximum.reduceat(entries, matrix.indptr[:-1]) * (np.diff(matrix.indptr) > 0)
        )

    @cached
    def _feasibility_tolerance(self) -> float:
        """It follows the data, the limits and the origin, so that no choice of x can widen it."""
        reach = self.fit.radius()
        for term, _, part in self.parts(total_variation=False):
            if part.function.is_constraint and part.matrix.shape[0]:
                from_zero = np.abs(np.clip(0, *self.limits(term, part)))
                if from_zero.any():
                    reach = max(reach, float(divide(from_zero, self._row_sizes(term, part)).max()))
        largest = 0.0 if self.origin is None else float(np.abs(self.origin).max())
        return _FEASIBLE * (reach or 1.0) + 4 * float(np.finfo(float).eps) * largest


def on_cells(
    terms: Sequence[tuple[Sequence[str], Penalty]], cells: Cells, intercept: bool
) -> Objective:
    """Terms, each given as its covariates' names and its penalty, with no weights yet."""
    components = components_on(terms, {axis.name: axis.graph for axis in cells.layout.axes})
    design = indicator_design(components, cells.layout, intercept)
    squares = Quadratic(design, cells.response, cells.precision)
    return Objective(components, DataFit.of_squares(squares, cells.constant))

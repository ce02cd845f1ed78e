"""The group lasso as arrays, and an estimate of its gap from the scaled residual."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.sharing import cached
from tvmodel._types import Bools, Floats, Ints
from tvmodel.linalg.csr import CSR, merge, to_scipy
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.sums import divide, dot, sums
from tvmodel.program.functions.cones import Balls
from tvmodel.program.point import Point
from tvmodel.program.program import Program
from tvmodel.program.quadratic import Quadratic
from tvmodel.program.tiles import Tiles


class Blocks(NamedTuple):
    """½ xᵀ gram x − linearᵀ x + λ Σ ‖scales · x‖₂, summed over the runs between `bounds`.

    Within a run, `gram` has only its `diagonal`. The rows of run k are those of its group
    `groups[k]`. They have `width` columns, and those in no run share the number after the last.
    """

    gram: Tiles
    groups: Ints
    width: int
    diagonal: Floats
    linear: Floats
    scales: Floats
    bounds: Ints


class Iterate(NamedTuple):
    """Coefficients and then the intercept, with what is known of them at one λ.

    `dual_scale` times the residual is dual feasible, and gives the relative `gap`.
    """

    x: Floats
    point: Point
    negative_gradient: Floats
    dual_norms: Floats
    dual_scale: float
    loss: float
    objective: float
    gap: float


@dataclass(frozen=True, eq=False)
class GroupLassoProblem:
    """The loss + λ Σ ‖scales · x‖₂, with one group for each term and a last for the intercept.

    Row i of the block's operator has `entries[i]` in `columns[i]`, and its group has `weights[i]`.
    """

    program: Program
    columns: Ints
    entries: Floats
    weights: Floats

    @staticmethod
    def of(program: Program) -> GroupLassoProblem | None:
        """None unless each of the design's runs has at most one ℓ₂ norm, of rows with one entry."""
        if len(program.blocks) != 1:
            return None
        (block,), bounds = program.blocks, program.design.bounds
        cone = block.function.cone
        if not isinstance(cone, Balls) or cone.order != 2 or block.matrix.nnz > block.rows:
            return None
        columns, groups = block.matrix.indices + block.columns.start, cone.groups
        runs = bounds.searchsorted(columns, side="right")
        own = runs[groups.members[groups.starts[:-1]]]
        if (runs != own[groups.labels]).any() or len(set(own.tolist())) < len(own):
            return None
        weights = cone.weights[groups.labels]
        return GroupLassoProblem(program, columns, block.matrix.data, weights)

    @property
    def loss(self) -> Quadratic:
        """The squared error."""
        return self.program.fit.quadratic

    @cached
    def scales(self) -> Floats:
        """The length of each column of the operators. Zero marks an unpenalised coefficient."""
        return np.sqrt(sums(self.columns, (self.weights * self.entries) ** 2, self.loss.size))

    @cached
    def sizes(self) -> Ints:
        """The number of coefficients in each group."""
        return np.diff(self.loss.design.bounds, append=self.loss.size)

    @cached
    def unpenalised(self) -> Bools:
        """The coefficients that no norm touches. A model without an intercept holds it at zero."""
        return np.append(self.scales[:-1] == 0, self.loss.design.intercept)

    def norms(self, values: Floats) -> Floats:
        """The ℓ₂ norm of `values` in each group."""
        return np.asarray(np.sqrt(np.add.reduceat(values**2, self.loss.design.bounds)))

    def restricted(self, groups: Bools) -> tuple[Ints, Blocks]:
        """The coefficients of these groups, and the problem with all others held at zero."""
        loss, kept = self.loss, groups.repeat(self.sizes)
        nodes, bounds = np.flatnonzero(kept), np.append(0, self.sizes[groups].cumsum())
        own = loss.diagonal[nodes], loss.linear[nodes], self.scales[nodes]
        tiles, label = loss.tiles.of(groups), np.where(kept, kept.cumsum() - 1, len(nodes))
        gram = tiles._replace(rows=label[tiles.rows], columns=label[tiles.columns])
        return nodes, Blocks(gram, np.flatnonzero(groups), loss.size, *own, bounds)

    @cached
    def lambda_max(self) -> float:
        """The least λ at which every penalised coefficient is zero."""
        return float(self.iterate(np.zeros(self.loss.size), 1.0).dual_norms.max())

    def gram_among(self, kept: Bools) -> CSR:
        """The Gram matrix of these coefficients alone."""
        rows, label = self.loss.rows(kept.astype(float)), np.where(kept, kept.cumsum() - 1, -1)
        return rows if kept.all() else merge(rows, label, label, int(kept.sum()))

    @np.errstate(all="ignore")
    def iterate(self, x: Floats, lam: float) -> Iterate:
        """`x` with its unpenalised coefficients refitted, measured by the Gram matrix."""
        x = self._refitted(x)
        point = self.program.at(self.loss.completed(x), Quadratic.tiled_negative_gradient)
        return self.measured(x, point, lam)

    def dual(self, point: Iterate) -> Floats:
        """The shortest multipliers of the rows that balance the scaled negative gradient."""
        balanced = point.dual_scale * point.negative_gradient * self._inverse_scales**2
        return self.weights**2 * self.entries * balanced[self.columns]

    @np.errstate(all="ignore")
    def measured(self, x: Floats, point: Point, lam: float) -> Iterate:
        """An `x` whose unpenalised coefficients are fitted, and which is at this `point`."""
        negative_gradient, loss = point.negative_gradient, point.loss - point.fit.loss.constant
        scaled = self.scales * x
        slopes = negative_gradient * self._inverse_scales
        dual_norms, penalty = self.norms(slopes), lam * float(self.norms(scaled).sum())
        largest = float(dual_norms.max())
        dual_scale = lam / largest if largest > lam else 1.0
        gap = (1 - dual_scale) ** 2 * loss + penalty - dual_scale * dot(scaled, slopes)
        objective = loss + penalty + self.program.fit.loss.constant
        gap = self.program.fit.relative_gap(gap, objective)
        return Iterate(x, point, negative_gradient, dual_norms, dual_scale, loss, objective, gap)

    def _refitted(self, x: Floats) -> Floats:
        x, free = x.copy(), self.unpenalised
        if not free[:-1].any():
            x[-1] = self.loss.best_intercept(x[:-1])
            return x
        for _ in range(2):
            x[free] += self._least_squares.solve(self.loss.tiled_negative_gradient(x)[free])
        return x

    @cached
    def _inverse_scales(self) -> Floats:
        return divide(np.ones(self.loss.size), self.scales)

    @cached
    def _least_squares(self) -> LeastSquares:
        free = self.unpenalised
        return LeastSquares(to_scipy(self.gram_among(free), int(free.sum())))

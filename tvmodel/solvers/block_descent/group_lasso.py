"""The group lasso as arrays, and its duality gap from the scaled residual."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.sharing import cached
from tvmodel._types import Bools, Floats, Ints
from tvmodel.linalg.csr import CSR, merge, to_scipy
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.sums import divide, dot, sums
from tvmodel.solvers.block_descent.tiles import TiledGram, Tiles, subtract_rows
from tvmodel.solvers.loss import QuadraticLoss
from tvmodel.solvers.objective import Objective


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


class Point(NamedTuple):
    """Coefficients and then the intercept, with what is known of them at one λ.

    `dual_scale` times the residual is dual feasible, and gives the relative `gap`.
    """

    x: Floats
    negative_gradient: Floats
    dual_norms: Floats
    dual_scale: float
    loss: float
    objective: float
    gap: float


@dataclass(frozen=True, eq=False)
class GroupLassoProblem:
    """The loss + λ Σ ‖scales · x‖₂, with one group for each term and a last for the intercept.

    Row i of the stacked operators has `entries[i]` in `columns[i]`, with its term's weight.
    """

    loss: QuadraticLoss
    columns: Ints
    entries: Floats

    @staticmethod
    def of(objective: Objective) -> GroupLassoProblem | None:
        """None unless each term has no penalty, or one ℓ₂ norm whose rows have one entry each."""
        columns, entries = [np.empty(0, np.int64)], [np.empty(0)]
        for term, weight in zip(objective.design.components, objective.weights, strict=True):
            if term.total_variation is not None:
                if weight > 0:
                    return None
                continue
            parts = [part for part in term.parts if weight > 0 or part.kind == "constraint"]
            for part in parts:
                if len(parts) > 1 or part.kind != "l2" or part.matrix.nnz > part.matrix.shape[0]:
                    return None
                columns.append(part.matrix.indices + term.nodes.start)
                entries.append(weight * part.scale * part.matrix.data)
        if len(columns) == 1:
            return None
        return GroupLassoProblem(objective.loss, np.concatenate(columns), np.concatenate(entries))

    @cached
    def scales(self) -> Floats:
        """The length of each column of the operators. Zero marks an unpenalised coefficient."""
        return np.sqrt(sums(self.columns, self.entries**2, self.loss.size))

    @cached
    def sizes(self) -> Ints:
        """The number of coefficients in each group."""
        return np.diff(self.loss.bounds, append=self.loss.size)

    @cached
    def unpenalised(self) -> Bools:
        """The coefficients that no norm touches. A model without an intercept holds it at zero."""
        return np.append(self.scales[:-1] == 0, self.loss.design.intercept)

    def norms(self, values: Floats) -> Floats:
        """The ℓ₂ norm of `values` in each group."""
        return np.asarray(np.sqrt(np.add.reduceat(values**2, self.loss.bounds)))

    def restricted(self, groups: Bools) -> tuple[Ints, Blocks]:
        """The coefficients of these groups, and the problem with all others held at zero."""
        loss, kept = self.loss, groups.repeat(self.sizes)
        nodes, bounds = np.flatnonzero(kept), np.append(0, self.sizes[groups].cumsum())
        own = loss.diagonal[nodes], loss.linear[nodes], self.scales[nodes]
        tiles, label = self._tiled_gram.of(groups), np.where(kept, kept.cumsum() - 1, len(nodes))
        gram = tiles._replace(rows=label[tiles.rows], columns=label[tiles.columns])
        return nodes, Blocks(gram, np.flatnonzero(groups), loss.size, *own, bounds)

    def negative_gradient(self, x: Floats) -> Floats:
        """The loss's negative gradient, from the Gram matrix."""
        total, groups = self.loss.linear.copy(), np.logical_or.reduceat(x != 0, self.loss.bounds)
        subtract_rows(self._tiled_gram.of(groups), 0, len(groups), x, total, np.zeros(len(x)))
        return total

    @cached
    def lambda_max(self) -> float:
        """The least λ at which every penalised coefficient is zero."""
        return float(self.point(np.zeros(self.loss.size), 1.0).dual_norms.max())

    def gram_among(self, kept: Bools) -> CSR:
        """The Gram matrix of these coefficients alone."""
        rows, label = self.loss.rows(kept.astype(float)), np.where(kept, kept.cumsum() - 1, -1)
        return rows if kept.all() else merge(rows, label, label, int(kept.sum()))

    def point(self, x: Floats, lam: float) -> Point:
        """`x` with its unpenalised coefficients refitted, judged from the Gram matrix."""
        x = self._refitted(x)
        negative_gradient = self.negative_gradient(x)
        return self._judged(x, negative_gradient, self.loss.value(x, negative_gradient), lam)

    def lower_bound(self, u: Floats, lam: float) -> float:
        """The dual objective at the scaled residual of `u`, from the cells."""
        design, x = self.loss.design, self._refitted(np.append(u, 0.0))
        residual = design.centred - design.fitted(x[:-1]) - x[-1]
        weighted = design.precision * residual
        point = self._judged(x, self.loss.margins(weighted), dot(weighted, residual) / 2, lam)
        return point.objective - point.gap * design.gap_scale(point.objective)

    def dual(self, point: Point) -> Floats:
        """The shortest multipliers of the rows that balance the scaled negative gradient."""
        balanced = point.dual_scale * point.negative_gradient * self._inverse_scales**2
        return self.entries * balanced[self.columns]

    def _judged(self, x: Floats, negative_gradient: Floats, loss: float, lam: float) -> Point:
        """The gradient must be zero in the unpenalised coefficients."""
        design, scaled = self.loss.design, self.scales * x
        slopes = negative_gradient * self._inverse_scales
        dual_norms, penalty = self.norms(slopes), lam * float(self.norms(scaled).sum())
        largest = float(dual_norms.max())
        dual_scale = lam / largest if largest > lam else 1.0
        gap = (1 - dual_scale) ** 2 * loss + penalty - dual_scale * dot(scaled, slopes)
        objective = loss + penalty + design.constant
        gap = design.relative_gap(gap, objective)
        return Point(x, negative_gradient, dual_norms, dual_scale, loss, objective, gap)

    def _refitted(self, x: Floats) -> Floats:
        x, free = x.copy(), self.unpenalised
        if not free[:-1].any():
            x[-1] = self.loss.best_intercept(x[:-1])
            return x
        for _ in range(2):
            x[free] += self._least_squares.solve(self.negative_gradient(x)[free])
        return x

    @cached
    def _tiled_gram(self) -> TiledGram:
        return self.loss.curvature.derived(TiledGram)

    @cached
    def _inverse_scales(self) -> Floats:
        return divide(np.ones(self.loss.size), self.scales)

    @cached
    def _least_squares(self) -> LeastSquares:
        free = self.unpenalised
        return LeastSquares(to_scipy(self.gram_among(free), int(free.sum())))

"""Weighted least squares on a design, whose Gram matrix is built one row at a time, on demand."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Bools, Floats, Ints, Matrix, Sparse
from tvmodel.linalg.csr import (
    CSR,
    from_matrix,
    from_scipy,
    inserted,
    merge,
    to_scipy,
    transposed_times,
)
from tvmodel.linalg.sums import dot
from tvmodel.program.design import Design, weighted_gram, with_ones
from tvmodel.program.gram import GramRows
from tvmodel.program.indicators import Indicators
from tvmodel.program.tiles import TiledGram, subtract_rows

_SMALL_GROUPS, _CHEAP = 1.5, 3e7
"""Up to this mean size or this work, groups' Gram matrix is summed from that of their columns."""

Product = Callable[["Quadratic", Floats], Floats]
"""One of a `Quadratic`'s ways to find the negative gradient."""


class Quadratic(Shareable):
    """½ Σ precision·(response − η)², which is ½ xᵀ gram x − linearᵀ x + `null_loss`.

    In the paper's symbols `response` is τ̂, and `precision` is M. Here x always has `size` entries:
    the coefficients, and then the intercept less `centre`, which is zero in a design without one.

    The response is centred. The Gram matrix is not, since that would make it dense. `totals` is its
    last row. Of indicators, only the rows of coefficients that have been non-zero are ever formed.
    """

    def __init__(self, design: Design, response: Floats, precision: Floats) -> None:
        self.design, self.precision, self.size = design, precision, design.width + 1
        self.totals = self.diagonal = design.margins(precision)
        if not design.is_partitioned:
            self.diagonal = np.append(design.squares(precision), self.totals[-1])
        self._same_curvature: Quadratic | None = None
        self._set_response(response)

    def _set_response(self, response: Floats) -> None:
        self.response, self.centre = response, self.mean(response) if self.design.intercept else 0.0
        self.linear = self.design.margins(self.precision * self.centred)

    def with_response(self, response: Floats) -> Quadratic:
        """The same for another response. It shares this one's Gram matrix."""
        other = copy.copy(self)
        other._same_curvature = self.curvature
        other._set_response(response)
        return other

    @property
    def curvature(self) -> Quadratic:
        """The one that keeps the Gram matrix, and whatever else is derived from that."""
        return self._same_curvature or self

    @cached
    def centred(self) -> Floats:
        """The response less `centre`, which keeps a large mean from costing accuracy."""
        centred = self.response - self.centre
        return centred if np.ptp(centred) or not self.design.intercept else np.zeros_like(centred)

    @cached
    def null_loss(self) -> float:
        """The value with every coefficient at zero."""
        return float(np.einsum("i,i,i", self.precision, self.centred, self.centred)) / 2

    @cached
    def response_scale(self) -> float:
        """The typical size of the centred response; or failing that of the response; or 1."""
        return float(np.sqrt(2 * self.null_loss / self.totals[-1])) or abs(self.centre) or 1.0

    @cached
    def response_range(self) -> float:
        """The largest size of the centred response."""
        return float(max(self.centred.max(), -self.centred.min()))

    def mean(self, values: Floats) -> float:
        """The mean of a value in each row, weighted by precision."""
        return float((values * self.precision).sum() / self.precision.sum())

    def residual(self, u: Floats) -> Floats:
        """The response less the fit of these coefficients and of the best intercept."""
        residual = self.centred - self.design.fitted(u)
        if self.design.intercept:
            residual -= self.mean(residual)
        return residual

    def best_intercept(self, u: Floats) -> float:
        """The best intercept for the centred response; 0 in a design without one."""
        if not self.design.intercept:
            return 0.0
        return float((self.linear[-1] - dot(self.totals[:-1], u)) / self.diagonal[-1])

    def completed(self, x: Floats) -> Floats:
        """The coefficients at the head of `x`, and then any best intercept, for the response."""
        u = x[: self.size - 1]
        if not self.design.intercept:
            return u.copy()
        whole = np.empty(self.size)
        whole[:-1], whole[-1] = u, self.centre + self.best_intercept(u)
        return whole

    def rows(self, x: Floats) -> CSR:
        """The Gram matrix, complete at least in the rows where `x` is not zero."""
        if self._same_curvature is not None:
            return self._same_curvature.rows(x)
        rows, missing = self._partial_gram
        (needed,) = np.logical_and(x, missing).nonzero()
        if len(needed):
            rows, missing = inserted(rows, needed, self._gram_rows.of(needed)), missing.copy()
            missing[needed] = False
            self._partial_gram = rows, missing
        return rows

    @cached
    def _partial_gram(self) -> tuple[CSR, Bools]:
        """The rows formed so far, at first only the intercept's, and a mask of the missing ones.

        The pair is replaced whole and never changed, so a thread always reads a consistent one. If
        two threads extend it at once, the rows of one are dropped, and formed again when needed.
        """
        if not self.design.is_partitioned:
            return self.design.gram(self.precision, self.totals), np.zeros(self.size, dtype=bool)
        columns = np.flatnonzero(self.diagonal)
        starts = np.append(np.zeros(self.size, dtype=np.int64), len(columns))
        return CSR(starts, columns, self.diagonal[columns]), np.arange(
            self.size
        ) < self.design.width

    @cached
    def _gram_rows(self) -> GramRows:
        assert isinstance(self.design, Indicators)
        return GramRows(self.design, self.precision)

    @cached
    def tiles(self) -> TiledGram:
        """The Gram matrix of indicators in the form that suits whole runs of non-zeros."""
        assert isinstance(self.design, Indicators)
        if self._same_curvature is not None:
            return self._same_curvature.tiles
        return TiledGram(self.design, self.precision, self.totals, self.rows)

    @cached
    def gram(self) -> Sparse:
        """The whole Gram matrix."""
        if self._same_curvature is not None:
            return self._same_curvature.gram
        return to_scipy(self.rows(np.ones(self.size)), self.size)

    @cached
    def root(self) -> Matrix:
        """The design's columns and a column of ones, times the root of each row's precision."""
        columns = with_ones(self.design.times(sparse.eye_array(self.design.width)), True)
        weighted = columns * np.sqrt(self.precision)[:, None]
        return sparse.csr_array(weighted) if sparse.issparse(weighted) else weighted

    def grouped(self, label: Ints, count: int) -> CSR:
        """The Gram matrix of the sums of the columns that share a label. -1 leaves one out."""
        if not self.design.is_lazy:
            return merge(self.rows(label + 1.0), label, label, count)
        if (summed := self.design.grouped_gram(label, count, self.precision)) is not None:
            return summed
        size = np.count_nonzero(label >= 0)
        if size <= _SMALL_GROUPS * count or size**2 * self.design.height <= _CHEAP:
            support, gram = self.curvature._around(label >= 0)
            return merge(gram, label[support], label[support], count)
        (kept,) = np.nonzero(label[:-1] >= 0)
        shape = self.design.width, count - int(label[-1] >= 0)
        basis = sparse.csr_array((np.ones(len(kept)), (kept, label[kept])), shape=shape)
        columns = with_ones(self.design.times(basis), label[-1] >= 0)
        return from_scipy(weighted_gram(columns, self.precision))

    def _around(self, needed: Bools) -> tuple[Ints, CSR]:
        """Some columns, with all the `needed` ones, and their Gram matrix. The last is kept."""
        support, gram = self._last_support[0]
        if gram is None or np.count_nonzero(needed[support]) < np.count_nonzero(needed):
            whole = self.design.gram_of(support := np.flatnonzero(needed), self.precision)
            support, gram = self._last_support[0] = support, from_matrix(whole)
        return support, gram

    @cached
    def _last_support(self) -> list[Any]:
        return [(np.zeros(0, np.int64), None)]

    def negative_gradient(self, x: Floats) -> Floats:
        """`linear − gram @ x`."""
        if self.design.is_lazy:
            return self.design.margins(self.precision * self._residual_at(x))
        total = transposed_times(self.rows(x), x, self.size)
        np.subtract(self.linear, total, out=total)
        return total

    def tiled_negative_gradient(self, x: Floats) -> Floats:
        """The same from the `tiles`."""
        total, runs = self.linear.copy(), np.logical_or.reduceat(x != 0, self.design.bounds)
        subtract_rows(self.tiles.of(runs), 0, len(runs), x, total, np.zeros(len(x)))
        return total

    def value(self, x: Floats, negative_gradient: Floats) -> float:
        """The value at `x`: from its gradient, or from the rows if that would lose digits."""
        value = self.null_loss - (dot(x, self.linear) + dot(x, negative_gradient)) / 2
        if value < 1e-4 * self.null_loss:
            value = dot(self.precision, self._residual_at(x) ** 2) / 2
        return value

    def measured(self, u: Floats, product: Product | None) -> tuple[float, float, Floats, float]:
        """At these coefficients: the best intercept, and the value and negative gradient there.

        Last is the size of the numbers that cancel in the value. Where each row has one
        coefficient, no `product` with the Gram matrix is needed.
        """
        intercept = self.best_intercept(u)
        if product is None:
            gradient: Floats = np.empty(self.size)
        else:
            x = np.empty(self.size)
            x[:-1], x[-1] = u, intercept
            gradient = product(self, x)
        gradient[-1] = 0.0
        explained, squares = _sums(self.diagonal, self.linear, gradient, u, intercept, not product)
        return intercept, self.null_loss - explained / 2, gradient, self.null_loss + squares

    def _residual_at(self, x: Floats) -> Floats:
        return np.asarray(self.centred - self.design.fitted(x[:-1]) - x[-1])


@kernel
def _sums(
    diagonal: Floats, linear: Floats, slopes: Floats, u: Floats, intercept: float, separable: bool
) -> tuple[float, float]:
    """xᵀ(linear + slopes), and Σ diagonal·x².

    `slopes` is the negative gradient. That of a `separable` design is written in the same pass.
    """
    explained, squares = intercept * linear[-1], diagonal[-1] * intercept**2
    for i in range(len(u)):
        if separable:
            slopes[i] = linear[i] - diagonal[i] * (u[i] + intercept)
        explained += u[i] * (linear[i] + slopes[i])
        squares += diagonal[i] * u[i] * u[i]
    return explained, squares

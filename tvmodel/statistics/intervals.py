"""A generalised linear model on given directions, and intervals for linear functions of its fit.

The groups may be wrong, and rows may vary more than the loss supposes, so variances are from the
sandwich, with the HC2 correction for leverage. That is noisy where few rows bear on an estimate.
There it is moderated towards the model's own variance, and the interval uses Student's t.

A direction whose rows have no events has an infinite estimate. Its rows are given the most events
that leave a chance of 2.5% of seeing none, which is the exact bound of Garwood, or of Clopper and
Pearson. They get next to no weight, so that they move no other estimate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from tvmodel._types import Floats, Ints, Sparse
from tvmodel.compiler.term_matrix import indicators
from tvmodel.data.sample import Sample
from tvmodel.errors import TVModelError
from tvmodel.linalg.sums import divide
from tvmodel.program.design import Design, with_ones
from tvmodel.program.family import Family
from tvmodel.program.loss import Loss
from tvmodel.program.row_loss import loss_on

_TAIL = 0.025
_MODEL_ROWS = 20.0
"""The model's variance counts for so many rows. Fewer make wider intervals; more, ones that rely
on the model. `benchmarks/tuning.py` measures the coverage."""
_FAINT, _RANK = 1e-5, 1e-10
_MOST_DIRECTIONS, _MOST_STEPS, _BATCH = 5000, 60, 2**22
_COLUMNS = ("estimate", "se", "low", "high", "p_value")


@dataclass(frozen=True, eq=False)
class Kept:
    """Rows that had no part in the choice. Those of one of the `clusters` may be dependent.

    If `is_exact`, the noise is just what the loss says.
    """

    design: Design
    family: Family
    loss: Loss
    clusters: Ints | None = None
    is_exact: bool = False

    @staticmethod
    def of(
        design: Design, family: Family, rows: Sample, clusters: Ints | None, is_exact: bool
    ) -> Kept:
        """Those of a sample."""
        loss = loss_on(family, rows.value, rows.weight, rows.offset)
        return Kept(design, family, loss, clusters, is_exact)


class Refit:
    """The least loss along the columns of a `basis`, which need not be independent."""

    def __init__(self, kept: Kept, basis: Sparse) -> None:
        if basis.shape[1] > _MOST_DIRECTIONS:
            raise TVModelError(
                f"The solution has {basis.shape[1]:,} groups, and intervals are for at most "
                f"{_MOST_DIRECTIONS:,}; choose fewer, by criterion='bic' or fusion='concave'."
            )
        design, self._kept = kept.design, kept
        self._x = x = sparse.csr_array(with_ones(design.times(basis), design.intercept))
        self._basis = sparse.block_diag([basis, sparse.eye_array(int(design.intercept))], "csr")
        self._eventless, self._sides = _one_sided_columns(x, kept.loss)
        self._is_regular = self._eventless.sum(axis=1) == 0
        self._loss = self._with_bounds()
        self._scale = 1 / np.sqrt((self._loss.weights @ x.power(2)).clip(1e-300))
        self._coefficients = self._minimiser()
        self._eta = x @ self._coefficients
        self._slopes, self._curvature = self._loss.derivatives(self._eta)
        self._inverse, self._null = self._inverted(self._curvature)
        self._prepare_variances()
        weights = kept.loss.weights * (self._is_regular if self._is_regular.any() else 1)
        self.average_row: Floats = design.margins(weights / weights.sum())[: design.shape[1]]

    def measure(self, rows: Sparse, common: Floats | None = None) -> dict[str, Floats]:
        """For each row plus `common`, its product with x; NaN if the data do not determine that."""
        contrasts, size = rows @ self._basis, max(_BATCH // max(self._x.shape), 1)
        added = 0.0 if common is None else common @ self._basis
        batches = (contrasts[k : k + size].toarray() for k in range(0, rows.shape[0], size))
        found = [self._measured((batch + added).T) for batch in batches]
        return dict(zip(_COLUMNS, np.hstack([np.empty((5, 0)), *found]), strict=True))

    def _measured(self, contrasts: Floats) -> Floats:
        influence = self._x @ (self._inverse @ contrasts)
        estimate, (se, freedom) = self._coefficients @ contrasts, self._errors(influence)
        half = special.stdtrit(freedom, 1 - _TAIL) * se
        with np.errstate(invalid="ignore", divide="ignore"):
            p_value = 2 * special.stdtr(freedom, -np.abs(estimate / se))
        found = np.array([estimate, se, estimate - half, estimate + half, p_value])
        pulls = (self._eventless.T @ (influence * self._curvature[:, None])) * self._sides[:, None]
        for k in np.flatnonzero((np.abs(pulls) > 0.1).any(axis=0)):
            found[:, k] = self._one_sided(pulls[:, k], *found[2:4, k])
        scaled = contrasts * self._scale[:, None]
        beyond = np.linalg.norm(self._null.T @ scaled, axis=0)
        found[:, beyond >= 1e-6 * np.linalg.norm(scaled, axis=0)] = np.nan
        return found

    def _errors(self, influence: Floats) -> tuple[Floats, Floats]:
        """Standard errors, and their degrees of freedom by Satterthwaite's approximation."""
        each, scores = influence**2 * self._variances[:, None], influence * self._scores[:, None]
        if self._kept.is_exact:
            return np.sqrt(each.sum(axis=0)), np.full(each.shape[1], np.inf)
        if (clusters := self._kept.clusters) is not None:
            totals = indicators(clusters, int(clusters.max()) + 1).T
            each, scores = totals @ each, totals @ scores
        model, robust = each.sum(axis=0), (scores**2).sum(axis=0)
        count = divide(model**2, (each**2).sum(axis=0))
        if clusters is not None:  # the model's variance takes no account of them
            freedom = np.where(count > 1.001, count - 1, np.nan)
            return np.sqrt(robust * count / freedom), freedom
        pooled = (count * robust + _MODEL_ROWS * model) / (count + _MODEL_ROWS)
        return np.sqrt(pooled), np.minimum(count + _MODEL_ROWS, self._freedom or np.nan)

    def _one_sided(self, pulls: Floats, low: float, high: float) -> list[float]:
        """The row of a contrast that some directions with no events pull to infinity."""
        if pulls.max() > 0.1 and pulls.min() < -0.1:
            return [math.nan, math.nan, -math.inf, math.inf, 1.0]
        own = int(np.abs(pulls).argmax())
        sign, rows = np.sign(pulls[own]), self._eventless[:, [own]].toarray().ravel()
        limit, loss = (low if sign > 0 else high), self._kept.loss
        at_zero = self._eta - self._sides[own] * sign * limit / abs(pulls[own])
        chance_of_none = math.exp(-replace(loss, weights=loss.weights * rows).value(at_zero))
        ends = sorted([limit, sign * math.inf])
        return [sign * math.inf, math.nan, *ends, min(2 * chance_of_none, 1.0)]

    def _with_bounds(self) -> Loss:
        loss, rows = self._kept.loss, self._eventless
        if not rows.shape[1]:
            return loss
        rate = -math.log(_TAIL) / (loss.weights @ rows)
        is_share = math.isfinite(self._kept.family.loss.domain[1])
        moved = (rows * (-np.expm1(-rate) if is_share else rate)).max(axis=1).toarray().ravel()
        weights = loss.weights * np.where(self._is_regular, 1.0, _FAINT)
        return replace(loss, y=loss.y - loss.open_sides * moved, weights=weights)

    def _minimiser(self) -> Floats:
        """Newton's method. Any direction along which the loss falls for ever ends up as null."""
        x, loss = self._x, self._loss
        found = np.zeros(x.shape[1])
        if self._kept.design.intercept:
            found[-1] = loss.best_intercept(np.zeros(x.shape[0]))
        for _ in range(2 if loss.is_quadratic else _MOST_STEPS):
            value, own = loss.value(eta := x @ found), loss.derivatives(eta)
            step = self._inverted(own[1])[0] @ (own[0] @ x)
            while loss.value(eta - x @ step) > value + 1e-12 * abs(value):
                step /= 2
            found -= step
            if np.abs(x @ step).max() < 1e-9:
                break
        return found

    def _inverted(self, curvature: Floats) -> tuple[Floats, Floats]:
        """A generalised inverse of the Hessian, and its null vectors for columns of equal size."""
        scaled = self._x * self._scale
        values, vectors = np.linalg.eigh((scaled.T @ (scaled * curvature[:, None])).toarray())
        kept = values > _RANK * values.max(initial=0.0)
        root = self._scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        return root @ root.T, vectors[:, ~kept]

    def _prepare_variances(self) -> None:
        """Each row's variance under the model, and its score as HC2 takes it."""
        x, loss, size = self._x, self._loss, max(_BATCH // self._x.shape[1], 1)
        batches = (x[k : k + size] for k in range(0, x.shape[0], size))
        spreads = np.concatenate([(own * (own @ self._inverse)).sum(axis=1) for own in batches])
        room = (1 - self._curvature * spreads).clip(0) * self._is_regular
        information = loss.information(self._eta) * self._is_regular
        self._freedom = round(float(room.sum()))
        pearson = float(divide(self._slopes**2, information).sum()) / (self._freedom or math.nan)
        least = float(self._kept.is_exact or loss.fixes_noise)
        self._variances = information * (1.0 if self._kept.is_exact else np.maximum(pearson, least))
        residual = divide(self._slopes, np.sqrt(room))
        self._scores = np.where(room > 1e-6, residual, np.sqrt(self._variances))


def _one_sided_columns(x: Sparse, loss: Loss) -> tuple[Sparse, Floats]:
    """The columns of indicators on whose rows the loss falls for ever, and the way in which."""
    counts, sides = x.sign().power(2).sum(axis=0), loss.open_sides @ x
    is_indicator = (x.sum(axis=0) == counts) & (x.power(2).sum(axis=0) == counts)
    chosen = np.flatnonzero(is_indicator & (counts > 0) & (np.abs(sides) == counts))
    return x[:, chosen], np.sign(sides[chosen])

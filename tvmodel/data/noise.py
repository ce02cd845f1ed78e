"""The noise in the cells' responses, as the rows themselves show it (the "sandwich" estimate).

Precisions come from a smooth model of the variance. These estimates need no such model, so they
hold under heavy tails, and when a randomised unit spans several cells.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tvmodel._types import Floats, Ints, Sparse


class Noise(Protocol):
    """`fitted` is the effect in each cell, from which the rows' residuals are measured."""

    def variances(self, weights: Floats, fitted: Floats) -> Floats:
        """The variance of `weights[:, j] @ response` for each j."""

    def each(self, fitted: Floats) -> Floats:
        """The variance of each cell's response."""

    def freedom(self, weights: Floats) -> Floats:
        """The degrees of freedom of each of those variances."""

    def draw(self, rng: np.random.Generator, fitted: Floats) -> Floats:
        """Normal noise with the response's covariance."""


@dataclass(frozen=True, eq=False)
class CellNoise:
    """Independent cells. With r = response − fitted, a cell's variance is a quadratic in r."""

    response: Floats
    constant: Floats
    linear: Floats | float = 0.0
    quadratic: Floats | float = 0.0
    identity: tuple[Sequence[Floats], Ints] | None = None
    """Keys that sort all cells alike under any linearisation, and the places of these ones."""

    def variances(self, weights: Floats, fitted: Floats) -> Floats:
        return np.asarray(np.einsum("c,cj,cj->j", self.each(fitted), weights, weights))

    def freedom(self, weights: Floats) -> Floats:
        return np.full(weights.shape[1], math.inf)

    def draw(self, rng: np.random.Generator, fitted: Floats) -> Floats:
        """Draws go to the cells in order of their data, so that level names do not matter."""
        deviations = np.sqrt(self.each(fitted))
        keys, kept = self.identity or ((self.response - fitted, deviations), slice(None))
        rank = np.lexsort([key.astype(np.float32) for key in keys])
        draws = np.empty(len(rank))
        draws[rank] = rng.standard_normal(len(rank))
        return np.asarray(deviations * draws[kept])

    def each(self, fitted: Floats) -> Floats:
        residual = self.response - fitted
        each = residual * (self.linear + residual * self.quadratic) + self.constant
        return np.asarray(each.clip(0.0))


@dataclass(frozen=True, eq=False)
class UnitNoise:
    """Unit g moves cell x by `base[g, x] + share[g, x] * (response − fitted)[x]`."""

    response: Floats
    base: Sparse
    share: Sparse

    def variances(self, weights: Floats, fitted: Floats) -> Floats:
        moves = self.base @ weights + self.share @ (weights * (self.response - fitted)[:, None])
        return np.asarray((moves**2).sum(axis=0))

    def each(self, fitted: Floats) -> Floats:
        moves = self.base + self.share * (self.response - fitted)
        return np.asarray((moves * moves).sum(axis=0))

    def freedom(self, weights: Floats) -> Floats:
        """Satterthwaite's count of the units that carry the estimate, less one for each arm."""
        loads = (self.share @ np.abs(weights)) ** 2
        return np.asarray(np.maximum(loads.sum(axis=0) ** 2 / (loads**2).sum(axis=0) - 2, 1.0))

    def draw(self, rng: np.random.Generator, fitted: Floats) -> Floats:
        draws = rng.standard_normal(self.base.shape[0])
        return np.asarray(draws @ self.base + (draws @ self.share) * (self.response - fitted))


@dataclass(frozen=True, eq=False)
class AddedNoise:
    """`inner`, after `factor` times one of its draws, taken at `at`, was added to the response."""

    inner: Noise
    factor: float
    at: Floats

    def variances(self, weights: Floats, fitted: Floats) -> Floats:
        added = self.factor**2 * self.inner.variances(weights, self.at)
        return self.inner.variances(weights, fitted) + added

    def each(self, fitted: Floats) -> Floats:
        return self.inner.each(fitted) + self.factor**2 * self.inner.each(self.at)

    def freedom(self, weights: Floats) -> Floats:
        return self.inner.freedom(weights)

    def draw(self, rng: np.random.Generator, fitted: Floats) -> Floats:
        return self.inner.draw(rng, fitted) + self.factor * self.inner.draw(rng, self.at)

"""Main-effects fits over cells, which let a small cell lean on the cells that share its levels."""

from __future__ import annotations

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.linalg.sums import divide, sums

_SWEEPS = 3
_OWN_INFORMATION = 5.0


def additive_fit(codes: Ints, total: Floats, weight: Floats) -> Floats:
    """The weighted least-squares fit of `total / weight` by main effects, by backfitting."""
    fitted = np.full(len(total), total.sum() / weight.sum())
    level_weights = [sums(column, weight) for column in codes.T]
    for _ in range(_SWEEPS):
        for column, level_weight in zip(codes.T, level_weights, strict=True):
            fitted += divide(sums(column, total - weight * fitted), level_weight)[column]
    return fitted


def multiplicative_fit(
    codes: Ints, observed: Floats, expected: Floats, information: Floats, own: bool = True
) -> Floats:
    """A factor for each cell by which `observed` exceeds `expected`, shrunk by empirical Bayes.

    `information` is one over the relative variance of `observed`. The factor is a product over the
    cell's levels. With `own`, a cell that is well measured gets a last factor of its own.
    """
    fitted = np.ones(len(observed))
    added = [(sums(column, observed), sums(column, information)) for column in codes.T]
    factors = [np.ones(len(seen)) for seen, _ in added]
    for _ in range(_SWEEPS - 1):
        for column, (seen, known), factor in zip(codes.T, added, factors, strict=True):
            fresh = _shrunk(seen, sums(column, expected * fitted) / factor, known)
            fitted *= (fresh / factor)[column]
            factor[:] = fresh
    if own and codes.shape[1] > 1:
        known = np.where(information >= _OWN_INFORMATION, information / 2, 0.0)
        fitted *= _shrunk(observed, expected * fitted, known)
    return fitted


def _shrunk(observed: Floats, expected: Floats, information: Floats) -> Floats:
    """Gamma-prior posterior means of `observed / expected`; the prior's spread is by moments."""
    information = np.where(expected > 0, information, 0.0)
    ratio, total = np.maximum(divide(observed, expected), 0.0), information.sum()
    mean = float(information @ ratio / total) if total > 0 else 0.0
    if mean <= 0:
        return np.ones(len(ratio))
    excess = information @ (ratio / mean - 1) ** 2 - (np.count_nonzero(information) - 1)
    if excess <= 1e-9 * total:
        return np.full(len(ratio), mean)
    prior = (total - information @ information / total) / excess
    return np.asarray((information * ratio + prior * mean) / (information + prior))

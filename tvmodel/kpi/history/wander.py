"""The noise of a series: white, plus a first-order autoregression that may be a random walk.

Each law on a grid is fitted by generalised least squares, with Kalman's filter, and is weighted by
its restricted likelihood. A p-value is the weighted mean of the laws' own. So a move must stand out
under every kind of wandering that the series leaves open.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Floats
from tvmodel.kpi.history.series import Series, basis_of

_WALK = 0.9995
_WHITE, _STATIONARY, _WALKING = 0.25, 0.3, 0.45
"""The prior weight of each kind of law. Walks get most, as a weak one passes for white noise."""
_UNLIKE = 0.002
"""The prior chance that a segment's noise is unlike that of all its siblings."""
POWER = 0.84
"""A move is found four times in five if it is so many standard errors beyond the threshold."""


class Laws(NamedTuple):
    """Each law's autocorrelation, its innovations' variance over the white one, and its prior."""

    memory: Floats
    shocks: Floats
    prior: Floats


@cache
def laws_for(count: int) -> Laws:
    """The first is white. The weakest walk is about the least that so many periods could show."""
    stationary = [(memory, q) for memory in (0.5, 0.8, 0.93) for q in (0.1, 0.5, 3.0, 30.0)]
    walks = [(_WALK, q) for q in np.geomspace(min(20 / count**2, 0.1), 30.0, 7)]
    kinds = ([(0.0, 0.0)], _WHITE), (stationary, _STATIONARY), (walks, _WALKING)
    rows = [(*law, weight / len(own)) for own, weight in kinds for law in own]
    return Laws(*np.array(rows).T.copy())


class Verdict(NamedTuple):
    """A coefficient, with its estimate and standard error under each law, and the laws' weights."""

    sizes: Floats
    errors: Floats
    weights: Floats
    freedom: float

    @property
    def size(self) -> float:
        """The mean estimate."""
        return float(self.weights @ self.sizes)

    def evidence(self, tails: float = math.inf) -> float:
        """−2 log p. Student's law has at most `tails` degrees of freedom."""
        from scipy.special import log_ndtr

        scores = _normal_scores(self.sizes / self.errors, min(self.freedom, tails))
        logs = log_ndtr(-scores) + np.log(2 * self.weights.clip(1e-300))
        return float(-2 * np.logaddexp.reduce(logs))

    def detectable(self, needed: float, tails: float = math.inf) -> float:
        """The size that would usually have the `needed` evidence."""
        from scipy.optimize import brentq

        def spare(log_size: float) -> float:
            sizes = np.full(len(self.sizes), error * math.exp(log_size))
            return self._replace(sizes=sizes).evidence(tails) - needed

        error = float(np.exp(self.weights @ np.log(self.errors)))
        return error * (math.exp(brentq(spare, -30.0, 60.0, xtol=1e-3)) + POWER)


def pooled(weights: Sequence[Floats]) -> Floats:
    """The laws' prior, from their weights in several series: empirical Bayes, by two EM steps."""
    first = np.mean(weights, axis=0)
    second = weights * first / laws_for(1).prior
    return np.asarray((second / second.sum(axis=1, keepdims=True)).mean(axis=0))


def _normal_scores(scores: Floats, freedom: float) -> Floats:
    """The normal deviates that are as rare as these of Student's, by Wallace's lower bound."""
    return np.asarray(np.sqrt((freedom - 0.5) * np.log1p(scores**2 / freedom)))


@dataclass(frozen=True, eq=False)
class Moments:
    """For each law, the products of some columns once they are whitened and cleared of the known.

    `spent` is what the law's deviance has apart from its residuals.
    """

    series: Series
    products: Floats
    spent: Floats
    freedom: int

    @staticmethod
    def of(series: Series, columns: Floats, known: Floats) -> Moments:
        """`known` has a row for every period, and `columns` one for each of the series' own."""
        basis, laws = basis_of(known[series.places]), laws_for(len(series.places))
        scale, count = float(np.median(series.variance)), basis.shape[1]
        columns = np.c_[basis, (columns - basis @ (basis.T @ columns)) / math.sqrt(scale)]
        white, spent = _whitened(columns, series.variance / scale, laws.memory, laws.shocks)
        gram = white.transpose(0, 2, 1) @ white
        own, mixed = gram[:, :count, :count], gram[:, :count, count:]
        products = gram[:, count:, count:] - mixed.transpose(0, 2, 1) @ np.linalg.solve(own, mixed)
        prior = laws.prior
        if series.alike is not None:
            prior = _UNLIKE * prior + (1 - _UNLIKE) * series.alike
        spent += np.linalg.slogdet(own)[1] - 2 * np.log(prior)
        return Moments(series, products, spent, len(columns) - count)

    @staticmethod
    def of_noise(series: Series, known: Floats) -> Moments:
        """Of the series alone, with its outliers pulled in."""
        return Moments.of(series, series.tamed[:, None], known)

    def factor(self, squares: Floats, freedom: int) -> Floats:
        """The estimate of the noise's variance, over the series' stated one."""
        return np.maximum(squares / freedom, self.series.least)

    def deviance(self, squares: Floats, freedom: int) -> Floats:
        """Given each law's residual sums of squares, along the first axis."""
        factor, spent = self.factor(squares, freedom), self.spent
        fit = freedom * np.log(factor) + squares / factor
        return np.asarray(fit + spent.reshape(-1, *[1] * (squares.ndim - 1)))

    @property
    def weights(self) -> Floats:
        """Of the laws, for the first column alone."""
        return _weights(self.deviance(self.products[:, 0, 0], self.freedom))

    def verdict(self) -> Verdict | None:
        """On the second column's coefficient, in a fit of the first. None if it has none."""
        (total, moment), (_, mass) = self.products.transpose(1, 2, 0)
        if self.freedom < 3 or (mass * np.median(self.series.variance)).min() < 1e-9:
            return None
        squares, freedom = (total - moment**2 / mass).clip(0), self.freedom - 1
        weights = _weights(self.deviance(squares, freedom) + np.log(mass))
        return Verdict(
            moment / mass, np.sqrt(self.factor(squares, freedom) / mass), weights, freedom
        )

    def error_of(self, loads: Floats, variance: Floats) -> float:
        """Of a contrast of periods with these white variances, if noise is as the first column's.

        Both arrays have an entry for every period.
        """
        laws = laws_for(len(self.series.places))
        overlaps = np.correlate(used := np.trim_zeros(loads), used, "full")
        lags = np.abs(np.arange(len(overlaps)) - len(overlaps) // 2)
        wandering = laws.memory[:, None] ** lags @ overlaps * laws.shocks / (1 - laws.memory**2)
        each = loads**2 @ variance + wandering * np.median(self.series.variance)
        factor = self.factor(self.products[:, 0, 0], self.freedom)
        return math.sqrt(self.weights @ (factor * each))


def _weights(deviance: Floats) -> Floats:
    weights = np.exp((deviance.min() - deviance) / 2)
    return np.asarray(weights / weights.sum())


@kernel
def _whitened(
    columns: Floats, variance: Floats, memory: Floats, shocks: Floats
) -> tuple[Floats, Floats]:
    """For each law, each column's standardised innovations; and the log of the determinant."""
    count, width = columns.shape
    white, spent = np.empty((len(memory), count, width)), np.zeros(len(memory))
    for law in range(len(memory)):
        keep, state = memory[law], np.zeros(width)
        doubt = shocks[law] / (1 - keep * keep)
        for period in range(count):
            total = doubt + variance[period]
            gain, scale = doubt / total, 1 / math.sqrt(total)
            for column in range(width):
                surprise = columns[period, column] - state[column]
                white[law, period, column] = surprise * scale
                state[column] = keep * (state[column] + gain * surprise)
            doubt = keep * keep * doubt * (1 - gain) + shocks[law]
            spent[law] += math.log(total)
    return white, spent

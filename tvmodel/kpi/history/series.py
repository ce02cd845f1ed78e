"""A segment's standing against the rest, period by period, as a series with known weights.

Its amount is a share of the period's whole, and the series is that share's log odds, less those
that were expected. It is the working response of a logistic model about a running median. So what
lasts is measured as a ratio, and what is brief as a difference, which may be down to zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats, Ints

BRIEF = 4
"""A running median passes over a stretch of up to so many periods, and follows a longer one."""
_FEW_EVENTS = 10
_OUTLIER = 5.0
_HUBER_STEPS = 20
_QUARTILE = 1.15
"""The upper quartile of the size of a standard normal."""


class Grain(NamedTuple):
    """The amount of one event; and the variance for each unit of amount, if sampling sets it."""

    unit: float
    sampling: float


@dataclass(frozen=True, eq=False)
class Series:
    """The `values` of some `places` among the periods. The `pivot` is their running median.

    `variance` is that of their white noise, up to a factor that is at least `least`. Sampling
    explains the share `sampled` of it. `alike` has the weight of each law of noise in segments like
    it, if they were consulted.
    """

    places: Ints
    values: Floats
    pivot: Floats
    variance: Floats
    least: float
    sampled: float
    alike: Floats | None = None

    @staticmethod
    def of(amounts: Floats, bases: Floats, grain: Grain, seasons: Floats) -> Series | None:
        """Both arrays have a row for the segment and one for the rest. None if nothing can vary."""
        from scipy.special import expit

        places = np.flatnonzero((bases > 0).all(axis=0) & amounts.any(axis=0))
        amounts, bases = amounts[:, places], bases[:, places]
        if len(places) < 3 or not amounts.any(axis=1).all():
            return None
        whole, sides = amounts.sum(axis=0), np.array([[1.0], [-1.0]])
        own, rest = (amounts * bases[::-1] / bases.sum(axis=0)).sum(axis=1)
        offset = np.log(bases[0] / bases[1])
        usual = whole * expit(sides * (np.log(own / rest) + offset))
        # A zero has no logarithm, so the pivot stays above a few events, and above the least seen.
        least = np.where(amounts > 0, amounts / usual, 1.0).min(axis=1, keepdims=True) * usual
        logs = np.log(np.maximum(amounts, least.clip(np.minimum(_FEW_EVENTS * grain.unit, usual))))
        cycles = basis_of(seasons[places])
        level, season = _smoothed(logs[0] - logs[1] - offset, cycles)

        shares = expit(sides * (level + season + offset))
        information = whole * shares[0] * shares[1]
        excess = amounts[0] * shares[1] - amounts[1] * shares[0]
        values = level + season + excess / information
        seen = _white_variance(values - season, information, cycles.shape[1])
        sampling = max(grain.sampling, 0.0) / information
        is_sparse = np.median(information) < _FEW_EVENTS * grain.unit
        # Whole numbers vary at least as a coin does, and few events as a Poisson count does.
        floor = grain.unit / information if is_sparse else (grain.unit / information) ** 2 / 4
        floor = floor + (1e-6 * np.ptp(values)) ** 2 + 1e-22
        variance = np.maximum(np.maximum(seen, sampling), floor)
        ratio = float(np.median(sampling / np.maximum(seen, floor)))
        # A few events are skewed, so a rise on the smaller side is judged halfway to its own count.
        rise = (excess * np.sign(shares[1] - shares[0])).clip(0)
        return Series(
            places,
            values,
            level + season + _running_median(excess / information),
            variance + grain.unit * rise / (2 * information**2),
            float(np.median(floor / variance)),
            min(ratio, 1 / ratio) if ratio else 0.0,
        )

    @property
    def limit(self) -> Floats:
        """How far from the pivot a value is an outlier."""
        return np.asarray(_OUTLIER * np.sqrt(np.minimum(self.variance, self._usual_variance)))

    @property
    def tamed(self) -> Floats:
        """The values with outliers pulled in, so that one incident does not hide the next."""
        return np.asarray(self.pivot + (self.values - self.pivot).clip(-self.limit, self.limit))

    @property
    def _usual_variance(self) -> float:
        return float(np.quantile(self.variance, 0.9))

    def within(self, periods: Bools) -> Series:
        """In some of the periods."""
        kept = periods[self.places]
        names = "places", "values", "pivot", "variance"
        return replace(self, **{name: getattr(self, name)[kept] for name in names})


def basis_of(columns: Floats) -> Floats:
    """Orthonormal columns that span these and a constant."""
    left, sizes, _ = np.linalg.svd(np.c_[np.ones(len(columns)), columns], full_matrices=False)
    return np.asarray(left[:, sizes > 1e-6 * sizes[0]])


def _smoothed(values: Floats, cycles: Floats) -> tuple[Floats, Floats]:
    """A running median and a seasonal pattern. No step, slope or outlier moves the pattern far.

    It is fitted to successive differences, by Huber's winsorised residuals.
    """
    season = np.zeros(len(values))
    if cycles.shape[1] > 1:
        design, steps = np.c_[np.diff(cycles, axis=0), np.ones(len(values) - 1)], np.diff(values)
        inverse = np.linalg.pinv(design, 1e-8)
        fitted = inverse @ steps
        for _ in range(_HUBER_STEPS):
            left = steps - design @ fitted
            limit = 2 * np.median(np.abs(left))
            fitted += inverse @ left.clip(-limit, limit)
        season = cycles @ fitted[:-1]
    line = np.median(np.diff(values - season)) * np.arange(len(values))
    return line + _running_median(values - season - line), season


def _running_median(values: Floats) -> Floats:
    from scipy.ndimage import median_filter

    size = min(2 * BRIEF + 1, len(values) // 2 * 2 - 1)
    return np.asarray(median_filter(values, size, mode="mirror"))


def _white_variance(adjusted: Floats, information: Floats, fitted: int) -> Floats:
    """Each period's, from successive differences. It falls as the likeliest power of its size."""
    steps = np.diff(adjusted)
    squares, found = (steps - np.median(steps)) ** 2, []
    for power in (0.0, 0.5, 1.0):
        shape = (np.median(information) / information) ** power
        pairs = shape[1:] + shape[:-1]
        factor = np.quantile(squares / pairs, 0.75) / _QUARTILE**2 + 1e-300
        misfit = np.log(factor * pairs) + 9 * np.log1p(squares / (8 * factor * pairs + 1e-30))
        found.append((float(misfit.sum()), power, factor * shape))
    return np.asarray(min(found)[2] * len(steps) / max(len(adjusted) - fitted, 1))

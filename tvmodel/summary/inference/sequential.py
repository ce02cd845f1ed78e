"""Inference that holds at every look: Robbins's normal mixture.

Mix the likelihood ratio of an effect over a normal prior, whose variance is r times the estimate's.
With no effect the mixture, exp(z² r / 2(1 + r)) / √(1 + r), is a martingale, so it ever exceeds
1/α with a chance of at most α (Ville). With estimated variances this is the asymptotic confidence
sequence of Waudby-Smith and others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeVar

from tvmodel.summary.effects import Estimate

_TIGHTEST = 8.2
"""The r at which a 95% interval is shortest: it minimises (1 + 1/r) log((1 + r) / 0.05²)."""

Own = TypeVar("Own", bound=Estimate)


@dataclass(frozen=True)
class Looks:
    """A look at this `fraction` of the planned rows."""

    fraction: float

    def threshold(self, fixed: float) -> float:
        """The z² that noise ever exceeds as often as it exceeds `fixed` at a single look."""
        from scipy.special import log_ndtr

        r, log_chance = _TIGHTEST * self.fraction, log_ndtr(-math.sqrt(max(fixed, 0.0)))
        return float((1 + 1 / r) * (math.log1p(r) - 2 * (math.log(2) + log_chance)))

    def p_value(self, fixed: float) -> float:
        """One over the mixture, given the p-value of a single look."""
        from scipy.special import ndtri

        r = _TIGHTEST * self.fraction
        exponent = float(ndtri(fixed / 2)) ** 2 * r / (2 * (1 + r))
        return min(math.sqrt(1 + r) * math.exp(-exponent), 1.0)

    def stretch(self, freedom: float) -> float:
        """The length of a 95% interval, over that of Student's at a single look."""
        from scipy.special import ndtr, ndtri, stdtrit

        tail = max(ndtr(-math.sqrt(self.threshold(float(ndtri(0.025)) ** 2))), 1e-100)
        return float(stdtrit(min(freedom, 1e12), tail) / stdtrit(min(freedom, 1e12), 0.025))

    def widened(self, own: Own, freedom: float, relative: bool) -> Own:
        """With an interval and a p-value for every look. A relative one stretches as a ratio."""
        factor, centre = self.stretch(freedom), own.estimate

        def moved(end: float) -> float:
            if not relative:
                return centre + factor * (end - centre)
            if end <= -1 or centre <= -1:
                return end
            log_end = math.log1p(centre) + factor * (math.log1p(end) - math.log1p(centre))
            return math.expm1(min(log_end, 700.0))

        low, high = map(moved, own.interval)
        return replace(own, interval=(low, high), p_value=self.p_value(own.p_value))

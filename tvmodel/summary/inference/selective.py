"""Intervals after selection: the hybrid of Andrews, Kitagawa and McCloskey, "Inference on winners".

Given that the search chose these blocks, an estimate is normal, truncated to the values at which it
would have. Inverting that law gives an interval which is unbounded near a limit. So the law is
also truncated to a simultaneous interval for all blocks, which is given a tenth of the error rate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from tvmodel.summary.blocks import Block

FAR = 4.0
"""A limit this many standard errors from the estimate leaves its interval as it is."""
_SIMULTANEOUS = 0.1
_TAIL_CORRECTION = 4.0
"""By Mills's ratio, the upper p-quantile x of one z² is about −2 log p − log(πx / 2). The last term
grows so slowly that its value at x = 35, six standard errors, stands for it."""
_LEAST_QUANTILE = 2.7
"""That quantile at p = `_SIMULTANEOUS`, which is the largest p that can be asked for."""
_LEAST_P = 1e-300


class Limits(NamedTuple):
    """How far an estimate could fall or rise, with the same blocks chosen.

    `threshold` is the squared z-score that noise exceeds in some block with the chance `level`.
    """

    down: float
    up: float
    threshold: float
    level: float


class Event(Protocol):
    """That the search chose the blocks that it did."""

    def limits(self, blocks: Sequence[Block]) -> list[Limits]:
        """For each block's coefficient, in the fit of these."""


class Hybrid(NamedTuple):
    """A 95% interval, a median-unbiased estimate, and the p-value of zero."""

    low: float
    high: float
    corrected: float
    p_value: float


def hybrid(value: float, se: float, freedom: float, limits: Limits) -> Hybrid:
    """The interval is widened, if need be, to hold `value`; no correction goes past zero."""
    from scipy.special import ndtri, stdtr, stdtrit

    freedom = min(freedom, 1e12)
    reach = float(stdtrit(freedom, 0.975)) * se
    scale, sign = reach / float(ndtri(0.975)), math.copysign(1.0, value)
    down, up = (max(own / scale, 1e-6) for own in limits[:2][:: int(sign)])
    law = _Law(abs(value) / scale, down, up, limits.threshold, limits.level)
    p_value = max(law.p_value(), float(2 * stdtr(freedom, -abs(value) / se)))
    if min(down, up) >= FAR:
        return Hybrid(value - reach, value + reach, value, p_value)
    tail = _conditional(0.05) / 2
    low, middle, high = (law.mean_with(above, 0.05) for above in (tail, 0.5, 1 - tail))
    ends = sorted(sign * scale * end for end in (min(low, law.seen), max(high, law.seen)))
    return Hybrid(ends[0], ends[1], sign * scale * max(middle, 0.0), p_value)


def _conditional(error: float) -> float:
    """What is left of an error rate for the truncated law."""
    return (1 - _SIMULTANEOUS) * error / (1 - _SIMULTANEOUS * error)


@dataclass(frozen=True)
class _Law:
    """A positive estimate, in standard errors."""

    seen: float
    down: float
    up: float
    threshold: float
    level: float

    def reach(self, error: float) -> float:
        """Half the simultaneous interval: the root of an upper quantile of the largest z².

        That has a chi-square's tail, P(z² > x) ∝ exp(−x / 2), and is above `threshold` with the
        chance `level`. It is no less than the quantile of a single z², which is approximated.
        """
        exponent = -2 * math.log(_SIMULTANEOUS * error)
        of_largest = self.threshold + 2 * math.log(self.level) + exponent
        of_one = max(exponent - _TAIL_CORRECTION, _LEAST_QUANTILE)
        return math.sqrt(max(of_largest, of_one))

    def above(self, mean: float, reach: float) -> float:
        """The chance of an estimate above the one that was seen."""
        from scipy.special import ndtr

        at = self.seen - mean
        if abs(at) >= reach:
            return float(at < 0)
        low, high = max(at - self.down, -reach), min(at + self.up, reach)
        if at < 0:
            return float((ndtr(high) - ndtr(at)) / (ndtr(high) - ndtr(low)))
        return float((ndtr(-at) - ndtr(-high)) / (ndtr(-low) - ndtr(-high)))

    def mean_with(self, above: float, error: float) -> float:
        """The true value under which the chance `above` is as given."""
        from scipy.optimize import brentq

        reach = self.reach(error)
        ends = self.seen - reach * (1 + 1e-9), self.seen + reach * (1 + 1e-9)
        return float(brentq(lambda mean: self.above(mean, reach) - above, *ends, xtol=1e-9))

    def p_value(self) -> float:
        """The least error rate at which the interval lies above zero."""
        from scipy.optimize import brentq

        def excess(log_error: float) -> float:
            error = math.exp(log_error)
            return 2 * self.above(0.0, min(self.reach(error), 37.0)) - _conditional(error)

        if excess(0.0) >= 0 or excess(math.log(_LEAST_P)) <= 0:
            return float(excess(0.0) >= 0)
        return math.exp(brentq(excess, math.log(_LEAST_P), 0.0, xtol=1e-6))

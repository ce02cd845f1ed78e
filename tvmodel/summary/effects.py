"""What a fit reports, as plain values that hold no data."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from tvmodel.data.coding import Coding
from tvmodel.summary.path import Step

Where = Mapping[str, tuple[Hashable, ...]]


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error, 95% interval and two-sided p-value."""

    estimate: float
    se: float
    interval: tuple[float, float]
    p_value: float

    @staticmethod
    def of(value: float, se: float, freedom: float, relative: bool) -> Estimate:
        """From the scale of the response. A log ratio becomes a fractional change."""
        from scipy.special import stdtr, stdtrit

        value, se, freedom = float(value), float(se), min(freedom, 1e12)
        reach = float(stdtrit(freedom, 0.975)) * se
        z = abs(value) / se if se else math.inf if value else 0.0
        low, high, p_value = value - reach, value + reach, float(2 * stdtr(freedom, -z))
        if relative:
            change, low, high = (math.expm1(min(v, 700.0)) for v in (value, low, high))
            return Estimate(change, se * (1 + change), (low, high), p_value)
        return Estimate(value, se, (low, high), p_value)


@dataclass(frozen=True)
class Effect(Estimate):
    """How much the effect differs from the baseline `where` each covariate has one of its levels.

    `share` is the part of the data that is there. `importance` is the rise in Stein's risk estimate
    when the effect is dropped. `recurrence` is the share of resamples that found it again.
    """

    where: Where = field(hash=False)
    label: str
    share: float
    importance: float
    recurrence: float | None = None

    def __str__(self) -> str:
        return f"{self.label}: {self.estimate:+.3g}"


@dataclass(frozen=True, eq=False)
class Summary:
    """All that a fit knows. Its intervals are `honest` if other data chose the effects."""

    title: str
    method: str
    relative: bool
    intercept: bool
    honest: bool
    baseline: float
    average: Estimate
    effects: tuple[Effect, ...]
    codings: tuple[Coding, ...]
    notes: tuple[str, ...]
    path: tuple[Step, ...] = ()

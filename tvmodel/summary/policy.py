"""Whom to treat: each segment whose own effect is worth more than it costs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.errors import TVModelError, check_number
from tvmodel.summary.effects import Estimate, Segment, Stake, Summary


@dataclass(frozen=True, eq=False)
class Decision:
    """Whether each of a fit's segments is `treated`, and the `gain` over treating them all."""

    summary: Summary
    cost: float
    treated: tuple[bool, ...]
    gain: Estimate

    def segments(self, treated: bool) -> list[Segment]:
        """Those that are treated, or those that are not."""
        pairs = zip(self.summary.segments, self.treated, strict=True)
        return [segment for segment, own in pairs if own == treated]

    @property
    def share(self) -> float:
        """The part of the rows that is treated."""
        return 1.0 if all(self.treated) else float(sum(own.share for own in self.segments(True)))

    def worth(self, difference: Floats) -> Floats:
        """What treating gains at these differences of the arms, less its cost."""
        return _worth(self.summary, difference, self.cost)


def obstacle(summary: Summary) -> str | None:
    """Why a fit has no policy, if it has none."""
    if not summary.segments:
        return "it was saved without segments; refit it to its data"
    if summary.headline and summary.headline.quantile is not None:
        return "segments' quantiles do not add up to a gain; compare the share above a limit"
    return None


def decide(summary: Summary, cost: float) -> Decision:
    """The policy at this cost of treating, which is in the metric's own units.

    A segment that lacks an arm has no effect of its own, so it goes with the average.
    """
    cost = check_number("cost", cost, -math.inf)
    if reason := obstacle(summary):
        raise TVModelError(f"This fit has no policy: {reason}.")
    stakes = summary.stakes or tuple(_stake(own, summary.relative) for own in summary.segments)
    numbers = [
        (s.weight, s.difference.estimate, s.difference.se, *s.difference.interval) for s in stakes
    ]
    weight, value, se, low, high = np.array(numbers).T
    is_known = np.isfinite(value)
    weight, worth = weight * is_known, np.nan_to_num(_worth(summary, value, cost))
    is_treated = np.where(is_known, worth, weight @ worth) > 0
    if is_treated.all():
        gain = Estimate(0.0, 0.0, (0.0, 0.0), 1.0)
    else:
        reaches = np.nan_to_num([se, value - low, high - value], nan=0.0) * weight
        if summary.better == "higher":  # the gain is then least where the effect is greatest
            reaches[1:] = reaches[:0:-1].copy()
        correlation = np.array(summary.correlation) if summary.correlation else np.eye(len(se))
        gain = _gain(weight * worth, reaches, ~is_treated, correlation)
    return Decision(summary, cost, tuple(is_treated.tolist()), gain)


def _worth(summary: Summary, difference: Floats, cost: float) -> Floats:
    return (difference if summary.better == "higher" else -difference) - cost


def _stake(own: Segment, relative: bool) -> Stake:
    """For a fit that was saved with none. It takes control's mean as known."""
    scale = own.control if relative else 1.0
    low, high = (scale * end for end in own.interval)
    return Stake(
        own.share, Estimate(scale * own.estimate, scale * own.se, (low, high), own.p_value)
    )


def _gain(worth: Floats, reaches: Floats, spared: Bools, correlation: Floats) -> Estimate:
    """Minus the `worth` of the segments that are `spared` the treatment.

    `reaches` has each segment's standard error, and how far its interval lets the gain fall and
    rise. Those allow for the search, and are combined by variance estimates recovery. A segment is
    also spared because it looked bad, which overstates the gain by σ φ(μ/σ) on average (Stein's
    lemma). The lower end allows for that too, with √2 φ(z), whose mean at μ = 0 is φ(0).
    """
    from scipy.special import ndtr

    se, down, up = (math.sqrt(max(own @ correlation @ own, 0.0)) for own in reaches * spared)
    errors = reaches[0][reaches[0] > 0]
    scores = worth[reaches[0] > 0] / errors
    optimism = float(errors @ np.exp(-(scores**2) / 2)) / math.sqrt(math.pi) * (len(worth) > 1)
    value, down = -float(worth @ spared), down + optimism
    p_value = float(2 * ndtr(-1.959964 * value / down)) if down else float(value == 0)
    return Estimate(value, se, (value - down, value + up), p_value)

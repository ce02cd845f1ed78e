"""What a fit reports, as plain values that hold no data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tvmodel.data.checks import Check
from tvmodel.data.levels.coding import Coding

Where = Mapping[str, tuple[Hashable, ...]]

THE_REST = "everywhere else"
"""The label of the segment that is in no block, if that has no simple description."""
TRIMMED = ", to keep to "
"""Part of the note that says that effects were found, but left out."""


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error, 95% interval and two-sided p-value."""

    estimate: float
    se: float
    interval: tuple[float, float]
    p_value: float


@dataclass(frozen=True)
class Alternative:
    """A block that could stand in for an effect's: the data cannot tell the two apart."""

    where: Where = field(hash=False)
    label: str

    def __str__(self) -> str:
        return self.label


@dataclass(frozen=True)
class Effect(Estimate):
    """How much the effect differs from the baseline `where` each covariate has one of its levels.

    `share` is the part of the data that is there. `importance` is the rise in Stein's risk estimate
    when the effect is dropped. `recurrence` is the share of resamples that found it again.

    Where `interval` and `p_value` allow for the search that chose the effect, `plain` has those
    that do not, and `corrected` is the estimate without the search's bias. Else both are None.
    `alternatives` are other blocks that would explain the data about as well, the likeliest first.
    """

    where: Where = field(hash=False)
    label: str
    share: float
    importance: float
    recurrence: float | None = None
    corrected: float | None = None
    plain: Estimate | None = None
    alternatives: tuple[Alternative, ...] = ()

    def __str__(self) -> str:
        return f"{self.label}: {self.estimate:+.3g}"


@dataclass(frozen=True)
class Segment(Estimate):
    """A group's own effect, from its `rows` and the means of its `control` and `treatment` arms.

    It has the rows `where` each covariate has one of its levels, less those in any of `excluded`.
    """

    label: str
    where: Where = field(hash=False)
    excluded: tuple[Where, ...] = field(hash=False)
    rows: float
    share: float
    control: float
    treatment: float

    def __str__(self) -> str:
        return f"{self.label}: {self.estimate:+.3g}"


@dataclass(frozen=True)
class Heterogeneity:
    """The overall test that the effect is the same at every level of every term.

    `term` has the strongest evidence, and `spread` is the standard deviation of the effect over its
    levels. The search has an 80% chance to find a fifth of the data that differs by `detectable`.
    """

    p_value: float
    term: str
    spread: float
    detectable: float


@dataclass(frozen=True)
class Headline:
    """An experiment's two arms. Pairs are of control and treatment.

    The `metric` is an amount for each `per`, or its `quantile`. With a `unit`, there are so many
    `units`. A sequential test has `planned_rows`. The fit found, and was not told, that the share
    treated varies over the `strata`. It `is_adjusted` if the covariates were used for precision.
    """

    metric: str
    arms: tuple[str, str]
    rows: tuple[float, float]
    means: tuple[float, float]
    per: str
    unit: str | None
    units: tuple[float, float] | None
    quantile: float | None
    planned_rows: float | None
    strata: tuple[str, ...]
    is_adjusted: bool
    lift: Estimate | None = None


@dataclass(frozen=True)
class Stake:
    """A segment's `weight` in the metric, and its `difference` of the arms, on any scale of fit."""

    weight: float
    difference: Estimate


@dataclass(frozen=True)
class Trend:
    """The effect in the `first` and the `latest` periods of a covariate, over which it changes."""

    covariate: str
    first: Segment
    latest: Segment


@dataclass(frozen=True)
class Step:
    """One λ of a fit's path. `criterion` is the BIC or AIC of its `groups`, refitted."""

    lam: float
    groups: int
    criterion: float
    objective: float
    gap: float
    converged: bool
    solver: str


def best_step(steps: Sequence[Step]) -> int:
    """The place of the first step with the least criterion, rounding aside."""
    return int(np.argmin(np.round([step.criterion for step in steps], 6)))


@dataclass(frozen=True, eq=False)
class Summary:
    """All that a fit knows. Its intervals are `honest` if other data chose the effects.

    They are `selective` if they allow for the search. `level` is its chance of a false alarm.
    """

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
    selective: bool = False
    level: float | None = None
    plain_average: Estimate | None = None
    segments: tuple[Segment, ...] = ()
    own_segments: tuple[Segment, ...] = ()
    checks: tuple[Check, ...] = ()
    heterogeneity: Heterogeneity | None = None
    headline: Headline | None = None
    better: str = "higher"
    is_uniform: bool = False
    """Whether one number on the other scale, a lift or a difference, fits all the segments."""
    stakes: tuple[Stake, ...] = ()
    correlation: tuple[tuple[float, ...], ...] = ()
    """Among the segments' estimates, if units span them."""
    trend: Trend | None = None
    cost: float | None = None
    """The cost of treating, if the report is to show the policy at one."""

    @property
    def used(self) -> set[str]:
        """The covariates that some effect names."""
        return {name for effect in self.effects for name in effect.where}


@dataclass(frozen=True, eq=False)
class Family:
    """Several fits. If `familywise`, they share one chance of a false alarm."""

    fits: tuple[Summary, ...]
    familywise: bool

    @property
    def notes(self) -> tuple[str, ...]:
        """Those of all the fits, each once."""
        return tuple(dict.fromkeys(note for fit in self.fits for note in fit.notes))

    @property
    def p_values(self) -> list[float]:
        """Those of the averages; if `familywise`, adjusted by Holm's method."""
        found = np.array([fit.average.p_value for fit in self.fits])
        if self.familywise:
            order = np.argsort(found)
            found[order] = np.maximum.accumulate(found[order] * np.arange(len(found), 0, -1))
        return [float(p_value) for p_value in np.minimum(found, 1.0)]

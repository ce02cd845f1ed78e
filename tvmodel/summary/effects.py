"""What a fit reports, as plain values that hold no data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tvmodel.data.levels.coding import Coding

Where = Mapping[str, tuple[Hashable, ...]]

TRIMMED = "to keep to max_effects."
"""How the note ends that says that effects were found, but left out."""


@dataclass(frozen=True)
class Estimate:
    """A number with its standard error, 95% interval and two-sided p-value."""

    estimate: float
    se: float
    interval: tuple[float, float]
    p_value: float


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

    @property
    def used(self) -> set[str]:
        """The covariates that some effect names."""
        return {name for effect in self.effects for name in effect.where}

"""How much of a KPI's change each effect explains.

With each cell's share w of the denominator and its rate r, before (0) and after (1),

    change = Σ w₁ (r₁ − r₀) + Σ (w₁ − w₀) r₀.

The first sum is divided among the rate blocks by regressing r₁ − r₀ on them with weights w₁. A mix
block gets the change in its share times how far its rate stands from the others'. A cell that is
new has no r₀; it takes its r₁, less the change that the rate blocks give it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.levels.layout import Layout
from tvmodel.kpi.periods import Periods
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.sums import divide
from tvmodel.summary import blocks
from tvmodel.summary.blocks import block_of
from tvmodel.summary.effects import Effect, Summary, Where


@dataclass(frozen=True)
class Cause:
    """A segment whose `kind` ("rate" or "mix") changed, and what that added to the KPI.

    `before` and `after` are its rate, or its share of the denominator; NaN if it had no volume.
    """

    where: Where = field(hash=False)
    label: str
    kind: str
    contribution: float
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class Attribution:
    """All that a diagnosis knows. `common` is the part of the change that every segment shares."""

    name: str
    periods: tuple[str, str]
    is_ratio: bool
    before: float
    after: float
    common: float
    causes: tuple[Cause, ...]
    rate: Summary
    mix: Summary
    notes: tuple[str, ...]

    @property
    def change(self) -> float:
        """After less before."""
        return self.after - self.before

    @property
    def unexplained(self) -> float:
        """The change less the causes' contributions."""
        return self.change - sum(cause.contribution for cause in self.causes)


def attribute(periods: Periods, rate: Summary, mix: Summary) -> Attribution:
    """Rank the effects of both fits by their contributions, in the direction of the change."""
    amount, exposure = periods.halves(periods.numerator), periods.halves(periods.denominator)
    rates, columns = divide(amount, exposure), _columns(periods.layout, rate.effects)
    if periods.is_ratio:
        shares, paired = exposure / exposure.sum(axis=1, keepdims=True), (exposure > 0).all(axis=0)
        weight = shares[1] * paired
        slopes = LeastSquares.of(columns, weight).solve(weight * (rates[1] - rates[0]) @ columns)
        parts = slopes * (shares[1] @ columns)
        reference = np.where(exposure[0] > 0, rates[0], rates[1] - columns @ slopes)
        mix_causes = _mix_causes(periods.layout, mix.effects, shares, reference)
        volumes = exposure @ columns
        levels = amount @ columns / np.where(volumes > 0, volumes, np.nan)
    else:
        sizes = np.abs(rates[0]) + 1e-6 * np.abs(rates[1])
        weight = sizes if rate.relative else np.ones(len(columns))
        slopes = LeastSquares.of(columns, weight).solve((rates[1] - rates[0]) @ columns)
        parts = slopes * (weight @ columns)
        mix_causes, levels = [], rates @ columns
    causes = _causes("rate", rate.effects, parts, levels) + mix_causes
    before, after = map(float, levels[:, 0])
    causes.sort(key=lambda cause: -cause.contribution * (1 if after >= before else -1))
    notes = _merged(rate.notes, mix.notes) if periods.is_ratio else rate.notes
    return Attribution(
        name=periods.name,
        periods=periods.labels,
        is_ratio=periods.is_ratio,
        before=before,
        after=after,
        common=float(parts[0]),
        causes=tuple(causes),
        rate=rate,
        mix=mix,
        notes=(*periods.notes, *notes),
    )


def _mix_causes(
    layout: Layout, effects: Sequence[Effect], shares: Floats, rates: Floats
) -> list[Cause]:
    """Each segment's change in share, times how far its rate stands from the others'."""
    segments, middle = _columns(layout, effects), shares.mean(axis=0)
    slopes = LeastSquares.of(segments, middle).solve(middle * rates @ segments)
    parts = slopes * ((shares[1] - shares[0]) @ segments)
    return _causes("mix", effects, parts, shares @ segments)


def _columns(layout: Layout, effects: Sequence[Effect]) -> Floats:
    """A column of ones, and the indicator of each effect."""
    return blocks.columns([block_of(e.where, layout) for e in effects], layout.codes, True)


def _causes(kind: str, effects: Sequence[Effect], parts: Floats, levels: Floats) -> list[Cause]:
    rows = zip(effects, parts[1:].tolist(), levels.T[1:].tolist(), strict=True)
    return [Cause(effect.where, effect.label, kind, part, *pair) for effect, part, pair in rows]


def _merged(rate: Sequence[str], mix: Sequence[str]) -> list[str]:
    """The two fits' notes; those of one alone say whose they are."""
    return [
        *(note for note in rate if note in mix),
        *(f"Rate: {note}" for note in rate if note not in mix),
        *(f"Mix: {note}" for note in mix if note not in rate),
    ]

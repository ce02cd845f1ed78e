"""How much of a KPI's change each effect explains.

With each cell's share w of the denominator and its rate r, before (0) and after (1),

    change = Σ w₁ (r₁ − r₀) + Σ (w₁ − w₀) r₀.

`credit.py` divides the first sum among the trend and the rate causes. A mix cause gets the change
in its share times how far its rate stands from the others'. A cell that is new has no r₀; it takes
its r₁, less the change that the trend and the rate causes give it.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.data.levels.layout import Layout
from tvmodel.kpi.credit import credit
from tvmodel.kpi.periods import Periods
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.linalg.sums import divide, sums
from tvmodel.summary import blocks
from tvmodel.summary.blocks import block_of
from tvmodel.summary.effects import Effect, Summary, Where
from tvmodel.summary.labels import describe

_MOST_SHOWN = 4
_NOTABLY_BLANK = 0.1


@dataclass(frozen=True)
class Cause:
    """A segment whose `kind` ("rate" or "mix") changed, and what that added to the KPI.

    `before` and `after` are its rate, or its share of the denominator; NaN if it had no volume.
    It is `missing` if its rows are absent or blank in one period, so that it may not have moved.
    """

    where: Where = field(hash=False)
    label: str
    kind: str
    contribution: float
    before: float
    after: float
    missing: bool = False


@dataclass(frozen=True)
class Series:
    """For each of the compared periods, a cause's rate, total or share, and that of the rest."""

    label: str
    inside: tuple[float, ...]
    outside: tuple[float, ...]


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
    contributors: tuple[Cause, ...] = ()
    """If there is no cause: the levels that changed most beyond the trend, all within noise."""
    searched: bool = False
    """Whether the periods were found from the series. If so, the KPI `moved_at` one, or None."""
    moved_at: Hashable = None
    times: tuple[Hashable, ...] = ()
    first_after: int = 0
    series: tuple[Series, ...] = ()
    """The whole KPI's over `times`, and then the largest causes'."""
    better: str = "higher"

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
    shares = exposure / exposure.sum(axis=1, keepdims=True)
    weight: Floats = np.ones(len(columns))
    if periods.is_ratio:
        weight = shares[1] * (exposure > 0).all(axis=0)
    change, base = weight * (rates[1] - rates[0]), weight * (rates[0] if rate.relative else 1)
    if not periods.is_ratio:  # what a Tuesday more or less does is no segment's
        days = divide(periods.halves(periods.calendar), exposure)
        change -= rates[0] * divide(days[1] - days[0], days[0])
    found = credit(change, base, columns.T[1:] > 0, rate.relative)
    causes = _causes("rate", rate.effects, found.parts, _levels(periods, columns, halves=True))
    if periods.is_ratio:
        earlier = divide(rates[1], found.fitted) if rate.relative else rates[1] - found.fitted
        reference = np.where(exposure[0] > 0, rates[0], earlier)
        causes += _mix_causes(periods.layout, mix.effects, shares, reference)
    before, after = map(float, _levels(periods, columns[:, :1], halves=True)[:, 0])
    causes.sort(key=lambda cause: -cause.contribution * (1 if after >= before else -1))
    notes = [
        *periods.notes,
        *(_merged(rate.notes, mix.notes) if mix.codings and periods.is_ratio else rate.notes),
    ]
    for place, cause in enumerate(causes):
        if gap := _gap(periods, cause):
            causes[place] = replace(cause, missing=True)
            notes.append(gap)
        notes += _against_its_move(periods, cause, found.trend, rate.relative)
    return Attribution(
        name=periods.name,
        periods=periods.labels,
        is_ratio=periods.is_ratio,
        before=before,
        after=after,
        common=found.common,
        causes=tuple(causes),
        rate=rate,
        mix=mix,
        notes=tuple(notes),
        contributors=()
        if causes
        else _contributors(periods, change - found.trend * base, after - before),
        times=periods.names if len(periods.names) > 2 else (),
        first_after=periods.before * (len(periods.names) > 2),
        series=_series(periods, causes) if len(periods.names) > 2 else (),
    )


def _levels(periods: Periods, columns: Floats, halves: bool) -> Floats:
    """The KPI in each of these sets of cells: in each period, or before and after."""
    amount: Floats = periods.numerator @ columns
    exposure: Floats = periods.denominator @ columns if periods.is_ratio else np.ones(amount.shape)
    if halves:
        amount, exposure = periods.halves(amount), periods.halves(exposure)
    return np.asarray(amount / np.where(exposure > 0, exposure, np.nan))


def _holds(periods: Periods, cause: Cause) -> Bools:
    return block_of(cause.where, periods.layout).holds(periods.layout.codes)


def _gap(periods: Periods, cause: Cause) -> str | None:
    """A note, if the cause's rows are absent in one period, or blank in many more of one's."""
    inside = _holds(periods, cause)
    rows, blank = (periods.halves(own) @ inside for own in (periods.totals.rows, periods.blanks))
    lost = divide(blank, rows + blank)
    if abs(lost[1] - lost[0]) > _NOTABLY_BLANK:
        side = int(lost.argmax())
        return (
            f"Where {cause.label}, {lost[side]:.0%} of the rows of {periods.labels[side]} have no "
            "value. That is missing data, and need not be a real move."
        )
    if not rows.all():
        return (
            f"There are no rows where {cause.label} in {periods.labels[int(rows.argmin())]}. That "
            "may be missing data, and not a real move."
        )
    return None


def _against_its_move(periods: Periods, cause: Cause, trend: float, relative: bool) -> list[str]:
    """A note, if a segment's own figures moved one way and it is credited the other."""
    own = cause.after - (cause.before * (1 + trend) if relative else cause.before + trend)
    if cause.kind == "mix" or not own * cause.contribution < 0:
        return []
    why = "other causes, or a shift in its mix," if periods.is_ratio else "other causes"
    return [
        f"Where {cause.label}, {why} overlap and outweigh this one, so its contribution has the "
        "opposite sign to the segment's own move."
    ]


def _contributors(periods: Periods, excess: Floats, change: float) -> tuple[Cause, ...]:
    """Of each covariate, the level with the most `excess` in the direction of the change."""
    found, layout = [], periods.layout
    for axis, codes in zip(layout.axes, layout.codes.T, strict=True):
        parts = sums(codes, excess, axis.graph.size)
        node = int((parts * (1 if change >= 0 else -1)).argmax())
        if abs(parts[node]) > 1e-9 * max(np.abs(excess).sum(), abs(change)):
            where = {axis.name: axis.levels_of(np.arange(len(parts)) == node)}
            levels = _levels(periods, 1.0 * (codes == node)[:, None], halves=True)[:, 0].tolist()
            label = describe(where, {axis.name: axis.coding})
            found.append(Cause(where, label, "rate", float(parts[node]), *levels))
    return tuple(sorted(found, key=lambda own: -abs(own.contribution))[:_MOST_SHOWN])


def _series(periods: Periods, causes: Sequence[Cause]) -> tuple[Series, ...]:
    whole = _levels(periods, np.ones((len(periods.layout.codes), 1)), halves=False)[:, 0]
    found = [Series(periods.name, tuple(whole.tolist()), ())]
    for cause in causes[:_MOST_SHOWN]:
        inside = _holds(periods, cause)
        own = _levels(periods, 1.0 * np.array([inside, ~inside]).T, halves=False)
        if cause.kind == "mix":
            share = periods.denominator @ inside / periods.denominator.sum(axis=1)
            own = np.array([share, 1 - share]).T
        label = cause.label + ": share of volume" * (cause.kind == "mix")
        found.append(Series(label, tuple(own[:, 0].tolist()), tuple(own[:, 1].tolist())))
    return tuple(found)


def _mix_causes(
    layout: Layout, effects: Sequence[Effect], shares: Floats, rates: Floats
) -> list[Cause]:
    """Each segment's change in share, times how far its rate stands from the others'."""
    segments, middle = _columns(layout, effects), shares.mean(axis=0)
    slopes = LeastSquares.of(segments, middle).solve(middle * rates @ segments)
    parts = slopes * ((shares[1] - shares[0]) @ segments)
    return _causes("mix", effects, parts[1:], shares @ segments)


def _columns(layout: Layout, effects: Sequence[Effect]) -> Floats:
    """A column of ones, and the indicator of each effect."""
    return blocks.columns([block_of(e.where, layout) for e in effects], layout.codes, True)


def _causes(kind: str, effects: Sequence[Effect], parts: Floats, levels: Floats) -> list[Cause]:
    rows = zip(effects, parts.tolist(), levels.T[1:].tolist(), strict=True)
    return [Cause(effect.where, effect.label, kind, part, *pair) for effect, part, pair in rows]


def _merged(rate: Sequence[str], mix: Sequence[str]) -> list[str]:
    """The two fits' notes; those of one alone say whose they are."""
    return [
        *(note for note in rate if note in mix),
        *(f"Rate: {note}" for note in rate if note not in mix),
        *(f"Mix: {note}" for note in mix if note not in rate),
    ]

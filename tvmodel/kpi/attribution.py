"""How much of a KPI's change each effect explains.

With each cell's share w of the denominator and its rate r, before (0) and after (1),

    change = Σ w₁ (r₁ − r₀) + Σ (w₁ − w₀) r₀.

`credit.py` divides the first sum among the trend and the rate causes. A mix cause gets the change
in its share times how far its rate stands from the others'. A cell that is new has no r₀; it takes
its r₁, less the change that the trend and the rate causes give it.

In a funnel, r is the product of the steps' rates, and each step gets its Shapley value of r₁ − r₀.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.data.levels.layout import Layout
from tvmodel.kpi.credit import credit, partial_products
from tvmodel.kpi.periods import Periods, Step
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
    In a funnel, a rate cause has the `step` that moved, as the two columns that it lies between.
    """

    where: Where = field(hash=False)
    label: str
    kind: str
    contribution: float
    before: float
    after: float
    missing: bool = False
    step: Step | None = None


@dataclass(frozen=True)
class Event:
    """A "step", a "dip", a "spike" or a "drift", from the period `start` to the period `end`.

    `where` is empty if the whole KPI moved. `before` and `after` are the segment's rate or total,
    in its `step` of any funnel; or its share of the denominator if it `is_mix`.
    """

    kind: str
    start: Hashable
    end: Hashable
    where: Where = field(hash=False)
    label: str
    before: float
    after: float
    is_mix: bool = False
    step: Step | None = None


@dataclass(frozen=True)
class Series:
    """For each of some periods, a segment's rate, total or share, and that of the rest."""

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
    trends: tuple[tuple[Step, float], ...] = ()
    """Each step of a funnel, and its part of `common`."""
    events: tuple[Event, ...] = ()
    caveats: tuple[str, ...] = ()
    """What was sought and could have been missed, if nothing stands out; and any wide swing."""

    @property
    def change(self) -> float:
        """After less before."""
        return self.after - self.before

    @property
    def unexplained(self) -> float:
        """The change less the causes' contributions."""
        return self.change - sum(cause.contribution for cause in self.causes)


def attribute(
    whole: Periods, steps: Sequence[tuple[Periods, Summary]], mix: Summary
) -> Attribution:
    """Rank the effects of all the fits by their contributions, in the direction of the change."""
    exposure = whole.halves(whole.denominator)
    shares = exposure / exposure.sum(axis=1, keepdims=True)
    weight = shares[1] if whole.is_ratio else np.ones(len(shares[1]))
    rates = np.array([_rates(periods) for periods, _ in steps])
    slopes = partial_products(rates[:, 0], rates[:, 1] - rates[:, 0])
    shared = [_shared_out(*own, weight * slope) for own, slope in zip(steps, slopes, strict=True)]
    causes = [cause for own in shared for cause in own.causes]
    if whole.is_ratio:
        earlier = np.prod([own.earlier for own in shared], axis=0)
        reference = np.where(exposure[0] > 0, _rates(whole)[0], earlier)
        causes += _mix_causes(whole.layout, mix.effects, shares, reference)
    before, after = map(float, _levels(whole, np.ones((len(weight), 1)))[:, 0])
    causes.sort(key=lambda cause: -cause.contribution * (1 if after >= before else -1))
    fits = {periods.name if periods.step else "Rate": fit for periods, fit in steps}
    fits |= {"Mix": mix} if mix.codings and whole.is_ratio else {}
    notes = [note for own in (whole, *dict(steps)) for note in own.notes]
    notes += _merged(fits) if whole.layout.axes else []
    by_step = {periods.step: periods for periods, _ in steps}
    for place, cause in enumerate(causes):
        if gap := _gap(by_step.get(cause.step, whole), cause):
            causes[place] = replace(cause, missing=True)
            notes.append(gap)
    notes += [note for own in shared for note in own.notes]
    parts = [abs(own.common + sum(cause.contribution for cause in own.causes)) for own in shared]
    excess, has_series = np.sum([own.excess for own in shared], axis=0), len(whole.names) > 2
    shown = [(own.where, own.label, own.kind == "mix", own.step) for own in causes[:_MOST_SHOWN]]
    return Attribution(
        name=whole.name,
        periods=whole.labels,
        is_ratio=whole.is_ratio,
        before=before,
        after=after,
        common=sum(own.common for own in shared),
        causes=tuple(causes),
        rate=steps[int(np.argmax(parts))][1],
        mix=mix,
        notes=tuple(dict.fromkeys(notes)),
        contributors=() if causes else _contributors(whole, excess, after - before),
        times=whole.names * has_series,
        first_after=whole.before * has_series,
        series=series_of(whole, [*by_step.values()], shown) if has_series else (),
        trends=tuple((k, own.common) for k, own in zip(by_step, shared, strict=True) if k),
    )


class _Shared(NamedTuple):
    """One rate's causes, and its trend's part of the change.

    `excess` is each cell's part beyond the trend, and `earlier` the rate that it would have had.
    """

    causes: list[Cause]
    common: float
    excess: Floats
    earlier: Floats
    notes: list[str]


def _shared_out(periods: Periods, fit: Summary, weight: Floats) -> _Shared:
    """`weight` is what a unit of each cell's rate adds to the KPI."""
    exposure, rates = periods.halves(periods.denominator), _rates(periods)
    weight, columns = weight * (exposure > 0).all(axis=0), _columns(periods.layout, fit.effects)
    change, base = weight * (rates[1] - rates[0]), weight * (rates[0] if fit.relative else 1)
    if not periods.is_ratio:  # what a Tuesday more or less does is no segment's
        days = divide(periods.halves(periods.calendar), exposure)
        change -= weight * rates[0] * divide(days[1] - days[0], days[0])
    found = credit(change, base, columns.T[1:] > 0, fit.relative)
    causes = _causes("rate", fit.effects, found.parts, _levels(periods, columns))
    return _Shared(
        [replace(cause, step=periods.step) for cause in causes],
        found.common,
        change - found.trend * base,
        divide(rates[1], found.fitted) if fit.relative else rates[1] - found.fitted,
        [
            note
            for own in causes
            for note in _against_its_move(periods, own, found.trend, fit.relative)
        ],
    )


def _rates(periods: Periods) -> Floats:
    """Each cell's, before and after. Where it has only one, that stands for both."""
    exposure = periods.halves(periods.denominator)
    rates = divide(periods.halves(periods.numerator), exposure)
    return np.where(exposure > 0, rates, rates[::-1])


def _levels(periods: Periods, columns: Floats) -> Floats:
    """The KPI in each of these sets of cells, before and after."""
    amount: Floats = periods.numerator @ columns
    exposure: Floats = periods.denominator @ columns if periods.is_ratio else np.ones(amount.shape)
    return _ratio(periods.halves(amount), periods.halves(exposure))


def _ratio(amount: Floats, exposure: Floats) -> Floats:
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
    if not own * cause.contribution < 0:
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
            levels = _levels(periods, 1.0 * (codes == node)[:, None])[:, 0].tolist()
            label = describe(where, {axis.name: axis.coding})
            found.append(Cause(where, label, "rate", float(parts[node]), *levels))
    return tuple(sorted(found, key=lambda own: -abs(own.contribution))[:_MOST_SHOWN])


def series_of(
    whole: Periods, steps: Sequence[Periods], shown: Sequence[tuple[Where, str, bool, Step | None]]
) -> tuple[Series, ...]:
    """The KPI's, and then each segment's, given with its label, whether of mix, and its step."""
    everywhere = np.ones(len(whole.layout.codes), dtype=bool)
    found = [Series(whole.name, tuple(_ratio(*whole.in_each(everywhere)).tolist()), ())]
    for where, label, is_mix, step in shown:
        periods = next((own for own in steps if own.step == step), whole)
        inside = block_of(where, periods.layout).holds(periods.layout.codes)
        sums = [periods.in_each(side) for side in (inside, ~inside)]
        volume = sums[0][1] + sums[1][1]
        own, rest = (_ratio(pair[1], volume) if is_mix else _ratio(*pair) for pair in sums)
        label, has_rest = series_label(label, is_mix, step), bool(where) and not is_mix
        found.append(Series(label, tuple(own.tolist()), tuple(rest.tolist()) * has_rest))
    return tuple(found)


def series_label(label: str, is_mix: bool, step: Step | None) -> str:
    """A segment, and what of it moved, unless that is the KPI's own rate."""
    return f"{label}: {step_name(step)}" if step else label + ": share of volume" * is_mix


def step_name(step: Step) -> str:
    """As a ratio, or as the traffic's column."""
    return " / ".join(str(column) for column in step[::-1] if column is not None)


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


def _merged(fits: Mapping[str, Summary]) -> list[str]:
    """The notes of the named fits. Those that not all have say whose they are."""
    every = [note for fit in fits.values() for note in fit.notes]
    shared = [note for note in every if all(note in fit.notes for fit in fits.values())]
    named = (f"{name}: {n}" for name, fit in fits.items() for n in fit.notes if n not in shared)
    return [*shared, *named]

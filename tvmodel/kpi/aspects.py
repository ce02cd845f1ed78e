"""The two things that can move a KPI, as data to fit: cells' rates, and their volumes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.contrast import Metric
from tvmodel.data.experiment.groups import Groups
from tvmodel.data.smoothing import multiplicative_fit
from tvmodel.data.tabulation import Tabulation
from tvmodel.kpi.changes import Amounts, Change
from tvmodel.kpi.noise_sources import NoiseSource
from tvmodel.kpi.periods import Periods
from tvmodel.linalg.sums import divide

_FEW_COVARIATES = 3
_FIXED = 1e-3
"""Counts of events would have a median squared residual of about 0.2."""
_ROWS_FOR_A_SQUARE = 5
"""A mean square is taken to be as uncertain as a count of this many times fewer rows."""


@dataclass(frozen=True, eq=False)
class Aspect:
    """One response to fit. `table` is None where no cell can show a change."""

    title: str
    relative: bool
    table: Tabulation | None


def scales(periods: Periods, effect: str) -> list[bool]:
    """Whether to compare as ratios, for each scale to try.

    Totals are compared as ratios, and rates as `effect` says, as far as the amounts allow it.
    """
    positive = periods.numerator.min() >= 0 and periods.halves(periods.numerator).any(axis=1).all()
    if not (positive and periods.is_ratio):
        return [bool(positive)]
    return [False, True] if effect == "auto" else [effect == "relative"]


def rate_of(periods: Periods, relative: bool, noise: NoiseSource) -> Aspect:
    """The change in rate; for a plain total, in the total."""
    raw, counts = noise.has_raw_rows(periods), noise.assumes_counts
    change = Change(periods, lambda own: _rate(own, relative, raw, counts), noise)
    rate: Tabulation | None = change if change.is_measurable else None
    if (
        periods.is_ratio
        and noise.uses_row_scatter
        and periods.totals.scatter.any()
        and rate
        and raw
    ):
        rate = _as_experiment(periods, relative)
    elif (
        periods.is_ratio and len(periods.layout.axes) > _FEW_COVARIATES and not noise.assumes_counts
    ):
        rows = _as_experiment(periods, relative)  # most cells may be in one period only
        rate = rows if rows.unpaired(range(len(periods.layout.axes))) > 0.5 else rate
    kind = "Relative change" if relative else "Change"
    return Aspect(f"{kind} in {periods.name} {_span(periods)}", relative, rate)


def mix_of(periods: Periods, noise: NoiseSource) -> Aspect:
    """The change in each cell's share of the denominator."""
    raw, counts = noise.has_raw_rows(periods), noise.assumes_counts
    mix = Change(periods, lambda own: _mix(own, raw, counts), noise)
    title = f"Relative change in share of volume {_span(periods)}"
    return Aspect(title, True, mix if periods.is_ratio and not periods.kinds.is_plan else None)


def _span(periods: Periods) -> str:
    return f"from {periods.labels[0]} to {periods.labels[1]}"


def _as_experiment(periods: Periods, relative: bool) -> Comparison:
    """Raw rows, with before as the control and after as the treatment."""
    metric = Metric(periods.name, relative, periods.shift, sides="periods")
    arm = (periods.period >= periods.before).astype(np.int64)
    notes = ("Noise was estimated from the scatter of the rows.",)
    return Comparison(periods.layout, metric, Groups(periods.groups, periods.cell, arm), notes)


def _rate(periods: Periods, relative: bool, raw: bool, as_counts: bool) -> Amounts:
    """The numerator per unit of the denominator, or per period."""
    amount, exposure, kinds = periods.numerator, periods.denominator, periods.kinds
    counts = kinds.are_events(amount, exposure if periods.is_ratio else None) or as_counts
    may_be_amounts = counts and not (kinds.proportion or as_counts or raw)
    known, events = ("the counts", amount) if counts else (None, None)
    if may_be_amounts:
        known = "the counts, taken as independent events (for amounts, use noise='residuals')"
    if periods.is_ratio:
        variance = _variance_of_a_rate(periods, relative, counts)
        events = np.minimum(amount, exposure - amount) if kinds.proportion else events
    else:
        exposure, is_panel = periods.calendar, raw and _is_panel(periods)
        variance = _variance_of_a_total(periods, relative, raw, is_panel)
        if raw:
            known, events = f"the {'scatter' if is_panel else 'sizes'} of the rows", None
            may_be_amounts = is_panel
    return Amounts(amount, exposure, variance, relative, known, events, may_be_amounts)


def _variance_of_a_rate(periods: Periods, relative: bool, counts: bool) -> Floats:
    """Binomial for a proportion, Poisson for other counts, and for amounts that of a gamma."""
    size, whole = np.abs(periods.numerator).sum(axis=0), periods.denominator.sum(axis=0)
    rate = _smoothed(periods, size, whole, whole * size.sum() / whole.sum() if counts else whole)
    variance = np.ones(len(size)) if counts else rate
    if periods.kinds.proportion:
        misses = whole - size
        variance = _smoothed(periods, misses, whole, whole * misses.sum() / whole.sum()).clip(
            1e-9, 1
        )
    return variance if relative else variance * rate


def _is_panel(periods: Periods) -> bool:
    """Whether cells' numbers of rows are fixed, as a store's days are, and not counts of events."""
    rows = periods.halves(periods.totals.pieces)
    expected = np.outer(rows.sum(axis=1), rows.sum(axis=0)) / rows.sum()
    fixed = np.median(divide((rows - expected) ** 2, expected)) < _FIXED
    return bool(fixed and periods.totals.scatter.any() and rows.shape[1] > 1)


def _variance_of_a_total(periods: Periods, relative: bool, raw: bool, is_panel: bool) -> Floats:
    """Poisson; or for raw rows compound Poisson, whose variance is the sum of the rows' squares.

    With fixed numbers of rows, those are the squares about each cell's mean.
    """
    size = np.abs(periods.numerator).sum(axis=0)
    variance: Floats = np.ones(len(size))
    if raw:
        totals = periods.totals
        squares = (totals.scatter if is_panel else totals.about(np.full(1, -periods.shift))).sum(0)
        variance = _smoothed(
            periods, squares, size, periods.totals.pieces.sum(axis=0) / _ROWS_FOR_A_SQUARE
        )
    floor = size.mean() / 10  # so that a cell of zeros does not pass for an exact one
    return variance if relative else variance * (size + floor) / len(periods.numerator)


def _mix(periods: Periods, raw: bool, as_counts: bool) -> Amounts:
    """A cell's volume, per unit of its period's whole volume."""
    totals = periods.totals
    volume = totals.exposure
    unit_variance: Floats = np.ones(volume.shape[1])
    known = "the counts" if periods.kinds.denominator_counts or as_counts else None
    if raw:
        sums = [
            values.sum(axis=0)
            for values in (totals.square, volume, totals.pieces / _ROWS_FOR_A_SQUARE)
        ]
        unit_variance, known = _smoothed(periods, *sums), "the sizes of the rows"
    return Amounts(
        volume,
        volume.sum(axis=1)[:, None] * periods.calendar,
        unit_variance,
        True,
        known,
        volume if known and not raw else None,
    )


def _smoothed(periods: Periods, top: Floats, bottom: Floats, information: Floats) -> Floats:
    """`top / bottom` in each cell, leaning on the cell's levels where it has little information."""
    usual = divide(top.sum(), bottom.sum())
    return usual * multiplicative_fit(periods.layout.codes, top, usual * bottom, information)

"""The two things that can move a KPI, as data to fit: cells' rates, and their volumes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.contrast import Metric
from tvmodel.data.query.grouping import Declared
from tvmodel.data.query.table import Table
from tvmodel.data.smoothing import multiplicative_fit
from tvmodel.data.tabulation import Tabulation
from tvmodel.errors import TVModelError
from tvmodel.kpi.changes import Change, Series
from tvmodel.kpi.periods import Periods
from tvmodel.linalg.sums import divide

_EVENTS_PER_UNIT = 3.0
"""Whole numbers beyond this many for each unit of the denominator are amounts, and not counts."""
_RAW_ROWS = 3.0
_RAW_DENOMINATOR = 20.0
_RAW_ROWS_OF_A_TOTAL = 10.0


@dataclass(frozen=True, eq=False)
class Aspect:
    """Data that are already summed up. `tabulation` is None where nothing can be measured."""

    table: Table
    title: str
    relative: bool
    tabulation: Tabulation | None

    def tabulate(self, covariates: Sequence[Declared]) -> Tabulation:
        """The cells, which are those of the diagnosis's model."""
        assert self.tabulation is not None
        return self.tabulation


def aspects(table: Table, periods: Periods, effect: str, noise: str) -> tuple[Aspect, Aspect]:
    """The change in rate (for a plain total, in the total) and the change in mix."""
    raw = noise == "rows" or (noise in ("auto", "periods") and _is_raw(periods))
    if noise == "rows" and periods.totals.pieces.max() < 2:
        raise TVModelError(
            "noise='rows' needs several rows in a cell; these are totals, so use 'auto'."
        )
    positive = periods.numerator.min() >= 0 and periods.halves(periods.numerator).any(axis=1).all()
    relative = bool(positive) and (effect == "relative" or not periods.is_ratio)
    change = Change(periods, lambda own: _rate(own, relative, raw, noise == "counts"), noise)
    rate: Tabulation | None = change if change.is_measurable else None
    if rate and raw and periods.is_ratio and noise != "periods" and periods.totals.scatter.any():
        rate = _as_experiment(periods, relative)
    mix = Change(periods, lambda own: _mix(own, raw, noise == "counts"), noise)
    span = f"from {periods.labels[0]} to {periods.labels[1]}"
    title = f"{'Relative change' if relative else 'Change'} in {periods.name} {span}"
    shares = f"Relative change in share of volume {span}"
    return (
        Aspect(table, title, relative, rate),
        Aspect(table, shares, True, mix if periods.is_ratio else None),
    )


def _as_experiment(periods: Periods, relative: bool) -> Comparison:
    """Raw rows, with before as the control and after as the treatment."""
    metric = Metric(periods.name, relative, "moderated", periods.shift)
    arm = (periods.period >= periods.before).astype(np.int64)
    notes = ("Noise was estimated from the scatter of the rows.",)
    return Comparison(periods.layout, metric, periods.groups, periods.cell, arm, notes=notes)


def _is_raw(periods: Periods) -> bool:
    """Whether rows look like single observations: several to a cell, and each small."""
    totals = periods.totals
    each = totals.pieces.sum() / np.count_nonzero(totals.pieces)
    if not periods.is_ratio:
        return bool(each >= _RAW_ROWS_OF_A_TOTAL)
    return bool(
        each >= _RAW_ROWS and totals.exposure.sum() <= _RAW_DENOMINATOR * totals.pieces.sum()
    )


def _rate(periods: Periods, relative: bool, raw: bool, as_counts: bool) -> Series:
    """A count's variance is its mean, less for a proportion; an amount's, its mean squared."""
    amount, exposure, kinds = periods.numerator, periods.denominator, periods.kinds
    size = np.abs(amount).sum(axis=0)
    plausible = not periods.is_ratio or size.sum() <= _EVENTS_PER_UNIT * exposure.sum()
    counts = (kinds.numerator_counts and plausible) or as_counts
    doubtful = counts and not (kinds.proportion or as_counts or raw)
    known = "the counts" if counts else None
    if doubtful:
        known = "the counts, taken as independent events (for amounts, use noise='residuals')"
    if not periods.is_ratio:
        unit: Floats = np.ones(len(size))
        events = amount if counts and not raw else None
        if raw:
            squares = periods.totals.about(np.full(1, -periods.shift)).sum(axis=0)
            unit = _smoothed(periods, squares, size, periods.totals.pieces.sum(axis=0) / 5)
            known = "the sizes of the rows"
        if not relative:
            unit = unit * (size + size.mean() / 10) / len(amount)
        return Series(amount, exposure, unit, relative, known, events, doubtful)
    whole = exposure.sum(axis=0)
    level = _smoothed(periods, size, whole, whole * size.sum() / whole.sum() if counts else whole)
    unit = np.ones(len(size)) if counts else level
    events = amount if counts else None
    if kinds.proportion:
        misses = whole - size
        unit = _smoothed(periods, misses, whole, whole * misses.sum() / whole.sum()).clip(1e-9, 1)
        events = np.minimum(amount, exposure - amount)
    if not relative:
        unit = unit * level
    return Series(amount, exposure, unit, relative, known, events, doubtful)


def _mix(periods: Periods, raw: bool, as_counts: bool) -> Series:
    """A cell's volume, per unit of its period's whole volume."""
    totals = periods.totals
    volume = totals.exposure
    unit: Floats = np.ones(volume.shape[1])
    known = "the counts" if periods.kinds.denominator_counts or as_counts else None
    if raw:
        sums = [values.sum(axis=0) for values in (totals.square, volume, totals.pieces / 5)]
        unit, known = _smoothed(periods, *sums), "the sizes of the rows"
    return Series(
        volume,
        np.broadcast_to(volume.sum(axis=1)[:, None], volume.shape),
        unit,
        True,
        known,
        volume if known and not raw else None,
    )


def _smoothed(periods: Periods, top: Floats, bottom: Floats, information: Floats) -> Floats:
    """`top / bottom` in each cell, leaning on the cell's levels where it has little information."""
    usual = divide(top.sum(), bottom.sum())
    return usual * multiplicative_fit(periods.layout.codes, top, usual * bottom, information)

"""Whether the effect fades, or grows, over a covariate that is a date.

The periods' own effects are regressed on their order. If the slope is clear, the first and the last
quarter of the rows are measured. Those are fixed in advance, so their intervals are plain.
"""

from __future__ import annotations

import datetime as dt
import math
import re

import numpy as np
import pandas as pd

from tvmodel._types import Bools, Floats
from tvmodel.data.cells import Overall
from tvmodel.data.levels.coding import Coding
from tvmodel.linalg.sums import sums
from tvmodel.summary.effects import Segment, Trend
from tvmodel.summary.inference.scales import correlation_of
from tvmodel.summary.labels import describe
from tvmodel.summary.prepare.own_segments import OwnSegment
from tvmodel.summary.prepare.preparation import Prepared
from tvmodel.summary.segments import named

_LEVEL = 0.02
"""Two-sided, so that a steady effect is said to fade once in a hundred times."""
_END = 0.25
_PERIODS = re.compile(r"(?!.*\bof\b)(.* )?(day|week|month|date)( (no|nr|num|number|index))?")
"""Names of numbered periods, such as `day` and `test_week`, but not `day_of_week`."""


def is_time(coding: Coding) -> bool:
    """Whether a covariate's levels are dates, or numbered periods."""
    level = coding.levels[0]
    level = level.left if isinstance(level, pd.Interval) else level
    if isinstance(level, dt.date | pd.Period) or re.match(r"\d{4}-\d\d", str(level)):
        return coding.topology in ("ordinal", "nominal")
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", coding.name).casefold())
    return coding.topology == "ordinal" and bool(_PERIODS.fullmatch(" ".join(words)))


def find_trend(prepared: Prepared, relative: bool) -> Trend | None:
    """The clearest change over time that moves the effect towards zero or away from it."""
    axes = [place for place, axis in enumerate(prepared.layout.axes) if is_time(axis.coding)]
    tests = [(_slope_test(prepared, axis), axis) for axis in axes]
    (p_value, slope), axis = min(tests, default=((1.0, 0.0), 0))
    if (prepared.looks.p_value(p_value) if prepared.looks else p_value) * len(
        axes
    ) >= _LEVEL or not axes:
        return None
    rows = sums(prepared.layout.codes[:, axis], prepared.size, prepared.layout.sizes[axis])
    rows[_dated(prepared, axis) :] = 0.0
    middles = (np.cumsum(rows) - rows / 2) / rows.sum()
    first, latest = (
        _measured(prepared, axis, side & (np.arange(len(rows)) < _dated(prepared, axis)), relative)
        for side in (
            middles <= max(_END, middles[rows > 0][0]),
            middles >= min(1 - _END, middles[rows > 0][-1]),
        )
    )
    if not (latest.estimate - first.estimate) * slope > 0:
        return None
    return Trend(prepared.layout.axes[axis].name, first, latest)


def _dated(prepared: Prepared, axis: int) -> int:
    """How many of the axis's nodes are periods, and not the missing level."""
    own = prepared.layout.axes[axis]
    return own.graph.size - (own.coding.levels[-1] is None)


def _slope_test(prepared: Prepared, axis: int) -> tuple[float, float]:
    """The p-value of the weighted least-squares slope, and the slope.

    If periods scatter about the line more than their errors explain, the test allows for that.
    """
    periods = prepared.by_segment(prepared.layout.codes[:, axis], prepared.layout.sizes[axis])
    values, errors = np.array([(own.estimate, own.se) for own in periods]).T
    used = np.flatnonzero((np.isfinite(values) & (errors > 0))[: _dated(prepared, axis)])
    if len(used) < 2:
        return 1.0, 0.0
    weights: Floats = np.array([_information(periods[at]) for at in used])
    times, values, errors = used - np.average(used, weights=weights), values[used], errors[used]
    loads = weights * times / (weights @ times**2)
    slope, moves = float(loads @ values), loads * errors
    residuals = (values - np.average(values, weights=weights) - slope * times) / errors
    dispersion = max(residuals @ residuals / (len(used) - 2), 1.0) if len(used) > 5 else 1.0
    variance = moves @ correlation_of(periods)[np.ix_(used, used)] @ moves
    se = math.sqrt(max(variance, 0.0) + (dispersion - 1) * moves @ moves)
    return Overall(slope, se, prepared.average.freedom).p_value, slope


def _information(own: Overall) -> float:
    """From the rows alone: an estimated variance would give chance extremes more weight."""
    return own.rows if math.isnan(own.arm_rows[0]) else math.prod(own.arm_rows) / own.rows


def _measured(prepared: Prepared, axis: int, side: Bools, relative: bool) -> Segment:
    own, inside = prepared.layout.axes[axis], side[prepared.layout.codes[:, axis]]
    others, effect = prepared.by_segment(inside.astype(np.int64), 2)
    where = {own.name: own.levels_of(side)}
    label = describe(where, {own.name: own.coding})
    return named(OwnSegment(label, where, effect, others.rows + effect.rows), relative)

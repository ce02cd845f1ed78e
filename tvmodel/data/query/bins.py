"""Quantile bins, found from aggregates, and the same on every engine."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Floats
from tvmodel.data.query import spark
from tvmodel.data.query.table import Expr, Selection
from tvmodel.dsl.levels import plain, spelling
from tvmodel.errors import TVModelError

_EXACT_ROWS = 100_000
"""Above this many rows, quantiles come from a histogram and not from the distinct values."""
_FINENESS = 200
"""The histogram's resolution: buckets per bin, per unit of log distance from the origin."""
_CROWDED = 0.05
"""A bucket of several values with more than this share of a bin's rows is divided again."""
_REFINEMENTS = 4
_HUGE = 1e150
_ROUNDING_SHARE = 0.005
"""The share of a bin's rows that may move to the next bin to make the edge a rounder number."""


@dataclass(frozen=True, eq=False)
class Distribution:
    """A column's range, and the rows, least and greatest of its values or buckets, in order."""

    low: Any
    high: Any
    counts: pd.DataFrame

    @staticmethod
    def of(selection: Selection, column: Hashable, bins: int) -> Distribution | None:
        """Finely enough for so many bins; None if the values are too few to need any."""
        value, (rows, low, high) = _comparable(selection, column), _extent(selection, column)
        if not rows:
            return None
        if rows > _EXACT_ROWS:
            counts = _histogram(selection, value, low, high, bins)
        else:
            counts = selection.aggregate({"key": value}, {"v": value}, _count_and_range())
            counts = counts[counts["rows"] > 0].sort_values("low")
        few = len(counts) <= bins and (counts["low"] == counts["high"]).all()
        return None if few else Distribution(low, high, counts)

    @cached_property
    def below(self) -> Floats:
        """The rows up to the end of each value or bucket."""
        return np.cumsum(self.counts["rows"].to_numpy(dtype=float))

    def rows_below(self, cut: Any) -> float:
        """How many rows are less than `cut`."""
        place = int(self.counts["low"].searchsorted(cut))
        return float(self.below[place - 1]) if place else 0.0

    def round_cut(self, least: float, most: float) -> Any:
        """The roundest value with from `least` to `most` rows below it; None if there is none."""
        below, lows, highs = self.below[:-1], self.counts["low"], self.counts["high"]
        first, stop = int(below.searchsorted(least)), int(below.searchsorted(most, "right"))
        if first >= stop:
            return None
        middle = min(max(int(below.searchsorted((least + most) / 2)), first), stop - 1)
        return _roundest(*map(plain, (highs.iloc[first], lows.iloc[stop], lows.iloc[middle + 1])))


def _extent(selection: Selection, column: Hashable) -> tuple[int, Any, Any]:
    whole = selection.aggregate({}, {"v": _comparable(selection, column)}, _count_and_range())
    return whole["rows"].iloc[0], plain(whole["low"].iloc[0]), plain(whole["high"].iloc[0])


def find_bins(
    selection: Selection, column: Hashable, bins: int | Sequence[Any]
) -> list[pd.Interval[Any]] | None:
    """Intervals closed on the left, the last on both sides; None if the values need no bins."""
    if not isinstance(bins, int):
        rows, low, high = _extent(selection, column)
        if not rows:
            return None
        edges = _checked(column, list(bins), low, high)
    elif (found := Distribution.of(selection, column, bins)) is not None:
        edges = [found.low, *_cuts(found.counts, bins), found.high]
    else:
        return None
    pairs = list(itertools.pairwise(edges))
    return [
        pd.Interval(a, b, "left" if i + 1 < len(pairs) else "both")
        for i, (a, b) in enumerate(pairs)
    ]


def bin_number(selection: Selection, column: Hashable, cuts: Sequence[Any]) -> Expr:
    """Each value's bin, counted from 0: the number of `cuts` at or below it."""
    value = _comparable(selection, column)
    if selection.frame.implementation.is_pandas():  # there each comparison would cost a millisecond
        return _searched(selection, value, pd.Index(cuts))
    literals = [_literal(selection, cut) for cut in cuts]
    reached = [(value >= cut).fill_null(False).cast(nw.Int32) for cut in literals]
    return nw.when(~value.is_null()).then(
        nw.sum_horizontal(value.is_null().cast(nw.Int32), *reached)
    )


def _searched(selection: Selection, value: Expr, cuts: pd.Index[Any]) -> Expr:
    """The bins by binary search, as a new column of the selection."""
    rows, known = selection.frame.to_native(), selection.frame.select(v=value).to_native()["v"]
    bins = np.full(len(rows), np.nan)
    bins[known.notna()] = cuts.searchsorted(known.dropna(), side="right")
    name = f"bin{rows.shape[1]}"
    wider = pd.concat([rows, pd.Series(bins, rows.index, name=name)], axis=1)
    selection.frame = nw.from_native(wider).lazy()
    return nw.col(name)


def _literal(selection: Selection, cut: Any) -> Any:
    if not isinstance(cut, pd.Timestamp):
        return cut
    if cut.tz is None and selection.frame.implementation.is_spark_like():
        return spark.naive_literal(cut)
    return cut.to_pydatetime(warn=False)


def _comparable(selection: Selection, column: Hashable) -> Expr:
    dtype, value = selection.dtype(column), selection.column(column)
    if dtype == nw.Date:
        return value.cast(nw.Datetime("us"))
    if dtype == nw.Datetime or dtype.is_integer():
        return value
    if dtype.is_numeric() or dtype == nw.Boolean:
        return value.cast(nw.Float64)
    raise TVModelError(
        f"Column {column!r} holds neither numbers nor dates, so it cannot be cut into bins; "
        "convert it, or leave `bins` out."
    )


def _checked(column: Hashable, edges: list[Any], low: Any, high: Any) -> list[Any]:
    if isinstance(low, pd.Timestamp) != isinstance(edges[0], pd.Timestamp):
        raise TVModelError(
            f"Column {column!r} holds {low!r}, so its bins cannot start at {edges[0]!r}."
        )
    if isinstance(low, pd.Timestamp):
        edges = [e.tz_convert(low.tz) if e.tz else e.tz_localize(low.tz) for e in edges]
    if low < edges[0] or high > edges[-1]:
        raise TVModelError(
            f"Column {column!r} runs from {spelling(low)} to {spelling(high)}, beyond its bins "
            f"({spelling(edges[0])} to {spelling(edges[-1])}); widen the outer edges."
        )
    return edges


def _count_and_range() -> dict[str, Expr]:
    return {"rows": nw.col("v").count(), "low": nw.col("v").min(), "high": nw.col("v").max()}


def _histogram(selection: Selection, value: Expr, low: Any, high: Any, bins: int) -> pd.DataFrame:
    """A histogram on a log scale: each bucket's count, minimum and maximum, in order.

    Buckets widen with the distance from an origin, so a long tail does not squeeze the rest into
    one. A range whose buckets still hold too many rows is counted again, with its start as origin.
    """
    dated, x = isinstance(low, pd.Timestamp), nw.col("x")
    number = _seconds(value) if dated else value.cast(nw.Float64).clip(-_HUGE, _HUGE)
    rows = Selection(selection.frame.select(v=value, x=number), {}, (), holds_nan=False)
    both = {"v": nw.col("v"), "x": x}
    results = {**_count_and_range(), "start": x.min(), "stop": x.max()}
    if dated:
        origin = rows.aggregate({}, both, results)["start"].iloc[0]
    else:
        origin = np.clip(0.0, *np.clip([float(low), float(high)], -_HUGE, _HUGE))

    def count(origin: float, start: float, stop: float) -> pd.DataFrame:
        steps = ((x - origin).abs() * _HUGE + 1).log() * (_FINENESS * bins)
        key = nw.when(x < origin).then(steps * -1).otherwise(steps).floor()
        found = rows.aggregate({"key": nw.when(x.is_between(start, stop)).then(key)}, both, results)
        return found[found["key"].notna()]

    counts = count(float(origin), -_HUGE, _HUGE)
    most = _CROWDED * counts["rows"].sum() / bins
    for _ in range(_REFINEMENTS):
        crowded = counts[(counts["rows"] > most) & (counts["start"] < counts["stop"])]
        if crowded.empty:
            break
        start, stop = float(crowded["start"].min()), float(crowded["stop"].max())
        counts = pd.concat(
            [counts[~counts["start"].between(start, stop)], count(start, start, stop)]
        )
    return counts.sort_values("low")


def _seconds(time: Expr) -> Expr:
    """Seconds on a calendar of 366-day years. The SQL engines of narwhals have no epoch time."""
    seconds = time.dt.year().cast(nw.Float64)
    parts = time.dt.ordinal_day(), time.dt.hour(), time.dt.minute(), time.dt.second()
    for part, size in zip(parts, (366, 24, 60, 60), strict=True):
        seconds = seconds * size + part.cast(nw.Float64)
    return seconds


def _cuts(counts: pd.DataFrame, bins: int) -> list[Any]:
    """The inner edges. Each splits the remaining rows evenly, so a frequent value costs one bin."""
    lows, highs = counts["low"].tolist(), counts["high"].tolist()
    below = np.cumsum(counts["rows"].to_numpy(dtype=float))
    total, below = below[-1], below[:-1]
    cuts, start, done = [], 0, 0.0
    for left in range(bins, 1, -1):
        if start >= len(below):
            break
        share = (total - done) / left
        room = below[start : max(len(below) - (left - 2), start + 1)]
        at = start + int(np.abs(room - done - share).argmin())
        near = np.searchsorted(below, below[at] + np.array([-1, 1]) * _ROUNDING_SHARE * share)
        cuts.append(_roundest(highs[max(near[0], start)], lows[max(near[1], at + 1)], lows[at + 1]))
        start, done = max(near[1], at + 1), below[at]
    return cuts


def _roundest(above: Any, at_most: Any, natural: Any) -> Any:
    """The value with the fewest digits in (`above`, `at_most`], near `natural`."""
    if isinstance(natural, pd.Timestamp):
        tried = [
            natural - (natural.tz_localize(None) - natural.tz_localize(None).floor(u))
            for u in ("D", "h", "min", "s")
        ]
    elif natural and math.isfinite(natural):
        first = -math.floor(math.log10(abs(natural))) - 1
        tried = [round(natural, digits) + 0 for digits in range(first, first + 17)]
    else:
        tried = []
    return next((value for value in tried if above < value <= at_most), natural)

"""Randomised units that hold several rows each."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.data.experiment.arms import Arms
from tvmodel.data.levels.coding import factorize
from tvmodel.data.query.measures import numbers
from tvmodel.data.query.table import Expr, Selection, collect
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError, counted

MOST_UNITS = 200_000
"""Beyond this many, units are dealt into buckets, so that what is collected stays small."""
SEPARATOR = " ¦ "
_BUCKETS = 1_009
_PRIME, _SCRAMBLE = 2**31 - 1, 48_271
"""Unit numbers are scrambled modulo a prime, so that evenly spaced ones do not share a bucket."""


def name_units(selection: Selection, columns: Sequence[Hashable]) -> Hashable:
    """The column that tells units apart. For several, one is added to the selection."""
    if len(columns) == 1:
        return columns[0]
    parts = [selection.column(column) for column in columns]
    whole = nw.all_horizontal(*(~part.is_null() for part in parts), ignore_nulls=False)
    joined = nw.concat_str([part.cast(nw.String) for part in parts], separator=SEPARATOR)
    selection.add(name := " and ".join(map(str, columns)), nw.when(whole).then(joined))
    return name


def count_units(selection: Selection, arms: Arms, unit: Hashable) -> Floats:
    """The number of units in each arm. A unit in both is refused, and so is an arm with one."""
    keys = {"unit": selection.column(unit), "arm": selection.column(arms.column)}
    distinct = selection.frame.select(**keys).drop_nulls().unique()
    pairs = Selection(distinct, {arms.column: "arm"}, (), holds_nan=False)
    side = arms.indicator(pairs)
    within = {"control": (1 - side).fill_null(0), "treated": side.fill_null(0)}
    each = distinct.select("unit", **within).group_by("unit").agg(nw.col(*within).max())
    each = each.with_columns(both=nw.col("control") * nw.col("treated"))
    found = collect(each.select(nw.col("control", "treated", "both").sum()))
    if twice := numbers(found, "both")[0]:
        first = each.filter(nw.col("both") > 0).select(nw.col("unit").cast(nw.String).min())
        raise TVModelError(
            f"unit={unit!r} has {counted(twice, 'value')} in both arms, such as "
            f"{collect(first)['unit'].iloc[0]!r}; it must name what was randomised. "
            "Remove those units, or choose another column."
        )
    counts = np.concatenate([numbers(found, name) for name in within])
    if counts.min() < 2:
        raise TVModelError(
            f"Arm {arms.names[int(counts.argmin())]!r} has only one {unit}, so its noise cannot be "
            "measured; each arm needs several units."
        )
    return counts


def bucket_units(selection: Selection, unit: Hashable) -> Expr:
    """A bucket for each row's unit, the same on every engine. It may add a column to the selection.

    Whole units stay together, so buckets are as independent as units are.
    """
    dtype, ids = selection.dtype(unit), selection.column(unit)
    if dtype.is_integer():
        wide = ids if dtype in (nw.UInt64, nw.Int128, nw.UInt128) else ids.cast(nw.Int64)
        mixed = (wide.abs() % _PRIME).cast(nw.Int64) * _SCRAMBLE % _PRIME
        return mixed * mixed % _PRIME % _BUCKETS
    frame = selection.frame.with_columns(name=selection.column(unit).cast(nw.String))
    ranks = (
        frame.select("name").drop_nulls().unique().with_columns(rank=nw.col("name").rank("dense"))
    )
    selection.frame = frame.join(ranks, on="name", how="left")
    return nw.col("rank") % _BUCKETS


def number_labels(column: pd.Series[Any]) -> Ints:
    """A number for each row's unit, bucket or stratum, whatever the order of the rows."""
    codes, values = factorize(column)
    names = np.array([spelling(value) for value in values])
    return np.argsort(np.argsort(names, kind="stable"))[codes]

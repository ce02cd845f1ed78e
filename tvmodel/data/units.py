"""Randomised units that hold several rows each."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._sums import sums
from tvmodel._types import Floats, Ints
from tvmodel.data.arms import Arms
from tvmodel.data.coding import number_rows
from tvmodel.data.measures import numbers
from tvmodel.data.table import Expr, Selection, collect
from tvmodel.dsl.levels import plain, spelling
from tvmodel.errors import TVModelError, counted, listing

MOST_UNITS = 200_000
"""Beyond this many, units are dealt into buckets, so that what is collected stays small."""
_BUCKETS = 1_009


def count_units(selection: Selection, arms: Arms, unit: Hashable) -> Floats:
    """The number of units in each arm. A unit in both is refused, and so is an arm with one."""
    keys = {"unit": selection.column(unit), "arm": selection.column(arms.column)}
    pairs = selection.frame.select(**keys).drop_nulls().unique()
    several = pairs.group_by("unit").agg(labels=nw.len()).filter(nw.col("labels") > 1)
    mixed = collect(pairs.join(several, on="unit"))
    mixed = mixed.assign(arm=arms.encode(mixed["arm"])).query("arm >= 0")
    distinct = mixed.drop_duplicates(["unit", "arm"])
    if twice := sorted(map(plain, distinct["unit"][distinct["unit"].duplicated()]), key=str):
        raise TVModelError(
            f"unit={unit!r} has {counted(len(twice), 'value')} in both arms ({listing(twice, 3)}); "
            "it must name what was randomised. Remove those units, or choose another column."
        )
    found = collect(pairs.group_by("arm").agg(units=nw.len()))
    counts = sums(arms.encode(found["arm"]) + 1, numbers(found, "units"), 3)[1:]
    counts -= [(mixed["arm"] == arm).sum() - (distinct["arm"] == arm).sum() for arm in (0, 1)]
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
    if selection.dtype(unit).is_integer():
        return selection.column(unit).abs() % _BUCKETS
    frame = selection.frame.with_columns(name=selection.column(unit).cast(nw.String))
    ranks = (
        frame.select("name").drop_nulls().unique().with_columns(rank=nw.col("name").rank("dense"))
    )
    selection.frame = frame.join(ranks, on="name", how="left")
    return nw.col("rank") % _BUCKETS


def number_units(column: pd.Series[Any], arm: Ints) -> Ints:
    """A number for each row's unit or bucket in its arm, whatever the order of the rows."""
    codes, distinct = pd.factorize(column)
    names = np.array([spelling(plain(value)) for value in distinct.tolist()])
    ranks = np.argsort(np.argsort(names, kind="stable"))
    return number_rows(np.array([ranks[codes], arm]).T, [len(names), 2])[0]

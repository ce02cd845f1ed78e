"""Randomised units that hold several rows each."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.data.arms import Arms
from tvmodel.data.table import Selection
from tvmodel.dsl.levels import plain
from tvmodel.errors import TVModelError, counted, listing


def count_units(selection: Selection, arms: Arms, unit: Hashable) -> Floats:
    """The number of units in each arm. A unit in both is refused, and so is an arm with one."""
    keys = {"unit": selection.column(unit), "arm": selection.column(arms.column)}
    found = selection.aggregate(keys, {}, {"rows": nw.len()})
    found["arm"] = arms.encode(found["arm"])
    found = found[(found["arm"] >= 0) & found["unit"].notna()].drop_duplicates(["unit", "arm"])
    twice = sorted(map(plain, found["unit"][found["unit"].duplicated()]), key=str)
    if twice:
        raise TVModelError(
            f"unit={unit!r} has {counted(len(twice), 'value')} in both arms ({listing(twice, 3)}); "
            "it must name what was randomised. Remove those units, or choose another column."
        )
    counts = np.bincount(found["arm"], minlength=2).astype(float)
    if counts.min() < 2:
        raise TVModelError(
            f"Arm {arms.names[int(counts.argmin())]!r} has only one {unit}, so its noise cannot be "
            "measured; each arm needs several units."
        )
    return counts


def number_units(column: pd.Series[Any]) -> Ints:
    """A number for each row's unit, which does not depend on the order of the rows."""
    codes, distinct = pd.factorize(column)
    ranks = np.argsort(np.argsort(np.asarray(distinct).astype(str), kind="stable"))
    return ranks[codes]

"""A first pass over the measured columns, by arm or by period: counts, sums and range checks."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from tvmodel._types import Floats, Ints
from tvmodel.data.query.measures import check_range, extremes, measure, numbers
from tvmodel.data.query.table import Expr, Selection
from tvmodel.errors import counted
from tvmodel.linalg.sums import sums

_LEAST = {"denominator": "non-negative", "variance": "positive", "weight": "non-negative"}
_SQUARABLE = 1e100


@dataclass(frozen=True)
class Measures:
    """The numeric columns of an analysis, and the argument (role) that named each.

    The keys are y, d (denominator), v (known variance), w (weight), p (propensity), and x0, x1, ...
    (pre-experiment columns). A row is used only if it has all that are given, and the `unit`; only
    x may be missing.
    """

    columns: Mapping[str, Hashable]
    roles: Mapping[str, str]
    unit: Hashable | None = None

    @property
    def name(self) -> str:
        """The metric in words."""
        return " / ".join(str(self.columns[key]) for key in "yd" if key in self.columns)

    @property
    def optional(self) -> list[str]:
        """The keys of the measures that a row may lack."""
        return [key for key in self.columns if key.startswith("x")]

    def values(self, selection: Selection) -> dict[str, Expr]:
        """The measures as floats, all null in a row that is not used."""
        values = {key: measure(selection, c, self.roles[key]) for key, c in self.columns.items()}
        if len(values) == 1 and self.unit is None:
            return values
        needed = [value for key, value in values.items() if key not in self.optional]
        needed += [] if self.unit is None else [selection.column(self.unit)]
        whole = nw.all_horizontal(*(~value.is_null() for value in needed), ignore_nulls=False)
        return {key: nw.when(whole).then(value) for key, value in values.items()}


@dataclass(frozen=True, eq=False)
class Survey:
    """Summary statistics in `found`, with one row for each label (an arm or a period).

    After `chosen`, `group` gives each remaining label's group, from 0 to `groups` - 1.
    """

    measures: Measures
    found: pd.DataFrame
    group: Ints | None = None
    groups: int = 0

    @staticmethod
    def of(
        selection: Selection,
        measures: Measures,
        by: Hashable,
        probes: Mapping[str, Expr] = {},
        values: Mapping[str, Expr] | None = None,
        spread: bool = False,
    ) -> Survey:
        """Summarise the measures, or `values` derived from them, by column `by`.

        `probes` are further expressions to take maxima of. `spread` asks for the variance of y.
        """
        values = dict(values or measures.values(selection))
        results = {"rows": nw.len(), **{name: nw.col(name).max() for name in probes}}
        for key in values:
            results |= {f"{key}_count": nw.col(key).count(), f"{key}_sum": nw.col(key).sum()}
            results |= extremes(key)
        if spread:
            values["finite"] = nw.when(values["y"].abs() < _SQUARABLE).then(values["y"])
            results["y_var"] = nw.col("finite").var()
        keys = {"label": selection.column(by)}
        return Survey(measures, selection.aggregate(keys, {**values, **probes}, results))

    def chosen(self, group: Ints, groups: int) -> Survey:
        """Keep the labels whose `group` is not -1, and check the range of their values."""
        found = self.found[group >= 0]
        for key, column in self.measures.columns.items():
            role = self.measures.roles[key]
            check_range(found, key, role, column, _LEAST.get(role, ""))
        return replace(self, found=found, group=group[group >= 0], groups=groups)

    def total(self, name: str) -> Floats:
        """A result, such as "rows" or "y_sum", added up for each group."""
        assert self.group is not None
        return sums(self.group, np.nan_to_num(numbers(self.found, name)), self.groups)

    @property
    def exposure(self) -> Floats:
        """Each group's denominator, or else its number of rows used."""
        return self.total("d_sum" if "d" in self.measures.columns else "y_count")

    @property
    def notes(self) -> list[str]:
        """A note on any rows that were dropped."""
        columns, optional, unit = self.measures.columns, self.measures.optional, self.measures.unit
        needed = [column for key, column in columns.items() if key not in optional]
        needed += [] if unit is None else [unit]
        if not (lost := self.total("rows").sum() - self.total("y_count").sum()):
            return []
        lacks = " or no ".join(map(str, needed))
        certain = f", or where {columns['p']} is 0 or 1" if "p" in columns else ""
        return [f"Dropped {counted(lost, 'row')} with no {lacks}{certain}."]

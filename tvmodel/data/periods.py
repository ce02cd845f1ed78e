"""A KPI's rows in the periods before and after it moved, summed up by period and cell."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from tvmodel._sums import sums
from tvmodel._types import Floats, Ints
from tvmodel.data import moments
from tvmodel.data.arms import match
from tvmodel.data.axes import Axis
from tvmodel.data.coding import factorize
from tvmodel.data.grouping import Grouping, Layout
from tvmodel.data.measures import check_range, complete, extremes, measure, numbers
from tvmodel.data.table import Table
from tvmodel.data.totals import Totals
from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError, counted, listing


@dataclass(frozen=True)
class Kinds:
    """Whether each measure is a count, and whether the numerator is a part of the denominator."""

    numerator_counts: bool
    denominator_counts: bool
    proportion: bool


@dataclass(frozen=True, eq=False)
class Periods:
    """`groups[i]` is in cell `cell[i]` of period `period[i]`. The first `before` are before.

    The groups' numerator has had `shift` times the denominator taken off, to keep its digits.
    """

    layout: Layout
    groups: Totals
    cell: Ints
    period: Ints
    before: int
    shift: float
    kinds: Kinds
    name: str
    is_ratio: bool
    labels: tuple[str, str]
    notes: tuple[str, ...]

    @cached_property
    def totals(self) -> Totals:
        """The totals as periods × cells."""
        shape = int(self.period.max()) + 1, len(self.layout.codes)
        return self.groups.merged(self.period * shape[1] + self.cell, shape[0] * shape[1]).shaped(
            *shape
        )

    @cached_property
    def numerator(self) -> Floats:
        """The numerator as periods × cells."""
        taken = self.shift * self.totals.exposure
        total = self.totals.total + taken
        total[np.abs(total) <= 1e-12 * np.abs(taken)] = 0.0
        return np.rint(total) if self.kinds.numerator_counts else total

    @property
    def denominator(self) -> Floats:
        """The denominator as periods × cells; for a plain total, 1 in every period."""
        return self.totals.exposure if self.is_ratio else np.ones(self.numerator.shape)

    def halves(self, values: Floats) -> Floats:
        """Periods × cells, summed to before and after."""
        return np.array([values[: self.before].sum(axis=0), values[self.before :].sum(axis=0)])

    def regrouped(self, axes: Sequence[Axis], codes: Ints) -> Periods:
        """The same data in coarser cells."""
        layout, coarse = Layout.of(axes, codes)
        return replace(self, layout=layout, cell=coarse[self.cell])


def read_periods(
    table: Table,
    covariates: Sequence[Covariate],
    numerator: str,
    denominator: str | None,
    period: str,
    before: Any,
    after: Any,
) -> Periods:
    """Check the columns and the periods, and sum up their rows."""
    roles = {"y": "numerator"} | ({} if denominator is None else {"d": "denominator"})
    columns = {
        k: table.find(name, role)
        for (k, role), name in zip(roles.items(), (numerator, denominator), strict=False)
        if name is not None
    }
    when = table.find(period, "period")
    reserved = {when: "period", **{columns[k]: role for k, role in roles.items()}}
    grouping = Grouping(table, covariates, [when], list(columns.values()), reserved)
    selection = grouping.selection
    values = complete({k: measure(selection, columns[k], role) for k, role in roles.items()})
    keys = {"period": selection.column(when)}
    probes = {f"{k}_off": (value - value.round()).abs() for k, value in values.items()}
    probes["over"] = values["y"] - values.get("d", 0.0)
    results = {"rows": nw.len(), "n": nw.col("y").count(), **{k: nw.col(k).max() for k in probes}}
    for k in values:
        results |= {f"{k}_sum": nw.col(k).sum(), **extremes(k)}
    found = selection.aggregate(keys, values | probes, results)
    chosen, labels = _choose(when, factorize(found["period"])[1], before, after)
    place = _places(found["period"], chosen[0] + chosen[1])
    notes = [
        f"Left out {counted(n, 'row')} of other periods."
        for n in [numbers(found, "rows")[place < 0].sum()]
        if n
    ]
    found, place = found[place >= 0], place[place >= 0]
    for k, role in roles.items():
        check_range(found, k, role, columns[k], "non-negative" if k == "d" else "")
    if lost := (numbers(found, "rows") - numbers(found, "n")).sum():
        notes.append(
            f"Dropped {counted(lost, 'row')} with no {' or no '.join(map(str, columns.values()))}."
        )
    exposure = sums(place, np.nan_to_num(numbers(found, "d_sum" if "d" in values else "n")))
    for empty in np.flatnonzero(exposure <= 0)[:1]:
        raise TVModelError(
            f"Period {(chosen[0] + chosen[1])[empty][0]!r} has no {denominator or numerator}; "
            "choose another period."
        )
    shift = float(np.nansum(numbers(found, "y_sum")) / exposure.sum())
    counts = {
        k: np.nanmax(numbers(found, f"{k}_off")) == 0 and np.nanmin(numbers(found, f"{k}_min")) >= 0
        for k in values
    }
    proportion = (
        len(counts) == 2 and all(counts.values()) and np.nanmax(numbers(found, "over")) <= 0
    )
    kinds = Kinds(bool(counts["y"]), bool(counts.get("d")), bool(proportion))
    values["y"] = values["y"] - values.get("d", 1.0) * shift
    found = grouping.aggregate(keys, *moments.request(values, scatter=True))
    found = found[
        (_places(found["period"], chosen[0] + chosen[1]) >= 0) & (numbers(found, "n") > 0)
    ]
    layout, cell, said = grouping.layout(found)
    place, name = (
        _places(found["period"], chosen[0] + chosen[1]),
        " / ".join(map(str, columns.values())),
    )
    return Periods(
        layout,
        moments.totals(found),
        cell,
        place,
        len(chosen[0]),
        shift,
        kinds,
        name,
        "d" in values,
        labels,
        (*said, *notes),
    )


Spellings = tuple[Hashable, ...]


def _choose(
    column: Hashable, values: Sequence[Hashable], before: Any, after: Any
) -> tuple[list[list[Spellings]], tuple[str, str]]:
    """The periods before and after, each as its spellings in the data; and the two in words."""
    chosen, words = [], []
    for role, given in (("before", before), ("after", after)):
        wanted = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        if not wanted:
            raise TVModelError(f"{role} is empty; give at least one value of {column!r}.")
        own = list(
            {
                frozenset(found): found
                for found in (match(role, one, column, values) for one in wanted)
            }.values()
        )
        names = [spelling(found[0]) for found in own]
        chosen.append(own)
        words.append(", ".join(names) if len(names) < 4 else f"{names[0]} ... {names[-1]}")
    if both := [found[0] for found in chosen[0] if any(found[0] in other for other in chosen[1])]:
        raise TVModelError(f"{listing(both)} is both before and after; give each period once.")
    return chosen, (words[0], words[1])


def _places(column: Any, periods: Sequence[Spellings]) -> Ints:
    rows, values = factorize(column)
    known = {label: place for place, labels in enumerate(periods) for label in labels}
    return np.array([known.get(value, -1) for value in values], dtype=np.int64)[rows]

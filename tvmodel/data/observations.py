"""Responses and precisions given directly: plain penalised regression."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.cells import Cells, Overall
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.layout import Layout
from tvmodel.data.noise import CellNoise
from tvmodel.data.query.grouping import Declared, Grouping
from tvmodel.data.query.measures import check_range, extremes, measure, numbers
from tvmodel.data.query.table import Expr, Selection, Table
from tvmodel.errors import TVModelError, counted, visible
from tvmodel.io.blame import blaming_the_reader
from tvmodel.linalg.sums import divide, sums

_LEAST = {
    "value": "",
    "weight": "non-negative",
    "se": "positive",
    "offset": "",
    "event": "non-negative",
}


@dataclass(frozen=True, eq=False)
class Values:
    """Groups of observations, each in one `cell`. `scatter` is weighted, about the group's mean."""

    layout: Layout
    cell: Ints
    rows: Floats
    weight: Floats
    mean: Floats
    scatter: float
    scaled: bool
    notes: tuple[str, ...] = ()

    @property
    def size(self) -> Floats:
        """Each cell's weight; with standard errors, its rows."""
        return sums(self.cell, self.rows if self.scaled else self.weight)

    def unpaired(self, axes: Sequence[int]) -> None:
        """There are no arms."""

    def regrouped(self, axes: Sequence[Axis], codes: Ints) -> Values:
        """The same data in coarser cells."""
        layout, coarse = Layout.of(axes, codes)
        return replace(self, layout=layout, cell=coarse[self.cell])

    def overall(self) -> Overall:
        """The weighted mean."""
        return self.by_segment(np.zeros(len(self.layout.codes), dtype=np.int64), 1)[0]

    def by_segment(self, segment: Ints, count: int) -> list[Overall]:
        """Each segment's. Without standard errors, they are from the scatter about those means."""
        own = segment[self.cell]
        means, precision, scatter = self._merged(own, count)
        rows, variance, freedom = sums(own, self.rows, count), 1.0, math.inf
        if not self.scaled:
            freedom = float(rows.sum()) - np.count_nonzero(rows)
            variance = scatter / freedom if freedom else math.nan
        errors = np.sqrt(divide(np.full(count, variance), precision))
        table = zip(means.tolist(), errors.tolist(), rows.tolist(), strict=True)
        return [Overall(mean, se, max(freedom, 1.0), size) for mean, se, size in table]

    def _merged(self, group: Ints, count: int) -> tuple[Floats, Floats, float]:
        """The mean and the weight of larger groups, and the scatter about those means."""
        precision, first = sums(group, self.weight, count), np.zeros(count)
        first[group] = self.mean
        away = sums(group, self.weight * (self.mean - first[group]), count)
        means = first + divide(away, precision)
        return means, precision, self.scatter + float(self.weight @ (self.mean - means[group]) ** 2)

    def cells(self) -> Cells:
        """One response for each cell: the weighted mean of its observations."""
        return self._cells

    robust_cells = cells

    @cached_property
    def _cells(self) -> Cells:
        response, precision, scatter = self._merged(self.cell, len(self.layout.codes))
        repeats = float(self.rows.sum()) - len(precision)
        noise = CellNoise(response, 1 / precision)
        return Cells(self.layout, response, precision, noise, (), scatter / 2, repeats, self.scaled)


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """`measures` maps "value", and "weight" or "se", "offset" and "event", to their columns.

    `ranges` has the least and the greatest value and offset, over the rows that can be used.
    """

    table: Table
    measures: dict[str, Hashable]
    shift: float
    notes: tuple[str, ...]
    rows: int
    ranges: dict[str, tuple[float, float]]
    relative: bool = False

    @property
    def title(self) -> str:
        less = f" less {self.measures['offset']}" if "offset" in self.measures else ""
        return f"Mean of {self.measures['value']}{less}"

    def __repr__(self) -> str:
        return f"<observations: {visible(self.title)}>"

    def grouping(
        self,
        covariates: Sequence[Declared],
        numeric: Sequence[Hashable] = (),
        label: Hashable | None = None,
        has_classes: bool = False,
    ) -> Grouping:
        """The rows by these covariates, with the measures and any other columns named."""
        measured, labels = [*self.measures.values(), *numeric], [] if label is None else [label]
        if has_classes:
            labels.append(measured.pop(0))

        def usable(selection: Selection) -> Expr:
            return ~usable_measures(selection, self.measures, has_classes)[1].is_null()

        reserved, drops_rows = {self.measures["value"]: "value"}, bool(self.notes)
        return Grouping(
            self.table, covariates, labels, measured, reserved, usable if drops_rows else None
        )

    def tabulate(self, covariates: Sequence[Declared]) -> Values:
        """Sum up the rows by cell."""
        if "event" in self.measures:
            raise TVModelError("These data have an event, which is for compile under tv.Cox().")
        grouping = self.grouping(covariates)
        value, weight, offset = usable_measures(grouping.selection, self.measures)
        away = (value if offset is None else value - offset) - self.shift
        values = {"w": weight, "wv": weight * away, "wvv": weight * away * away}
        results = {"n": nw.col("w").count(), **{name: nw.col(name).sum() for name in values}}
        found = grouping.aggregate({}, values, results)
        found = found[numbers(found, "n") > 0]
        layout, cell, notes = grouping.layout(found)
        rows, weights, total, squares = (numbers(found, name) for name in results)
        scatter = float(np.maximum(squares - total**2 / weights, 0.0) @ (rows > 1))
        mean, said = self.shift + total / weights, tuple(dict.fromkeys([*self.notes, *notes]))
        return Values(layout, cell, rows, weights, mean, scatter, "se" in self.measures, said)


@blaming_the_reader()
def observations(
    frame: Any,
    *,
    value: str,
    weight: str | None = None,
    se: str | None = None,
    offset: str | None = None,
    event: str | None = None,
) -> Observations:
    """Values to fit as they are. `frame` is a data frame or a file's path.

    Each row's precision is its `weight`, or 1 / `se`², or else 1. Only `se` fixes the size of the
    noise; without it, `fit` estimates that from the residuals. `offset` is added to each row's
    linear predictor, as the logarithm of an exposure is under a Poisson loss.

    Under `Multinomial` the value is a class, which may be text. Under `Cox` it is a time, and
    `event` is 1 or true where an event ended it, and 0 or false where it is censored.
    """
    if weight is not None and se is not None:
        raise TVModelError(f"weight={weight!r} and se={se!r} are both given; give one of them.")
    table, named = Table(frame), {"value": value, "weight": weight, "se": se, "offset": offset}
    named["event"] = event
    measures = {role: table.find(name, role) for role, name in named.items() if name is not None}
    selection = table.select(list(measures.values()), list(measures.values()))
    values = _measured(selection, measures, may_be_classes=True)
    results = {name: result for role in values for name, result in extremes(role).items()}
    used_value, _, used_offset = usable_measures(selection, measures, may_be_classes=True)
    ranged = {"value": used_value} | ({} if used_offset is None else {"offset": used_offset})
    for role, expr in ranged.items():
        values[f"used_{role}"] = expr
        results |= extremes(f"used_{role}")
    values["used"] = used_value if used_offset is None else used_value - used_offset
    results |= {"rows": nw.len(), "count": nw.col("used").count(), "mean": nw.col("used").mean()}
    found = selection.aggregate({}, values, results)
    for role, column in measures.items():
        check_range(found, role, role, column, _LEAST[role])
    rows, used, mean = (float(numbers(found, name)[0]) for name in ("rows", "count", "mean"))
    lack = " or no ".join(map(str, measures.values())) + (
        ", or a weight of 0" * (weight is not None)
    )
    if not used:
        raise TVModelError(f"There is nothing to fit: every row has no {lack}.")
    notes = [f"Dropped {counted(rows - used, 'row')} with no {lack}."] * (used < rows)
    ends = {role: [numbers(found, name)[0] for name in extremes(f"used_{role}")] for role in ranged}
    ranges = {role: (float(low), float(high)) for role, (low, high) in ends.items()}
    return Observations(table, measures, float(f"{mean:.12g}"), tuple(notes), int(rows), ranges)


def usable_measures(
    selection: Selection, measures: dict[str, Hashable], may_be_classes: bool = False
) -> tuple[Expr, Expr, Expr | None]:
    """Each row's value, precision and any offset, all blank where the row cannot be used."""
    values = _measured(selection, measures, may_be_classes)
    value = values["value"]
    given = values.get("weight", values.get("se", (~value.is_null()).cast(nw.Float64)))
    usable = ~value.is_null() & (given > 0).fill_null(False)
    for role in values.keys() & {"offset", "event"}:
        usable = usable & ~values[role].is_null()
    weight = nw.when(usable).then(given)
    offset = nw.when(usable).then(values["offset"]) if "offset" in values else None
    return nw.when(usable).then(value), 1 / (weight * weight) if "se" in values else weight, offset


def _measured(
    selection: Selection, measures: dict[str, Hashable], may_be_classes: bool
) -> dict[str, Expr]:
    """Each role's numbers. If the values `may_be_classes`, any that are not numbers count as 1."""
    found = {}
    for role, column in measures.items():
        try:
            found[role] = measure(selection, column, role)
        except TVModelError as error:
            if role != "value":
                raise
            if not may_be_classes:
                raise TVModelError(f"{error} For classes, use loss=tv.Multinomial().") from None
            is_given = ~selection.column(column).is_null()
            found[role] = nw.when(is_given).then(is_given.cast(nw.Float64))
    return found

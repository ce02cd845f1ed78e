"""Observations as a loss sees them: row by row, or summed by cell where that loses nothing."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._types import Bools, Floats, Ints, Matrix
from tvmodel.data.levels.coding import factorize, number_rows
from tvmodel.data.levels.layout import Layout, rows_of
from tvmodel.data.observations import Observations, usable_measures
from tvmodel.data.operators import Operator
from tvmodel.data.query.grouping import Declared, Grouping
from tvmodel.data.query.measures import measure, numbers
from tvmodel.data.query.numeric import NumericColumns
from tvmodel.data.query.table import Expr
from tvmodel.dsl.levels import stable_order
from tvmodel.errors import TVModelError, counted, listing
from tvmodel.limits import check_rows
from tvmodel.linalg.sums import divide, sums
from tvmodel.program.family import Family, are_same

_LARGEST_EXPONENT = 300.0
_MANY_CLASSES = 50
"""Beyond this, values that are mostly distinct are taken for numbers given by mistake."""


def _x_log_x(x: Expr) -> Expr:
    return x * x.clip(lower_bound=1e-300).log()


_GENERATORS: tuple[Callable[[Expr], Expr], ...] = (
    _x_log_x,
    lambda y: y.log() * -1,
    lambda y: _x_log_x(y) + _x_log_x(1 - y),
)
"""The convex functions whose Bregman divergences are the Poisson, gamma and logistic losses.

Rows exceed their cell's mean in loss by Σ w·generator(y), less the same at the mean. An engine can
sum that. Under any other loss that is linear in y, the rows are summed in memory.
"""


@dataclass(frozen=True, eq=False)
class Sample:
    """The loss is Σ weight·ℓ(value, offset + intercept + terms) + constant, over the pieces.

    A piece is a row, or all the rows of a cell. `layout` has each piece's levels, and `numbers`
    its values of each numeric covariate. `count` is the number of rows in all. If the pieces are
    rows, `used` says which of the table's rows they are, and `labels` has one more column of them.

    With `classes`, each value is the place of one. With an `event`, each is a time. With an
    `operator`, the pieces are its rows, and `layout` has the levels of its columns instead.
    """

    layout: Layout
    value: Floats
    weight: Floats
    offset: Floats
    count: float
    constant: float = 0.0
    numbers: Mapping[str, Matrix] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    used: Bools | None = None
    labels: Any = None
    classes: tuple[Hashable, ...] = ()
    event: Floats | None = None
    operator: Operator | None = None

    @cached_property
    def cells(self) -> tuple[Layout, Ints]:
        """The distinct combinations of levels, and the one that each piece has."""
        return Layout.of(self.layout.axes, self.layout.codes)

    def on(self, names: Collection[str]) -> Sample:
        """The same rows, with these covariates alone."""
        places = [k for k, axis in enumerate(self.layout.axes) if axis.name in names]
        axes, codes = tuple(self.layout.axes[k] for k in places), self.layout.codes[:, places]
        numbers = {name: own for name, own in self.numbers.items() if name in names}
        return replace(self, layout=Layout(axes, np.asfortranarray(codes)), numbers=numbers)

    def rows(self, pieces: Ints) -> Sample:
        """Some of the rows, in order, with all the levels."""
        own = self.value[pieces], self.weight[pieces], self.offset[pieces], len(pieces)
        used = None if self.used is None else np.zeros(len(self.used), dtype=bool)
        if used is not None and self.used is not None:
            used[np.flatnonzero(self.used)[pieces]] = True
        if (operator := self.operator) is not None:
            operator = operator if len(pieces) == self.count else operator.part(pieces)
            return Sample(self.layout, *own, used=used, operator=operator)
        return Sample(
            replace(self.layout, codes=rows_of(self.layout.codes, pieces)),
            *own,
            numbers={name: matrix[pieces] for name, matrix in self.numbers.items()},
            used=used,
            classes=self.classes,
            event=None if self.event is None else self.event[pieces],
        )

    def part(self, pieces: Ints, family: Family) -> Sample:
        """Some of the rows, with all the levels. They are summed by cell if the loss allows."""
        value, weight, offset = self.value[pieces], self.weight[pieces], self.offset[pieces]
        if self.classes and not self.numbers:  # rows of one class in one cell are alike
            keys = np.column_stack([self.cells[1][pieces], value.astype(np.int64)])
            alike, first = number_rows(keys, [len(self.cells[0].codes), len(self.classes)])
            return replace(self.rows(pieces[first]), weight=sums(alike, weight), count=len(pieces))
        if self.operator is not None or self.numbers or not _can_sum(family, offset.any()):
            return self.rows(pieces)
        if family.is_squared_error:
            value = value - offset
        elif family.exposure is not None and offset.any():
            value, weight = value * np.exp(-offset), weight * np.exp(family.exposure * offset)
        layout, cell = self.cells[0], self.cells[1][pieces]
        total = sums(cell, weight)
        mean = divide(sums(cell, weight * value), total).clip(*family.loss.domain)
        (filled,) = total.nonzero()
        # Any η gives the same difference, and one near the cell's own loses the fewest digits.
        eta = mean if family.is_on_scale_of_y else np.log(np.where(mean > 0, mean, 1.0))
        each, of_mean = (
            family.loss.value(value, eta[cell]),
            family.loss.value(mean[cell], eta[cell]),
        )
        scatter = float(weight @ (each - of_mean)) if len(filled) < len(value) else 0.0
        layout = replace(layout, codes=rows_of(layout.codes, filled))
        return Sample(
            layout, mean[filled], total[filled], np.zeros(len(filled)), len(pieces), scatter
        )


def sample_of(
    data: Observations,
    covariates: Sequence[Declared],
    numeric: Mapping[str, Sequence[Hashable]],
    family: Family,
) -> Sample:
    """The data, summed by cell in their own engine if the loss and the terms allow that."""
    check_measures(data, family)
    if numeric or not _can_sum(family, "offset" in data.measures):
        return rows_of_data(data, covariates, numeric)
    if (generator := _generator(family)) is None:
        rows = rows_of_data(data, covariates, numeric)
        return replace(rows.part(np.arange(len(rows.value)), family), notes=rows.notes)
    grouping = data.grouping(covariates)
    value, weight, offset = usable_measures(grouping.selection, data.measures)
    if offset is not None:
        value, weight = value * (offset * -1).exp(), weight * (offset * family.exposure).exp()
    values = {"w": weight, "wv": weight * value, "wg": weight * generator(value)}
    results = {"n": nw.col("w").count(), **{name: nw.col(name).sum() for name in values}}
    found = grouping.aggregate({}, values, results)
    found = found[numbers(found, "n") > 0]
    layout, cell, notes = grouping.layout(found)
    counts, weights, totals, generators = (sums(cell, numbers(found, name)) for name in results)
    mean = (totals / weights).clip(*family.loss.domain)
    scatter = (generators - weights * _evaluated(generator, mean)).clip(0) @ (counts > 1)
    said = tuple(dict.fromkeys([*data.notes, *notes]))
    return Sample(layout, mean, weights, 0 * mean, counts.sum(), float(scatter), notes=said)


def rows_of_data(
    data: Observations,
    covariates: Sequence[Declared],
    numeric: Mapping[str, Sequence[Hashable]],
    label: Hashable | None = None,
    has_classes: bool = False,
) -> Sample:
    """Each usable row, in memory. A row that lacks a number of a numeric term is dropped."""
    check_rows(data.rows)
    columns = NumericColumns(data.table, numeric)
    if any(data.measures["value"] in own for own in columns.columns.values()):
        raise TVModelError(
            f"Column {data.measures['value']!r} is the value, so it cannot be a numeric term too."
        )
    grouping = data.grouping(covariates, columns.queried, label, has_classes)
    value, weight, offset = usable_measures(grouping.selection, data.measures, has_classes)
    value = grouping.selection.column(data.measures["value"]) if has_classes else value
    wanted = {"y": value, "w": weight, "o": weight * 0 if offset is None else offset}
    wanted |= {} if label is None else {"label": grouping.selection.column(label)}
    if (event := data.measures.get("event")) is not None:
        wanted["event"] = measure(grouping.selection, event, "event")
    found = grouping.rows(wanted | columns.expressions(grouping.selection))
    matrices, usable = columns.matrices(found), ~np.isnan(numbers(found, "w"))
    used, notes = _complete(usable, matrices, columns.columns)
    if not used.all():
        found, matrices = found[used], {name: matrix[used] for name, matrix in matrices.items()}
    layout, cell, said = grouping.layout(found)
    notes = [*data.notes, *notes, *said, *_constant_columns(matrices, columns.columns)]
    y, classes = _classes(found["y"], data, grouping) if has_classes else (numbers(found, "y"), ())
    return Sample(
        replace(layout, codes=rows_of(layout.codes, cell)),
        y,
        numbers(found, "w"),
        numbers(found, "o"),
        len(found),
        numbers=matrices,
        notes=tuple(dict.fromkeys(notes)),
        used=used,
        labels=None if label is None else found["label"].to_numpy(),
        classes=classes,
        event=None if event is None else _events(numbers(found, "event"), event),
    )


def _classes(
    values: pd.Series[Any], data: Observations, grouping: Grouping
) -> tuple[Floats, tuple[Hashable, ...]]:
    """Each row's place among the classes, and those: sorted, or in a categorical's own order."""
    column, (codes, distinct) = data.measures["value"], factorize(values)
    ordered = [own for own in grouping.selection.order(column) or () if own in distinct]
    classes = tuple(ordered if len(ordered) == len(distinct) else stable_order(distinct))
    if len(classes) < 2 or len(classes) > max(_MANY_CLASSES, len(codes) / 2):
        raise TVModelError(
            f"value={column!r} holds {counted(len(classes), 'distinct value')} in "
            f"{counted(len(codes), 'row')}, but Multinomial() is for a few classes, two or more."
        )
    places = {own: float(place) for place, own in enumerate(classes)}
    return np.array([places[own] for own in distinct])[codes], classes


def _events(events: Floats, column: Hashable) -> Floats:
    for other in events[(events != 0) & (events != 1)][:1]:
        raise TVModelError(
            f"event={column!r} holds {other:g}; it must be 1 at an event and 0 where the time is "
            "censored. If it is coded 2 and 1, subtract 1."
        )
    if not events.any() or len(events) < 2:
        raise TVModelError(f"event={column!r} has no event, or there is no other row to compare.")
    return events


def _can_sum(family: Family, has_offset: object) -> bool:
    takes_offset = not has_offset or family.is_squared_error or family.exposure is not None
    return family.is_linear_in_y and takes_offset


def _generator(family: Family) -> Callable[[Expr], Expr] | None:
    """The one that differs from the loss at a fixed η only by a line in y, if any does."""
    y = family.ys
    at_zero = family.table(y, np.zeros((1, 1)))[:, 0]
    for generator in _GENERATORS:
        own = _evaluated(generator, y)
        with np.errstate(all="ignore"):
            slopes = np.diff(at_zero - own) / np.diff(y)
            sizes = np.convolve(np.abs(at_zero) + np.abs(own), [1, 1], "valid") / np.diff(y)
        if are_same(slopes[1:], slopes[:-1], sizes[1:] + sizes[:-1]):
            return generator
    return None


def _evaluated(function: Callable[[Expr], Expr], values: Floats) -> Floats:
    with np.errstate(all="ignore"):
        frame = nw.from_dict({"y": values}, backend="pandas").select(y=function(nw.col("y")))
    return np.asarray(frame["y"].to_numpy(), dtype=float)


def check_domain(family: Family, owner: str) -> None:
    """Refuse values that the loss does not allow. A message calls them by their `owner`."""
    loss, (low, high) = family.loss, family.loss.domain
    for value in family.extremes:
        if not low <= value <= high:
            need = "positive" if low == math.ulp(0.0) else f"at least {low:g}"
            need = need if high == math.inf else f"from {low:g} to {high:g}"
            is_count_of_successes = (low, high) == (0, 1) and value > 1
            hint = " Give the share of successes, with the trials as `weight`."
            raise TVModelError(
                f"{owner} holds {value:.12g}, but under {loss!r} its "
                f"values must be {need}.{hint if is_count_of_successes else ''}"
            )


def check_measures(data: Observations, family: Family) -> None:
    """Refuse values and offsets that do not suit the loss."""
    check_domain(family, f"value={data.measures['value']!r}")
    loss, has_link = family.loss, family.is_linear_in_y and not family.is_on_scale_of_y
    for offset in data.ranges.get("offset", ()) if has_link else ():
        if abs(offset) > _LARGEST_EXPONENT:
            raise TVModelError(
                f"offset={data.measures['offset']!r} holds {offset:g}, but under {loss!r} an "
                "offset is on the scale of logarithms; for an exposure, give its logarithm."
            )


def _complete(
    usable: Bools, matrices: Mapping[str, Matrix], names: Mapping[str, Sequence[Hashable]]
) -> tuple[Bools, list[str]]:
    """Which of the `usable` rows have every number, and a note on the others."""
    used, lacking = usable.copy(), list[Hashable]()
    for name, matrix in matrices.items():
        rows, columns = (matrix != matrix).nonzero()  # NaN alone differs from itself
        used[rows] = False
        lacking += [names[name][column] for column in np.unique(columns[usable[rows]])]
    if not used.any():
        raise TVModelError(f"There is nothing to fit: every row lacks one of {listing(lacking)}.")
    dropped = counted(usable.sum() - used.sum(), "row")
    return used, [f"Dropped {dropped} with a missing number, in {listing(lacking)}."] * bool(
        lacking
    )


def _constant_columns(
    matrices: Mapping[str, Matrix], names: Mapping[str, Sequence[Hashable]]
) -> list[str]:
    constant = list[Hashable]()
    for name, matrix in matrices.items():
        spread = matrix.max(axis=0) - matrix.min(axis=0)
        spread = spread.toarray().ravel() if sparse.issparse(spread) else spread
        constant += [names[name][column] for column in np.flatnonzero(spread == 0).tolist()]
    said = (
        f"No variation in {listing(constant)}, so the data cannot tell "
        f"{'its' if len(constant) == 1 else 'their'} slope from a constant; the penalty decides."
    )
    return [said] * bool(constant)

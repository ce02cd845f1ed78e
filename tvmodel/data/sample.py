"""Observations as a loss sees them: row by row, or summed by cell where that loses nothing."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from tvmodel._types import Bools, Floats, Ints, Matrix
from tvmodel.data.levels.layout import Layout, rows_of
from tvmodel.data.observations import Observations, usable_measures
from tvmodel.data.query.grouping import Declared, Grouping
from tvmodel.data.query.measures import numbers
from tvmodel.data.query.numeric import NumericColumns
from tvmodel.data.query.table import Expr
from tvmodel.dsl.losses import Gamma, Logistic, Loss, Poisson, Squared
from tvmodel.errors import TVModelError, counted, listing
from tvmodel.limits import check_rows
from tvmodel.linalg.sums import divide, sums

_LARGEST_EXPONENT = 300.0


class _Family(NamedTuple):
    """A loss that depends on a cell's rows only through their weighted mean, up to a constant.

    That constant is Σ w·`generator`(y), less the same at the mean. An offset o is absorbed by
    multiplying w by exp(`exposure`·o) and y by exp(−o); it cannot be if `exposure` is None.
    """

    generator: Callable[[Expr], Expr]
    exposure: float | None


def _x_log_x(x: Expr) -> Expr:
    return x * x.clip(lower_bound=1e-300).log()


_FAMILIES: dict[type[Loss], _Family] = {
    Poisson: _Family(_x_log_x, 1.0),
    Gamma: _Family(lambda y: y.log() * -1, 0.0),
    Logistic: _Family(lambda y: _x_log_x(y) + _x_log_x(1 - y), None),
}


@dataclass(frozen=True, eq=False)
class Sample:
    """The loss is Σ weight·ℓ(value, offset + intercept + terms) + constant, over the pieces.

    A piece is a row, or all the rows of a cell. `layout` has each piece's levels, and `numbers`
    its values of each numeric covariate. `count` is the number of rows in all. If the pieces are
    rows, `used` says which of the table's rows they are, and `labels` has one more column of them.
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

    @cached_property
    def cells(self) -> tuple[Layout, Ints]:
        """The distinct combinations of levels, and the one that each piece has."""
        return Layout.of(self.layout.axes, self.layout.codes)

    def part(self, pieces: Ints, loss: Loss) -> Sample:
        """Some of the rows, with all the levels. They are summed by cell if the loss allows."""
        family = _FAMILIES.get(type(loss))
        value, weight, offset = self.value[pieces], self.weight[pieces], self.offset[pieces]
        if self.numbers or not (type(loss) is Squared or _can_sum(family, offset.any())):
            layout = replace(self.layout, codes=rows_of(self.layout.codes, pieces))
            matrices = {name: matrix[pieces] for name, matrix in self.numbers.items()}
            return Sample(layout, value, weight, offset, len(pieces), numbers=matrices)
        if family is None:
            value = value - offset
        elif family.exposure is not None and offset.any():
            value, weight = value * np.exp(-offset), weight * np.exp(family.exposure * offset)
        layout, cell = self.cells[0], self.cells[1][pieces]
        total = sums(cell, weight)
        mean = divide(sums(cell, weight * value), total).clip(*loss.domain)
        (filled,) = total.nonzero()
        scatter = float(weight @ loss.value(value, _link(loss, mean)[cell])) * (
            len(filled) < len(value)
        )
        layout = replace(layout, codes=rows_of(layout.codes, filled))
        return Sample(
            layout, mean[filled], total[filled], np.zeros(len(filled)), len(pieces), scatter
        )


def sample_of(
    data: Observations,
    covariates: Sequence[Declared],
    numeric: Mapping[str, Sequence[Hashable]],
    loss: Loss,
) -> Sample:
    """The data, summed by cell in their own engine if the loss and the terms allow that."""
    _check_domain(data, loss)
    family = _FAMILIES.get(type(loss))
    if family is None or numeric or not _can_sum(family, "offset" in data.measures):
        return rows_of_data(data, covariates, numeric)
    grouping = _grouping(data, covariates)
    value, weight, offset = usable_measures(grouping.selection, data.measures)
    if offset is not None:
        value, weight = value * (offset * -1).exp(), weight * (offset * family.exposure).exp()
    values = {"w": weight, "wv": weight * value, "wg": weight * family.generator(value)}
    results = {"n": nw.col("w").count(), **{name: nw.col(name).sum() for name in values}}
    found = grouping.aggregate({}, values, results)
    found = found[numbers(found, "n") > 0]
    layout, cell, notes = grouping.layout(found)
    rows, weights, totals, generators = (sums(cell, numbers(found, name)) for name in results)
    mean = (totals / weights).clip(*loss.domain)
    at_mean = nw.from_dict({"y": mean}, backend="pandas").select(family.generator(nw.col("y")))
    scatter = (generators - weights * at_mean["y"].to_numpy()).clip(0) @ (rows > 1)
    said = tuple(dict.fromkeys([*data.notes, *notes]))
    return Sample(layout, mean, weights, 0 * mean, rows.sum(), float(scatter), notes=said)


def rows_of_data(
    data: Observations,
    covariates: Sequence[Declared],
    numeric: Mapping[str, Sequence[Hashable]],
    label: Hashable | None = None,
) -> Sample:
    """Each usable row, in memory. A row that lacks a number of a numeric term is dropped."""
    check_rows(data.rows)
    columns = NumericColumns(data.table, numeric)
    if any(data.measures["value"] in own for own in columns.columns.values()):
        raise TVModelError(
            f"Column {data.measures['value']!r} is the value, so it cannot be a numeric term too."
        )
    grouping = _grouping(data, covariates, columns.queried, label)
    value, weight, offset = usable_measures(grouping.selection, data.measures)
    wanted = {"y": value, "w": weight, "o": weight * 0 if offset is None else offset}
    wanted |= {} if label is None else {"label": grouping.selection.column(label)}
    found = grouping.rows(wanted | columns.expressions(grouping.selection))
    matrices, usable = columns.matrices(found), ~np.isnan(numbers(found, "w"))
    used, notes = _complete(usable, matrices, columns.columns)
    if not used.all():
        found, matrices = found[used], {name: matrix[used] for name, matrix in matrices.items()}
    layout, cell, said = grouping.layout(found)
    notes = [*data.notes, *notes, *said, *_constant_columns(matrices, columns.columns)]
    return Sample(
        replace(layout, codes=rows_of(layout.codes, cell)),
        numbers(found, "y"),
        numbers(found, "w"),
        numbers(found, "o"),
        len(found),
        numbers=matrices,
        notes=tuple(dict.fromkeys(notes)),
        used=used,
        labels=None if label is None else found["label"].to_numpy(),
    )


def _grouping(
    data: Observations,
    covariates: Sequence[Declared],
    numeric: Sequence[Hashable] = (),
    label: Hashable | None = None,
) -> Grouping:
    measured, labels = [*data.measures.values(), *numeric], [] if label is None else [label]
    return Grouping(data.table, covariates, labels, measured, {data.measures["value"]: "value"})


def _can_sum(family: _Family | None, has_offset: object) -> bool:
    return family is not None and not (has_offset and family.exposure is None)


def _link(loss: Loss, mean: Floats) -> Floats:
    """The η that predicts `mean`, or one that is as near as makes no difference."""
    if type(loss) is Squared:
        return mean
    failures = np.log((1 - mean).clip(1e-300)) if type(loss) is Logistic else 0.0
    return np.asarray(np.log(mean.clip(1e-300)) - failures)


def _check_domain(data: Observations, loss: Loss) -> None:
    low, high = loss.domain
    for value in data.ranges["value"]:
        if not low <= value <= high:
            need = "positive" if low == math.ulp(0.0) else f"at least {low:g}"
            need = need if high == math.inf else f"from {low:g} to {high:g}"
            hint = " Give the share of successes, with the trials as `weight`."
            raise TVModelError(
                f"value={data.measures['value']!r} holds {value:.12g}, but under {loss!r} its "
                f"values must be {need}." + hint * (isinstance(loss, Logistic) and value > 1)
            )
    for offset in data.ranges.get("offset", ()) if type(loss) in _FAMILIES else ():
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

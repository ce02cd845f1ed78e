"""The group-by over the covariates, and the mapping of its groups to cells."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._types import Ints
from tvmodel.data.levels.axes import Axis, resolve, simple_axis
from tvmodel.data.levels.coding import Coding, factorize
from tvmodel.data.levels.layout import Layout
from tvmodel.data.query.bins import bin_number, find_bins
from tvmodel.data.query.table import Expr, Selection, Table, collect
from tvmodel.dsl.covariates import Covariate
from tvmodel.errors import TVModelError
from tvmodel.limits import check_cells

_UNCOUNTED_GROUPS = 5_000_000
"""Before more groups than this are collected, the engine counts the cells, which have a limit."""

Declared = Covariate | Coding
"""A covariate, or its `Coding` from an earlier fit. Of a coding, only the bins are reused."""


class Grouping:
    """Groups a table by its covariates.

    `labels` are further key columns, such as the arm, and `measured` are the numeric columns.
    `reserved` maps the columns that may not be covariates to their roles. If only some rows are
    `usable`, bins are found from those.
    """

    def __init__(
        self,
        table: Table,
        covariates: Sequence[Declared],
        labels: Sequence[Hashable],
        measured: Sequence[Hashable],
        reserved: Mapping[Hashable, str],
        usable: Callable[[Selection], Expr] | None = None,
    ) -> None:
        self.covariates = covariates
        self.columns = [table.find(_column(c), "covariate") for c in covariates]
        for column in self.columns:
            if column in reserved:
                raise TVModelError(
                    f"Column {column!r} is the {reserved[column]}, "
                    "so it cannot be a covariate as well."
                )
        pairs = list(zip(covariates, self.columns, strict=True))
        binned = [column for c, column in pairs if (c.binned if isinstance(c, Coding) else c.bins)]
        self.selection = table.select([*self.columns, *labels, *measured], [*measured, *binned])
        counted = self.selection
        if binned and usable is not None:
            counted = copy.copy(counted)
            counted.frame = counted.frame.filter(usable(counted))
        self._bins = [_binned(counted, covariate, column) for covariate, column in pairs]

    def aggregate(
        self, keys: Mapping[str, Expr], values: Mapping[str, Expr], results: Mapping[str, Expr]
    ) -> pd.DataFrame:
        """`results` for each combination of the covariates and `keys`."""
        selection, own = self.selection, self._keys()
        found = selection.aggregate({**own, **keys}, values, results, _UNCOUNTED_GROUPS)
        if len(found) != _UNCOUNTED_GROUPS:
            return found
        if own:
            check_cells(selection.count_groups(own))
        return selection.aggregate({**own, **keys}, values, results)

    def rows(self, values: Mapping[str, Expr]) -> pd.DataFrame:
        """The covariates and `values` of every row, in the form that `layout` takes."""
        keys = self._keys()
        return collect(self.selection.frame.select(**keys, **values))

    def layout(self, found: pd.DataFrame) -> tuple[Layout, Ints, list[str]]:
        """The cells of an aggregate, the cell of each of its rows, and notes."""
        axes, notes = [], [*self.selection.notes, *_guesses(self.covariates)]
        codes = np.empty((len(self.covariates), len(found)), dtype=np.int32)
        for d, (covariate, bins) in enumerate(zip(self.covariates, self._bins, strict=True)):
            rows, values = factorize(found[f"k{d}"])
            if bins is not None:
                axis, places = _binned_axis(bins, values)
            else:
                if isinstance(covariate, Coding):
                    covariate = Covariate(covariate.name, "nominal")
                axis, said = resolve(covariate, values, self.selection.order(self.columns[d]))
                places = axis.coding.places(values)
                notes += said
            axes.append(axis)
            codes[d] = places[rows]
        return *Layout.of(axes, codes.T), notes

    def _keys(self) -> dict[str, Expr]:
        selection = self.selection
        return {
            f"k{d}": bin_number(selection, column, bins.cuts) if bins else selection.column(column)
            for d, (column, bins) in enumerate(zip(self.columns, self._bins, strict=True))
        }


def _binned(selection: Selection, covariate: Declared, column: Hashable) -> Coding | None:
    if isinstance(covariate, Coding):
        return covariate if covariate.binned else None
    if covariate.bins is None:
        return None
    intervals = find_bins(selection, column, covariate.bins)
    return Coding(covariate.name, "ordinal", tuple(intervals), True) if intervals else None


def _column(covariate: Declared) -> str:
    return covariate.name if isinstance(covariate, Coding) else covariate.column


def _guesses(covariates: Sequence[Declared]) -> list[str]:
    kinds: dict[str, list[str]] = {}
    for covariate in covariates:
        if isinstance(covariate, Covariate) and covariate.guessed:
            bins = f" in {covariate.bins} bins" if isinstance(covariate.bins, int) else ""
            bins = ", cut at round values" if isinstance(covariate.bins, tuple) else bins
            kinds.setdefault(covariate.topology + bins, []).append(covariate.name)
    listed = "; ".join(f"{kind}: {', '.join(names)}" for kind, names in kinds.items())
    return [f"Guessed topologies. {listed[0].upper()}{listed[1:]}."] if kinds else []


def _binned_axis(bins: Coding, values: Sequence[Any]) -> tuple[Axis, Ints]:
    intervals = tuple(level for level in bins.levels if level is not None)
    coding = replace(bins, levels=intervals + (None,) * (None in values))
    return simple_axis(coding), np.array([len(intervals) if v is None else int(v) for v in values])

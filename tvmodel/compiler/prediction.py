"""The linear predictor of new rows, and what is put in the place of a level that was not seen."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._types import Floats, Sparse
from tvmodel.compiler.components import Component
from tvmodel.compiler.labels import Labels
from tvmodel.compiler.term_matrix import indicators, term_matrix
from tvmodel.data.levels.coding import Coding, factorize
from tvmodel.data.levels.interpolation import along_line, near_points
from tvmodel.data.query.derived import columns_of, with_derived
from tvmodel.data.query.encoding import NewRows, warn_of_unseen
from tvmodel.data.query.table import Table
from tvmodel.dsl.covariates import ORDERED
from tvmodel.dsl.penalties.trend import spline_order
from tvmodel.errors import TVModelWarning


def linear_predictor(labels: Labels, coefficients: Floats, frame: Any) -> Floats:
    """The offset plus the sum of the terms in each row; NaN where a numeric term lacks a number.

    With classes, it has a column for each.
    """
    table = _with_derived(labels, frame) if labels.derivations else frame
    codings = {name: own for name, own in labels.codings.items() if name not in labels.numeric}
    rows = NewRows.of(table, {n: labels.columns[n] for n in codings}, labels.numeric, labels.offset)
    if labels.offset is not None and rows.offset is None:
        warnings.warn(
            f"These rows lack the offset {labels.offset!r}, so it is taken as 0.",
            TVModelWarning,
            stacklevel=3,
        )
    shares = {name: _shares(own, rows.levels[name], table) for name, own in codings.items()}
    unseen = {labels.columns[name]: name for name in shares}
    for column, name in unseen.items():
        lacking = np.diff(shares[name].indptr) == 0
        warn_of_unseen(column, rows.levels[name][lacking], "its terms add nothing there")
    each = labels.by_class(coefficients)
    total = np.zeros((len(each), rows.length))
    for term in labels.components:
        own, name = shares, term.graph.name
        if name in shares and (order := order_of(term)) is not None:
            own = {name: _shares(codings[name], rows.levels[name], table, order)}
        total += (
            term_matrix(term.graph, term.slopes, {}, rows.numbers | own) @ each[:, term.nodes].T
        ).T
    total = np.minimum(total, labels.ceiling) + (0.0 if rows.offset is None else rows.offset)
    return total.T if labels.classes else total[0]


def order_of(term: Component) -> int | None:
    """The order of the spline by which the term interpolates, if it has one."""
    return spline_order(term.penalty) if term.graph.kind == "chain" else None


def stand_ins(coding: Coding, values: Sequence[Hashable], order: int | None = None) -> Sparse:
    """For each of these unseen values, the share that each level takes of it."""
    if coding.topology in ORDERED:
        return along_line(coding.levels, values, order)
    return sparse.csr_array((len(values), len(coding.levels)))


def _shares(coding: Coding, column: pd.Series[Any], frame: Any, order: int | None = None) -> Sparse:
    """A row for each value, with a one at its level or else with its `stand_ins`."""
    codes, size = coding.encode(column), len(coding.levels)
    found, new = indicators(codes, size), np.flatnonzero(codes < 0)
    if not len(new):
        return found
    places, values = factorize(column.iloc[new])
    if coding.points is None:
        others = stand_ins(coding, values, order)[places]
    else:
        at = _coordinates(coding, values)[places]
        if coding.points.columns and all(map(Table(frame).has, coding.points.columns)):
            given = columns_of(Table(frame), coding.points.columns)[0].iloc[new]
            at = given.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
        others = near_points(coding.points, at, size)
    return sparse.csr_array(found + indicators(new, len(codes)).T @ others)


def _coordinates(coding: Coding, values: Sequence[Hashable]) -> Floats:
    """Those of the values that are points themselves, if the levels are their own points too."""
    assert coding.points is not None
    places = coding.points.places

    def point(value: Any) -> Floats:
        try:
            return np.array(value, dtype=float).reshape(places.shape[1])
        except (TypeError, ValueError):
            return np.full(places.shape[1], np.nan)

    are_points = np.array_equal([point(level) for level in coding.levels[: len(places)]], places)
    return np.array([point(value if are_points else None) for value in values])


def _with_derived(labels: Labels, frame: Any) -> pd.DataFrame:
    table, sources = Table(frame), {own.name: own.source for own in labels.derivations}
    numeric = (column for own in labels.numeric.values() for column in own)
    wanted: list[Hashable] = [labels.columns[name] for name in labels.codings]
    wanted += [
        *numeric,
        *[labels.offset] * (labels.offset is not None and table.has(labels.offset)),
    ]
    names = list(dict.fromkeys(sources.get(str(name), name) for name in wanted))
    return with_derived(columns_of(table, names)[0], labels.derivations)

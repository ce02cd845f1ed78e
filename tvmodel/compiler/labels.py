"""Coefficients with their levels: from arrays to Series and back, and predictions for new rows."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints
from tvmodel.compiler.components import Component
from tvmodel.compiler.term_matrix import term_matrix
from tvmodel.data.levels.coding import Coding, factorize
from tvmodel.data.query.encoding import NewRows, warn_of_unseen
from tvmodel.dsl.levels import plain
from tvmodel.dsl.losses import Loss
from tvmodel.dsl.penalties.trend import interpolate
from tvmodel.errors import TVModelError, TVModelWarning, listing


@dataclass(frozen=True, eq=False)
class Labels(Shareable):
    """The terms, and for their covariates the `codings` of levels and the `columns` of a frame.

    `numeric` has the columns of numeric ones. With `classes`, the coefficients have an equal run
    for each. In a run the terms come first, and then any hidden entries.
    """

    components: tuple[Component, ...]
    codings: Mapping[str, Coding]
    columns: Mapping[str, str]
    numeric: Mapping[str, Sequence[Hashable]]
    offset: Hashable | None
    loss: Loss
    classes: tuple[Hashable, ...] = ()

    def by_class(self, coefficients: Floats | Ints) -> Any:
        """A row for each class, or a single row."""
        return coefficients.reshape(len(self.classes) or 1, -1)

    def series(self, coefficients: Floats | Ints) -> dict[str, Any]:
        """Each term's coefficients by level: a Series, or a frame with a column for each class."""
        each, pairs = self.by_class(coefficients), zip(self.components, self._indexes, strict=True)
        if self.classes:
            return {c.name: self.frame(each[:, c.nodes].T, index) for c, index in pairs}
        return {
            c.name: pd.Series(each[0, c.nodes].copy(), index, name=c.name) for c, index in pairs
        }

    def frame(self, values: Floats, index: Any = None) -> pd.DataFrame:
        """Values with a column for each class."""
        return pd.DataFrame(values, index, self.class_index, copy=True)

    @cached
    def class_index(self) -> pd.Index[Any]:
        """The classes."""
        return pd.Index(self.classes, tupleize_cols=False)

    def vector(self, coef: Any, width: int) -> Floats:
        """So many coefficients, of which the hidden ones are zero.

        They come from a mapping like that of `series`, or from the terms' values in one flat array.
        """
        each, size = self.by_class(np.zeros(width)), self.components[-1].nodes.stop
        names = [component.name for component in self.components]
        if not isinstance(coef, Mapping):
            each[:, :size] = self.by_class(as_numbers("coef", coef, len(each) * size))
            return np.ravel(each)
        if set(coef) != set(names):
            raise TVModelError(
                f"coef has {listing(coef)}; it needs the terms {listing(names, 30)}."
            )
        for term, index in zip(self.components, self._indexes, strict=True):
            each[:, term.nodes] = [self._term(term, index, own) for own in self._each(term, coef)]
        return np.ravel(each)

    def _each(self, term: Component, coef: Mapping[str, Any]) -> list[Any]:
        """What is given for the term in each class."""
        given, shape = coef[term.name], (term.graph.size, len(self.classes))
        if not self.classes:
            return [given]
        if isinstance(given, pd.DataFrame) and set(given.columns) == set(self.classes):
            return [given[own] for own in self.classes]
        if np.shape(given) != shape or isinstance(given, pd.DataFrame):
            raise TVModelError(
                f"coef[{term.name!r}] needs a row for each of {shape[0]} levels, and a column for "
                f"each of the classes {listing(self.classes)}."
            )
        return list(np.transpose(given))

    def predict(self, coefficients: Floats, frame: Any) -> Floats:
        """The offset plus the sum of the terms in each row; NaN where a number is missing.

        With classes, it has a column for each. At an unseen level, a trend filter that knows the
        spacing interpolates. Any other term adds nothing there.
        """
        codings = {name: own for name, own in self.codings.items() if name not in self.numeric}
        rows = NewRows.of(frame, {n: self.columns[n] for n in codings}, self.numeric, self.offset)
        if self.offset is not None and rows.offset is None:
            warnings.warn(
                f"These rows lack the offset {self.offset!r}, so it is taken as 0.",
                TVModelWarning,
                stacklevel=3,
            )
        codes = {name: coding.encode(rows.levels[name]) for name, coding in codings.items()}
        each = self.by_class(coefficients)
        total = np.zeros((len(each), rows.length)) + (0.0 if rows.offset is None else rows.offset)
        skipped = {name: np.zeros(rows.length, dtype=bool) for name in codes}
        for term in self.components:
            graph, u = term.graph, each[:, term.nodes]
            own = {f.name: codes[f.name] for f in graph.factors if f.name in codes}
            values = (term_matrix(graph, term.slopes, codes, rows.numbers) @ u.T).T
            lacking = np.any([places < 0 for places in own.values()], axis=0)
            if graph.kind == "chain" and lacking.any():
                places, levels = factorize(rows.levels[graph.name][lacking])
                found = np.array([interpolate(term.penalty, graph, v, levels)[places] for v in u])
                slopes = [rows.numbers[name][lacking] @ np.ones(1) for name in term.slopes]
                values[:, lacking] = np.nan_to_num(found) * np.prod(slopes, axis=0)
                lacking[lacking] = np.isnan(found[0])
            total += values
            for name, places in own.items():
                skipped[name] |= lacking & (places < 0)
        for name, rows_skipped in skipped.items():
            warn_of_unseen(name, rows.levels[name][rows_skipped], "its terms add nothing there")
        return total.T if self.classes else total[0]

    def aligned(self, name: str, given: Any) -> Any:
        """A Series for the named term, in the order of its levels; anything else as it is."""
        for component, index in zip(self.components, self._indexes, strict=True):
            if component.name == name and isinstance(given, pd.Series):
                return self._term(component, index, given)
        return given

    def _term(self, component: Component, index: pd.Index[Any], given: Any) -> Floats:
        """A Series is aligned by its labels; anything else is taken in the order of the levels."""
        graph = component.graph
        values = as_numbers(f"coef[{component.name!r}]", given, graph.size)
        if not isinstance(given, pd.Series) or given.index.equals(index):
            return values
        if graph.size == 1:
            return values
        if given.index.nlevels == len(graph.factors):
            names = [factor.name for factor in graph.factors]
            shown = [self.columns[name] for name in names]
            keys: Sequence[Any] = (
                shown if set(given.index.names) == set(shown) else range(len(names))
            )
            places = [
                self.codings[name].places(map(plain, given.index.get_level_values(key)))
                for name, key in zip(names, keys, strict=True)
            ]
            nodes = np.ravel_multi_index(places, graph.shape, mode="clip")
            if np.min(places) >= 0 and len(np.unique(nodes)) == graph.size:
                return values[np.argsort(nodes)]
        raise TVModelError(
            f"coef[{component.name!r}] is indexed by {listing(given.index)}, but the term's "
            f"levels are {listing(graph.levels)}; relabel it, or pass a plain array in that order."
        )

    @cached
    def _indexes(self) -> list[pd.Index[Any]]:
        single = {name: _index(coding, self.columns[name]) for name, coding in self.codings.items()}
        factors = [
            [single.get(f.name, pd.Index([f.name])) for f in c.graph.factors]
            for c in self.components
        ]
        return [pd.MultiIndex.from_product(own) if len(own) > 1 else own[0] for own in factors]


def _index(coding: Coding, name: str) -> pd.Index[Any]:
    dtype = object if coding.levels[-1] is None or coding.binned else None
    return pd.Index(list(coding.levels), name=name, dtype=dtype, tupleize_cols=False)


def as_numbers(what: str, given: Any, size: int) -> Floats:
    """A flat copy of the user's `size` numbers."""
    try:
        values = np.array(given, dtype=float).ravel()
    except (TypeError, ValueError):
        raise TVModelError(
            f"{what} is {type(given).__name__}; it must be {size} numbers."
        ) from None
    if len(values) != size:
        raise TVModelError(f"{what} has {len(values)} values; it needs {size}.")
    return values

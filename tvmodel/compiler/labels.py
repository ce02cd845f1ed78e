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
    """The terms, the coding of each covariate that has levels, and the columns of numeric ones."""

    components: Sequence[Component]
    codings: Mapping[str, Coding]
    numeric: Mapping[str, Sequence[Hashable]]
    offset: Hashable | None
    loss: Loss

    def series(self, coefficients: Floats | Ints) -> dict[str, pd.Series[Any]]:
        """For each term, its coefficients indexed by level."""
        return {
            c.name: pd.Series(coefficients[c.nodes].copy(), index=index, name=c.name)
            for c, index in zip(self.components, self._indexes, strict=True)
        }

    def vector(self, coef: Any) -> Floats:
        """One vector from a mapping of term names to Series or arrays, or from a flat array."""
        if not isinstance(coef, Mapping):
            return as_numbers("coef", coef, self.components[-1].nodes.stop)
        names = [component.name for component in self.components]
        if set(coef) != set(names):
            raise TVModelError(
                f"coef has {listing(coef)}; it needs the terms {listing(names, 30)}."
            )
        pairs = zip(self.components, self._indexes, strict=True)
        return np.concatenate([self._term(c, index, coef[c.name]) for c, index in pairs])

    def predict(self, coefficients: Floats, frame: Any) -> Floats:
        """The offset plus the sum of the terms in each row; NaN where a number is missing.

        At an unseen level, a trend filter that knows the spacing interpolates. Any other term adds
        nothing there.
        """
        codings = {name: own for name, own in self.codings.items() if name not in self.numeric}
        rows = NewRows.of(frame, list(codings), self.numeric, self.offset)
        if self.offset is not None and rows.offset is None:
            warnings.warn(
                f"These rows lack the offset {self.offset!r}, so it is taken as 0.",
                TVModelWarning,
                stacklevel=3,
            )
        codes = {name: coding.encode(rows.levels[name]) for name, coding in codings.items()}
        total = np.zeros(rows.length) + (0.0 if rows.offset is None else rows.offset)
        skipped = {name: np.zeros(rows.length, dtype=bool) for name in codes}
        for term in self.components:
            graph, u = term.graph, coefficients[term.nodes]
            own = {f.name: codes[f.name] for f in graph.factors if f.name in codes}
            values = term_matrix(graph, term.slopes, codes, rows.numbers) @ u
            lacking = np.any([places < 0 for places in own.values()], axis=0)
            if graph.kind == "chain" and lacking.any():
                places, levels = factorize(rows.levels[graph.name][lacking])
                found = interpolate(term.penalty, graph, u, levels)[places]
                slopes = [rows.numbers[name][lacking] @ np.ones(1) for name in term.slopes]
                values[lacking] = np.nan_to_num(found) * np.prod(slopes, axis=0)
                lacking[lacking] = np.isnan(found)
            total += values
            for name, places in own.items():
                skipped[name] |= lacking & (places < 0)
        for name, rows_skipped in skipped.items():
            warn_of_unseen(name, rows.levels[name][rows_skipped], "its terms add nothing there")
        return total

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
            keys: Sequence[Any] = (
                names if set(given.index.names) == set(names) else range(len(names))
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
        single = {name: _index(coding) for name, coding in self.codings.items()}
        factors = [
            [single.get(f.name, pd.Index([f.name])) for f in c.graph.factors]
            for c in self.components
        ]
        return [pd.MultiIndex.from_product(own) if len(own) > 1 else own[0] for own in factors]


def _index(coding: Coding) -> pd.Index[Any]:
    dtype = object if coding.levels[-1] is None or coding.binned else None
    return pd.Index(list(coding.levels), name=coding.name, dtype=dtype, tupleize_cols=False)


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

"""Coefficients with their levels: from arrays to Series and back, and predictions for new rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints
from tvmodel.compiler.design import Component
from tvmodel.data.levels.coding import Coding, factorize
from tvmodel.data.query.encoding import read_rows, warn_of_unseen
from tvmodel.dsl.levels import plain
from tvmodel.dsl.penalties.trend import interpolate
from tvmodel.errors import TVModelError, listing


@dataclass(frozen=True, eq=False)
class Labels(Shareable):
    """The terms, and the coding of each covariate by name."""

    components: Sequence[Component]
    codings: Mapping[str, Coding]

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
        """The sum of the terms in each row.

        At an unseen level, a trend filter that knows the spacing interpolates. Any other term adds
        nothing there.
        """
        count, columns = read_rows(frame, list(self.codings.values()), self.codings)
        codes = {name: coding.encode(columns[name]) for name, coding in self.codings.items()}
        total, skipped = np.zeros(count), {name: np.zeros(count, dtype=bool) for name in codes}
        for component in self.components:
            graph, u = component.graph, coefficients[component.nodes]
            own = np.array([codes[factor.name] for factor in graph.factors])
            values = np.where((own >= 0).all(axis=0), u.reshape(graph.shape)[tuple(own)], np.nan)
            if graph.kind == "chain" and (unseen := own[0] < 0).any():
                rows, levels = factorize(columns[graph.name][unseen])
                values[unseen] = interpolate(component.penalty, graph, u, levels)[rows]
            lacking = np.isnan(values) & (own < 0).any(axis=0)
            total += np.where(lacking, 0.0, values)
            for factor, places in zip(graph.factors, own, strict=True):
                skipped[factor.name] |= lacking & (places < 0)
        for name, rows_skipped in skipped.items():
            warn_of_unseen(name, columns[name][rows_skipped], "its terms add nothing there")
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
        values = as_numbers(f"coef[{graph.name!r}]", given, graph.size)
        if not isinstance(given, pd.Series) or given.index.equals(index):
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
            f"coef[{graph.name!r}] is indexed by {listing(given.index)}, but the term's levels are "
            f"{listing(graph.levels)}; relabel it, or pass a plain array in that order."
        )

    @cached
    def _indexes(self) -> list[pd.Index[Any]]:
        single = {name: _index(coding) for name, coding in self.codings.items()}
        factors = [[single[f.name] for f in c.graph.factors] for c in self.components]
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

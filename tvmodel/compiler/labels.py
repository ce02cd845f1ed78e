"""Coefficients with their levels: from arrays to Series and back, and predictions for new rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats
from tvmodel.compiler.design import Component
from tvmodel.data.levels.coding import Coding
from tvmodel.data.query.encoding import encode_rows
from tvmodel.dsl.levels import plain
from tvmodel.errors import TVModelError, listing


@dataclass(frozen=True, eq=False)
class Labels(Shareable):
    """The terms, and the coding of each covariate by name."""

    components: Sequence[Component]
    codings: Mapping[str, Coding]

    def series(self, coefficients: Floats) -> dict[str, pd.Series[float]]:
        """For each term, its coefficients indexed by level."""
        return {
            c.name: pd.Series(coefficients[c.nodes].copy(), index=index, name=c.name)
            for c, index in zip(self.components, self._indexes, strict=True)
        }

    def vector(self, coef: Any) -> Floats:
        """One vector from a mapping of term names to Series or arrays, or from a flat array."""
        if not isinstance(coef, Mapping):
            return _numbers("coef", coef, self.components[-1].nodes.stop)
        names = [component.name for component in self.components]
        if set(coef) != set(names):
            raise TVModelError(
                f"coef has {listing(coef)}; it needs the terms {listing(names, 30)}."
            )
        pairs = zip(self.components, self._indexes, strict=True)
        return np.concatenate([self._term(c, index, coef[c.name]) for c, index in pairs])

    def predict(self, coefficients: Floats, frame: Any) -> Floats:
        """The sum of the terms in each row. A term adds nothing where a level is unseen."""
        count, codes = encode_rows(
            frame, list(self.codings.values()), "its terms add nothing there", self.codings
        )
        total = np.zeros(count)
        for component in self.components:
            own = np.array([codes[factor.name] for factor in component.graph.factors])
            values = coefficients[component.nodes].reshape(component.graph.shape)
            total += np.where((own >= 0).all(axis=0), values[tuple(own)], 0.0)
        return total

    def _term(self, component: Component, index: pd.Index[Any], given: Any) -> Floats:
        """A Series is aligned by its labels; anything else is taken in the order of the levels."""
        graph = component.graph
        values = _numbers(f"coef[{graph.name!r}]", given, graph.size)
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


def _numbers(what: str, given: Any, size: int) -> Floats:
    try:
        values = np.array(given, dtype=float).ravel()
    except (TypeError, ValueError):
        raise TVModelError(
            f"{what} is {type(given).__name__}; it must be {size} numbers."
        ) from None
    if len(values) != size:
        raise TVModelError(f"{what} has {len(values)} values; it needs {size}.")
    return values

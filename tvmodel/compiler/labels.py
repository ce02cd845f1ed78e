"""Coefficients with their levels: from arrays to Series and back."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Floats, Ints
from tvmodel.compiler.components import Component
from tvmodel.data.levels.coding import Coding
from tvmodel.data.query.derived import Derived
from tvmodel.dsl.levels import plain
from tvmodel.dsl.losses import Loss
from tvmodel.errors import TVModelError, listing


@dataclass(frozen=True, eq=False)
class Labels(Shareable):
    """The terms, and for their covariates the `codings` of levels and the `columns` of a frame.

    `numeric` has the columns of numeric ones. With `classes`, the coefficients have an equal run
    for each. In a run the terms come first, and then any hidden entries. `value` names what was
    fitted, and `notes` are about the data. `derivations` work columns out from others.
    """

    components: tuple[Component, ...]
    codings: Mapping[str, Coding]
    columns: Mapping[str, str]
    numeric: Mapping[str, Sequence[Hashable]]
    offset: Hashable | None
    loss: Loss
    classes: tuple[Hashable, ...] = ()
    value: str = "value"
    notes: tuple[str, ...] = ()
    derivations: tuple[Derived, ...] = ()
    ceiling: float = math.inf
    """The most that the terms may add up to."""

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

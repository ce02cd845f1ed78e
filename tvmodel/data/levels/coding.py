"""A covariate's levels, and how a value in the data is matched to one of them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tvmodel._runtime.sharing import Shareable, cached
from tvmodel._types import Ints
from tvmodel.dsl.covariates import Topology
from tvmodel.dsl.edges import Points
from tvmodel.dsl.levels import plain, spelling
from tvmodel.errors import TVModelError


@dataclass(frozen=True, eq=False)
class Coding(Shareable):
    """Levels in order, with None last if values are missing. `binned` levels are intervals."""

    name: str
    topology: Topology
    levels: tuple[Hashable, ...]
    binned: bool = False
    points: Points | None = None

    @property
    def cuts(self) -> list[Any]:
        """The boundaries between bins."""
        return [level.left for level in self.levels[1:] if isinstance(level, pd.Interval)]

    def places(self, values: Iterable[Hashable]) -> Ints:
        """Each value's level, or -1. An equal level is preferred, then one that is spelt alike."""
        exact = self._exact
        found = [exact[v] if v in exact else self._spelt.get(spelling(v), -1) for v in values]
        return np.array(found, dtype=np.int64)

    def encode(self, column: pd.Series[Any]) -> Ints:
        """The level of each row, or -1. Values beyond the outer bins fall in those bins."""
        codes, values = factorize(column)
        if not self.binned:
            return self.places(values)[codes]
        cuts = self.cuts
        present = [value for value in values if value is not None]
        try:
            if isinstance(self.levels[0].left, pd.Timestamp):  # type: ignore[attr-defined]
                bins = pd.DatetimeIndex(cuts).searchsorted(pd.DatetimeIndex(present), side="right")
            else:
                bins = np.searchsorted(cuts, np.array(present, dtype=float), side="right")
        except (TypeError, ValueError):
            raise TVModelError(
                f"Column {self.name!r} holds {present[0]!r}, but is cut into bins such as "
                f"{spelling(self.levels[0])}; give values of that kind."
            ) from None
        return np.append(bins, self._exact.get(None, -1))[codes]

    @cached
    def _exact(self) -> dict[Hashable, int]:
        return {level: place for place, level in enumerate(self.levels)}

    @cached
    def _spelt(self) -> dict[str, int]:
        spelt = {spelling(level): i for i, level in enumerate(self.levels) if level is not None}
        spelt.pop(spelling(None), None)
        return spelt


def factorize(column: pd.Series[Any]) -> tuple[Ints, list[Hashable]]:
    """A code for each row, and the distinct values as plain ones, with None last if present."""
    codes, distinct = pd.factorize(column)
    values = [plain(value) for value in distinct.tolist()]
    if (codes < 0).any():
        return np.where(codes < 0, len(values), codes), [*values, None]
    return codes, values


def number_rows(codes: Ints, sizes: Sequence[int]) -> tuple[Ints, Ints]:
    """Number the distinct rows of `codes` in sorted order; also give one place for each."""
    keys, span = np.zeros(len(codes), dtype=np.int64), 1
    for column, size in zip(codes.T, sizes, strict=True):
        if span * size >= 2**62:
            keys, span = _ranks(keys, span)
        keys *= size
        keys += column
        span *= size
    keys, span = _ranks(keys, span)
    places = np.zeros(span, dtype=np.int64)
    places[keys] = np.arange(len(keys))
    return keys, places


def _ranks(keys: Ints, span: int) -> tuple[Ints, int]:
    if span > 8 * len(keys):
        distinct, ranks = np.unique(keys, return_inverse=True)
        return ranks, len(distinct)
    present = np.zeros(span, dtype=bool)
    present[keys] = True
    return (np.cumsum(present) - 1)[keys], int(present.sum())

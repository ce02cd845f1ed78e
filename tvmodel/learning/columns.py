"""What each column of a table is, and the terms that it gets.

A number gets steps on fine bins, and a slope. The slope takes any trend, which would cost the steps
many jumps. A name gets a lasso on its levels. A time is a number, with its cycles beside it.

Weights are on one scale, on which a jump between bins or a level's departure from zero costs 1.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._types import Ints, Sparse
from tvmodel.data.levels.coding import factorize
from tvmodel.data.query.derived import Derived, Kind, as_times
from tvmodel.data.query.topologies import infer
from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.levels import stable_order
from tvmodel.dsl.penalties.base import Penalty
from tvmodel.dsl.penalties.fusion import Lasso
from tvmodel.dsl.specification import Choice
from tvmodel.errors import counted, listing
from tvmodel.linalg.csr import differences

# These were set on the "first" and "more" tables of `benchmarks/learning.py`.
_FINE_BINS, _COARSE_BINS, _COARSE_LEVELS = 128, 32, 12
"""The most bins of a number's own term; and the most bins, or names, on one side of a pair."""
_SLOPE_WEIGHT, _PAIR_WEIGHT = 0.5, 2.0
"""The cost of a slope of one unit for each standard deviation, and of a cut across a pair."""
_PAIR_LEVEL = 0.3
"""The cost of raising all of a pair's cells by one, as a share of that of a cut."""

_FEWEST_ROWS, _MOST_LEVELS = 3, 1000
"""A level with fewer rows, or beyond so many commoner ones, is pooled."""
_TAIL = 0.01
"""A slope stops at these quantiles, so that no outlier steers it or is predicted by it."""
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_CYCLES: dict[Kind, pd.Timedelta] = {
    "month": pd.Timedelta(days=500),
    "weekday": pd.Timedelta(days=14),
    "hour": pd.Timedelta(days=2),
}
"""The span of time that it takes to tell each cycle from a trend."""


@dataclass(frozen=True, repr=False)
class Steps(Penalty):
    """Total variation along a chain or a cycle, with the missing level tied to the middle one."""

    def operator(self, graph: Graph) -> Sparse:
        apart = [(graph.linked // 2, graph.linked)] * (0 < graph.linked < graph.size)
        tie = differences(np.array(apart, dtype=np.int64).reshape(-1, 2), graph.size)
        return sparse.vstack([graph.incidence, tie])


@dataclass(frozen=True, repr=False)
class Names(Penalty):
    """A lasso on the levels, in which the `commonest` counts slightly more.

    With an even number of levels, the intercept could otherwise be anywhere between two of them.
    """

    commonest: Hashable

    def operator(self, graph: Graph) -> Sparse:
        weights = [1.001 if level == self.commonest else 1.0 for level in graph.levels]
        return sparse.diags_array(weights, format="csr")


@dataclass(frozen=True, repr=False)
class Patches(Penalty):
    """Total variation on a pair, in which a cut right across it costs 1 in either direction.

    A cut costs more than a step of one column, so the pair does not take over that column's shape.
    A faint lasso keeps the cells with no data at zero.
    """

    def operator(self, graph: Graph) -> Sparse:
        first, second = graph.factors
        along = [
            own.incidence / (max(own.size / 2, 1) if own.kind == "complete" else 1)
            for own in (first, second)
        ]
        return sparse.vstack(
            [
                sparse.kron(along[0], sparse.eye_array(second.size) / second.size),
                sparse.kron(sparse.eye_array(first.size) / first.size, along[1]),
                sparse.eye_array(graph.size) * _PAIR_LEVEL / graph.size,
            ],
            format="csr",
        )


@dataclass(frozen=True)
class Feature:
    """A column's own `terms`, and the `coarse` covariate that its pairs use."""

    name: str
    terms: tuple[Choice, ...]
    coarse: Covariate

    def paired(self, other: Feature) -> Choice:
        """The interaction."""
        name = f"{self.name}:{other.name}"
        return Choice((self.coarse, other.coarse), Patches(), _PAIR_WEIGHT, name)


@dataclass
class Plan:
    """The features of a table, the columns that they need worked out, and notes."""

    features: list[Feature] = field(default_factory=list)
    derived: list[Derived] = field(default_factory=list)
    left_out: dict[str, list[str]] = field(default_factory=dict)
    pooled: list[str] = field(default_factory=list)
    _first_like: dict[bytes, str] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        """What was left out, and what was pooled."""
        left = [f"Left out {listing(own, 20)}: {why}." for why, own in self.left_out.items()]
        return left + [f"Pooled rare levels: {'; '.join(self.pooled)}."] * bool(self.pooled)

    def add(self, name: str, column: pd.Series[Any]) -> None:
        """Plan for one more column."""
        codes, values = factorize(column)
        counts = np.bincount(codes)
        if len(values) < 2:
            self._leave_out(name, "the same in every row")
        elif (twin := self._first_like.setdefault(_pattern(column, codes), name)) != name:
            self._leave_out(name, f"the same as {twin!r}, in other units or words")
        elif _holds_times(column, values):
            self._add_times(name, column)
        elif _is_row_number(column):
            self._leave_out(name, "a count of the rows")
        elif (guess := infer({name: column}, name).covariates[0]).topology != "nominal":
            self._add_ordered(replace(guess, guessed=False), column, len(values))
        elif counts[counts >= _FEWEST_ROWS].sum() < len(column) / 10:
            self._leave_out(name, "an identifier, or text whose values seldom repeat")
        else:
            self._add_names(name, values, counts)

    def _leave_out(self, name: str, why: str) -> None:
        self.left_out.setdefault(why, []).append(name)

    def _derive(self, own: Derived) -> str:
        self.derived.append(own)
        return own.name

    def _add_ordered(self, covariate: Covariate, column: pd.Series[Any], size: int) -> None:
        name, can_bin = covariate.name, column.dtype.kind in "iufM"
        can_bin &= covariate.topology == "ordinal"
        fine = coarse = replace(covariate, bins=_FINE_BINS if can_bin else None)
        terms = [Choice((fine,), Steps(), 1.0)]
        if can_bin and column.dtype.kind != "M":
            terms += self._slope(name, column)
        if can_bin and size > _COARSE_BINS:
            coarse = replace(fine, name=f"{name} (coarse)", of=fine.column, bins=_COARSE_BINS)
        self.features.append(Feature(name, tuple(terms), coarse))

    def _slope(self, name: str, column: pd.Series[Any]) -> Iterator[Choice]:
        numbers = column.to_numpy(float, na_value=np.nan)
        finite = numbers[np.isfinite(numbers)]
        if not len(finite):
            return
        given = np.quantile(finite, [_TAIL, 1 - _TAIL, 0.5], method="nearest").tolist()
        own = Derived(f"{name} (slope)", name, "clipped", tuple(given))
        if spread := float(own.of(column).std()):
            slope = Covariate(self._derive(own), "numeric", columns=(own.name,))
            yield Choice((slope,), Lasso(), _SLOPE_WEIGHT * spread)

    def _add_names(self, name: str, values: list[Any], counts: Ints) -> None:
        common = [k for k in np.argsort(-counts, kind="stable") if counts[k] >= _FEWEST_ROWS]
        by_count = [values[k] for k in common[:_MOST_LEVELS]]
        fine = coarse = Covariate(name, "nominal")
        if (rare := len(values) - len(by_count)) > 1:
            fine = coarse = self._pooling(f"{name} (pooled)", name, by_count)
            self.pooled.append(f"{counted(rare, 'level')} of {name}")
        if len(by_count) >= _COARSE_LEVELS:
            coarse = self._pooling(f"{name} (commonest)", name, by_count[: _COARSE_LEVELS - 1])
        terms = (Choice((fine,), Names(by_count[0]), 1.0, name),)
        self.features.append(Feature(name, terms, coarse))

    def _pooling(self, label: str, name: str, kept: list[Any]) -> Covariate:
        given = [*stable_order([own for own in kept if own is not None]), *{None} & {*kept}]
        return Covariate(self._derive(Derived(label, name, "pooled", tuple(given))), "nominal")

    def _add_times(self, name: str, column: pd.Series[Any]) -> None:
        times = as_times(column)
        self._derive(Derived(name, name, "date"))
        self._add_ordered(Covariate(name, "ordinal"), times, times.nunique(dropna=False))
        closest = times.drop_duplicates().sort_values().diff().min()
        for kind, span in _CYCLES.items():
            own = Derived(f"{name} ({kind})", name, kind)
            part = own.of(times)
            is_regular = kind != "weekday" or closest < pd.Timedelta(days=7)
            if times.max() - times.min() >= span and part.nunique() > 1 and is_regular:
                self._add_ordered(Covariate(self._derive(own), "cyclic"), part, part.nunique())


def kind_of(term: Choice) -> str:
    """Whether a term is a "pair", a "slope", the "names" of a column or its "steps"."""
    if len(term.covariates) > 1:
        return "pair"
    return {"numeric": "slope", "nominal": "names"}.get(term.covariates[0].topology, "steps")


def _pattern(column: pd.Series[Any], codes: Ints) -> bytes:
    """What two columns share if either is the other relabelled, with any order kept."""
    if column.dtype.kind in "iufM" and codes.max() > 1:
        return b"ranks" + column.rank(method="dense").to_numpy(float, na_value=0).tobytes()
    if codes.max() > len(codes) / _FEWEST_ROWS:  # any two identifiers or times would look alike
        return repr(column.name).encode()
    return bytes(pd.factorize(codes)[0].tobytes())


def _holds_times(column: pd.Series[Any], values: list[Any]) -> bool:
    texts = [own for own in values if isinstance(own, str)]
    if column.dtype.kind in "iufbm" or not all(map(_ISO_DATE.match, texts)):
        return False
    try:
        return bool(as_times(column).notna().any())
    except (TypeError, ValueError):
        return False


def _is_row_number(column: pd.Series[Any]) -> bool:
    """Whole numbers that are all different, under the name of an index."""
    name = re.sub(r"[\W_\d]", "", str(column.name)).casefold()
    is_index = name in ("", "index", "row", "rownames", "rowid", "rownumber", "unnamed", "column")
    return is_index and column.dtype.kind in "iu" and column.is_unique

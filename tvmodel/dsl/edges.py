"""A user's graph, in whichever form it comes, as one checked edge list."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tvmodel._types import Floats, Ints
from tvmodel.dsl.levels import plain
from tvmodel.errors import TVModelError, counted, listing

Levels = tuple[Hashable, ...]


@dataclass(frozen=True, eq=False)
class Points:
    """Each level's place, with any names of its `columns`; and how many are near to each."""

    places: Floats
    columns: tuple[str, ...]
    k: int


@dataclass(frozen=True, eq=False)
class EdgeSet:
    """Distinct edges of positive weight. The last `inner` levels are junctions, with no data."""

    levels: Levels
    pairs: Ints
    weights: Floats
    notes: tuple[str, ...] = ()
    inner: int = 0
    points: Points | None = None

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, EdgeSet)
            and self.levels == other.levels
            and np.array_equal(self.pairs, other.pairs)
            and np.array_equal(self.weights, other.weights)
        )

    def __hash__(self) -> int:
        return hash((len(self.levels), len(self.pairs)))


def read_edges(name: str, source: Any, levels: Levels | None) -> EdgeSet:
    """Read an edge list, an edge frame, an adjacency matrix or a networkx graph."""
    if hasattr(source, "adj") and hasattr(source, "nodes"):
        nodes = levels or tuple(map(plain, source.nodes))
        return _from_rows(name, source.edges(data="weight", default=1.0), nodes)
    if hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame):
        if source.shape[0] == source.shape[1] and set(source.index) == set(source.columns):
            order = list(levels or source.index)
            if set(order) != set(source.index):
                raise TVModelError(f"The levels of {name!r} are not the labels of its matrix.")
            return _from_matrix(name, source.loc[order, order], tuple(map(plain, order)))
        return _from_rows(name, _edge_columns(source).itertuples(index=False, name=None), levels)
    if sparse.issparse(source) or _is_adjacency(source):
        return _from_matrix(name, source, levels)
    if isinstance(source, Mapping):
        raise TVModelError(
            f"The edges of {name!r} are a mapping; give a list of (a, b) or (a, b, weight)."
        )
    if isinstance(source, str | bytes) or not isinstance(source, Iterable):
        raise TVModelError(f"The edges of {name!r} are {source!r}; give a list of (a, b) pairs.")
    return _from_rows(name, source, levels)


def as_row(value: Any) -> tuple[Any, ...]:
    """The items of a row. Text, or any single value, is a row of one."""
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _is_adjacency(source: Any) -> bool:
    """Whether an array is a matrix. Two or three columns can also be that many edges."""
    if not isinstance(source, np.ndarray) or source.ndim != 2 or source.dtype.kind not in "biuf":
        return False
    return source.shape[1] > 3 or (
        source.shape[0] == source.shape[1]
        and (np.array_equal(source, source.T) or not source.diagonal().any())
    )


def _edge_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The first two columns and the weight, which is the one so named, or else the third."""
    named = [c for c in frame.columns if str(c).strip().casefold() == "weight"]
    ends = [c for c in frame.columns if c not in named]
    return frame[ends[:2] + named] if named else frame


def _from_rows(name: str, rows: Iterable[Any], levels: Levels | None) -> EdgeSet:
    place = {level: i for i, level in enumerate(levels or ())}
    pairs, weights = [], []
    for row in rows:
        edge = as_row(row)
        ends = [plain(end) for end in edge[:2]]
        if len(edge) not in (2, 3) or None in ends:
            raise TVModelError(f"Edge {row!r} of {name!r} is not (a, b) or (a, b, weight).")
        if levels is not None and (absent := [end for end in ends if end not in place]):
            raise TVModelError(
                f"Edge {edge!r} of {name!r} names {listing(absent)}, which `levels` lacks; add it."
            )
        pairs.append([place.setdefault(end, len(place)) for end in ends])
        try:
            weights.append(float(edge[2]) if len(edge) == 3 else 1.0)
        except (TypeError, ValueError):
            raise TVModelError(f"Edge {edge!r} of {name!r} needs a number as weight.") from None
    listed = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    return edge_set(name, tuple(place), listed, np.array(weights))


def _from_matrix(name: str, matrix: Any, levels: Levels | None) -> EdgeSet:
    entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))
    entries.sum_duplicates()
    entries.eliminate_zeros()
    size = entries.shape[0]
    levels = levels or tuple(range(size))
    if entries.shape != (size, size) or len(levels) != size:
        raise TVModelError(
            f"The adjacency matrix of {name!r} is {entries.shape[0]} × {entries.shape[1]}, with "
            f"{counted(len(levels), 'level')}; it needs one row and one column for each level."
        )
    pairs = np.column_stack([entries.row, entries.col]).astype(np.int64)
    return edge_set(name, levels, pairs, entries.data.astype(float))


def edge_set(name: str, levels: Sequence[Hashable], pairs: Ints, weights: Floats) -> EdgeSet:
    """Check edges. Self-loops and edges of no weight go; a repeated edge counts once."""

    def named(position: int) -> str:
        return f"Edge {tuple(levels[end] for end in pairs[position])!r} of {name!r}"

    if not len(levels):
        raise TVModelError(f"The graph of {name!r} is empty; give at least one edge or level.")
    for bad in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise TVModelError(
            f"{named(bad)} has weight {weights[bad]:g}; weights must be finite and not negative."
        )
    keys = pairs.min(axis=1) * len(levels) + pairs.max(axis=1)
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    for bad in np.flatnonzero(~np.isclose(weights, weights[first][same], rtol=1e-9, atol=0))[:1]:
        raise TVModelError(
            f"{named(bad)} has two weights, {weights[first[same[bad]]]:g} and {weights[bad]:g}; "
            "edges have no direction, so give one."
        )
    first.sort()
    loops = pairs[first, 0] == pairs[first, 1]
    kept = first[~loops & (weights[first] > 0)]
    repeats = len(pairs) - len(np.unique(pairs[:, 0] * len(levels) + pairs[:, 1]))
    notes = []
    if loops.any():
        notes.append(f"Ignored {counted(loops.sum(), 'self-loop')} in the graph of {name}.")
    if repeats:
        notes.append(f"Counted {counted(repeats, 'repeated edge')} of {name} once.")
    return EdgeSet(tuple(levels), pairs[kept], weights[kept], tuple(notes))

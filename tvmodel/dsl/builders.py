"""Covariates on common graphs: grids, stars, hierarchies and nearest neighbours."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.declare import declared_levels
from tvmodel.dsl.edges import EdgeSet, Points, as_row, edge_set
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.levels import plain, spelling
from tvmodel.dsl.terms import Terms, main_effect
from tvmodel.errors import TVModelError, check_count
from tvmodel.limits import check_unknowns


def grid(name: str, layout: Any) -> Terms:
    """Levels on a rectangular grid, each joined to the next along every axis.

    `layout` is a nested list or array of the levels as they lie, or a shape such as `(30, 40)`,
    whose levels are 0, 1, 2, ... row by row. For one column per axis, use `row @ column`.
    """
    refusal = f"The layout of {name!r} must be a shape or a full grid of levels."
    labels = np.asarray(layout, dtype=object)
    if labels.ndim == 1 and labels.size and all(isinstance(side, numbers.Real) for side in labels):
        shape = tuple(check_count("layout", side) for side in labels)
        check_unknowns({name: math.prod(shape)})
        labels = np.arange(math.prod(shape)).reshape(shape)
    elif labels.ndim < 2:  # rows of unequal length also come to this
        raise TVModelError(refusal)
    levels = declared_levels(name, labels.ravel().tolist()) or ()
    if len(levels) != labels.size:
        raise TVModelError(refusal)
    lattice = Graph.product([Graph(name, "chain", tuple(range(side))) for side in labels.shape])
    return _covariate(name, EdgeSet(levels, lattice.edges, lattice.weights))


def star(name: str, reference: Hashable, levels: Iterable[Hashable] | None = None) -> Terms:
    """Each level joined to `reference` alone, so that it fuses with that level or stands apart."""
    if plain(reference) is None:
        raise TVModelError(f"The reference of {name!r} is missing; name one of its levels.")
    declared = declared_levels(name, levels)
    return main_effect(Covariate(name, "star", declared, reference=plain(reference)))


def hierarchy(name: str, paths: Any) -> Terms:
    """Levels as the leaves of a tree, such as cities in states in countries.

    `paths` has a row for each level, from the level itself up: `(city, state, country)`. It may
    be a frame, with repeated rows, or map each level to its ancestors. States, countries and the
    root are nodes without data.
    """
    above: dict[Hashable, tuple[Hashable, ...]] = {}
    for row in _path_rows(name, paths):
        leaf, *rest = map(plain, row or (None,))
        if leaf is None or not rest:
            raise TVModelError(f"Path {row!r} of {name!r} must be a level and its ancestors.")
        line = tuple(step for step in rest if step is not None)
        if above.setdefault(leaf, line) != line:
            raise TVModelError(
                f"Level {leaf!r} of {name!r} is under both {above[leaf]!r} and {line!r}; "
                "give the two levels different names."
            )
    junctions = dict.fromkeys(line[i:] for line in above.values() for i in range(len(line) + 1))
    place = {line: len(above) + i for i, line in enumerate(junctions)}
    pairs = [(place[line], leaf) for leaf, line in enumerate(above.values())]
    pairs += [(place[line[1:]], node) for line, node in place.items() if line]
    labels = [f"<{', '.join(map(spelling, line)) or 'all'}>" for line in junctions]
    levels = declared_levels(name, itertools.chain(above, labels)) or ()
    tree = edge_set(name, levels, np.array(pairs, dtype=np.int64), np.ones(len(pairs)))
    return _covariate(name, replace(tree, inner=len(labels)))


def nearest(name: str, coordinates: Any, k: int = 5) -> Terms:
    """Each level joined to the `k` nearest others, by Euclidean distance.

    `coordinates` maps each level to its point, or is a frame of points indexed by level, or an
    array of points whose levels are 0, 1, 2, ... To predict at a new point, give the columns of
    that frame beside its level.
    """
    from scipy.spatial import KDTree

    k = check_count("k", k)
    try:
        if isinstance(coordinates, Mapping):
            labels = pd.Index(list(coordinates), tupleize_cols=False)
            coordinates = pd.DataFrame(list(coordinates.values()), index=labels)
        table = pd.DataFrame(coordinates)
        points = table.to_numpy(dtype=float)
    except (TypeError, ValueError) as error:
        raise TVModelError(f"The coordinates of {name!r} must be numbers: {error}.") from None
    levels = declared_levels(name, table.index.tolist()) or ()
    for bad in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
        raise TVModelError(
            f"Level {levels[bad]!r} of {name!r} lacks a finite coordinate; give one."
        )
    found = KDTree(points).query(points, k=list(range(1, min(k + 1, len(points)) + 1)))[1]
    own = np.broadcast_to(np.arange(len(points))[:, None], found.shape)
    other = found != own
    other &= np.cumsum(other, axis=1) <= k
    pairs = np.column_stack([own[other], found[other]]).astype(np.int64)
    columns = tuple(table.columns) if all(isinstance(c, str) for c in table.columns) else ()
    edges = edge_set(name, levels, pairs, np.ones(len(pairs)))
    return _covariate(name, replace(edges, points=Points(points.copy(), columns, k)))


def _path_rows(name: str, paths: Any) -> list[tuple[Any, ...]]:
    if hasattr(paths, "to_pandas"):
        paths = paths.to_pandas()
    if isinstance(paths, pd.DataFrame):
        return list(paths.drop_duplicates().itertuples(index=False, name=None))
    if isinstance(paths, Mapping):
        return [(level, *as_row(ancestors)) for level, ancestors in paths.items()]
    if isinstance(paths, str | bytes) or not isinstance(paths, Iterable):
        raise TVModelError(f"The paths of {name!r} are {paths!r}; give a row for each level.")
    return list(map(as_row, paths))


def _covariate(name: str, edges: EdgeSet) -> Terms:
    return main_effect(Covariate(name, "graph", edges.levels, edges=edges))

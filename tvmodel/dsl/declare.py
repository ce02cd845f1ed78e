"""The four basic ways to declare a covariate. Each returns the covariate's first-order term."""

from __future__ import annotations

import contextlib
import itertools
import numbers
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd

from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.edges import read_edges
from tvmodel.dsl.levels import plain
from tvmodel.dsl.terms import Terms, main_effect
from tvmodel.errors import TVModelError, check_count, listing


def nominal(name: str, levels: Iterable[Hashable] | None = None) -> Terms:
    """A covariate whose levels have no order: any of them may fuse with any other."""
    return main_effect(Covariate(name, "nominal", declared_levels(name, levels)))


def ordinal(
    name: str, levels: Iterable[Hashable] | None = None, *, bins: int | Iterable[Any] | None = None
) -> Terms:
    """A covariate whose levels lie on a chain: neighbours may fuse.

    `levels` gives the order, where the data do not imply one. `bins` cuts numbers or dates into
    that many bins of about equal count, or at the given edges.
    """
    if levels is not None and bins is not None:
        raise TVModelError(f"Covariate {name!r} has both levels and bins; give one of them.")
    return main_effect(Covariate(name, "ordinal", declared_levels(name, levels), _bins(name, bins)))


def cyclic(name: str, levels: Iterable[Hashable] | None = None) -> Terms:
    """A covariate whose last level is next to its first, such as a weekday."""
    return main_effect(Covariate(name, "cyclic", declared_levels(name, levels)))


def graph(name: str, edges: Any, levels: Iterable[Hashable] | None = None) -> Terms:
    """A covariate with a graph of your own.

    `edges` is a list of `(a, b)` or `(a, b, weight)`, a frame with those columns, a square
    adjacency matrix (NumPy, SciPy, or a frame labelled alike on both axes) or a networkx graph.
    `levels` labels a matrix's rows, or orders the nodes and adds some that have no edge.
    """
    found = read_edges(name, edges, declared_levels(name, levels))
    return main_effect(Covariate(name, "graph", found.levels, edges=found))


def declared_levels(name: str, levels: Iterable[Hashable] | None) -> tuple[Hashable, ...] | None:
    """Check a user's levels. A missing value is left out, since it needs no declaring."""
    if levels is None:
        return None
    if isinstance(levels, str | bytes | set | frozenset) or not isinstance(levels, Iterable):
        raise TVModelError(f"levels={levels!r} of {name!r} is not a list; list them in order.")
    found = tuple(level for level in map(plain, levels) if level is not None)
    if not found:
        raise TVModelError(f"Covariate {name!r} has no levels; list some, or leave `levels` out.")
    if len(set(found)) < len(found):
        repeated = [level for level, count in Counter(found).items() if count > 1]
        raise TVModelError(f"The levels of {name!r} repeat {listing(repeated)}; list each once.")
    return found


def _bins(name: str, bins: int | Iterable[Any] | None) -> int | tuple[Any, ...] | None:
    if bins is None:
        return None
    if isinstance(bins, str) or not isinstance(bins, Iterable):
        return check_count("bins", bins, 2)
    edges: tuple[Any, ...] = tuple(map(plain, bins))
    if not all(isinstance(edge, numbers.Real) for edge in edges):
        edges = _dates(name, edges)
    if len(edges) < 3 or not all(low < high for low, high in itertools.pairwise(edges)):
        raise TVModelError(f"bins={list(edges)!r} of {name!r} must be 3 or more rising edges.")
    return edges


def _dates(name: str, edges: tuple[Any, ...]) -> tuple[Any, ...]:
    """Edges as times. A number among them is a mistake, though pandas would make a time of it."""
    if not any(edge is None or isinstance(edge, numbers.Real) for edge in edges):
        with contextlib.suppress(TypeError, ValueError):
            return tuple(pd.Timestamp(edge) for edge in edges)
    raise TVModelError(f"bins={list(edges)!r} of {name!r} must be all numbers or all dates.")

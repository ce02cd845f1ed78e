"""Terms whose coefficients multiply numeric columns."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.declare import declared_levels
from tvmodel.dsl.edges import read_edges
from tvmodel.dsl.terms import Terms, main_effect
from tvmodel.errors import TVModelError, listing


def numeric(column: str) -> Terms:
    """One slope. In an interaction, such as `numeric("price") @ state`, a slope for each level."""
    return main_effect(Covariate(column, "numeric", columns=(column,)))


def features(name: str, columns: Iterable[Hashable], edges: Any = "chain") -> Terms:
    """A coefficient for each of the numeric `columns`, on a graph over those columns.

    `edges` is "chain" for a chain in the given order, None for no edges, or whatever `tv.graph`
    takes, with the columns as its levels. In an interaction, there is such a vector at each level.
    """
    if isinstance(columns, str | bytes | set | frozenset) or not isinstance(columns, Iterable):
        raise TVModelError(f"columns={columns!r} of {name!r} is not a list; list them in order.")
    given = tuple(columns)
    if not given or any(column is None for column in given):
        raise TVModelError(f"The features {name!r} need the names of one or more columns.")
    levels = declared_levels(name, given)
    if isinstance(edges, str) and edges == "chain":
        return main_effect(Covariate(name, "ordinal", levels, columns=given))
    found = read_edges(name, [] if edges is None else edges, levels)
    if found.levels != levels:
        extra = [level for level in found.levels if level not in set(levels or ())]
        raise TVModelError(f"The edges of {name!r} name {listing(extra)}, which its columns lack.")
    return main_effect(Covariate(name, "graph", levels, edges=found, columns=given))

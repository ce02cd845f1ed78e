"""A covariate once it has met the data: its levels, and the graph on them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvmodel._types import Bools, Ints
from tvmodel.data.levels.coding import Coding
from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.graphs import Graph, Kind
from tvmodel.dsl.levels import natural_order, stable_order
from tvmodel.errors import TVModelError, counted, listing

_KINDS: dict[str, Kind] = {"nominal": "complete", "ordinal": "chain", "cyclic": "cycle"}


@dataclass(frozen=True, eq=False)
class Axis:
    """`nodes[level]` is the level's node in `graph`: its own, unless levels were pooled.

    A junction of a hierarchy is a node but no level that the data could hold.
    """

    coding: Coding
    graph: Graph
    nodes: Ints
    junctions: range = range(0)

    @property
    def name(self) -> str:
        """The covariate's name."""
        return self.coding.name

    def levels_of(self, chosen: Bools) -> tuple[Hashable, ...]:
        """The levels, as they are in the data, of a set of nodes."""
        places = np.flatnonzero(chosen[self.nodes]).tolist()
        return tuple(self.coding.levels[i] for i in places if i not in self.junctions)


def simple_axis(coding: Coding) -> Axis:
    """The axis of a nominal, ordinal or cyclic coding."""
    graph = Graph(coding.name, _KINDS[coding.topology], coding.levels)
    return Axis(coding, graph, np.arange(graph.size))


def resolve(
    covariate: Covariate, values: Sequence[Hashable], order: Sequence[Hashable] | None
) -> tuple[Axis, list[str]]:
    """The axis for the distinct `values` of a column, whose categories may have an `order`."""
    name, present = covariate.name, [value for value in values if value is not None]
    missing = (None,) * (len(present) < len(values))
    extra: list[Hashable] = []
    if covariate.levels is None:
        levels = tuple(_ordered(covariate, present, order))
    else:
        levels, extra = _declared(covariate, covariate.levels, present)
    coding = Coding(name, covariate.topology, (*levels, *extra, *missing))
    if covariate.topology == "star":
        return _star(covariate, coding), _near_twins(name, present)
    if covariate.edges is None:
        return simple_axis(coding), _near_twins(name, present)
    edges, notes = covariate.edges, [*covariate.edges.notes, *_near_twins(name, present)]
    if extra:
        notes.append(
            f"The graph of {name} lacks {counted(len(extra), 'level')} that the data have, "
            f"now added with no edges: {listing(extra)}."
        )
    graph = Graph(name, "edges", coding.levels, (edges.pairs, edges.weights))
    junctions = range(len(levels) - edges.inner, len(levels))
    coding = replace(coding, points=edges.points)
    return Axis(coding, graph, np.arange(graph.size), junctions), notes


def _near_twins(name: str, values: Sequence[Hashable]) -> list[str]:
    """A note on levels that differ only by case or padding."""
    texts = [value for value in values if isinstance(value, str)]
    counts = Counter(text.strip().casefold() for text in texts)
    twins = sorted(
        (text.strip().casefold(), text) for text in texts if counts[text.strip().casefold()] > 1
    )
    shown = listing(text for _, text in twins)
    note = f"Kept apart the levels {shown} of {name}, which differ only by case or padding."
    return [note] * bool(twins)


def _ordered(
    covariate: Covariate, present: list[Hashable], order: Sequence[Hashable] | None
) -> Sequence[Hashable]:
    if covariate.topology in ("nominal", "star"):
        return stable_order(present)
    levels = order or natural_order(present)
    if levels is None:
        raise TVModelError(
            f"The order of {listing(stable_order(present))} in {covariate.name!r} is not known; "
            f"pass levels=[...] in order, or declare it with tv.nominal."
        )
    return levels


def _declared(
    covariate: Covariate, declared: tuple[Hashable, ...], present: list[Hashable]
) -> tuple[tuple[Hashable, ...], list[Hashable]]:
    """The declared levels, in the data's own types; and the data's levels that they lack."""
    places = Coding(covariate.name, covariate.topology, declared).places(present).tolist()
    extra = stable_order([value for value, place in zip(present, places, strict=True) if place < 0])
    if extra and (covariate.edges is None or len(extra) == len(present)):
        raise TVModelError(
            f"Column {covariate.name!r} holds {listing(extra)}, but its declared levels are "
            f"{listing(declared)}; add what is lacking, or correct the data."
        )
    levels = list(declared)
    for value, place in zip(present, places, strict=True):
        if place >= 0 and value != levels[place]:
            levels[place] = value
    return tuple(levels), extra


def _star(covariate: Covariate, coding: Coding) -> Axis:
    centre = int(coding.places([covariate.reference])[0])
    if centre < 0:
        raise TVModelError(
            f"reference={covariate.reference!r} is not a level of {covariate.name!r}; "
            f"it has {listing(coding.levels)}."
        )
    others = [i for i, level in enumerate(coding.levels) if i != centre and level is not None]
    pairs = np.array([(centre, other) for other in others], dtype=np.int64).reshape(-1, 2)
    graph = Graph(coding.name, "edges", coding.levels, (pairs, np.ones(len(pairs))))
    return Axis(coding, graph, np.arange(graph.size))

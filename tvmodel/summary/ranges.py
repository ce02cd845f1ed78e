"""Ordered levels that a fit never saw, but that lie within an effect's range.

"age from 30 to 40" holds 35, whether or not any row was 35. An unseen level is in an effect if the
known levels on both sides of it are.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import replace

from tvmodel.data.levels.coding import Coding
from tvmodel.data.query.table import Table
from tvmodel.dsl.covariates import ORDERED
from tvmodel.dsl.levels import natural_order, spelling
from tvmodel.summary.effects import Effect, Summary

_ALL_VALUES = 2**31 - 1

Neighbours = dict[Hashable, tuple[Hashable, Hashable]]


def ranged(summary: Summary) -> list[Coding]:
    """The ordered covariates that effects name. Bins are not among them: they leave no gaps."""
    used = summary.used
    return [c for c in summary.codings if c.name in used and c.topology in ORDERED and not c.binned]


def with_ranges_filled(summary: Summary, table: Table) -> Summary:
    """The summary with those levels of `table` added to its effects, and in front in its codings.

    It serves to match rows to effects, and not to be shown or saved.
    """
    effects, codings = summary.effects, {coding.name: coding for coding in summary.codings}
    for coding in ranged(summary):
        column = table.find(coding.name, "covariate")
        values = table.select([column]).distinct(column, _ALL_VALUES)
        unseen = [v for v, place in zip(values, coding.places(values), strict=True) if place < 0]
        neighbours = _neighbours(coding, unseen)
        effects = tuple(_filled(effect, coding.name, neighbours) for effect in effects)
        held = {level for effect in effects for level in effect.where.get(coding.name, ())}
        added = [value for value in neighbours if value in held]
        codings[coding.name] = replace(coding, levels=(*added, *coding.levels))
    return replace(summary, effects=effects, codings=tuple(codings.values()))


def _filled(effect: Effect, name: str, neighbours: Neighbours) -> Effect:
    if name not in effect.where:
        return effect
    side = set(effect.where[name])
    within = [value for value, pair in neighbours.items() if side.issuperset(pair)]
    return replace(effect, where={**effect.where, name: (*effect.where[name], *within)})


def _neighbours(coding: Coding, unseen: Sequence[Hashable]) -> Neighbours:
    """For each value that falls between two levels that are joined by an edge, those two."""
    known = [level for level in coding.levels if level is not None]
    if not unseen or _order(known) is None:
        return {}
    order = _order([*known, *unseen])
    if order is None:  # a value that has no place must not cost the others theirs
        half = len(unseen) // 2
        if not half:
            return {}
        return _neighbours(coding, unseen[:half]) | _neighbours(coding, unseen[half:])
    cyclic, count = coding.topology == "cyclic", len(known)
    rising = [place for place in order if place < count]
    found: Neighbours = {}
    passed = 0
    for place in order:
        if place < count:
            passed += 1
        elif cyclic or 0 < passed < count:
            below, above = rising[passed - 1], rising[passed % count]
            if abs(above - below) == 1 or (cyclic and abs(above - below) == count - 1):
                found[unseen[place - count]] = known[below], known[above]
    return found


def _order(values: Sequence[Hashable]) -> list[int] | None:
    """The values' places, in natural order. Values of mixed types are ordered as they are spelt."""
    for keys in (values, [spelling(value) for value in values]):
        with contextlib.suppress(TypeError):  # times with a zone and without one do not compare
            if ordered := natural_order(keys):
                places = {key: place for place, key in enumerate(keys)}
                return [places[key] for key in ordered]
    return None

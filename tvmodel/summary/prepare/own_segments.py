"""Segments that the user names in advance. No search chose them, so plain intervals hold."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvmodel.data.cells import Overall
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.groups import crossed
from tvmodel.data.experiment.prediction import adjusted
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.coding import Coding
from tvmodel.data.levels.matching import match
from tvmodel.data.tabulation import Data
from tvmodel.dsl.covariates import Covariate
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError
from tvmodel.summary.effects import Where

Conditions = Mapping[str, Any]
"""For each column: a value, a list of values, or a `pd.Interval`."""


class OwnSegment(NamedTuple):
    """A named segment's conditions, its effect, and the rows of the whole."""

    label: str
    where: Where
    effect: Overall
    of: float


class Comparing(NamedTuple):
    """How a fit compares the arms, beyond what was declared: within the `strata` that it found.

    With a `seed`, it also adjusts for these `terms` of its `axes`.
    """

    strata: tuple[Axis, ...] = ()
    axes: tuple[Axis, ...] = ()
    terms: tuple[tuple[int, ...], ...] = ()
    seed: int | None = None


def check_segments(segments: object) -> dict[str, Conditions]:
    """The argument `segments`, as a mapping from name to conditions."""
    if segments is None:
        return {}
    if not isinstance(segments, Mapping) or not all(
        isinstance(own, Mapping) and own for own in segments.values()
    ):
        raise TVModelError(
            f"segments={segments!r} does not map names to conditions; write it as in "
            "segments={'new on iOS': {'os': 'iOS', 'days': pd.Interval(0, 7, 'left')}}."
        )
    return {str(name): own for name, own in segments.items()}


def measure_segment(
    label: str, conditions: Conditions, data: Data, comparing: Comparing
) -> OwnSegment:
    """The effect among the rows that meet the conditions, with the arms compared as in the fit."""
    names = [str(data.table.find(name, "segment")) for name in conditions]
    axes = comparing.axes or comparing.strata
    table = data.tabulate(
        [*(Covariate(name, "nominal") for name in names), *(a.coding for a in axes)]
    )
    if axes and isinstance(table, Comparison):
        table = _as_in_the_fit(table, len(names), axes, comparing)
    inside, where = np.ones(len(table.layout.codes), dtype=bool), {}
    for place, wanted in enumerate(conditions.values()):
        coding = table.layout.axes[place].coding
        if isinstance(wanted, tuple) and len(wanted) == 1:
            (wanted,) = wanted
        levels = _levels(coding, wanted)
        inside &= np.isin(table.layout.codes[:, place], coding.places(levels))
        where[coding.name] = (wanted,) if isinstance(wanted, pd.Interval) else tuple(levels)
    if not inside.any():
        raise TVModelError(f"No usable row is in the segment {label!r}; check its conditions.")
    others, effect = table.by_segment(inside.astype(np.int64), 2)
    return OwnSegment(label, where, effect, others.rows + effect.rows)


def _as_in_the_fit(
    table: Comparison, first: int, axes: Sequence[Axis], comparing: Comparing
) -> Comparison:
    """The table's axes from the `first` on are the fit's `axes`, but for their pooled levels."""
    codes = table.layout.codes.copy()
    for place, axis in enumerate(axes, first):
        nodes = axis.nodes[axis.coding.places(table.layout.axes[place].coding.levels)]
        codes[:, place] = nodes[codes[:, place]]
    table = table.regrouped([*table.layout.axes[:first], *axes], codes)
    if comparing.strata:
        names = [axis.name for axis in axes]
        places = [first + names.index(axis.name) for axis in comparing.strata]
        stratum = crossed(*table.layout.codes.T[places])[0]
        table = table.stratified(stratum[table.groups.cell], "the strata")
    if comparing.seed is None:
        return table
    terms = [tuple(first + axis for axis in own) for own in comparing.terms]
    return adjusted(table, terms, comparing.seed)


def _levels(coding: Coding, wanted: Any) -> list[Hashable]:
    if isinstance(wanted, pd.Interval):
        try:
            return [v for v in coding.levels if v is not None and (v == wanted or v in wanted)]
        except TypeError:
            raise TVModelError(
                f"Column {coding.name!r} holds {coding.levels[0]!r}, which cannot lie in "
                f"{spelling(wanted)}; list the values that are wanted."
            ) from None
    if isinstance(wanted, range):
        return [level for level in coding.levels if level in wanted]
    levels: list[Hashable] = []
    for value in wanted if pd.api.types.is_list_like(wanted) else [wanted]:
        if value is None or coding.places([value])[0] >= 0:
            levels += [coding.levels[place] for place in coding.places([value]) if place >= 0]
        else:
            levels += match("segment", value, coding.name, coding.levels)
    return levels

"""Segments that the user names in advance. No search chose them, so plain intervals hold."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvmodel.data.cells import Overall
from tvmodel.data.experiment.comparison import Comparison
from tvmodel.data.experiment.groups import crossed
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
    label: str, conditions: Conditions, data: Data, strata: Sequence[Axis]
) -> OwnSegment:
    """The effect among the rows that meet the conditions, within the `strata` that a fit found."""
    names = [str(data.table.find(name, "segment")) for name in conditions]
    columns = [Covariate(name, "nominal") for name in names]
    table = data.tabulate([*columns, *(axis.coding for axis in strata)])
    if strata and isinstance(table, Comparison):
        own = zip(
            strata, table.layout.axes[len(names) :], table.layout.codes.T[len(names) :], strict=True
        )
        nodes = (a.nodes[a.coding.places(b.coding.levels)][codes] for a, b, codes in own)
        table = table.stratified(crossed(*nodes)[0][table.groups.cell], "the strata")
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

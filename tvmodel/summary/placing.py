"""Any rows, placed in a fit's effects and segments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.query.encoding import encode_rows
from tvmodel.data.query.table import Table
from tvmodel.summary.effects import Segment, Summary, Where
from tvmodel.summary.ranges import ranged, with_ranges_filled


@dataclass(frozen=True, eq=False)
class PlacedRows:
    """So many rows, with their `codes` in the codings of `filled`.

    That is the `summary`, with the unseen levels that lie in its effects' ranges.
    """

    summary: Summary
    filled: Summary
    count: int
    codes: dict[str, Ints]

    @staticmethod
    def of(summary: Summary, frame: Any) -> PlacedRows:
        """An unseen level that is in no range gets a warning."""
        filled = summary
        if ranged(summary):
            frame = Table(frame)  # so that a file is read once
            filled = with_ranges_filled(summary, frame)
        found = encode_rows(frame, filled.codings, "they are in no effect", summary.used)
        return PlacedRows(summary, filled, *found)

    def effects(self) -> Floats:
        """Each row's: the baseline, with the effects of its blocks."""
        scale = np.log1p if self.summary.relative else float
        total = np.full(self.count, scale(self.summary.baseline))
        for effect in self.filled.effects:
            total[self._inside(effect.where)] += scale(effect.estimate)
        return np.expm1(total) if self.summary.relative else total

    def in_segment(self, segment: Segment) -> Bools:
        """Which rows are in it. One with an unseen level of a covariate that it names is not."""
        named = {name for where in (segment.where, *segment.excluded) for name in where}
        inside = self._inside({c.name: c.levels for c in self.summary.codings if c.name in named})
        for where in segment.excluded:
            inside &= ~self._inside(where)
        return inside & self._inside(segment.where)

    def _inside(self, where: Where) -> Bools:
        codings = {coding.name: coding for coding in self.filled.codings}
        inside = np.ones(self.count, dtype=bool)
        for name, levels in where.items():
            inside &= np.isin(self.codes[name], codings[name].places(levels))
        return inside

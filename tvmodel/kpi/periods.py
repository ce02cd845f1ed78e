"""A KPI's rows in the periods before and after it moved, summed up by period and cell."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.layout import Layout
from tvmodel.data.totals import Totals
from tvmodel.dsl.levels import WEEKDAYS, calendar_order
from tvmodel.linalg.sums import sums


@dataclass(frozen=True)
class Kinds:
    """Whether each measure is a count, and whether the numerator is a part of the denominator."""

    numerator_counts: bool
    denominator_counts: bool
    proportion: bool
    is_plan: bool = False
    """Whether the one period before is a forecast, which need not be whole."""


@dataclass(frozen=True, eq=False)
class Periods:
    """`groups[i]` is in cell `cell[i]` of period `period[i]`. The first `before` are before.

    The groups' numerator has had `shift` times the denominator taken off, to keep its digits.
    """

    layout: Layout
    groups: Totals
    cell: Ints
    period: Ints
    before: int
    shift: float
    kinds: Kinds
    name: str
    is_ratio: bool
    labels: tuple[str, str]
    notes: tuple[str, ...]
    blank: Floats
    """Each group's further rows, which have no value."""
    names: tuple[Hashable, ...] = ()
    """Each period's, if they are a series."""
    days: Floats | None = None
    """Periods × weekdays: the number of each, where the data show it."""

    @cached_property
    def totals(self) -> Totals:
        """The totals as periods × cells."""
        shape = self._shape
        return self.groups.merged(self.period * shape[1] + self.cell, shape[0] * shape[1]).shaped(
            *shape
        )

    @cached_property
    def numerator(self) -> Floats:
        """The numerator as periods × cells."""
        taken = self.shift * self.totals.exposure
        total = self.totals.total + taken
        total[np.abs(total) <= 1e-12 * np.abs(taken)] = 0.0
        return np.rint(total) if self.kinds.numerator_counts and not self.kinds.is_plan else total

    @cached_property
    def denominator(self) -> Floats:
        """The denominator as periods × cells; for a plain total, 1 in every period."""
        return self.totals.exposure if self.is_ratio else np.ones(self.numerator.shape)

    @property
    def blanks(self) -> Floats:
        """The rows with no value, as periods × cells."""
        count, cells = self._shape
        return sums(self.period * cells + self.cell, self.blank, count * cells).reshape(
            count, cells
        )

    @property
    def _shape(self) -> tuple[int, int]:
        return int(self.period.max()) + 1, len(self.layout.codes)

    @cached_property
    def calendar(self) -> Floats:
        """How much of each period a cell could fill, against the usual: less if it has 4 Tuesdays.

        It is all ones unless a covariate names the days of the week.
        """
        for place, axis in enumerate(self.layout.axes):
            if (weekday := weekdays_of(axis.coding.levels)) is not None:
                days, codes = self.days, self.layout.codes[:, place]
                if days is not None:
                    return np.asarray(7 * days / days.sum(axis=1, keepdims=True))[:, weekday[codes]]
        return np.ones(self._shape)

    def halves(self, values: Floats) -> Floats:
        """Periods × cells, summed to before and after."""
        return np.array([values[: self.before].sum(axis=0), values[self.before :].sum(axis=0)])

    def regrouped(self, axes: Sequence[Axis], codes: Ints) -> Periods:
        """The same data in coarser cells."""
        layout, coarse = Layout.of(axes, codes)
        return replace(self, layout=layout, cell=coarse[self.cell])


def weekdays_of(levels: Sequence[Hashable]) -> Ints | None:
    """Each level's day of the week, if they are the names of several."""
    places = calendar_order(levels)
    named = places and all(
        WEEKDAYS[min(at, 6)][:3] == str(v).strip()[:3].lower()
        for at, v in zip(places, levels, strict=True)
    )
    return np.array(places) if named and len(levels) > 1 else None

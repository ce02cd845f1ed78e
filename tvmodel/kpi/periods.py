"""A KPI's rows in the periods before and after it moved, summed up by period and cell."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.layout import Layout, rows_of
from tvmodel.data.totals import Totals
from tvmodel.dsl.levels import WEEKDAYS, calendar_order
from tvmodel.linalg.sums import sums

_EVENTS_PER_UNIT = 3.0

Step = tuple[Hashable, Hashable]
"""A step of a funnel, from one column to the next. It is from None if it is the traffic."""


@dataclass(frozen=True)
class Kinds:
    """Whether each measure is a count, and whether the numerator is a part of the denominator."""

    numerator_counts: bool
    denominator_counts: bool
    proportion: bool
    is_plan: bool = False
    """Whether the one period before is a forecast, which need not be whole."""

    def are_events(self, amount: Floats, exposure: Floats | None) -> bool:
        """Whether the numerator may count events: whole, and few for each unit of exposure."""
        few = exposure is None or np.abs(amount).sum() <= _EVENTS_PER_UNIT * exposure.sum()
        return bool(self.numerator_counts and few)


@dataclass(frozen=True, eq=False)
class Periods:
    """`groups[i]` is in cell `cell[i]` of period `period[i]`. `before` of `count` are before.

    The groups' numerator has had `shift` times the denominator taken off, to keep its digits.
    """

    layout: Layout
    groups: Totals
    cell: Ints
    period: Ints
    before: int
    count: int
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
    step: Step | None = None
    slid: tuple[Periods, ...] = ()
    """The same comparison of the same cells, at earlier times."""
    origins: Ints | None = None
    """Each cell's number in the periods that these were taken from."""

    def taken(self, before: Any, after: Any, like: Periods | None = None) -> Periods:
        """Some periods, with the cells that have rows in them; or `like` other periods."""
        chosen, number = np.append(before, after), np.full(self.count, -1)
        number[chosen] = np.arange(len(chosen))
        kept = number[self.period] >= 0
        cells = np.flatnonzero(np.bincount(self.cell[kept])) if like is None else like.origins
        assert cells is not None
        cell = np.full(len(self.layout.codes), -1)
        cell[cells] = np.arange(len(cells))
        places = np.flatnonzero(kept & (cell[self.cell] >= 0))
        return replace(
            like or self,
            layout=Layout(self.layout.axes, rows_of(self.layout.codes, cells)),
            groups=self.groups.taken(places),
            cell=cell[self.cell[places]],
            period=number[self.period[places]],
            before=len(before),
            count=len(chosen),
            blank=self.blank[places],
            names=tuple(self.names[at] for at in chosen) if self.names else (),
            origins=cells,
        )

    @cached_property
    def amounts(self) -> Floats:
        """Each group's numerator."""
        taken = self.shift * self.groups.exposure
        total = self.groups.total + taken
        total[np.abs(total) <= 1e-12 * np.abs(taken)] = 0.0
        return np.rint(total) if self.kinds.numerator_counts and not self.kinds.is_plan else total

    def in_each(self, inside: Bools) -> tuple[Floats, Floats]:
        """The numerator and the denominator of some cells, in each period."""
        kept = inside[self.cell]
        amount, exposure = (
            sums(self.period, own * kept, self.count)
            for own in (self.amounts, self.groups.exposure)
        )
        return amount, exposure if self.is_ratio else np.ones(self.count)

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
        return self._spread(self.amounts)

    @cached_property
    def denominator(self) -> Floats:
        """The denominator as periods × cells; for a plain total, 1 in every period."""
        return self.totals.exposure if self.is_ratio else np.ones(self.numerator.shape)

    @property
    def blanks(self) -> Floats:
        """The rows with no value, as periods × cells."""
        return self._spread(self.blank)

    def _spread(self, values: Floats) -> Floats:
        """From groups to periods × cells."""
        count, cells = self._shape
        return sums(self.period * cells + self.cell, values, count * cells).reshape(count, cells)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.count, len(self.layout.codes)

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
        slid = tuple(replace(own, layout=layout, cell=coarse[own.cell]) for own in self.slid)
        return replace(self, layout=layout, cell=coarse[self.cell], slid=slid)


def weekdays_of(levels: Sequence[Hashable]) -> Ints | None:
    """Each level's day of the week, if they are the names of several."""
    places = calendar_order(levels)
    named = places and all(
        WEEKDAYS[min(at, 6)][:3] == str(v).strip()[:3].lower()
        for at, v in zip(places, levels, strict=True)
    )
    return np.array(places) if named and len(levels) > 1 else None

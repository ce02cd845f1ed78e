"""Each cell's amount in each period, beside what its own usual level would give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.levels.layout import Layout
from tvmodel.data.smoothing import multiplicative_fit
from tvmodel.kpi.history.series import Grain, Series
from tvmodel.linalg.sums import divide, sums

_LIFT = 1e3
"""Amounts that can be negative are raised by so many times their size. Ratios are then linear."""
_ENDLESS = 1e9
"""The whole is a segment beside a rest that is so much larger, and never changes."""
_FEWEST_LUMPS = 4
_DENSE = 4
"""A panel is dense if one in so many of its entries has a group."""
_LEAST_BASE = 0.05


@dataclass(frozen=True, eq=False)
class Panel:
    """Group i has `amount[i]` in cell `cell[i]` and period `period[i]`, which is `usable`.

    Its `exposure` is a rate's denominator. For a total it is None, or the part of the period that
    was recorded.

    What all segments share in a period is a ratio if it is `relative`, and else a difference.
    `counts` is the variance for each unit of amount, if that is a count, and else zero.
    """

    layout: Layout
    cell: Ints
    period: Ints
    amount: Floats
    exposure: Floats | None
    usable: Bools
    counts: float
    relative: bool = True
    is_lifted: bool = False
    is_flipped: bool = False
    is_total: bool = False

    def recorded(self, parts: Floats) -> Panel:
        """A total of which each group has only this part. A cell with no rows has a total of zero.

        If most cells have none, their few rows are single events, and the total stays as it is.
        """
        periods, cells = np.flatnonzero(self.usable), len(self.layout.codes)
        if parts.min() == 1 or cells * len(periods) > _DENSE * len(parts):
            return self
        return self._in_every_period(parts)

    def _in_every_period(self, parts: Floats) -> Panel:
        periods, cells = np.flatnonzero(self.usable), len(self.layout.codes)
        amount, lost = (
            self._matrix(own, True)[:, periods].ravel() for own in (self.amount, 1 - parts)
        )
        cell, period = np.arange(cells).repeat(len(periods)), np.tile(periods, cells)
        return replace(self, cell=cell, period=period, amount=amount, exposure=(1 - lost).clip(0))

    def positive(self, is_proportion: bool) -> Panel:
        """With amounts that can be compared as ratios: none is negative, and rare ones are counted.

        So a proportion above a half gives way to its complement.
        """
        amount, exposure = self.amount, self.exposure
        if is_proportion and exposure is not None and not self.is_total:
            share = float(amount.sum() / exposure.sum())
            own = replace(self, counts=max(share, 1 - share))
            return replace(own, amount=exposure - amount, is_flipped=True) if share > 0.5 else own
        if amount.min() >= 0:
            return self
        if exposure is None:  # the totals of zero are raised too
            return self._in_every_period(np.ones(len(amount))).positive(False)
        lift = _LIFT * np.abs(amount).sum() / exposure.sum() - divide(amount, exposure).min()
        raised = (amount + lift * exposure).clip(0)
        return replace(self, amount=raised, counts=0.0, is_lifted=True)

    @property
    def is_in_units(self) -> bool:
        """Whether a ratio of its amounts is not one of the KPI's, so that sizes need units."""
        return self.is_lifted or self.is_flipped

    @cached_property
    def by_difference(self) -> Panel:
        """The same, where what a period shares is a difference of rates."""
        return self if self.is_total or self.is_lifted else replace(self, relative=False)

    @cached_property
    def amounts(self) -> Any:
        """Cells × periods, as a sparse matrix if most are absent."""
        return self._matrix(self.amount)

    @cached_property
    def sizes(self) -> Floats:
        """Each cell's amount in all periods."""
        return sums(self.cell, self.amount, len(self.layout.codes))

    @cached_property
    def bases(self) -> Any:
        """What each cell's usual level would give. For a total, one column serves every period."""
        amount, cells = self.sizes, len(self.layout.codes)
        if self.exposure is None:
            return amount[:, None]
        exposure = sums(self.cell, self.exposure, cells)
        plain = exposure * amount.sum() / exposure.sum()
        known = np.maximum(plain, amount) / (self.grain.unit or 1e-12 * plain.max() or 1.0)
        factor = multiplicative_fit(self.layout.codes, amount, plain, known)
        base = self.exposure * divide(factor * plain, exposure)[self.cell]
        if not self.relative:
            shift = divide(self._by_period(self.amount - base), self._by_period(self.exposure))
            base = np.maximum(base + self.exposure * shift[self.period], _LEAST_BASE * base)
        return self._matrix(base)

    @cached_property
    def grain(self) -> Grain:
        """An amount that stands alone among zeros is taken for one event, such as one order.

        No event is larger than the noise of the whole allows.
        """
        unit = float(self.counts > 0)
        if self.counts and not self.is_total:  # a rate of counted events
            return Grain(unit, self.counts)
        own = self.cell * (len(self.usable) + 1) + self.period
        keys = np.sort(own[self.amount > 0])
        is_apart = np.diff(keys, prepend=-9, append=keys[-1:] + 9) > 1
        is_alone = is_apart[1:] & is_apart[:-1]
        if is_alone.sum() >= _FEWEST_LUMPS:
            lumps = self.amount[np.isin(own, keys[is_alone])]
            lumps = lumps.clip(max=np.quantile(lumps, 0.99, method="lower"))
            totals = self._by_period(self.amount)[self.usable]
            most = np.mean(np.diff(totals) ** 2) / 2 / totals.mean()
            unit = max(unit, min(float(lumps @ lumps / lumps.sum()), float(most)))
        return Grain(unit, self.counts)

    @cached_property
    def totals(self) -> Floats:
        """The amount in each period, and the base."""
        return self.summed(np.ones((1, len(self.layout.codes))))[:, 0]

    def summed(self, weights: Any, cells: Ints | slice = slice(None)) -> Floats:
        """The amounts and the bases, each as periods for every row of `weights` over `cells`."""
        amounts, bases = (weights @ own[cells] for own in (self.amounts, self.bases))
        amounts, bases = (own.toarray() if sp.issparse(own) else own for own in (amounts, bases))
        return np.array([amounts, bases * self.usable])

    def series(self, inside: Bools, rest: Bools, seasons: Floats) -> Series | None:
        """Of the cells `inside` against the `rest`; with no rest, of their own rate or total."""
        if rest.any():
            amounts, bases = self.summed(1.0 * np.array([inside, rest]))
        else:
            amount, base = self.sums(inside)
            endless = _ENDLESS * amount.max() * self.usable
            amounts, bases = np.array([amount, endless]), np.array([base, self.usable])
        return Series.of(amounts, bases, self.grain, seasons)

    def sums(self, inside: Bools) -> tuple[Floats, Floats]:
        """These cells' amount in each period, and their exposure, which for a total is 1."""
        kept = inside[self.cell]
        exposure = 1.0 * self.usable
        if self.exposure is not None:
            exposure = self._by_period(self.exposure * kept)
        return self._by_period(self.amount * kept), exposure

    def _by_period(self, values: Floats) -> Floats:
        return sums(self.period, values, len(self.usable))

    def _matrix(self, values: Floats, dense: bool = False) -> Any:
        cells, periods = shape = len(self.layout.codes), len(self.usable)
        if dense or cells * periods <= _DENSE * len(values):
            return sums(self.cell * periods + self.period, values, cells * periods).reshape(shape)
        return sp.csr_array((values, (self.cell, self.period)), shape)

"""The change from before to after in each cell: of an amount per unit of exposure.

For a rate that is the numerator per denominator; for a volume or a total, the amount per period. A
relative change is measured by how a cell's whole amount divides between before and after, which
stays finite when either is zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.cells import Cells, Overall, Pilot, weighted_mean
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.layout import Layout, rows_of
from tvmodel.data.noise import CellNoise
from tvmodel.errors import counted
from tvmodel.kpi.noise import NoiseEvidence, NoiseModel
from tvmodel.kpi.noise_sources import NoiseSource
from tvmodel.kpi.periods import Periods
from tvmodel.linalg.sums import divide

_ENOUGH_EVENTS = 10
_MOST_REPLICATES = 56


@dataclass(frozen=True, eq=False)
class Amounts:
    """Amounts and exposures as periods × cells, with what is known of their sampling noise."""

    amount: Floats
    exposure: Floats
    unit_variance: Floats
    """Each cell's variance per unit of amount (if `relative`) or of exposure, up to a factor."""
    relative: bool
    known: str | None
    """What shows that factor to be 1, in words, if anything does."""
    events: Floats | None = None
    """Each count's variance, as the count itself shows it."""
    may_be_amounts: bool = False
    """Whether whole numbers were taken for counts, but could be dollars, say."""


@dataclass(frozen=True, eq=False)
class Change:
    """A `Tabulation` of the change in the amounts that `amounts_of` takes from the periods."""

    periods: Periods
    amounts_of: Callable[[Periods], Amounts]
    noise: NoiseSource

    @property
    def layout(self) -> Layout:
        """The cells."""
        return self.periods.layout

    @property
    def size(self) -> Floats:
        """Each cell's denominator in all periods; for a plain total, its size."""
        periods = self.periods
        size = np.abs(periods.denominator if periods.is_ratio else periods.numerator).sum(axis=0)
        return np.asarray(size + 1e-12 * (size.max() or 1.0))  # a cell of zeros is still a level

    @property
    def notes(self) -> tuple[str, ...]:
        """Where the noise was estimated from."""
        return (self._noise_model.note,)

    def unpaired(self, axes: Sequence[int]) -> None:
        """There are no arms, so `tidy` pools no levels, and no covariates are screened."""

    def regrouped(self, axes: Sequence[Axis], codes: Ints) -> Change:
        """The same data in coarser cells."""
        return replace(self, periods=self.periods.regrouped(axes, codes))

    def overall(self) -> Overall:
        """The mean change within cells."""
        return weighted_mean(self.cells())

    def by_segment(self, segment: Ints, count: int) -> list[Overall]:
        """The mean change within the cells of each segment."""
        cells = self.cells()
        own = segment[contrast(*self._halves, self.amounts)[1] > 0]
        return [weighted_mean(cells, own == number) for number in range(count)]

    def cells(self, pilot: Pilot | None = None) -> Cells:
        """The cells that have exposure both before and after."""
        (amount, exposure), model = self._halves, self._noise_model
        about = None if pilot is None else pilot(self.layout.codes)
        response, variance = contrast(amount, exposure, self.amounts, about)
        kept = np.flatnonzero(variance > 0)
        variance = model.factor * (variance[kept] + model.drift * self._repeats)
        unpaired = (exposure <= 0).any(axis=0) & (exposure > 0).any(axis=0)
        note = f"Found {counted(unpaired.sum(), 'cell')} with only a before or an after."
        # Such a cell's relative change is at its limit, whatever its size, which is no drift.
        one_sided = self.amounts.relative and bool((amount[:, kept] == 0).any(axis=0).mean() > 0.5)
        layout = Layout(self.layout.axes, rows_of(self.layout.codes, kept))
        return Cells(
            layout,
            response[kept],
            1 / variance,
            CellNoise(
                response[kept],
                np.maximum(variance, (variance + model.factor * self._own[kept]) / 2),
            ),
            (note,) * bool(unpaired.any()),
            scaled=model.scaled,
            may_be_overdispersed=self.amounts.may_be_amounts,
            may_be_underdispersed=not (self._is_sparse or one_sided or self.noise.is_whole),
            may_drift=not (self.noise.is_whole or one_sided),
            are_sparse=one_sided or (self._is_sparse and model.scaled),
            relinearise=self.cells if self.amounts.relative else None,
            volume=(amount.sum(axis=0) if self.amounts.relative else exposure[1])[kept],
        )

    robust_cells = cells

    @property
    def _repeats(self) -> float:
        """The multiple of one period's drift that the change has."""
        return 1 / self.periods.before + 1 / (self.periods.count - self.periods.before)

    @cached_property
    def _is_sparse(self) -> bool:
        events = self.amounts.events
        return events is not None and bool(np.median(events.sum(axis=0)) < _ENOUGH_EVENTS)

    @cached_property
    def _own(self) -> Floats:
        """Each change's variance by its own counts, so that a few events cannot make an effect."""
        (amount, exposure), amounts = self._halves, self.amounts
        if amounts.events is None:
            return np.zeros(amount.shape[1])
        events = self.periods.halves(amounts.events)
        if not amounts.relative:
            return np.asarray(divide(events, exposure**2).sum(axis=0))
        lifted = exposure * np.array([[1.0], [math.exp(_overall(amount, exposure))]])
        shares = divide(lifted, lifted.sum(axis=0))
        return np.asarray(divide(events, (shares * amount.sum(axis=0)) ** 2).sum(axis=0))

    @cached_property
    def amounts(self) -> Amounts:
        """The amounts and exposures."""
        return self.amounts_of(self.periods)

    @property
    def is_measurable(self) -> bool:
        """Whether any cell can show a change."""
        return bool((contrast(*self._halves, self.amounts)[1] > 0).any())

    @cached_property
    def _halves(self) -> tuple[Floats, Floats]:
        return self.periods.halves(self.amounts.amount), self.periods.halves(self.amounts.exposure)

    @cached_property
    def _noise_model(self) -> NoiseModel:
        """Replicates are the same comparison at earlier times, if the periods have it.

        Else each period before is compared with all earlier ones, for independent draws.
        """
        amounts, replicates = self.amounts, []
        for slid in self.periods.slid:
            own = self.amounts_of(slid)
            pair = [slid.halves(own.amount), slid.halves(own.exposure)]
            replicates.append((*contrast(pair[0], pair[1], own), self._repeats))
        running = [
            np.cumsum(v[: self.periods.before], 0) for v in (amounts.amount, amounts.exposure)
        ]
        last = 0 if replicates else self.periods.before
        for period in range(max(1, last - _MOST_REPLICATES), last):
            pair = [
                np.array([earlier[period - 1], own[period]])
                for earlier, own in zip(running, (amounts.amount, amounts.exposure), strict=True)
            ]
            replicates.append((*contrast(pair[0], pair[1], amounts), 1 + 1 / period))
        change = contrast(*self._halves, amounts)
        return self.noise.estimate(NoiseEvidence(*change, amounts.known, replicates))


def contrast(
    amount: Floats, exposure: Floats, amounts: Amounts, about: Floats | None = None
) -> tuple[Floats, Floats]:
    """Each cell's change, and its variance up to a factor; zero variance marks a cell with none.

    A relative change is expanded `about` a log ratio, by default the overall one. A cell keeps at
    least the weight that it has there, so that a segment which appears or vanishes still counts.
    """
    if not amounts.relative:
        rates, inverse = divide(amount, exposure), divide(np.ones(1), exposure)
        return rates[1] - rates[0], amounts.unit_variance * inverse.sum(axis=0) * (
            exposure > 0
        ).all(axis=0)
    usual, total = np.full(amount.shape[1], _overall(amount, exposure)), amount.sum(axis=0)
    about = usual if about is None else about
    lifted = np.exp([about, usual]) * exposure[1]
    shares = divide(lifted, exposure[0] + lifted)
    information = total * (shares * (1 - shares)).max(axis=0)
    change = about + divide(amount[1] - shares[0] * total, information)
    return change, divide(amounts.unit_variance, information)


def _overall(amount: Floats, exposure: Floats) -> float:
    """The common log ratio within cells, by Mantel and Haenszel, kept finite."""
    before, after = (divide(amount * exposure[::-1], exposure.sum(axis=0))).sum(axis=1)
    least = 1e-4 * (before + after)
    return math.log(max(after, least) / max(before, least)) if least > 0 else 0.0

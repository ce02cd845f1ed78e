"""Two arms, summed up by cell."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.cells import Cells, Overall, Pilot
from tvmodel.data.experiment.averages import averages
from tvmodel.data.experiment.contrast import Contrast, Metric, Units
from tvmodel.data.experiment.expansion import (
    ArmTotals,
    Expansion,
    difference,
    linearised_ratio,
    log_ratio,
)
from tvmodel.data.experiment.groups import Groups, crossed, in_both_arms
from tvmodel.data.experiment.quantiles import Tangents
from tvmodel.data.experiment.variances import Estimator
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.coding import number_rows
from tvmodel.data.levels.layout import Layout, rows_of
from tvmodel.data.totals import Totals
from tvmodel.errors import TVModelError, counted
from tvmodel.linalg.sums import divide, sums

_WORTH_BORROWING = 0.01
"""Below this share of rows in cells that lack an arm, those cells are simply dropped."""
_MUST_BORROW = 0.75
"""Above this share, dropping them is not even tried."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """If the `groups` have strata, the arms are compared within them, and each has both arms.

    `plain` is then the average of all the rows, with no regard to strata.
    """

    layout: Layout
    metric: Metric
    groups: Groups
    notes: tuple[str, ...] = ()
    plain: Overall | None = None

    @cached_property
    def totals(self) -> Totals:
        """The totals as arms × cells."""
        count, own = len(self.layout.codes), self._units or self._balanced
        return own.totals.merged(own.arm * count + own.cell, 2 * count).shaped(2, count)

    @cached_property
    def size(self) -> Floats:
        """The rows in each cell."""
        return np.asarray(self.totals.rows.sum(axis=0))

    def unpaired(self, axes: Sequence[int]) -> float:
        """The share of rows whose cell on these axes lacks an arm."""
        size, exposure, sizes = self.size, self.totals.exposure, self.layout.sizes
        if len(axes) < len(sizes):
            cell = number_rows(self.layout.codes[:, axes], [sizes[axis] for axis in axes])[0]
            size, exposure = sums(cell, size), np.array([sums(cell, arm) for arm in exposure])
        return float(size @ (exposure <= 0).any(axis=0) / size.sum())

    def regrouped(self, axes: Sequence[Axis], codes: Ints) -> Comparison:
        """The same data in coarser cells."""
        layout, coarse = Layout.of(axes, codes)
        groups = replace(self.groups, cell=coarse[self.groups.cell])
        return replace(self, layout=layout, groups=groups)

    def stratified(self, stratum: Ints, name: str) -> Comparison:
        """With each group's `stratum` crossed with any earlier one, less those that lack an arm."""
        groups = self.groups
        stratum, places = crossed(groups.stratum, stratum)
        paired = in_both_arms(groups.by_arm(stratum, groups.mass, len(places)) > 0)
        if not paired.any():
            raise TVModelError(
                f"No level of {name} has both arms, so the arms cannot be compared within it. If "
                "it is what was randomised, name it as `unit`, and not as `strata`."
            )
        plain = self.plain or self.overall()
        if paired.all():
            return replace(self, groups=replace(groups, stratum=stratum), plain=plain)
        kept = groups.taken(np.flatnonzero(paired[stratum]))
        layout, cell = Layout.of(self.layout.axes, rows_of(self.layout.codes, kept.cell))
        rows, lost = groups.totals.rows.sum(), float(groups.totals.rows @ ~paired[stratum])
        note = (
            f"Left out {counted(lost, 'row')} ({lost / rows:.1%}) in "
            f"{counted((~paired).sum(), 'level')} of {name} with only one arm."
        )
        kept = replace(kept, cell=cell, stratum=crossed(stratum[paired[stratum]])[0])
        return Comparison(layout, self.metric, kept, (*self.notes, note), plain)

    def overall(self) -> Overall:
        """The difference (or log ratio) of the arms, with Welch's or the clustered error."""
        groups = self.groups
        if groups.for_average is not None:
            groups = replace(groups, totals=groups.for_average)
        return self._averages(groups, np.zeros_like(groups.cell), 1)[0]

    def by_segment(self, segment: Ints, count: int) -> list[Overall]:
        """The same in each of `count` segments, given each cell's."""
        return self._averages(self.groups, segment[self.groups.cell], count)

    def cells(self) -> Cells:
        """The paper's difference of means, or log ratio, in each cell that has both arms."""
        if self.metric.quantile is not None:
            return self._as_a_mean(None).cells()
        expand = log_ratio if self.metric.relative else difference
        return self._most_precise([expand(self._arms)])

    def robust_cells(self, pilot: Pilot | None = None) -> Cells:
        """Small cells borrow a baseline if that gains precision. A ratio is linearised."""
        if self.metric.quantile is not None:
            cells = self._as_a_mean(pilot).robust_cells()
            return replace(cells, relinearise=self.robust_cells, may_diverge=False)
        arms, unpaired = self._arms, self.unpaired(range(len(self.layout.axes)))
        choices = [False] * (unpaired < _MUST_BORROW) + [True] * (unpaired > _WORTH_BORROWING)
        if not self.metric.relative:
            return self._most_precise(difference(arms, borrow) for borrow in choices)
        effect = None if pilot is None else pilot(self.layout.codes)
        cells = self._most_precise(linearised_ratio(arms, effect, borrow) for borrow in choices)
        return replace(cells, relinearise=self.robust_cells)

    def _averages(self, groups: Groups, segment: Ints, count: int) -> list[Overall]:
        metric = self.metric
        if metric.quantile is not None:
            at = Tangents.of(groups, metric.quantile, segment, count)
            groups = at.linearised(groups, segment, at.value - metric.shift, at.slope)
            pairs = zip(averages(groups, metric, segment, count), at.slope.T, strict=True)
            return [replace(own, se=np.nan) if np.isnan(s).any() else own for own, s in pairs]
        groups = groups.less_predicted(segment, metric.has_denominator)
        found = averages(groups, metric, segment, count)
        if groups.cut_rows is None:
            return found
        cut, whole = sums(segment, groups.cut_rows, count), groups.uncapped()
        each = zip(found, cut.tolist(), averages(whole, metric, segment, count), strict=True)
        return [replace(own, capped=rows, uncapped=other.estimate) for own, rows, other in each]

    def _as_a_mean(self, pilot: Pilot | None) -> Comparison:
        """A quantile's influence function, in each segment that the pilot gives its own effect.

        The arms share a slope, so a change that keeps all rows in their order shows in no cell.
        With a pilot, a segment's rows count alike, and so its effect is its own quantiles'.
        """
        groups, share, codes = self.groups, self.metric.quantile, self.layout.codes
        assert share is not None
        effect = np.zeros(len(codes)) if pilot is None else pilot(codes).astype(np.float32)
        of_cell = np.unique(effect, return_inverse=True)[1]
        segment, count = of_cell[groups.cell], int(of_cell.max()) + 1
        at = Tangents.of(groups, share, segment, count)
        is_usable = np.isfinite(at.slope) & ((at.value > 0) | (not self.metric.relative))
        if not (is_usable := in_both_arms(is_usable)).all():
            whole = Tangents.of(groups, share, 0 * segment, 1)
            at = Tangents(*(np.where(is_usable, *pair) for pair in zip(at, whole, strict=True)))
        level, slope = at.value, at.slope
        if self.metric.relative:
            level, slope = np.log(level), slope / level
        slope = np.tile(slope.mean(axis=0), (2, 1))
        groups = at.linearised(groups, segment, level - level.mean(axis=0), slope)
        metric = Metric(self.metric.name, False, 0.0, self.metric.variance)
        if pilot is not None:
            variance = share * (1 - share) * slope[:, of_cell] ** 2
            metric = replace(metric, variance=Estimator(lambda *_: (variance, []), sandwich=True))
        return Comparison(self.layout, metric, groups)

    def _most_precise(self, expansions: Iterable[Expansion]) -> Cells:
        groups, count, totals = self._balanced, len(self.layout.codes), self.totals
        known = None
        inflation: Floats = np.ones((2, 1))
        if groups.known is not None:
            known = divide(groups.by_arm(groups.cell, groups.known, count), totals.exposure)
        if groups.weight is not None:
            weights = groups.squared_mass, groups.mass
            inflation = divide(*(groups.by_arm(groups.cell, own, count) for own in weights))
            inflation[inflation == 0] = 1.0
        contrast = Contrast(self.layout, self.metric, totals, self._units, known, inflation)
        tried = filter(None, map(contrast.cells, expansions))
        found = max(tried, key=lambda cells: cells.precision.sum(), default=None)
        if found is None:
            raise TVModelError(
                "No cell has usable rows from both arms, so no effect can be measured; use fewer "
                "covariates, bin or group their levels, or check that none follows the arm."
            )
        return found

    @property
    def _arms(self) -> ArmTotals:
        return ArmTotals(self.totals, self.layout.codes, self.metric.shift)

    @cached_property
    def _balanced(self) -> Groups:
        """The groups that the search sees. A ratio could not bear a change in its cell's level."""
        groups = self.groups
        if not (self.metric.relative or self.metric.is_ratio):
            groups = groups.less_predicted(np.zeros_like(groups.cell), has_denominator=False)
        return groups.balanced()

    @cached_property
    def _units(self) -> Units | None:
        """One piece for each unit in each cell."""
        groups = self._balanced
        if groups.unit is None:
            return None
        piece, places = crossed(groups.unit, groups.cell)
        added = groups.totals.merged(piece, len(places))
        totals = Totals.of_pieces(added.rows, added.total, added.exposure)
        return Units(totals, groups.unit[places], groups.cell[places], groups.arm[places])

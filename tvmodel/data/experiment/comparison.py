"""Two arms, summed up by cell."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.cells import Cells, Overall, Pilot
from tvmodel.data.experiment.contrast import Contrast, Metric, Units
from tvmodel.data.experiment.expansion import (
    ArmTotals,
    Expansion,
    difference,
    linearised_ratio,
    log_ratio,
)
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.coding import number_rows
from tvmodel.data.levels.layout import Layout
from tvmodel.data.totals import Totals
from tvmodel.errors import TVModelError
from tvmodel.linalg.sums import divide, sums

_WORTH_BORROWING = 0.01
"""Below this share of rows in cells that lack an arm, those cells are simply dropped."""
_MUST_BORROW = 0.75
"""Above this share, dropping them is not even tried."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """`groups[i]` lies in cell `cell[i]` of arm `arm[i]` (1 is treatment), and of unit `unit[i]`.

    `known[i]` is the group's sum of known row variances, where a column gives them.
    `for_average` replaces `groups` in the average effect, where CUPED centres the two differently.
    """

    layout: Layout
    metric: Metric
    groups: Totals
    cell: Ints
    arm: Ints
    unit: Ints | None = None
    known: Floats | None = None
    notes: tuple[str, ...] = ()
    for_average: Totals | None = None

    @cached_property
    def totals(self) -> Totals:
        """The totals as arms × cells."""
        count = len(self.layout.codes)
        if self._units is None:
            return self.groups.merged(self.arm * count + self.cell, 2 * count).shaped(2, count)
        units = self._units
        return units.totals.merged(units.arm * count + units.cell, 2 * count).shaped(2, count)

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
        return replace(self, layout=layout, cell=coarse[self.cell])

    def overall(self) -> Overall:
        """The plain difference (or log ratio) of the arms, with Welch's or the clustered error."""
        whole = replace(self, groups=self.for_average or self.groups)
        whole = whole.regrouped((), self.layout.codes[:, :0])
        totals, known = whole.totals, whole._known()
        if known is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                variance = totals.scatter / totals.exposure**2 * totals.pieces / (totals.pieces - 1)
        else:
            variance = known / totals.exposure
        (control, treated), variance = totals.ratio[:, 0], variance[:, 0]
        estimate = treated - control
        if self.metric.relative:
            means = totals.ratio[:, 0] + self.metric.shift
            estimate, variance = math.log1p(estimate / means[0]), variance / means**2
        spread = (variance**2 / np.maximum(totals.pieces[:, 0] - 1, 1)).sum()
        freedom = variance.sum() ** 2 / spread if known is None and spread > 0 else math.inf
        return Overall(float(estimate), math.sqrt(variance.sum()), float(freedom))

    def cells(self) -> Cells:
        """The paper's difference of means, or log ratio, in each cell that has both arms."""
        expand = log_ratio if self.metric.relative else difference
        return self._most_precise([expand(self._arms)])

    def robust_cells(self, pilot: Pilot | None = None) -> Cells:
        """Small cells borrow a baseline if that gains precision. A ratio is linearised."""
        arms, unpaired = self._arms, self.unpaired(range(len(self.layout.axes)))
        choices = [False] * (unpaired < _MUST_BORROW) + [True] * (unpaired > _WORTH_BORROWING)
        if not self.metric.relative:
            return self._most_precise(difference(arms, borrow) for borrow in choices)
        effect = None if pilot is None else pilot(self.layout.codes)
        cells = self._most_precise(linearised_ratio(arms, effect, borrow) for borrow in choices)
        return replace(cells, relinearise=self.robust_cells)

    def _most_precise(self, expansions: Iterable[Expansion]) -> Cells:
        contrast = Contrast(self.layout, self.metric, self.totals, self._units, self._known())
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
    def _units(self) -> Units | None:
        """One piece for each unit in each cell."""
        if self.unit is None:
            return None
        sizes = [int(self.unit.max()) + 1, len(self.layout.codes)]
        piece, places = number_rows(np.array([self.unit, self.cell]).T, sizes)
        added = self.groups.merged(piece, len(places))
        totals = Totals.of_pieces(added.rows, added.total, added.exposure)
        return Units(totals, self.unit[places], self.cell[places], self.arm[places])

    def _known(self) -> Floats | None:
        """The variances that the user gave, as arms × cells."""
        count = len(self.layout.codes)
        if self.known is not None:
            added = sums(self.arm * count + self.cell, self.known, 2 * count)
            return divide(added.reshape(2, count), self.totals.rows)
        if self.metric.known is not None:
            return np.repeat(np.array(self.metric.known)[:, None], count, axis=1)
        return None

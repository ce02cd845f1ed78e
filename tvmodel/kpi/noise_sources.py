"""Where a diagnosis gets the variance of its totals: one class for each value of `noise=`."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from tvmodel.errors import TVModelError
from tvmodel.kpi.noise import (
    FROM_RESIDUALS,
    NoiseEvidence,
    NoiseModel,
    among_periods,
    from_sampling,
)
from tvmodel.kpi.periods import Periods

_FEWEST_REPLICATES = 6
_ROWS_PER_CELL, _ROWS_PER_CELL_OF_A_TOTAL = 3.0, 10.0
_DENOMINATOR_PER_ROW = 20.0


class NoiseSource:
    """The default: rows, periods, counts or residuals, whichever first applies."""

    assumes_counts: ClassVar[bool] = False
    """Whether amounts are taken for counts of independent events, whatever they look like."""
    uses_row_scatter: ClassVar[bool] = True
    """Whether a rate over raw rows is compared as two arms of an experiment are."""
    is_whole: ClassVar[bool] = False
    """Whether the user has said that sampling is all the noise."""

    def has_raw_rows(self, periods: Periods) -> bool:
        """Whether rows are single observations. They seem so if they are many and small."""
        rows, exposure = periods.totals.pieces, periods.totals.exposure
        each = rows.sum() / np.count_nonzero(rows)
        if not periods.is_ratio:
            return bool(each >= _ROWS_PER_CELL_OF_A_TOTAL)
        return bool(each >= _ROWS_PER_CELL and exposure.sum() <= _DENOMINATOR_PER_ROW * rows.sum())

    def estimate(self, evidence: NoiseEvidence) -> NoiseModel:
        """The factor and the drift to apply to the cells' sampling variances."""
        found = among_periods(evidence) if evidence.freedom >= _FEWEST_REPLICATES else None
        return found or from_sampling(evidence)


class FromRows(NoiseSource):
    """The rows are single observations, and their scatter is all the noise."""

    is_whole = True

    def has_raw_rows(self, periods: Periods) -> bool:
        if periods.totals.pieces.max() < 2:
            raise TVModelError(
                "noise='rows' needs several rows in a cell; these are totals, so use 'auto'."
            )
        return True

    def estimate(self, evidence: NoiseEvidence) -> NoiseModel:
        return from_sampling(evidence)


class FromCounts(NoiseSource):
    """The amounts are Poisson or binomial counts, and that is all the noise."""

    assumes_counts = is_whole = True

    def has_raw_rows(self, periods: Periods) -> bool:
        return False

    def estimate(self, evidence: NoiseEvidence) -> NoiseModel:
        return from_sampling(evidence)


class FromPeriods(NoiseSource):
    """The periods before are replicates, however few they are."""

    uses_row_scatter = False

    def estimate(self, evidence: NoiseEvidence) -> NoiseModel:
        if not evidence.freedom:
            raise TVModelError(
                "noise='periods' needs two or more periods in `before`; give more, or use 'auto'."
            )
        return among_periods(evidence) or from_sampling(evidence)


class FromResiduals(NoiseSource):
    """The size of the noise is estimated along with the effects."""

    def has_raw_rows(self, periods: Periods) -> bool:
        return False

    def estimate(self, evidence: NoiseEvidence) -> NoiseModel:
        return FROM_RESIDUALS


SOURCES = {
    "auto": NoiseSource(),
    "rows": FromRows(),
    "counts": FromCounts(),
    "periods": FromPeriods(),
    "residuals": FromResiduals(),
}

"""Which responses a method fits, and what it does about cells that lack an arm."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Protocol

from tvmodel.data.cells import Cells
from tvmodel.data.tabulation import Tabulation
from tvmodel.summary.prepare.screening import ALWAYS_KEPT, how_many_kept

_TOLERABLE = 0.1
"""The share of rows that may be lost in cells that lack an arm."""


class CellRule(Protocol):
    """Up to `always_kept` covariates are never screened."""

    always_kept: int

    def cells(self, table: Tabulation) -> Cells:
        """The responses and precisions."""

    def how_many(self, table: Tabulation, ranked: Sequence[int], entered: int) -> int:
        """How many of the `ranked` covariates to keep, when so many entered the group lasso."""

    def restricted(self, table: Tabulation, kept: Collection[int]) -> Tabulation:
        """The cells to use when sparse data are fitted on these covariates alone."""


class RobustCells:
    """Small cells borrow a baseline, so sparse ones lose no rows and can stay as they are."""

    always_kept = ALWAYS_KEPT

    def cells(self, table: Tabulation) -> Cells:
        return table.robust_cells()

    def how_many(self, table: Tabulation, ranked: Sequence[int], entered: int) -> int:
        return how_many_kept(entered)

    def restricted(self, table: Tabulation, kept: Collection[int]) -> Tabulation:
        return table


class PaperCells:
    """A cell needs both arms, so covariates are dropped, and cells merged, until most have them."""

    always_kept = 1

    def cells(self, table: Tabulation) -> Cells:
        return table.cells()

    def how_many(self, table: Tabulation, ranked: Sequence[int], entered: int) -> int:
        count = max(entered, 1)
        while count > 1 and (table.unpaired(ranked[:count]) or 0.0) > _TOLERABLE:
            count -= 1
        return count

    def restricted(self, table: Tabulation, kept: Collection[int]) -> Tabulation:
        axes = sorted(kept)
        return table.regrouped([table.layout.axes[a] for a in axes], table.layout.codes[:, axes])

"""The observed cells, each as its level of every covariate."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tvmodel._types import Ints
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.coding import number_rows
from tvmodel.limits import check_cells


@dataclass(frozen=True, eq=False)
class Layout:
    """The observed cells: `codes[x, d]` is cell x's node on axis d. Rows are sorted."""

    axes: tuple[Axis, ...]
    codes: Ints

    @property
    def sizes(self) -> list[int]:
        """The number of nodes on each axis."""
        return [axis.graph.size for axis in self.axes]

    def find(self, names: Iterable[str]) -> tuple[int, ...]:
        """The axes of these covariates."""
        known = [axis.name for axis in self.axes]
        return tuple(map(known.index, names))

    def nodes(self, axes: Sequence[int]) -> Ints:
        """Each cell's node in the product graph of these axes."""
        nodes = self.codes[:, axes[0]].copy()
        for axis in axes[1:]:
            nodes *= self.axes[axis].graph.size
            nodes += self.codes[:, axis]
        return nodes

    @staticmethod
    def of(axes: Sequence[Axis], codes: Ints) -> tuple[Layout, Ints]:
        """The distinct rows of `codes`, and the cell that each row is."""
        cell, places = number_rows(codes, [axis.graph.size for axis in axes])
        check_cells(len(places))
        return Layout(tuple(axes), rows_of(codes, places)), cell


def rows_of(codes: Ints, places: Ints) -> Ints:
    """Some rows of `codes`, stored column by column, as all later passes read them."""
    return np.take(codes.T, places, axis=1).T

"""Group-lasso screening of covariates, for data whose cells are too sparse."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.cells import Cells
from tvmodel.linalg.sums import divide, sums

ALWAYS_KEPT, _MOST_KEPT = 6, 10
"""The fewest and the most covariates that the concise method keeps."""
_FALSE_ENTRIES = 0.5
_SWEEPS = 6


class TermFamily(NamedTuple):
    """Terms that count towards false alarms, and cells that have their covariates."""

    cells: Cells
    terms: Sequence[tuple[int, ...]]


def screen(cells: Cells, terms: Sequence[tuple[int, ...]], among: int) -> Floats:
    """A score for each covariate: above 1, some term of it is in the group lasso's solution.

    Each group is what a term adds to its lower-order terms, penalised by the weighted norm of
    its fitted values. Its weight is set so that noise lets in half a term, on average, `among`
    so many. The fit is by block coordinate descent, and a score is a term's norm over its weight.
    """
    groups = [_Group(cells, axes, _FALSE_ENTRIES / among) for axes in terms]
    residual = cells.response - np.average(cells.response, weights=cells.precision)
    weighted = cells.precision * residual
    active = [group for group in groups if group.update(weighted)]
    for _ in range(_SWEEPS):
        active = [group for group in active if group.update(weighted)]
    scores = np.zeros(len(cells.layout.axes))
    for group in groups:
        group.update(weighted)
        np.maximum.at(scores, list(group.axes), group.score)
    return scores


def how_many_kept(entered: int) -> int:
    """The covariates that the concise method keeps, when so many entered the group lasso."""
    return min(max(entered, ALWAYS_KEPT), _MOST_KEPT)


def screening_notes(
    reason: str, names: Sequence[str], kept: Collection[str], entered: Sequence[str]
) -> list[str]:
    """Which covariates were kept, and which `entered` the group lasso but found no room."""
    notes = []
    if others := [name for name in names if name not in kept]:
        notes.append(
            f"{reason}, so covariates were screened by group lasso. "
            f"Kept {', '.join(name for name in names if name in kept)}; "
            f"screened out {', '.join(others)}."
        )
    if crowded := ", ".join(name for name in entered if name not in kept):
        notes.append(f"There are signs of an effect in {crowded} too; fit them in a smaller model.")
    return notes


class _Group:
    def __init__(self, cells: Cells, axes: tuple[int, ...], chance: float) -> None:
        self.cells, self.axes, self.chance, self.score = cells, axes, chance, 0.0
        self.shape = [cells.layout.sizes[axis] for axis in axes]
        self.values = np.zeros(self.shape)
        self.precision: Floats | None = None

    def update(self, weighted: Floats) -> bool:
        """One exact step, which also updates the weighted residual. Says if the group is in."""
        from scipy.special import chdtri

        nodes, size = self.cells.layout.nodes(self.axes), self.values.size
        if self.precision is None:
            self.precision = sums(nodes, self.cells.precision, size).reshape(self.shape)
        precision, each = self.precision, range(len(self.shape))
        fit = self.values + divide(sums(nodes, weighted, size).reshape(self.shape), precision)
        for axis in [*each] * len(self.shape):
            fit -= divide(
                (precision * fit).sum(axis, keepdims=True), precision.sum(axis, keepdims=True)
            )
        occupied = np.count_nonzero(precision) / size
        freedom = max(occupied * np.prod(np.array(self.shape) - 1), 1.0)
        self.score = float(np.sqrt((precision * fit**2).sum() / chdtri(freedom, self.chance)))
        change = (fit * (1 - 1 / self.score) if self.score > 1 else 0.0) - self.values
        if change.any():
            self.values += change
            weighted -= self.cells.precision * change.ravel()[nodes]
        return self.score > 1

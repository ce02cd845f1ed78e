"""What a model asks of its data: to be summed up by cell, and then to give responses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from tvmodel._types import Floats, Ints
from tvmodel.data.cells import Cells, Overall
from tvmodel.data.levels.axes import Axis
from tvmodel.data.levels.layout import Layout
from tvmodel.data.measurements import Measurements
from tvmodel.data.query.grouping import Declared
from tvmodel.data.query.table import Table
from tvmodel.errors import TVModelError


class Tabulation(Protocol):
    """Data, summed up by cell. It includes cells that can give no response."""

    @property
    def layout(self) -> Layout:
        """The cells."""

    @property
    def size(self) -> Floats:
        """How much of the population each cell is."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or guessed on the way."""

    def unpaired(self, axes: Sequence[int]) -> float | None:
        """The share of rows whose cell on these axes lacks an arm; None if there are no arms."""

    def overall(self) -> Overall:
        """The average effect."""

    def by_segment(self, segment: Ints, count: int) -> list[Overall]:
        """The average effect in each of `count` segments, given each cell's."""

    def regrouped(self, axes: Sequence[Axis], codes: Ints) -> Tabulation:
        """The same data in coarser cells. `codes` gives the new codes of each present cell."""

    def cells(self) -> Cells:
        """The paper's response and precision, for each cell that has them."""

    def robust_cells(self) -> Cells:
        """Responses and precisions that stay usable when cells have few rows or no events."""


@runtime_checkable
class Data(Protocol):
    """What `tv.experiment`, `tv.aggregates` and `tv.observations` return."""

    @property
    def table(self) -> Table:
        """The rows."""

    @property
    def title(self) -> str:
        """What the response is, in words."""

    @property
    def relative(self) -> bool:
        """Whether the response is the logarithm of a ratio."""

    def tabulate(self, covariates: Sequence[Declared]) -> Tabulation:
        """Sum up the rows by these covariates."""


def check_data(data: object) -> Data:
    """Return `data` if it is what a model can be fitted on."""
    if isinstance(data, Measurements):
        raise TVModelError("Measurements have no rows to sum up; use model.compile(data).select().")
    if not isinstance(data, Data):
        raise TVModelError(
            f"A {type(data).__name__} does not say what to fit; wrap it in tv.experiment, "
            "tv.aggregates or tv.observations."
        )
    return data

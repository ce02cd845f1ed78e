"""What every kind of data comes down to: a response and a precision for each observed cell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from tvmodel._types import Floats, Ints
from tvmodel.data.axes import Axis
from tvmodel.data.grouping import Declared, Layout
from tvmodel.data.noise import Noise
from tvmodel.data.table import Table
from tvmodel.errors import TVModelError


@dataclass(frozen=True, eq=False)
class Cells:
    """`response` is the paper's τ̂ and `precision` its M.

    `constant` is half the weighted scatter of the `repeats` rows that share a cell with another.
    Unless `scaled`, precisions are right only up to a factor. `clustered` cells are correlated.
    A `linearised` response is a first-order expansion about a pilot fit. `volume` is each cell's
    weight in a KPI, where that is not its precision. The precisions' scale rests on `freedom`
    degrees of freedom; a `doubtful` scale is only a floor.
    """

    layout: Layout
    response: Floats
    precision: Floats
    noise: Noise
    notes: tuple[str, ...] = ()
    constant: float = 0.0
    repeats: float = 0.0
    scaled: bool = True
    clustered: bool = False
    linearised: bool = False
    volume: Floats | None = None
    freedom: float = math.inf
    doubtful: bool = False


@dataclass(frozen=True)
class Overall:
    """The effect over all rows, on the scale of the response."""

    estimate: float
    se: float
    freedom: float


def weighted_mean(cells: Cells) -> Overall:
    """The mean change within cells, which a shift among the cells does not move."""
    total = float(cells.precision.sum())
    mean = float(cells.precision @ cells.response) / total
    if cells.scaled:
        return Overall(mean, total**-0.5, cells.freedom)
    freedom = len(cells.response) - 1
    squares = float(cells.precision @ (cells.response - mean) ** 2)
    return Overall(
        mean, math.sqrt(squares / freedom / total) if freedom else math.nan, max(freedom, 1)
    )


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

    def regrouped(self, axes: Sequence[Axis], codes: Ints) -> Tabulation:
        """The same data in coarser cells. `codes` gives the new codes of each present cell."""

    def cells(self, robust: bool = False, pilot: Floats | None = None) -> Cells:
        """The paper's cells; or with `robust`, ones that hold up when they have few rows.

        A linearised response is expanded about `pilot`, an effect for each cell of `layout`.
        """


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
    if not isinstance(data, Data):
        raise TVModelError(
            f"A {type(data).__name__} does not say what to fit; wrap it in tv.experiment, "
            "tv.aggregates or tv.observations."
        )
    return data

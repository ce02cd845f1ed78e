"""What every kind of data comes down to: a response and a precision for each observed cell."""

from __future__ import annotations

import math
from dataclasses import dataclass

from tvmodel._types import Floats
from tvmodel.data.levels.layout import Layout
from tvmodel.data.noise import Noise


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

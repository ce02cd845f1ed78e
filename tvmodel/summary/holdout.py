"""Two independent views of the same cells: one to choose effects, the other to measure them.

Adding c times a draw of the cells' own noise to one copy, and taking 1/c times it from the other,
makes them uncorrelated. It stands in for a split of the rows, works as well on aggregates, keeps
randomised units whole, and does not depend on the order of the rows.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.cells import Cells
from tvmodel.data.noise import AddedNoise


def split(cells: Cells, holdout: float, seed: int, dispersion: float) -> tuple[Cells, Cells]:
    """Views with the precision of 1 − `holdout` of the data, and of `holdout` of it."""
    level = np.full(len(cells.response), np.average(cells.response, weights=cells.precision))
    draw = cells.noise.draw(np.random.default_rng([seed, 1]), level) * math.sqrt(dispersion)
    factor = math.sqrt(holdout / (1 - holdout))
    return _view(cells, draw, factor, level), _view(cells, draw, -1 / factor, level)


def _view(cells: Cells, draw: Floats, factor: float, level: Floats) -> Cells:
    return replace(
        cells,
        response=cells.response + factor * draw,
        precision=cells.precision / (1 + factor**2),
        noise=AddedNoise(cells.noise, factor, level),
    )

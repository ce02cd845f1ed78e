"""Data fission: two uncorrelated copies of the cells, to choose effects and to measure them.

Adding c times a draw of the cells' own noise to one copy, and taking 1/c times it from the other,
makes them uncorrelated. It stands in for a split of the rows, works as well on aggregates, keeps
randomised units whole, and does not depend on the order of the rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.cells import Cells
from tvmodel.data.noise import AddedNoise


@dataclass(frozen=True)
class Holdout:
    """`share` of the information is kept for measuring. With None, both views are the whole."""

    share: float | None
    seed: int
    dispersion: float = 1.0

    @property
    def notes(self) -> list[str]:
        """How the information was divided."""
        if self.share is None:
            return []
        chosen = f"Effects were chosen on {1 - self.share:.0%} of the information"
        return [f"{chosen} and measured on the other {self.share:.0%}."]

    def choosing(self, cells: Cells) -> Cells:
        """The view in which effects are chosen."""
        share = self.share
        return cells if share is None else self._view(cells, math.sqrt(share / (1 - share)))

    def measuring(self, cells: Cells) -> Cells:
        """The view in which they are measured."""
        share = self.share
        return cells if share is None else self._view(cells, -math.sqrt((1 - share) / share))

    def added_to(self, cells: Cells, weights: Floats) -> tuple[float, float]:
        """What the measuring view adds to `weights @ response`, and the variance of that."""
        view = self.measuring(cells)
        assert isinstance(view.noise, AddedNoise)
        variance = cells.noise.variances(weights[:, None], view.noise.at)[0]
        added = view.noise.factor**2 * self.dispersion * variance
        return float(weights @ (view.response - cells.response)), float(added)

    def _view(self, cells: Cells, factor: float) -> Cells:
        level = np.full(len(cells.response), np.average(cells.response, weights=cells.precision))
        draw = cells.noise.draw(np.random.default_rng([self.seed, 1]), level)
        return replace(
            cells,
            response=cells.response + factor * math.sqrt(self.dispersion) * draw,
            precision=cells.precision / (1 + factor**2),
            noise=AddedNoise(cells.noise, factor, level),
        )


NO_HOLDOUT = Holdout(None, seed=0)

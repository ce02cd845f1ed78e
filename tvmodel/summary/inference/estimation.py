"""Weighted least squares of the cells on chosen blocks, with errors from the rows' own noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.cells import Cells
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.summary.blocks import Block, columns
from tvmodel.summary.inference.dispersion import Dispersion, residual_dispersion


@dataclass(frozen=True, eq=False)
class Estimation:
    """Arrays have the intercept first, if there is one. `inverse` is the model's covariance."""

    cells: Cells
    blocks: tuple[Block, ...]
    intercept: bool
    design: Floats
    inverse: Floats

    @staticmethod
    def of(cells: Cells, blocks: Sequence[Block], intercept: bool) -> Estimation:
        """The fit of those blocks that these cells can tell apart."""
        design = columns(blocks, cells.layout.codes, intercept)
        factor = LeastSquares.of(design, cells.precision)
        kept, whitener = factor.kept, factor.whitener
        own = tuple(blocks[place - intercept] for place in kept[int(intercept) :])
        design = design if len(own) == len(blocks) else design[:, kept]
        return Estimation(cells, own, intercept, design, whitener.T @ whitener)

    @cached_property
    def weights(self) -> Floats:
        """Each estimate as a combination of the cells' responses."""
        return np.asarray((self.inverse @ self.design.T * self.cells.precision).T)

    @cached_property
    def estimates(self) -> Floats:
        """The coefficients. The response is centred first, so that a large mean costs no digits."""
        response = self.cells.response
        centre = float(np.average(response, weights=self.cells.precision)) * self.intercept
        found: Floats = (response - centre) @ self.weights
        found[:1] += centre
        return found

    @cached_property
    def fitted(self) -> Floats:
        """The effect in each cell."""
        return self.design @ self.estimates

    @cached_property
    def dispersion(self) -> Dispersion:
        """The cells' dispersion about this fit."""
        return residual_dispersion(self.cells, self.fitted, len(self.estimates))

    def predict(self, codes: Ints) -> Floats:
        """The effect in any cells."""
        return columns(self.blocks, codes, self.intercept) @ self.estimates

    def errors(self, dispersion: float) -> tuple[Floats, Floats]:
        """Standard errors, and their degrees of freedom.

        For independent rows it is the larger of the model's error and the rows' own, since each
        fails in its own way: one under heavy tails, the other where events are few.
        """
        cells = self.cells
        variances = cells.noise.variances(self.weights, self.fitted)
        freedom = cells.noise.freedom(self.weights)
        if cells.clustered:
            return np.sqrt(variances * (1 + 2 / freedom) * dispersion), freedom
        freedom = np.full(len(freedom), cells.freedom if cells.scaled else self.dispersion.freedom)
        return np.sqrt(np.maximum(variances, self.inverse.diagonal()) * dispersion), freedom

    def evidence(self) -> Floats:
        """Each block's squared z-score by the rows' own noise, measured as if it were not there.

        A block that rests on a few outliers or units then cannot score highly. For independent
        rows, half of the block's effect is taken out first, so that a small clear block can.
        """
        cells, found = self.cells, []
        for place in range(int(self.intercept), len(self.estimates)):
            estimate, weights = self.estimates[place], self.weights[:, [place]]
            own = weights[:, 0] / cells.precision * estimate / self.inverse[place, place]
            variance = cells.noise.variances(
                weights, self.fitted - own * (1 if cells.clustered else 0.5)
            )[0]
            found.append(estimate**2 / variance if variance > 0 else np.inf)
        return np.array(found)

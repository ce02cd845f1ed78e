"""Weighted least squares of the cells on chosen blocks, with sandwich standard errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvmodel._types import Floats, Ints
from tvmodel.data.cells import Cells
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.summary.blocks import Block, columns
from tvmodel.summary.inference.dispersion import Dispersion, residual_dispersion

_SCORING_STEPS = 25
_LARGEST_LOG_RATIO = 8.0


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

    def pilot(self, codes: Ints) -> Floats:
        """The log ratio in any cells, kept finite, about which to linearise next."""
        return self.predict(codes).clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)

    def predict(self, codes: Ints) -> Floats:
        """The effect in any cells."""
        return columns(self.blocks, codes, self.intercept) @ self.estimates

    def errors(self, dispersion: float) -> tuple[Floats, Floats]:
        """Standard errors, and their degrees of freedom.

        For independent rows it is the larger of the model-based error and the sandwich. The first
        fails under heavy tails, and the second where events are few.
        """
        cells = self.cells
        variances = cells.noise.variances(self.weights, self.fitted)
        freedom = cells.noise.freedom(self.weights)
        if cells.clustered:
            return np.sqrt(variances * (1 + 2 / freedom) * dispersion), freedom
        freedom = np.full(len(freedom), cells.freedom if cells.scaled else self.dispersion.freedom)
        return np.sqrt(np.maximum(variances, self.inverse.diagonal()) * dispersion), freedom

    def score_statistics(self) -> Floats:
        """Each block's squared z-score, with the sandwich taken at the fit without that block.

        A block that rests on a few outliers or units then cannot score highly. For independent
        rows only half of the block's effect is taken out, so that a small but clear block can.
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


def fisher_scoring(cells: Cells, blocks: Sequence[Block], intercept: bool) -> Cells:
    """Linearise a ratio or a quantile about the blocks' fit until that settles."""
    for _ in range(_SCORING_STEPS):
        if cells.relinearise is None:
            break
        fit = Estimation.of(cells, blocks, intercept)
        cells = cells.relinearise(fit.pilot if cells.may_diverge else fit.predict)
        again = Estimation.of(cells, fit.blocks, intercept)
        moved = np.abs(again.fitted - fit.predict(cells.layout.codes)).max()
        if moved <= 1e-3 / math.sqrt(cells.precision.sum()):
            break
    return cells

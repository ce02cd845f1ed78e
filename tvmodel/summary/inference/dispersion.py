"""How much noisier the cells are than their precisions say."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.cells import Cells

_FEWEST_CELLS = 40
"""With fewer cells, known precisions are believed: their spread is the finding, and not noise."""
_FEWEST_IN_DOUBT = 5
"""The same, for precisions that are only a floor on the noise."""
_ENOUGH = 8
_MEDIAN_SQUARE = 0.4549364  # of a standard normal


class Dispersion(NamedTuple):
    """The factor on the cells' variances, and the degrees of freedom that it rests on."""

    factor: float
    freedom: float


_AS_STATED = Dispersion(1.0, np.inf)


def is_estimated(cells: Cells) -> bool:
    """Whether to estimate the dispersion. Clustered standard errors already include it."""
    fewest = _FEWEST_IN_DOUBT if cells.may_be_overdispersed else _FEWEST_CELLS
    return not cells.scaled or (len(cells.response) >= fewest and not cells.clustered)


def pilot_dispersion(cells: Cells) -> float:
    """1 if the precisions are on their true scale; else an estimate that effects barely move.

    That is the scatter of repeated observations, or the median squared step between neighbouring
    cells along the smoothest axis.
    """
    if cells.scaled:
        return 1.0
    response, precision, codes = cells.response, cells.precision, cells.layout.codes
    whole = float(precision @ (response - np.average(response, weights=precision)) ** 2)
    found = [(whole + 2 * cells.constant) / max(len(response) - 1 + cells.repeats, 1)]
    if cells.repeats >= _ENOUGH:
        found.append(2 * cells.constant / cells.repeats)
    elif len(response) > _ENOUGH:
        for axis in range(codes.shape[1]):
            order = np.lexsort([codes[:, axis], *np.delete(codes, axis, axis=1).T])
            if cells.layout.axes[axis].graph.kind == "complete" and codes.shape[1] == 1:
                steps = (response - np.median(response)) ** 2 * precision
            else:
                steps = np.diff(response[order]) ** 2 / (
                    1 / precision[order[1:]] + 1 / precision[order[:-1]]
                )
            found.append(float(np.median(steps)) / _MEDIAN_SQUARE)
    return max(min(found), 1e-12 * found[0]) or 1.0


def residual_dispersion(cells: Cells, fitted: Floats, count: int) -> Dispersion:
    """The dispersion about a fit of `count` coefficients.

    Precisions on their true scale are believed unless the misfit is beyond chance, at p < 0.001 by
    a chi-square whose degrees of freedom allow for heavy tails.
    """
    from scipy.special import chdtri

    squares, freedom = cells.precision * (cells.response - fitted) ** 2, len(fitted) - count
    if not cells.scaled:
        total = freedom + cells.repeats
        if total <= 0:
            return Dispersion(np.nan, 0.0)
        return Dispersion((squares.sum() + 2 * cells.constant) / total, total)
    if freedom <= 0 or squares.sum() <= freedom:
        return _AS_STATED
    steady = freedom * min(2 * squares.mean() ** 2 / (squares.var() or 1e-300), 1.0)
    beyond = squares.sum() / freedom > chdtri(steady, 0.001) / steady
    return Dispersion(squares.sum() / freedom, freedom) if beyond else _AS_STATED

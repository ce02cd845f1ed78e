"""The trend and the noise of the cells in no cause, and the test of a block against them.

A cell's variance is a factor times the sum of its stated variance and a drift. Each drift on a grid
is fitted by maximum likelihood. A block's evidence is the least over them, each with its own
deviance added, so that it holds under any shape of the noise that the cells leave open.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.data.cells import Cells
from tvmodel.linalg.sums import dot

_MANY = 40
"""From this many cells, tails may be heavy, and stated variances are doubted if they seem small."""
_FEW = 5
"""The same for variances that are only a lower bound, or that may be far too large."""
_ABOVE, _FAR_BELOW = 4.0, 14.0
"""The falls in deviance at which the noise is taken to be more, or less, than was stated."""
_LEAST_FACTOR = 0.01
_DRIFTS = (0.0, 0.01, 0.05, 0.25, 1.0, 4.0, 30.0, 1e3, 1e8)
"""In units of the median stated variance."""
_TAILS = (20.0, 10.0, 5.0)
_EXTREME = 0.995
_MOST_FITTED = 5_000


class Shape(NamedTuple):
    """One model of the noise. Its factor has `freedom` degrees, and its tails are Student's."""

    factor: float
    drift: float
    deviance: float
    freedom: float
    tails: float = math.inf


@dataclass(frozen=True, eq=False)
class Background:
    """`shapes` has the best first. `cautious` variances also reflect each cell's own events."""

    change: Floats
    stated: Floats
    cautious: Floats
    quiet: Bools
    shapes: list[Shape]

    @staticmethod
    def of(cells: Cells, quiet: Bools) -> Background:
        """From the `quiet` cells, of which there must be some."""
        stated, response = 1 / cells.precision, cells.response
        places = np.flatnonzero(quiet)
        if len(places) > _MOST_FITTED:  # evenly spread over the sizes, whatever the levels' names
            order = np.argsort(stated[places] * (1 + 1e-6 * np.tanh(response[places])))
            places = places[order[np.linspace(0, len(places) - 1, _MOST_FITTED).astype(int)]]
        shapes = _shapes(cells, response[places], stated[places])
        own = cells.noise.each(np.full(len(stated), np.average(response, weights=quiet / stated)))
        if cells.are_sparse and not cells.scaled:  # halfway to the sandwich, short of the extremes
            squares = (response - np.average(response, weights=quiet / stated)) ** 2 / stated
            squares = squares.clip(max=np.quantile(squares[quiet], _EXTREME)) / shapes[0].factor
            own = stated * (1 + squares) / 2
        return Background(response, stated, np.maximum(own, stated), quiet, shapes)

    @property
    def variance(self) -> Floats:
        """Each cell's, under the best shape."""
        return self.shapes[0].factor * (self.stated + self.shapes[0].drift)

    @property
    def trend(self) -> float:
        """The mean change of the quiet cells."""
        return float(np.average(self.change, weights=self.quiet / self.variance))

    def evidence(self, inside: Bools, trend: float | None = None) -> float:
        """−2 log of the p-value that these cells changed as the quiet ones did, or by `trend`."""
        from scipy.special import log_ndtr, ndtri, stdtr

        least, places = math.inf, np.flatnonzero(inside)
        for shape in self.shapes if len(places) else ():
            if shape.deviance >= least or not shape.freedom:
                break
            rest = self.quiet / (self.stated + shape.drift)
            centre = dot(rest, self.change) / rest.sum() if trend is None else trend
            weight = 1 / (self.stated[places] + shape.drift)
            away = self.change[places] - centre
            spread = dot(weight**2, self.cautious[places] + shape.drift) / weight.sum() ** 2
            if trend is None:
                spread += dot(rest**2, self.cautious + shape.drift) / rest.sum() ** 2
            total = abs(dot(weight, away))
            if shape.tails < math.inf:
                # Student's tails would excuse any single cell, however far beyond all the others.
                largest = math.sqrt((rest * (self.change - centre) ** 2).max() / shape.factor)
                scale = np.sqrt(shape.factor / weight)
                tail = stdtr(shape.tails, -np.abs(away) / scale).clip(1e-300)
                normal = abs(dot(weight, np.sign(away) * ndtri(tail) * scale))
                total = max(normal, total / max(largest, 1.0))
            z = total / weight.sum() / math.sqrt(shape.factor * spread)
            tail = stdtr(min(shape.freedom, 1e9), -z)
            log_tail = math.log(tail) if tail > 1e-300 else min(float(log_ndtr(-z)), -690.0)
            least = min(least, shape.deviance - 2 * (log_tail + math.log(2)))
        return least if least < math.inf else 0.0


def _shapes(cells: Cells, change: Floats, stated: Floats) -> list[Shape]:
    """Those that the cells leave open, each with its deviance above the best."""
    count, as_stated = len(change), [Shape(1.0, 0.0, 0.0, cells.freedom)]
    if cells.scaled and count < _FEW:
        return as_stated
    usual, found = float(np.median(stated)), []
    floor = (
        _LEAST_FACTOR if cells.scaled else 1e-18 * (1 + float(np.abs(change).max()) ** 2) / usual
    )
    for drift in usual * np.array(_DRIFTS if cells.may_drift and np.ptp(stated) else [0.0]):
        variance = stated + drift
        squares = (change - np.average(change, weights=1 / variance)) ** 2 / variance
        factor = max(squares.sum() / max(count - 1, 1), floor * usual / (usual + drift))
        spread = np.log(variance).sum() + math.log((1 / variance).sum())
        deviance = squares.sum() / factor + (count - 1) * math.log(factor) + spread
        if not drift:
            gain, plain = squares.sum() + spread, factor
        shape = Shape(factor, drift, deviance, count - 1)
        if count >= _MANY and not cells.are_sparse:
            shape = _with_tails(shape, squares, spread)
        found.append(shape)
    found.sort(key=lambda shape: shape.deviance)
    if cells.scaled:
        gain -= found[0].deviance
        doubted = count >= (_FEW if cells.may_be_overdispersed else _MANY) and gain > _ABOVE
        less = cells.may_be_underdispersed and gain > _FAR_BELOW and plain < 0.5
        if not (less or (doubted and plain > 1)):
            return as_stated
        if not less:  # the stated variances are still a floor
            found = [own._replace(factor=max(own.factor, _floor(own, usual))) for own in found]
    return [shape._replace(deviance=shape.deviance - found[0].deviance) for shape in found]


def _floor(shape: Shape, usual: float) -> float:
    return usual / (usual + shape.drift)


def _with_tails(shape: Shape, squares: Floats, spread: float) -> Shape:
    """Student's law in place of the normal, if it fits clearly better. Its scale is by EM."""
    best, count, factor = shape, len(squares), shape.factor
    least = 1e-12 * factor
    for tails in _TAILS:
        for _ in range(6):
            factor = max(float(((tails + 1) * squares / (tails + squares / factor)).mean()), least)
        constant = 2 * (math.lgamma(tails / 2) - math.lgamma((tails + 1) / 2)) + math.log(tails / 2)
        fit = (tails + 1) * np.log1p(squares / (tails * factor)).sum() + count * constant
        deviance = fit + (count - 1) * math.log(factor) + spread + _ABOVE
        if deviance >= best.deviance + _ABOVE * (best is shape):
            break
        if deviance < best.deviance:
            best = shape._replace(factor=factor, deviance=deviance, tails=tails)
    return best

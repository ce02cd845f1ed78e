"""When a KPI moved: the clearest shift in its series, allowing for seasonal cycles.

Total-variation denoising proposes the places. A shift is a step, or a stretch between two places
after which the series returns, as in circular binary segmentation. Shifts are added by least
squares for as long as they pass a test that allows for the search and for autocorrelation. A
straight line and the cycles are rivals, so that neither steady growth nor a season is a shift.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats, Ints

FEWEST_PERIODS = 5
_MOST_SHIFTS, _MOST_PLACES = 6, 400
_JUMPS = 150
"""Noise leaves about n / λ² jumps in n periods, so λ is set to leave about so many at most."""
_AHEAD = 3
"""Shifts can mask each other, so the search ends only when so many in a row have failed."""
_TAIL = 8
"""Degrees of freedom for each period of a stretch that returns."""
_CYCLE_LEVEL = 0.01
_SLOPE_SHARE = 0.25

Denoiser = Callable[[Floats, float], Floats]


class Break(NamedTuple):
    """The series is steady from `start`, moves `at` a period, and is steady again until `stop`.

    There it `returns` to where it was, or else moves on or ends. Within `reach` periods of `at`,
    a steady slope adds little to the move.
    """

    start: int
    at: int
    stop: int
    returns: bool
    reach: int
    others: tuple[int, ...]


class Course(NamedTuple):
    """What a series does: its clearest break if any, a steady slope or none, and which cycles."""

    step: Break | None
    has_slope: bool
    cycles: tuple[int, ...]


def find_break(values: Floats, cycles: Sequence[Floats], level: float, denoise: Denoiser) -> Course:
    """Each of `cycles` has the columns of a seasonal pattern. It is kept if an F test passes."""
    from scipy.linalg import orth
    from scipy.special import fdtri

    series = _Series.of(values, level, denoise)
    count = len(values)
    seasons, kept = orth(np.ones((count, 1))), list[int]()
    best = series.best(seasons)
    while True:
        rivals = []
        for number, columns in enumerate(cycles):
            wider = orth(np.hstack([seasons, columns]), rcond=1e-6)
            added, freedom = wider.shape[1] - seasons.shape[1], count - wider.shape[1] - 2
            if added and freedom > 2:
                cost = math.log1p(added / freedom * fdtri(added, freedom, 1 - _CYCLE_LEVEL))
                rival = series.best(wider)
                rivals.append((rival.score + count * cost, number, wider, rival))
        if not rivals or (winner := min(rivals, key=lambda own: own[:2]))[0] >= best.score:
            return Course(_clearest(best, count), best.slope is not None, tuple(sorted(kept)))
        _, number, seasons, best = winner
        kept.append(number)


class _Fit(NamedTuple):
    """Each of `shifts` is a first period and an end. The `slope` is per period."""

    deviance: float
    cost: float
    shifts: list[tuple[int, int]]
    sizes: Floats
    slope: float | None

    @property
    def score(self) -> float:
        return self.deviance + self.cost


@dataclass(frozen=True)
class _Series:
    """The KPI or its logarithm, and a sum of squares of white noise that every fit is given."""

    values: Floats
    floor: float
    level: float
    denoise: Denoiser

    @staticmethod
    def of(given: Floats, level: float, denoise: Denoiser) -> _Series:
        """Small counts often tie, so whole numbers have at least the variance of a coin's toss."""
        values, unit = (np.log(given), 1 / given) if given.min() > 0 else (given, 1 + 0 * given)
        floor = 1e-20 * (len(values) + values @ values)
        if not (given % 1).any():
            floor += unit @ unit / 4
        return _Series(values, float(floor), level, denoise)

    def best(self, seasons: Floats) -> _Fit:
        """The better of the fits with and without a slope."""
        places = self._places(self.values - seasons @ (seasons.T @ self.values))
        fits = (self._search(seasons, places, slope) for slope in (False, True))
        return min(fits, key=lambda fit: fit.score)

    def _places(self, adjusted: Floats) -> Ints:
        """The largest jumps of the denoised series and their neighbours, then the end."""
        if adjusted @ adjusted <= self.floor:
            return np.array([len(adjusted)])
        noise = max(float(np.median(np.abs(np.diff(adjusted)))), float(adjusted.std()) / 100)
        smooth = self.denoise(adjusted / noise, max(math.sqrt(len(adjusted) / _JUMPS), 0.5))
        near = np.convolve(np.abs(np.diff(smooth)), [1, 1, 1], "same")
        largest = np.argsort(-near, kind="stable")[:_MOST_PLACES]
        return np.append(np.sort(largest[near[largest] > 1e-9]) + 1, len(adjusted))

    def _search(self, seasons: Floats, places: Ints, slope: bool) -> _Fit:
        count, floor = len(self.values), self.floor
        times = np.arange(count)[:, None]
        needed = 2 * math.log(math.sqrt(count) * math.log(count) / self.level)
        costs = np.where(places < count, 2 * needed, needed)
        shifts, passed, spent = list[tuple[int, int]](), None, slope * needed / 2
        while True:
            first, end = np.array(shifts, dtype=int).reshape(-1, 2).T
            design = np.hstack([(times >= first) & (times < end), seasons, times[:, : int(slope)]])
            found = np.linalg.lstsq(design, self.values, rcond=None)[0]
            residual, freedom = self.values - design @ found, count - design.shape[1]
            deviance = count * math.log(_innovations(residual, floor))
            fit = _Fit(
                deviance, spent, [*shifts], found[: len(shifts)], found[-1] if slope else None
            )
            if passed is None or _evidence(passed, fit, count, freedom) >= spent - passed.cost:
                passed = fit
            squares, ahead = float(residual @ residual), len(shifts) - len(passed.shifts)
            if len(shifts) == _MOST_SHIFTS or ahead == _AHEAD or freedom <= 2 or squares <= floor:
                return passed
            gains = _gains(residual, np.linalg.qr(design)[0], places)
            merits = -count * np.log((squares - gains).clip(1e-12 * squares) + floor) - costs
            a, b = np.unravel_index(np.where(gains > 0, merits, -np.inf).argmax(), gains.shape)
            if gains[a, b] <= 0:
                return passed
            shifts.append((int(places[a]), int(places[b])))
            spent += costs[b]


def _gains(residual: Floats, basis: Floats, places: Ints) -> Floats:
    """The fall in the sum of squares from a shift between each two places."""
    sums, overlaps = (np.cumsum(own, axis=0)[places - 1] for own in (residual, basis))
    inner = overlaps @ overlaps.T
    left = places - places[:, None] - (inner.diagonal() + inner.diagonal()[:, None] - 2 * inner)
    return np.where(left > 1e-6, (sums - sums[:, None]) ** 2 / left.clip(1e-6), 0.0)


def _innovations(residual: Floats, floor: float) -> float:
    """The sum of squares that a first-order autoregression leaves, by Yule and Walker."""
    squares, lagged = float(residual @ residual) + floor, float(residual[1:] @ residual[:-1])
    return squares - lagged**2 / squares if lagged > 0 else squares


def _evidence(known: _Fit, fit: _Fit, count: int, freedom: int) -> float:
    """−2 log p of the shifts that `fit` adds to the `known` ones, by Student's t.

    Noise often has heavy tails, so a short stretch that returns gets few degrees of freedom.
    """
    from scipy.special import stdtr

    added = fit.shifts[len(known.shifts) :]
    freedom = max(freedom - len(added), 1)  # their places were fitted too
    t = math.sqrt(freedom * max(math.expm1((known.deviance - fit.deviance) / count), 0.0))
    tails = min([freedom, *(_TAIL * (end - first) for first, end in added if end < count)])
    return -2 * math.log(max(2 * float(stdtr(tails, -t)), 1e-300))


def _clearest(fit: _Fit, count: int) -> Break | None:
    """The start of a shift with the largest CUSUM statistic between its neighbours."""
    jumps = np.zeros(count + 1)
    for (first, end), size in zip(fit.shifts, fit.sizes, strict=True):
        jumps[[first, end]] += size, -size
    edges = sorted({0, count, *(edge for shift in fit.shifts for edge in shift)})
    starts = {first for first, _ in fit.shifts}
    found = [own for own in zip(edges, edges[1:], edges[2:], strict=False) if own[1] in starts]
    if not found:
        return None
    start, at, stop = max(
        found, key=lambda e: jumps[e[1]] ** 2 * (e[1] - e[0]) * (e[2] - e[1]) / (e[2] - e[0])
    )
    returns = stop < count and (at, stop) in fit.shifts
    reach = min(_SLOPE_SHARE * abs(jumps[at] / fit.slope), count) if fit.slope else count
    others = tuple(edge for edge in edges[1:-1] if edge != at and not (returns and edge == stop))
    return Break(start, at, stop, returns, math.ceil(reach) or 1, others)

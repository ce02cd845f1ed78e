"""When a KPI moved: the largest step in its series, allowing for the days of the week.

Total-variation denoising proposes the places. Steps are then added by least squares for as long as
they pass a test that allows for the search and for autocorrelation. A straight line is a rival, so
that steady growth is no step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats, Ints

FEWEST_PERIODS = 5
_MOST_STEPS = 6
_WEEKS_FOR_A_PATTERN = 3
_LAMBDAS = (0.5, 2.0, 8.0)
"""In units of the noise."""

Denoiser = Callable[[Floats, float], Floats]


class Break(NamedTuple):
    """The series is steady from `start`, moves `at` a period, and is steady again until `stop`."""

    start: int
    at: int
    stop: int
    others: tuple[int, ...]


def find_break(
    values: Floats, weekday: Ints | None, level: float, denoise: Denoiser
) -> tuple[Break | None, bool]:
    """The largest step, if any passes; and whether the series has a steady slope."""
    count = len(values)
    series = np.log(values) if values.min() > 0 else values
    seasons = np.ones((count, 1))
    if weekday is not None and np.median(np.bincount(weekday)[weekday]) >= _WEEKS_FOR_A_PATTERN:
        seasons = 1.0 * (weekday[:, None] == np.unique(weekday))
    floor = 1e-24 * count * (1 + float(series @ series) / count)

    def fit(steps: list[int], slope: bool) -> tuple[Floats, Floats, Floats]:
        times = np.arange(count)[:, None]
        design = np.hstack([times >= np.array(steps), seasons, times[:, : int(slope)] / count])
        found = np.linalg.lstsq(design, series, rcond=None)[0]
        return found, series - design @ found, np.linalg.qr(design)[0]

    adjusted = fit([], False)[1]
    noise = max(float(np.median(np.abs(np.diff(adjusted)))), float(adjusted.std()) / 100)
    if adjusted @ adjusted <= floor:
        return None, False
    jumps = sum(np.abs(np.diff(denoise(adjusted / noise, lam))) for lam in _LAMBDAS)
    places = np.flatnonzero(np.convolve(np.asarray(jumps) > 1e-9, [1, 1, 1], "same")) + 1
    needed = 2 * math.log(math.sqrt(count) * math.log(count) / level)

    def search(slope: bool) -> tuple[list[int], float]:
        """The steps, and the deviance plus their costs."""
        steps, passed, (_, residual, basis) = list[int](), 0, fit([], slope)
        scores = [count * math.log(max(float(residual @ residual), floor)) + slope * needed / 2]
        while len(steps) < min(_MOST_STEPS, passed + 2, count - basis.shape[1] + len(steps) - 2):
            sums, overlaps = (
                np.cumsum(own[::-1], axis=0)[::-1][places] for own in (residual, basis)
            )
            left = count - places - (overlaps**2).sum(axis=1)
            gains = np.where(left > 1e-6, sums**2 / left.clip(1e-6), 0.0)
            if gains.max(initial=0.0) <= floor:
                break
            steps.append(int(places[gains.argmax()]))
            _, residual, basis = fit(steps, slope)
            evidence = _evidence(gains.max(), residual, count - basis.shape[1], floor)
            if evidence >= needed * (len(steps) - passed):
                passed = len(steps)
            scores.append(
                count * math.log(max(float(residual @ residual), floor))
                + (len(steps) + slope / 2) * needed
            )
        return steps[:passed], scores[passed]

    (steps, _), slope = min(
        ((search(own), own) for own in (False, True)), key=lambda pair: pair[0][1]
    )
    if not steps:
        return None, slope
    at = steps[int(np.abs(fit(steps, slope)[0][: len(steps)]).argmax())]
    start = max((step for step in steps if step < at), default=0)
    stop = min((step for step in steps if step > at), default=count)
    return Break(start, at, stop, tuple(sorted(set(steps) - {at}))), slope


def _evidence(gain: float, residual: Floats, freedom: int, floor: float) -> float:
    """−2 log p of a step, with its variance raised as a first-order autoregression would."""
    from scipy.special import stdtr

    squares = max(float(residual @ residual), floor)
    correlation = float(np.clip(residual[1:] @ residual[:-1] / squares, 0.0, 0.9))
    t = math.sqrt(gain * freedom / squares * (1 - correlation) / (1 + correlation))
    return -2 * math.log(max(2 * float(stdtr(freedom, -t)), 1e-300))

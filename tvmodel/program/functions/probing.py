"""The kinks of a function, read from its prox if it is separable and piecewise linear.

The prox of such a function is a staircase in each coefficient. It is flat at each kink. Between two
kinks it is a shift, by the step times the function's slope. Bisection finds where each stretch
ends, for all coefficients at once.

What is found is only a model for a solver. The lower bound goes by the prox itself.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tvmodel._types import Floats
from tvmodel.errors import TVModelError
from tvmodel.program.functions.base import Function
from tvmodel.program.functions.kinks import Kinks

_MOST_KINKS = 8
_REACH, _RESOLUTION = 2.0**10, 2.0**-22
"""How far out kinks are sought, and the shortest stretch that is seen, in units of the data."""


def probe(function: Function, size: int, scale: float) -> Kinks | None:
    """Its kinks in `size` entries, if they account for its values. `scale` is that of the data."""
    scattered = np.modf(np.arange(1, size + 1) * 0.618034)[0] - 0.4
    points = [factor * scale * scattered for factor in (0.0, 0.1, -1.0, 10.0)]
    values = np.array([function.value(u) for u in points])
    if not np.isfinite(values).all() or not np.ptp(values):
        return None
    step = 2.0 ** round(math.log2(size * scale**2 / np.ptp(values)))
    kinks = None
    with contextlib.suppress(TVModelError), np.errstate(all="ignore"):  # it may overflow far out
        kinks = _staircase(partial(function.prox, step=step), size, step, scale)
    if kinks is None:
        return None
    modelled = np.array([kinks.value(u) for u in points])
    return kinks if np.ptp(values - modelled) <= 1e-10 * np.abs(values).max() else None


def _staircase(
    prox: Callable[[Floats], Floats], size: int, step: float, scale: float
) -> Kinks | None:
    """Climb the prox from the left; None if it is no staircase, or has too many steps."""
    margin = _RESOLUTION * scale
    end, found = np.full(size, _REACH * scale), list[Kinks]()

    def shift(v: Floats) -> Floats:
        return v - prox(v)

    v, last_shift = -end, shift(end)
    for _ in range(_MOST_KINKS + 1):
        bends = shift(v) + margin < last_shift
        if found and not bends.any():
            return Kinks.joined(found)
        flat = np.where(bends, _first_rise(shift, v, end, margin), 0.0)
        positions, before = prox(flat), shift(flat - 3 * margin)
        if (np.abs(prox(flat + margin) - positions) > margin / 1000)[bends].any():
            return None
        v = np.where(bends, _first_rise(prox, flat, end, margin), end)
        after = np.where(bends, shift(v), before)
        # The first kink carries the slope on the far left, and each later one only its own change.
        nodes = np.flatnonzero(bends | (not found))
        left, right = (0 * before, after - before) if found else (before, after)
        found.append(
            Kinks.in_rows(nodes, positions[nodes], left[nodes] / step, right[nodes] / step)
        )
    return None


def _first_rise(
    rising: Callable[[Floats], Floats], low: Floats, high: Floats, margin: float
) -> Floats:
    """For each entry, a point within `margin` after `rising` first gains `margin` on its start."""
    level = rising(low) + margin
    for _ in range(round(math.log2(2 * _REACH / _RESOLUTION))):
        middle = (low + high) / 2
        past = rising(middle) > level
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return high

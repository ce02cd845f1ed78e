"""The zeros of many rising functions of one variable at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tvmodel._types import Floats

_MOST_STEPS = 1_200
"""Enough to double a step across the whole range of floating point, and then to bisect."""
_SETTLED = 1e-9
"""Newton's method squares the error, so a step below this share of the unit is the last."""


@np.errstate(all="ignore")
def rising_roots(
    function: Callable[[Floats], tuple[Floats, Floats]], at: Floats, unit: Floats | float
) -> Floats:
    """Where each entry of `function`, which gives values and slopes, is zero.

    It takes Newton steps for as long as each is under half the last. Otherwise it bisects, or
    doubles its step if it has no bracket yet. `unit` is the size of a first step.
    """
    low, high = np.full(len(at), -np.inf), np.full(len(at), np.inf)
    reach, last, is_done = unit, high, np.zeros(len(at), dtype=bool)
    for _ in range(_MOST_STEPS):
        value, slope = function(at)
        low, high = np.where(value < 0, at, low), np.where(value > 0, at, high)
        is_done |= ~(np.abs(value) > 0) | (high - low <= 4e-16 * (np.abs(at) + unit))
        newton = np.where((slope > 0) & (slope < np.inf), np.abs(value / slope), np.inf)
        room, reach = high - low, 2 * reach
        is_quick = (newton < last / 2) & (newton < room) | (newton <= _SETTLED * unit)
        otherwise = np.where(np.isfinite(room), room / 2, reach)
        last = np.where(is_done, 0.0, np.where(is_quick, np.minimum(newton, reach), otherwise))
        at = at - np.copysign(last, value)
        is_done |= newton <= _SETTLED * unit
        if is_done.all():
            break
    return at

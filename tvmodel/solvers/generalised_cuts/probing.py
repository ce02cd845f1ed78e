"""The kinks of a user's penalty, read from its prox if it is separable and piecewise linear.

The prox of such a function is a staircase in each coefficient. It is flat at each kink. Between two
kinks it is a shift, by the step times the function's slope. Bisection finds where each stretch
ends, for all coefficients at once.

What is found is only a model. So an answer's multipliers are checked against the prox itself.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats
from tvmodel.compiler.parts import Part
from tvmodel.errors import TVModelError
from tvmodel.solvers.generalised_cuts.kinks import Kinks
from tvmodel.solvers.splitting import BlockPenalty

_MOST_KINKS = 8
_REACH, _RESOLUTION = 2.0**10, 2.0**-22
"""How far out kinks are sought, and the shortest stretch that is seen, in units of the data."""
_ROUNDING = 1e-13


class ProbedProx(NamedTuple):
    """The `kinks` in the rows of a `block`. At this `step` its prox moves by about `scale`."""

    block: BlockPenalty
    kinks: Kinks
    step: float
    scale: float

    def confirms(self, u: Floats, multipliers: Floats, lam: float) -> bool:
        """Whether the prox finds the `multipliers` to be a subgradient at `u`, to rounding."""
        v = u + self.step / (lam * self.block.factor) * multipliers
        error = np.abs(self.block.part.prox(v, self.step) - u)
        return bool((error <= _ROUNDING * (np.abs(v) + self.scale)).all())


def probe(block: BlockPenalty, scale: float) -> ProbedProx | None:
    """The block's kinks, if they account for its expression. `scale` is the size of the data."""
    part, size = block.part, block.part.graph.size
    scattered = np.modf(np.arange(1, size + 1) * 0.618034)[0] - 0.4
    points = [factor * scale * scattered for factor in (0.0, 0.1, -1.0, 10.0)]
    values = np.array([part.value(u) / part.scale for u in points])
    if not np.isfinite(values).all() or not np.ptp(values):
        return None
    step = 2.0 ** round(math.log2(size * scale**2 / np.ptp(values)))
    kinks = None
    with contextlib.suppress(TVModelError), np.errstate(all="ignore"):  # it may overflow far out
        kinks = _staircase(part, step, scale)
    if kinks is None:
        return None
    modelled = np.array([kinks.value(u) for u in points])
    if np.ptp(values - modelled) > 1e-10 * np.abs(values).max():
        return None
    rows = block.rows.start + kinks.rows
    return ProbedProx(
        block, kinks.scaled(block.factor)._replace(slots=rows, rows=rows), step, scale
    )


def _staircase(part: Part, step: float, scale: float) -> Kinks | None:
    """Climb the prox from the left; None if it is no staircase, or has too many steps."""
    size, margin, prox = part.graph.size, _RESOLUTION * scale, partial(part.prox, step=step)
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

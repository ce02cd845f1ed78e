"""Move each threshold to the roundest cut that the data cannot tell from it."""

from __future__ import annotations

import decimal
import math
import numbers
from collections.abc import Collection, Sequence

import numpy as np

from tvmodel.data.levels.layout import Layout
from tvmodel.summary.blocks import Block
from tvmodel.summary.regression import Regression

_INDISTINCT = 4.0
"""The rise in deviance that one move may cost. A change point's 95% interval allows 7.4."""


def with_round_cuts(
    fit: Regression, layout: Layout, names: Collection[str], dispersion: float
) -> Regression:
    """The fit with rounder cuts in the binned covariates of these `names`."""
    for axis, own in enumerate(layout.axes):
        if own.name in names and own.coding.binned:
            roundness = [_roundness(cut) for cut in own.coding.cuts]
            for place in _used(fit.blocks, axis, len(roundness)):
                fit = _moved(fit, axis, place, roundness, _INDISTINCT * dispersion)
    return fit


def _moved(
    fit: Regression, axis: int, place: int, roundness: Sequence[float], allowed: float
) -> Regression:
    """Cut `place` lies between that bin and the next. It may not pass another that is in use."""
    used = _used(fit.blocks, axis, len(roundness))
    first = max((other + 1 for other in used if other < place), default=0)
    stop = min((other for other in used if other > place), default=len(roundness))
    options = []
    for way in (range(place - 1, first - 1, -1), range(place + 1, stop)):
        best = roundness[place]
        for other in way:
            if roundness[other] > best:
                best = roundness[other]
                new = fit.gram.regress([_shifted(b, axis, place, other) for b in fit.blocks])
                if len(new.blocks) == len(fit.blocks) and new.explained >= fit.explained - allowed:
                    options.append((best, new.explained, new))
    return max(options, key=lambda option: option[:2])[2] if options else fit


def _used(blocks: Sequence[Block], axis: int, cuts: int) -> list[int]:
    steps = (np.diff(block.sides[axis][: cuts + 1]) for block in blocks if axis in block.axes)
    return sorted({int(place) for own in steps for place in np.flatnonzero(own)})


def _shifted(block: Block, axis: int, place: int, to: int) -> Block:
    if axis not in block.axes:
        return block
    side = block.sides[axis].copy()
    side[min(place, to) + 1 : max(place, to) + 1] = side[place if to > place else place + 1]
    return Block.of({**block.sides, axis: side})


def _roundness(cut: object) -> float:
    """The power of ten of a number's last digit. Dates are all alike."""
    if not isinstance(cut, numbers.Real) or not math.isfinite(cut):
        return -math.inf
    return float(decimal.Decimal(str(cut)).normalize().as_tuple().exponent) if cut else math.inf

"""Each row's Fenchel gap ℓ(η) + ℓ*(s) − sη, which is zero where s is the loss's slope at η.

It is infinite for an s that is the slope nowhere. Rounding may leave s just beyond the range of
slopes, and that is forgiven.
"""

from __future__ import annotations

import numpy as np

from tvmodel._types import Floats
from tvmodel.dsl.losses import Gamma, Huber, Logistic, Loss, Poisson

_ROUNDING = 1e-14
_DOUBLINGS = 60
_CLOSE = 10


def fenchel_gaps(loss: Loss, y: Floats, eta: Floats, slopes: Floats, own: Floats) -> Floats:
    """In closed form for a built-in loss; otherwise an upper bound. `own` is the slope at η."""
    if type(loss) in (Logistic, Poisson):
        return _divergences(loss, y, eta, slopes, own)
    if type(loss) is Gamma:
        ratio, outside = _within(1 - slopes, 1e-100, np.inf, 1.0)
        return np.where(outside, np.inf, ratio * loss.value(y / ratio, eta))
    if type(loss) is Huber:
        slopes, outside = _within(slopes, -loss.delta, loss.delta, loss.delta)
        capped = (eta - y).clip(-loss.delta, loss.delta)
        return np.where(outside, np.inf, (capped - slopes) * (eta - y - (capped + slopes) / 2))
    return _by_bracketing(loss, y, eta, slopes)


def _divergences(loss: Loss, y: Floats, eta: Floats, slopes: Floats, own: Floats) -> Floats:
    """The divergence of the fitted mean from y + s.

    Where the two are close, Taylor's remainder bounds it with no logarithm: it is at most their
    squared difference, over twice the least variance between them.
    """
    mean, difference = y + slopes, np.abs(slopes - own)
    variance = (mean * (1 - mean) if type(loss) is Logistic else mean) - difference
    gaps = np.asarray(difference**2 / (2 * variance), dtype=float)
    far = np.flatnonzero(~(variance > _CLOSE * (difference + _ROUNDING * y)))
    clipped, outside = _within(mean[far], *loss.domain, float(y.mean()))
    gaps[far] = np.where(outside, np.inf, loss.value(clipped, eta[far]))
    return gaps


def _within(values: Floats, low: float, high: float, size: float) -> tuple[Floats, Floats]:
    clipped = values.clip(low, high)
    return clipped, ~(np.abs(values - clipped) <= _ROUNDING * size)


def _by_bracketing(loss: Loss, y: Floats, eta: Floats, slopes: Floats) -> Floats:
    """If the slope passes s within a distance d of η, the gap is at most d·|ℓ′(η) − s|."""
    first, second = (np.broadcast_to(own, y.shape) for own in loss.derivatives(y, eta))
    excess, rounding = first - slopes, _ROUNDING * float(np.abs(first).max())
    distance = 1.01 * np.abs(excess) / np.maximum(second, float(second.mean()) * 1e-6 or 1.0)
    short = np.flatnonzero(np.abs(excess) > rounding)
    for _ in range(_DOUBLINGS):
        if not len(short):
            return np.asarray(distance * np.abs(excess))
        side = np.sign(excess[short])
        there = loss.derivatives(y[short], eta[short] - side * distance[short])[0]
        short = short[~(side * (there - slopes[short]) <= rounding)]
        distance[short] *= 2
    return np.full(len(y), np.inf)

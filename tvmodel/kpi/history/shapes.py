"""The shape of a move in time: a step, an excursion that returns, or a drift.

A step or an excursion is a difference of two steps, and a drift is one of two hinges. So the
products of a few steps and hinges give the gain of every shape between them. Each shape has a cost,
−2 log of a prior, which is Bonferroni's bound over the search.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats, Ints
from tvmodel.kpi.history.series import BRIEF, Series
from tvmodel.kpi.history.wander import Moments, Verdict

_STEP, _LATE_STEP, _EXCURSION = 0.25, 0.07, 0.4
_DRIFT, _DRIFT_AT_AN_END, _INNER_DRIFT = 0.16, 0.08, 0.04
"""The prior of each kind. Late steps get their own, since a table often ends just after one."""
_SHORTEST_DRIFT = 4
_BENT = 0.2
"""From this log ratio, a drift that is even in the amounts is visibly curved in logarithms."""
_TAILS = 6.0
"""Noise that is not sampling may have heavy tails: so many degrees of freedom for each period."""
_ALL_PLACES, _COARSE = 24, 9
_NEAR = np.array([-34, -13, -5, -2, -1, 0, 1, 2, 5, 13, 34])


class Shape(NamedTuple):
    """It holds from the period `first` to the one before `stop`, of so many `periods`.

    A drift rises over those periods, and then stays. It is even in logarithms; or, if it has a
    `bend`, in the amounts, whose log ratio that is.
    """

    first: int
    stop: int
    periods: int
    is_drift: bool = False
    bend: float = 0.0

    @property
    def column(self) -> Floats:
        """Its height in each period."""
        periods = np.arange(self.periods)
        if self.is_drift:
            ramp = ((periods - self.first) / (self.stop - 1 - self.first)).clip(0, 1)
            return np.log1p(math.expm1(self.bend) * ramp) / self.bend if self.bend else ramp
        return 1.0 * ((periods >= self.first) & (periods < self.stop))

    @property
    def brief(self) -> Bools:
        """The periods of its shorter side, if they are few; else none."""
        inside = self.column > 0
        shorter = inside if inside.sum() <= self.periods / 2 else ~inside
        return np.asarray(shorter & (shorter.sum() <= BRIEF and not self.is_drift))

    @property
    def columns(self) -> Floats:
        """What later fits allow for. Each period of a brief move has a height of its own."""
        brief = np.flatnonzero(self.brief)
        return (
            1.0 * (np.arange(self.periods)[:, None] == brief)
            if len(brief)
            else self.column[:, None]
        )

    @property
    def cost(self) -> float:
        """Of having searched for it."""
        return float(_costs(np.array(self.first), np.array(self.stop), self.periods, self.is_drift))


class Tested(NamedTuple):
    """A shape in a series, whose p-value has at most `tails` degrees of freedom."""

    shape: Shape
    verdict: Verdict
    tails: float

    @property
    def evidence(self) -> float:
        """−2 log p, with no allowance for a search."""
        return self.verdict.evidence(self.tails)

    @property
    def clarity(self) -> float:
        """For ranking: the evidence under normal tails, less the shape's cost."""
        return self.verdict.evidence() - self.shape.cost


def test(series: Series, shape: Shape, known: Floats) -> Tested | None:
    """Beside the `known` columns. None if they leave nothing of the shape."""
    response, brief = series.tamed, shape.brief[series.places]
    if brief.any():
        away = (series.values - series.pivot)[brief]
        is_uneven = np.ptp(away) > series.limit[brief].mean()
        response[brief] = series.pivot[brief] + (away.mean() if is_uneven else away)
    column = shape.column[series.places]
    verdict = Moments.of(series, np.c_[response, column], known).verdict()
    has_returned = shape.stop < shape.periods
    periods = np.count_nonzero(column if has_returned and not shape.is_drift else column < 1)
    return verdict and Tested(shape, verdict, _TAILS * periods / (1.001 - series.sampled) ** 2)


def best_shape(series: Series, known: Floats, closely: bool = False) -> Tested | None:
    """The clearest shape. Its ends are placed to the period only if it is sought `closely`."""
    count = len(series.places)
    corners = np.unique(np.linspace(0, count - 1, _COARSE).astype(int))
    edges = np.arange(1, count) if count <= _ALL_PLACES else _jumps(series, known)
    best = _best_among(series, known, edges, corners)
    while closely and best:
        ends = np.searchsorted(series.places, [best.shape.first, best.shape.stop])
        near = np.unique((ends[:, None] + _NEAR).clip(0, count - 1))
        found = _best_among(series, known, near[near > 0], np.union1d(near, [0, count - 1]))
        if not found or found.clarity <= best.clarity + 1e-6:
            break
        best = found
    return best


def _jumps(series: Series, known: Floats) -> Ints:
    """Where the series rises and falls most, at each scale of Haar's wavelet."""
    design = np.c_[np.ones(len(series.places)), known[series.places]]
    values = np.c_[series.values, series.tamed]
    values, tamed = (values - design @ np.linalg.lstsq(design, values, rcond=1e-9)[0]).T
    steps = np.diff(values) / np.sqrt(series.variance[1:] + series.variance[:-1])
    found = [np.argsort(-np.abs(steps), kind="stable")[:8] + 1]
    count, totals = len(values), np.append(0.0, np.cumsum(tamed))
    at = np.arange(1, count)
    for width in 2 ** np.arange(1, math.ceil(math.log2(count)) + 1):
        left, right = np.minimum(width, at), np.minimum(width, count - at)
        jump = (totals[at + right] - totals[at]) / right - (totals[at] - totals[at - left]) / left
        jump /= np.sqrt(1 / left + 1 / right)
        found.append(at[[jump.argmin(), jump.argmax()]])
    return np.unique(np.concatenate(found))


def _best_among(series: Series, known: Floats, edges: Ints, corners: Ints) -> Tested | None:
    """The best of the shapes between these points of the series, with and without its outliers."""
    places, count = series.places, len(known)
    edges, corners = np.append(places[edges], count), places[corners]
    steps, hinges = places[:, None] >= edges, (places[:, None] - corners).clip(0) / count
    moments = Moments.of(series, np.c_[series.tamed, series.values, steps, hinges], known)
    if moments.freedom < 3:
        return None
    (a, b), (c, d) = np.triu_indices(len(edges), 1), np.triu_indices(len(corners), 1)
    first = np.append(edges[a], np.where(c > 0, corners[c], 0))
    stop = np.append(edges[b], np.where(d < len(corners) - 1, corners[d] + 1, count))
    is_drift = np.arange(len(first)) >= len(a)
    one, other = 2 + np.append(a, len(edges) + c), 2 + np.append(b, len(edges) + d)
    products, costs = moments.products, _costs(first, stop, count, is_drift)
    mass = products[:, one, one] + products[:, other, other] - 2 * products[:, one, other]
    costs[(mass * np.median(series.variance)).min(axis=0) < 1e-9] = np.inf
    shapes = []
    for response in (0, 1):
        gain = (products[:, response, one] - products[:, response, other]) ** 2 / mass.clip(1e-200)
        left = (products[:, response, response, None] - gain).clip(0)
        scores = moments.deviance(left, moments.freedom - 1).min(axis=0) + costs
        if scores[at := int(scores.argmin())] < np.inf:
            shapes.append(Shape(int(first[at]), int(stop[at]), count, bool(is_drift[at])))
    tested = [*filter(None, (test(series, shape, known) for shape in dict.fromkeys(shapes)))]
    for shape, verdict, _ in [own for own in tested if own.shape.is_drift]:
        if _BENT < abs(verdict.size) < 1 / _BENT:
            bent = shape._replace(bend=verdict.size), Shape(0, count, count, True, verdict.size)
            tested += filter(None, (test(series, own, known) for own in dict.fromkeys(bent)))
    return max(tested, key=lambda own: own.clarity, default=None)


def _costs(first: Ints, stop: Ints, count: int, is_drift: Bools | bool) -> Floats:
    """Drifts that overlap are much alike, so only a few are counted for each that fits."""
    length, ends = (stop - first).clip(1), (first == 0) * 1 + (stop == count)
    step = _STEP / count + _LATE_STEP / (length * (length + 1.0))
    excursion = _EXCURSION / count * (length**-0.5 - (length + 1) ** -0.5)
    part = length / count
    drifts = [_INNER_DRIFT * part**2 / 30, _DRIFT_AT_AN_END * part / 8, _DRIFT + 0 * part]
    drift = np.choose(ends, drifts) * (length >= _SHORTEST_DRIFT)
    prior = np.where(is_drift, drift, np.where(stop == count, step, excursion))
    return np.asarray(np.where(prior > 0, -2 * np.log(prior.clip(1e-300)), np.inf))

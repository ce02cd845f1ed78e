"""The objective on one face: where the groups keep their order, and stay between their kinks.

It is a quadratic there. Each Newton step is brought back to the face by pooling adjacent violators,
as in isotonic regression, so ties and bounds are exact.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Bools, Floats, Ints
from tvmodel.linalg.cholesky import RIDGE, positive
from tvmodel.linalg.csr import CSR, diagonal, merge, transposed_times
from tvmodel.linalg.sums import dot, sums
from tvmodel.linalg.union_find import find
from tvmodel.solvers.generalised_cuts.newton_system import NewtonSystem
from tvmodel.solvers.options import Monitor

_MOST_STEPS = 100
_JUST_PAST = 1 + 1e-9


class Face(NamedTuple):
    """A quadratic about `values`, on lower ≤ x ≤ upper and x[highs] ≥ x[lows].

    `noise` is the rounding error in each entry of its `negative_gradient`.
    """

    hessian: CSR
    values: Floats
    negative_gradient: Floats
    noise: Floats
    lower: Floats
    upper: Floats
    highs: Ints
    lows: Ints

    def contracted(self, label: Ints) -> Face:
        """One unknown for each label. The values that share a label must be equal."""
        count = int(label.max()) + 1
        values, lower, upper = np.empty(count), np.full(count, -np.inf), np.full(count, np.inf)
        values[label] = self.values
        np.maximum.at(lower, label, self.lower)
        np.minimum.at(upper, label, self.upper)
        highs, lows, groups = label[self.highs], label[self.lows], np.arange(count)
        listed = CSR(np.arange(len(lows) + 1), lows, np.zeros(len(lows)))
        edges = merge(listed, np.where(highs == lows, -1, highs), groups, count)
        return Face(
            merge(self.hessian, label, label, count),
            values,
            sums(label, self.negative_gradient),
            sums(label, self.noise),
            lower,
            upper,
            groups.repeat(np.diff(edges.starts)),
            edges.columns,
        )


def minimise(face: Face, monitor: Monitor) -> Floats:
    """The values after projected Newton steps, none of which raises the objective.

    Groups that meet stay pooled. A group that reaches a bound may leave it again. A step is
    inexact, so the last one is repeated as iterative refinement.
    """
    label, factored, previous = np.arange(len(face.values)), np.empty(0, dtype=bool), np.inf
    iterative = True
    for _ in range(_MOST_STEPS):
        x, slope = face.values, face.negative_gradient
        free = ((x > face.lower) | (slope > 0)) & ((x < face.upper) | (slope < 0))
        if (np.abs(slope) <= face.noise)[free].all():
            break
        if not np.array_equal(free, factored):
            curvature, place = diagonal(face.hessian), np.where(free, free.cumsum() - 1, -1)
            ridge = RIDGE * positive(curvature)
            matrix = (
                face.hessian if free.all() else merge(face.hessian, place, place, int(free.sum()))
            )
            system = NewtonSystem(matrix, ridge[free], iterative)
            factored, previous = free, np.inf
        direction = np.zeros(len(x))
        direction[free], iterative = system.solve(slope[free]), system.iterative
        if (decrement := dot(direction, slope)) > previous / 2:
            break
        face, pools = _projected_search(face, direction, curvature + ridge)
        previous = decrement if (face.values == x + direction).all() else np.inf
        if pools.max() + 1 < len(x):
            face, label = face.contracted(pools), pools[label]
        if monitor.limit == "time_limit":
            break
    return face.values[label]


def _projected_search(face: Face, direction: Floats, weights: Floats) -> tuple[Face, Ints]:
    """The face about a lower point along the projected `direction`, and that point's pools.

    If there is none, whatever blocks the direction at once is pooled or pinned instead.
    """
    x, highs, lows = face.values, face.highs, face.lows
    meetings = _times(x[highs] - x[lows], direction[lows] - direction[highs])
    arrivals = _times(np.where(direction > 0, face.upper - x, x - face.lower), np.abs(direction))
    soon = np.flatnonzero(meetings <= 1)
    edges = np.concatenate(
        [soon[meetings[soon].argsort(kind="stable")], np.flatnonzero(meetings > 1)]
    )
    for length in _lengths(np.concatenate([meetings[soon], arrivals[arrivals <= 1]])):
        ends = x + length * direction
        pools, values, feasible = _pool(
            highs[edges], lows[edges], ends, weights, face.lower, face.upper
        )
        change = transposed_times(face.hessian, values - x, len(x))
        if feasible and dot(values - x, face.negative_gradient - change / 2) > 0:
            return face._replace(
                values=values, negative_gradient=face.negative_gradient - change
            ), pools
    pinned: Bools = arrivals == 0
    face = face._replace(
        lower=np.where(pinned, x, face.lower), upper=np.where(pinned, x, face.upper)
    )
    at_once = meetings == 0
    return face, _pool(
        highs[at_once],
        lows[at_once],
        direction,
        weights,
        np.full(len(x), -np.inf),
        np.full(len(x), np.inf),
    )[0]


def _times(distances: Floats, speeds: Floats) -> Floats:
    times: Floats = np.divide(distances, speeds, out=np.full(len(speeds), np.inf), where=speeds > 0)
    return times


def _lengths(events: Floats) -> Iterator[float]:
    """The full step; then steps that pass half as many `events` each time, down to one."""
    yield 1.0
    events = np.unique(events[events > 0])
    count = len(events)
    while count:
        count //= 2
        yield _JUST_PAST * float(events[count])


@kernel
def _pool(
    highs: Ints, lows: Ints, ends: Floats, weights: Floats, lower: Floats, upper: Floats
) -> tuple[Ints, Floats, bool]:
    """Pool the two sides of each edge that is out of order, in turn, until none is.

    A pool's value is the weighted mean of its `ends`, clipped to all its members' bounds. Returns
    each node's pool and value, and whether that worked: it fails if a pool's bounds cross.
    """
    parent, mean, total = np.arange(len(ends)), ends.copy(), weights.copy()
    floor, ceiling, changed, feasible = lower.copy(), upper.copy(), True, True
    while changed and feasible:
        changed = False
        for e in range(len(highs)):
            i, j = find(parent, highs[e]), find(parent, lows[e])
            if min(max(mean[i], floor[i]), ceiling[i]) < min(max(mean[j], floor[j]), ceiling[j]):
                i, j = min(i, j), max(i, j)
                mean[i] = (total[i] * mean[i] + total[j] * mean[j]) / (total[i] + total[j])
                parent[j], total[i] = i, total[i] + total[j]
                floor[i], ceiling[i] = max(floor[i], floor[j]), min(ceiling[i], ceiling[j])
                changed, feasible = True, feasible and floor[i] <= ceiling[i]
    pools, values, count = np.zeros(len(ends), np.int64), np.zeros(len(ends)), 0
    for i in range(len(ends)):
        root = find(parent, i)
        pools[i] = count if root == i else pools[root]
        values[i] = min(max(mean[root], floor[root]), ceiling[root])
        count += root == i
    return pools, values, feasible

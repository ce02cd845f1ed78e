"""A sum of Euclidean norms as second-order cones, under Nesterov–Todd scaling.

Each group minimises cost · t with ‖z‖₂ ≤ t. Its slack is (t, z), and its multiplier (cost, −dual).
The kernels take each such pair as a `head` for each group and a `tail` for each row. Group g has
the rows `starts[g]:starts[g + 1]`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Floats, Indices, Ints
from tvmodel.linalg.sums import dot
from tvmodel.program.functions.cones import Groups


class _Vectors(NamedTuple):
    head: Floats
    tail: Floats


class _Scaling(NamedTuple):
    """The scaling `point`, of hyperbolic norm 1, and the hyperbolic norms that it came from."""

    point: _Vectors
    slack_norm: Floats
    multiplier_norm: Floats


class SecondOrderCones:
    """The cones of one piece's groups. See `cones.Cone` for the methods."""

    def __init__(
        self, rows: slice, z: Floats, groups: Groups, cost: Floats, complementarity: float
    ) -> None:
        in_order = np.array_equal(groups.members, np.arange(len(groups.members)))
        self.rows: Ints | slice = rows if in_order else rows.start + groups.members
        self.degree, self._starts = len(groups.sizes), groups.starts.astype(np.uint32)
        bounds = 1.5 * groups.norms(z[rows], 2) + complementarity / cost
        self._slack = _Vectors(bounds, z[self.rows].copy())
        self._multiplier = _Vectors(cost.copy(), np.zeros(len(groups.members)))
        self._d_slack, self._d_multiplier = self._zeros(), self._zeros()

    def dual(self) -> Floats:
        return -self._multiplier.tail

    def complementarity(self, length: float = 0.0) -> float:
        pairs = self._slack, self._multiplier, self._d_slack, self._d_multiplier
        return sum(
            dot(s, y) + (length and length * (dot(s, dy) + dot(ds, y) + length * dot(ds, dy)))
            for s, y, ds, dy in zip(*pairs, strict=True)
        )

    def hessian(self) -> tuple[Floats, Floats]:
        self._scaling = _Scaling(self._zeros(), *np.empty((2, self.degree)))
        return _scale(self._starts, self._slack, self._multiplier, self._scaling)

    def offset(self, z: Floats, target: float | None) -> Floats:
        head, tail = self._multiplier
        self._free_step = _Vectors(-head, -tail)
        if target is not None:
            steps = self._d_slack, self._d_multiplier
            _correct(self._starts, self._scaling, self._multiplier, steps, target, self._free_step)
        return _offset(self._starts, self._scaling.point, self._free_step)

    def recover_step(self, dz: Floats) -> float:
        self._d_slack = _Vectors(self._d_slack.head, np.ascontiguousarray(dz))
        points, steps = (self._slack, self._multiplier), (self._d_slack, self._d_multiplier)
        rate = _recover(self._starts, self._scaling, self._free_step, points, steps)
        if math.isnan(rate):
            raise FloatingPointError
        return 1 / rate if rate > 0 else math.inf

    def advance(self, length: float) -> None:
        for point, step in ((self._slack, self._d_slack), (self._multiplier, self._d_multiplier)):
            for values, change in zip(point, step, strict=True):
                values += length * change

    def _zeros(self) -> _Vectors:
        return _Vectors(np.zeros(self.degree), np.zeros(int(self._starts[-1])))


@inner_loop
def _inner(first: Floats, second: Floats, low: int, high: int) -> float:
    total = 0.0
    for i in range(low, high):
        total += first[i] * second[i]
    return total


@inner_loop
def _hyperbolic_norm(head: float, tail_squared: float) -> float:
    """√(t² − ‖z‖²), which is positive inside the cone."""
    length = math.sqrt(tail_squared)
    return math.sqrt(max(head - length, 1e-16 * head) * (head + length))


@kernel
def _scale(
    starts: Indices, slack: _Vectors, multiplier: _Vectors, scaling: _Scaling
) -> tuple[Floats, Floats]:
    """Fill in the `scaling`, and return the Hessian's diagonal and its rank-one terms."""
    (t, z), (cost, y), ((w0, w), slack_norm, multiplier_norm) = slack, multiplier, scaling
    diagonal, rank_one = np.empty(len(z)), np.empty(len(z))
    for g in range(len(t)):
        low, high = starts[g], starts[g + 1]
        a = slack_norm[g] = _hyperbolic_norm(t[g], _inner(z, z, low, high))
        b = multiplier_norm[g] = _hyperbolic_norm(cost[g], _inner(y, y, low, high))
        length = math.sqrt(2 + 2 * max((t[g] * cost[g] + _inner(z, y, low, high)) / (a * b), 1.0))
        of_slack, of_multiplier, curvature = 1 / (a * length), 1 / (b * length), b / a
        w0[g] = t[g] * of_slack + cost[g] * of_multiplier
        factor = math.sqrt(2 * curvature / (2 * w0[g] * w0[g] - 1))
        for i in range(low, high):
            w[i] = z[i] * of_slack - y[i] * of_multiplier
            diagonal[i], rank_one[i] = curvature, factor * w[i]
    return diagonal, rank_one


@inner_loop
def _boost(
    w0: float, w: Floats, head: float, tail: Floats, low: int, high: int, out: Floats, sign: float
) -> float:
    """The hyperbolic rotation by (w0, `sign`·w) of one group. Its head is returned."""
    along = sign * _inner(w, tail, low, high)
    factor = sign * (head + along / (1 + w0))
    for i in range(low, high):
        out[i] = tail[i] + factor * w[i]
    return w0 * head + along


@kernel
def _correct(
    starts: Indices,
    scaling: _Scaling,
    multiplier: _Vectors,
    steps: tuple[_Vectors, _Vectors],
    target: float,
    free_step: _Vectors,
) -> None:
    """Add to `free_step` Mehrotra's centring and second-order terms, from the predicted `steps`."""
    ((w0, w), slack_norm, multiplier_norm), (cost, y) = scaling, multiplier
    ((dt, dz), (d_cost, dy)), (free_head, free_tail) = steps, free_step
    a, b, v = np.empty(len(y)), np.empty(len(y)), np.empty(len(y))
    for g in range(len(cost)):
        low, high = starts[g], starts[g + 1]
        a0 = _boost(w0[g], w, dt[g], dz, low, high, a, -1.0)
        b0 = _boost(w0[g], w, d_cost[g], dy, low, high, b, 1.0)
        v0 = _boost(w0[g], w, cost[g], y, low, high, v, 1.0)
        head = target - a0 * b0 - _inner(a, b, low, high)
        for i in range(low, high):
            a[i] = -(a0 * b[i] + b0 * a[i])
        first = (v0 * head - _inner(v, a, low, high)) / multiplier_norm[g] ** 2
        for i in range(low, high):
            a[i] = (a[i] - first * v[i]) / v0
        ratio = multiplier_norm[g] / slack_norm[g]
        free_head[g] += ratio * _boost(w0[g], w, first, a, low, high, b, -1.0)
        for i in range(low, high):
            free_tail[i] += ratio * b[i]


@kernel
def _offset(starts: Indices, point: _Vectors, free_step: _Vectors) -> Floats:
    (w0, w), (free_head, free_tail) = point, free_step
    offset = np.empty(len(w))
    for g in range(len(w0)):
        factor = 2 * w0[g] * free_head[g] / (2 * w0[g] * w0[g] - 1)
        for i in range(starts[g], starts[g + 1]):
            offset[i] = -free_tail[i] - factor * w[i]
    return offset


@kernel
def _recover(
    starts: Indices,
    scaling: _Scaling,
    free_step: _Vectors,
    points: tuple[_Vectors, _Vectors],
    steps: tuple[_Vectors, _Vectors],
) -> float:
    """Complete the `steps` from that in z. Returns 1 over the longest feasible length."""
    ((w0, w), slack_norm, multiplier_norm), (free_head, free_tail) = scaling, free_step
    ((t, z), (cost, y)), ((dt, dz), (_, dy)) = points, steps
    fastest = total = 0.0
    for g in range(len(t)):
        low, high = starts[g], starts[g + 1]
        curvature, leading = multiplier_norm[g] / slack_norm[g], 2 * w0[g] * w0[g] - 1
        along = _inner(w, dz, low, high)
        dt[g] = (free_head[g] / curvature + 2 * w0[g] * along) / leading
        factor = 2 * (w0[g] * free_head[g] + curvature * along) / leading
        for i in range(low, high):
            dy[i] = free_tail[i] - curvature * dz[i] + factor * w[i]
        of_slack = _approach(t[g], z, dt[g], dz, low, high, slack_norm[g])
        of_multiplier = _approach(cost[g], y, 0.0, dy, low, high, multiplier_norm[g])
        fastest, total = max(fastest, of_slack, of_multiplier), total + of_slack + of_multiplier
    return fastest + 0.0 * total  # NaN if any is not finite


@inner_loop
def _approach(
    head: float, tail: Floats, d_head: float, d_tail: Floats, low: int, high: int, norm: float
) -> float:
    """1 over the multiple of a step that takes a point of this `norm` to the cone's boundary."""
    along = (head * d_head - _inner(tail, d_tail, low, high)) / norm
    factor, squares = (along + d_head) / (head + norm), 0.0
    for i in range(low, high):
        squares += (d_tail[i] - factor * tail[i]) ** 2
    return (math.sqrt(squares) - along) / norm

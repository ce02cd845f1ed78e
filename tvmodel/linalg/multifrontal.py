"""The multifrontal Cholesky factor (Duff and Reid), whose arithmetic is in dense blocks.

On a large graph it is several times faster than qdldl, which works one row at a time. The libraries
that do the same are under the GPL, or have no wheels, or cannot reuse their symbolic phase.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Floats, Indices, Ints
from tvmodel.linalg.supernodes import Supernodes

_OPERATIONS_PER_CALL = 5e9
"""Python can act on Ctrl-C only between calls of a kernel."""
_STRIP = 48
"""An update matrix is symmetric. So it is kept in strips of this many rows, each of which begins at
the diagonal, and that saves up to half the arithmetic."""


class _Workspace(NamedTuple):
    """Supernode s leaves its update matrix in `stack`, at `updates[s]`.

    `waiting` lists the supernodes whose parents are still to come, and ends with their number.
    """

    updates: Ints
    stack: Floats
    waiting: Ints
    scratch: Floats


class Multifrontal:
    """The factor of any matrix with the pattern that `nodes` was made for."""

    def __init__(self, nodes: Supernodes) -> None:
        self.nodes, borders, sizes = nodes, np.diff(nodes.starts), np.diff(nodes.offsets)
        updates, room = _stack_places(nodes.parents, borders)
        waiting = np.zeros(len(borders) + 1, np.int64)
        self._workspace = _Workspace(updates, np.empty(room), waiting, np.empty(2 * sizes.max()))
        self._sources = np.flatnonzero(nodes.places >= 0).astype(np.uint32)
        self._places = nodes.places[self._sources]
        self._storage = np.empty(nodes.offsets[-1])
        calls = np.cumsum(2.0 * sizes * borders) // _OPERATIONS_PER_CALL
        self._calls = [0, *(np.flatnonzero(np.diff(calls)) + 1).tolist(), len(borders)]

    def factorise(self, values: Floats, ridge: Floats) -> bool:
        """Factor the matrix with these entries plus diag(`ridge`); say if it is positive."""
        self._storage.fill(0.0)
        self._workspace.waiting[-1] = 0
        _scatter(self._sources, self._places, values, self._storage)
        return all(
            _factorise(self.nodes, first, last, ridge, self._workspace, self._storage)
            for first, last in itertools.pairwise(self._calls)
        )

    def solve(self, rhs: Floats) -> Floats:
        """The solution, by forward and back substitution."""
        return _substitute(self.nodes, self._storage, np.ascontiguousarray(rhs))


@kernel
def _stack_places(parents: Ints, borders: Ints) -> tuple[Ints, int]:
    """Where each supernode's update matrix waits for its parent, and the room that all need.

    Supernodes at even and at odd depths have a stack each, so none overwrites its children's.
    """
    count = len(parents)
    side, places = np.zeros(count, np.int64), np.zeros(count, np.int64)
    waiting, top, most = np.zeros(count + 1, np.int64), np.zeros(2, np.int64), np.zeros(2, np.int64)
    for s in range(count - 1, -1, -1):
        side[s] = 1 - side[parents[s]] if parents[s] >= 0 else 0
    for s in range(count):
        places[s] = top[side[s]]
        top[side[s]] += borders[s] * borders[s]
        most[side[s]] = max(most[side[s]], top[side[s]])
        waiting[parents[s]] += borders[s] * borders[s]
        top[1 - side[s]] -= waiting[s]
    for s in range(count):
        places[s] += side[s] * most[0]
    return places, most[0] + most[1]


@kernel
def _scatter(sources: Indices, places: Ints, values: Floats, storage: Floats) -> None:
    for entry in range(len(places)):
        storage[np.uint64(places[entry])] += values[sources[entry]]


@kernel
def _factorise(
    nodes: Supernodes, first: int, last: int, ridge: Floats, workspace: _Workspace, storage: Floats
) -> bool:
    """Turn these supernodes' entries into the factor's, with each diagonal entry inverted.

    A supernode's update matrix is all that its subtree subtracts from the rows and columns of its
    border. Only upper triangles are read.
    """
    order, firsts, parents, starts, _, in_parent, offsets, _ = nodes
    updates, stack, waiting, scratch = workspace
    for s in range(first, last):
        count = waiting[-1]
        pivots, border, left = firsts[s + 1] - firsts[s], starts[s + 1] - starts[s], count
        panel, front = storage[offsets[s] : offsets[s + 1]], pivots + border
        while left and parents[waiting[left - 1]] == s:
            left -= 1
        for child in waiting[left:count]:
            rows = in_parent[starts[child] : starts[child + 1]]
            _extend_add(panel, stack[updates[child] :], rows, 0, pivots, front, False)
        for c in range(pivots):
            panel[c * front + c] += ridge[order[firsts[s] + c]]
            if not _eliminate(panel, c, front):
                return False
        update = stack[updates[s] : updates[s] + border * border]
        _outer_product(panel, pivots, border, scratch, update)
        for child in waiting[left:count]:
            rows = in_parent[starts[child] : starts[child + 1]]
            _extend_add(update, stack[updates[child] :], rows, pivots, front, border, True)
        waiting[left], waiting[-1] = s, left + 1
    return True


@inner_loop
def _outer_product(
    panel: Floats, pivots: int, border: int, scratch: Floats, update: Floats
) -> None:
    """Write BᵀB to `update`, in strips, where B is the panel's last `border` columns."""
    front, used = pivots + border, 0
    for top in range(0, border, _STRIP):
        width, height = border - top, min(border - top, _STRIP)
        left = right = _columns(panel, pivots, front, pivots + top, width, scratch)
        if height < width:
            left = _columns(panel, pivots, front, pivots + top, height, scratch[pivots * width :])
        np.dot(left.T, right, update[used : used + height * width].reshape((height, width)))
        used += height * width


@inner_loop
def _columns(panel: Floats, pivots: int, front: int, first: int, count: int, out: Floats) -> Floats:
    """A contiguous copy of `count` of the panel's columns, which is what BLAS needs."""
    for c in range(pivots):
        for k in range(np.uint64(count)):
            out[np.uint64(c * count) + k] = panel[np.uint64(c * front + first) + k]
    return out[: pivots * count].reshape((pivots, count))


@inner_loop
def _row_in_strips(row: int, size: int) -> int:
    """The place of an update matrix's entry (`row`, column), less that column."""
    top = row - row % _STRIP
    return top * size - top * (top - _STRIP) // 2 + (row - top) * (size - top) - top


@inner_loop
def _extend_add(
    target: Floats, update: Floats, rows: Indices, low: int, high: int, width: int, is_update: bool
) -> None:
    """Add those `rows` of a child's update that are from `low` up to `high` in the front.

    `target` has this `width`, and begins at row and column `low` of the front. Unless it
    `is_update`, it is a panel, from which they are subtracted.
    """
    size, sign = len(rows), 1.0 if is_update else -1.0
    for a in range(size):
        if low <= rows[a] < high:
            row, source = rows[a] - low, np.uint64(_row_in_strips(a, size))
            into = (_row_in_strips(row, width) if is_update else row * width) - low
            for b in range(np.uint64(a), np.uint64(size)):
                target[np.uint64(into + rows[b])] += sign * update[source + b]


@inner_loop
def _eliminate(panel: Floats, c: int, front: int) -> bool:
    """Finish row c of the panel from the rows before it, four at a time; say if it has a pivot."""
    row, length = panel[c * front + c :], np.uint64(front - c)
    for b in range(0, c - 3, 4):
        first, second = panel[b * front + c :], panel[(b + 1) * front + c :]
        third, fourth = panel[(b + 2) * front + c :], panel[(b + 3) * front + c :]
        p, q, r, s = first[0], second[0], third[0], fourth[0]
        for k in range(length):
            row[k] -= (p * first[k] + q * second[k]) + (r * third[k] + s * fourth[k])
    for b in range(c - c % 4, c):
        first = panel[b * front + c :]
        p = first[0]
        for k in range(length):
            row[k] -= p * first[k]
    if not 0.0 < row[0] < math.inf:
        return False
    inverse = 1.0 / math.sqrt(row[0])
    for k in range(length):
        row[k] *= inverse
    row[0] = inverse
    return True


@kernel
def _substitute(nodes: Supernodes, storage: Floats, rhs: Floats) -> Floats:
    """Each supernode works on a dense copy of its front."""
    order, firsts, _, starts, borders, _, offsets, _ = nodes
    x, local, solution = np.empty(len(rhs)), np.empty(len(rhs)), np.empty(len(rhs))
    for i in range(len(x)):
        x[i] = rhs[np.uint64(order[i])]
    for s in range(len(firsts) - 1):
        first, start, at = np.uint64(firsts[s]), np.uint64(starts[s]), np.uint64(offsets[s])
        pivots, border = np.uint64(firsts[s + 1]) - first, np.uint64(starts[s + 1]) - start
        front = pivots + border
        for k in range(front):
            local[k] = 0.0
        for c in range(pivots):
            row = at + c * front
            value = x[first + c] = (x[first + c] - local[c]) * storage[row + c]
            for k in range(c, front):
                local[k] += value * storage[row + k]
        for k in range(border):
            x[borders[start + k]] -= local[pivots + k]
    for s in range(len(firsts) - 2, -1, -1):
        first, start, at = np.uint64(firsts[s]), np.uint64(starts[s]), np.uint64(offsets[s])
        pivots, border = np.uint64(firsts[s + 1]) - first, np.uint64(starts[s + 1]) - start
        front = pivots + border
        for k in range(border):
            local[pivots + k] = x[borders[start + k]]
        for done in range(pivots):
            own = pivots - done - np.uint64(1)
            row = at + own * front
            rest = _inner(storage, row, local, own + np.uint64(1), front)
            local[own] = x[first + own] = (x[first + own] - rest) * storage[row + own]
    for i in range(len(x)):
        solution[np.uint64(order[i])] = x[i]
    return solution


@inner_loop
def _inner(storage: Floats, row: np.uint64, x: Floats, k: np.uint64, end: np.uint64) -> float:
    """Σ storage[row + k]·x[k] up to `end`, in four sums that the processor can overlap."""
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    p = q = r = s = 0.0
    while k + four <= end:
        p += storage[row + k] * x[k]
        q += storage[row + k + one] * x[k + one]
        r += storage[row + k + two] * x[k + two]
        s += storage[row + k + three] * x[k + three]
        k += four
    while k < end:
        p += storage[row + k] * x[k]
        k += one
    return (p + q) + (r + s)

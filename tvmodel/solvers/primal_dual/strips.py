"""A sum of Euclidean norms of sparse rows, laid out so that a sweep runs on vector instructions.

A strip is a run of groups, each of which is the last one moved on by a column, as the gradients
along a line of pixels are. Only its first group's rows are stored, and a product with one of those
is a sum of multiples of slices. On an irregular graph each group is a strip of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvmodel._runtime.kernel import kernel
from tvmodel._types import Bools, Floats, Ints, Sparse
from tvmodel.linalg.csr import CSR
from tvmodel.program.blocks import Block
from tvmodel.program.functions.cones import Balls, Groups, Slopes
from tvmodel.program.functions.group_norms import GroupNorms

_LONGEST = 1024
"""A strip's slices, of 8 kB each, then stay in the nearest caches."""


class Strips(NamedTuple):
    """Strip s has `lengths[s]` groups of weight `weights[s]`, and the `rows` from `starts[s]` on.

    y has each strip's first row for all its groups, then its second. `steps` has one for each
    group. Indices are unsigned, since a check for negative ones would keep the loops scalar.
    """

    rows: CSR
    starts: Ints
    lengths: Ints
    weights: Floats
    steps: Floats


def is_sum_of_norms(block: Block) -> bool:
    """Whether it is a graph TV, or a sum of Euclidean norms or absolute values."""
    if block.network is not None:
        return True
    cone = block.function.cone
    is_euclidean = isinstance(cone, Balls) and cone.order == 2
    return block.function.is_norm and (is_euclidean or isinstance(cone, Slopes))


def as_balls(blocks: Sequence[Block], width: int) -> tuple[Sparse, Balls]:
    """Such blocks as one matrix of this `width`. An absolute value is the norm of one row."""
    each = []
    for block in (own.listed for own in blocks):
        cone = block.function.cone
        if isinstance(cone, Slopes):
            cone = Balls(Groups(np.arange(block.rows)), 2, cone.high)
        assert isinstance(cone, Balls)
        norms = GroupNorms(cone.weights, cone.groups, 2)
        each.append(Block(norms, block.matrix, block.columns, block.size))
    whole = each[0] if len(each) == 1 and not each[0].columns.start else Block.joined(each)
    own, balls = whole.matrix, whole.function.cone
    assert isinstance(balls, Balls)
    return sparse.csr_array((own.data, own.indices, own.indptr), (whole.rows, width)), balls


def as_strips(
    matrix: Sparse, balls: Balls, steps: Floats, reorder: bool = True
) -> tuple[Strips, Ints, Ints]:
    """The strips, and the place in their x of each column, and in their y of each row.

    Unless it may `reorder` the columns, their x is the matrix's own.
    """
    members, starts, width = balls.groups.members, balls.groups.starts, matrix.shape[1]
    first = matrix.indices[matrix.indptr[members[starts[:-1]]]]
    last = matrix.indices[matrix.indptr[members[starts[1:] - 1] + 1] - 1]
    order = np.argsort((last - first) * np.int64(width) + first, kind="stable")
    # Where a pixel's colours are adjacent, groups are a stride apart. So x has each colour in turn.
    stride = max(int(np.median(np.diff(first[order], prepend=0))), 1) if reorder else 1
    in_x = np.empty(width, np.int64)
    in_x[np.argsort(np.arange(width) % stride, kind="stable")] = np.arange(width)
    rows = CSR(matrix.indptr.astype(np.int64), in_x[matrix.indices], matrix.data)
    is_head = _breaks(rows, members, starts, order)
    is_head[1:] |= np.diff(balls.weights[order]) != 0
    is_head[::_LONGEST] = True
    heads, lengths = order[is_head], np.diff(np.flatnonzero(is_head), append=len(order))
    in_y, of_heads = _places(members, starts, order, lengths)
    stored, bounds = matrix[of_heads], np.append(0, balls.groups.sizes[heads].cumsum())
    rows = CSR(stored.indptr.astype(np.uint64), in_x[stored.indices].astype(np.uint64), stored.data)
    bounds, lengths = bounds.astype(np.uint64), lengths.astype(np.uint64)
    return Strips(rows, bounds, lengths, balls.weights[heads], steps[order]), in_x, in_y


@kernel
def _breaks(rows: CSR, members: Ints, starts: Ints, order: Ints) -> Bools:
    """For each group in this order, whether it is other than the last one moved on by a column."""
    breaks = np.ones(len(order), np.bool_)
    for k in range(1, len(order)):
        old, new = starts[order[k - 1]], starts[order[k]]
        size = starts[order[k] + 1] - new
        same = size == starts[order[k - 1] + 1] - old
        for i in range(size if same else 0):
            a, b = rows.starts[members[old + i]], rows.starts[members[new + i]]
            count = rows.starts[members[new + i] + 1] - b
            same &= count == rows.starts[members[old + i] + 1] - a
            for e in range(count if same else 0):
                same &= rows.columns[b + e] == rows.columns[a + e] + 1
                same &= rows.values[b + e] == rows.values[a + e]
        breaks[k] = not same
    return breaks


@kernel
def _places(members: Ints, starts: Ints, order: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Each row's place in y, and the rows of each strip's first group in turn."""
    places, of_heads = np.empty(len(members), np.int64), np.empty(len(members), np.int64)
    head, used, stored = 0, 0, 0
    for length in lengths:
        for i in range(starts[order[head] + 1] - starts[order[head]]):
            of_heads[stored] = members[starts[order[head]] + i]
            for k in range(length):
                places[members[starts[order[head + k]] + i]] = used + k
            used, stored = used + length, stored + 1
        head += length
    return places, of_heads[:stored]


@kernel
def ascend(strips: Strips, lam: float, scale: float, x: Floats, y: Floats, adjoint: Floats) -> None:
    """Add `scale` times the steps times Kx to y, and project it. `adjoint` becomes Kᵀy."""
    rows, steps, work = strips.rows, strips.steps, np.empty(_LONGEST)
    group, begin = np.uint64(0), np.uint64(0)
    adjoint[:] = 0.0
    for s in range(len(strips.lengths)):
        length, radius, at = strips.lengths[s], lam * strips.weights[s], begin
        for i in range(length):
            work[i] = 0.0
        for row in range(strips.starts[s], strips.starts[s + 1]):
            for e in range(rows.starts[row], rows.starts[row + np.uint64(1)]):
                value, column = scale * rows.values[e], rows.columns[e]
                for i in range(length):
                    y[at + i] += value * steps[group + i] * x[column + i]
            for i in range(length):
                work[i] += y[at + i] * y[at + i]
            at += length
        is_alone = at == begin + length  # one row needs no root
        for i in range(np.uint64(0) if is_alone else length):
            work[i] = radius / max(radius, np.sqrt(work[i]))
        for row in range(strips.starts[s], strips.starts[s + 1]):
            if is_alone:
                for i in range(length):
                    y[begin + i] = min(max(y[begin + i], -radius), radius)
            else:
                for i in range(length):
                    y[begin + i] *= work[i]
            for e in range(rows.starts[row], rows.starts[row + np.uint64(1)]):
                value, column = rows.values[e], rows.columns[e]
                for i in range(length):
                    adjoint[column + i] += value * y[begin + i]
            begin += length
        group += length


@kernel
def descend(
    loss: Floats, adjoint: Floats, step: float, momentum: float, x: Floats, ahead: Floats
) -> None:
    """Take the prox of the loss, given as its diagonal, linear term and metric; and extrapolate."""
    diagonal, linear, metric = loss[0], loss[1], loss[2]
    for i in range(len(x)):
        pull = linear[i] - diagonal[i] * x[i] - adjoint[i]
        move = step * pull / (metric[i] + step * diagonal[i])
        x[i] += move
        ahead[i] = x[i] + momentum * move

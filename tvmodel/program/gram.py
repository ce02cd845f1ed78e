"""Rows of the design's Gram matrix, each from a pass over its own cells alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.prefetch import prefetch
from tvmodel._runtime.threads import in_threads
from tvmodel._types import Floats, Indices, Ints
from tvmodel.linalg.csr import CSR
from tvmodel.program.indicators import Indicators

_AHEAD = 32
"""A cell is prefetched from memory this many places before it is read."""


class _Plan(NamedTuple):
    """How to form a Gram row of `term`, whose entries fall in one block for each other term.

    The blocks of the `summed` terms are accumulated over the row's cells. For each pair (term,
    finer term) in `margins`, the first block is a marginal sum of the second, which is cheaper. In
    a row of a, for example, the blocks of b, c and a:b are marginal sums of the block of b:c.
    """

    term: int
    summed: Indices
    margins: Ints


class GramRows:
    """A term is one of the design's runs, and a cell one of its rows. The ones come last."""

    def __init__(self, design: Indicators, precision: Floats) -> None:
        self._design, self._bounds, self._precision = design, design.bounds, precision
        self._factors = [frozenset(axes) for axes in design.axes]
        self._plans: dict[int, _Plan] = {}

    def of(self, nodes: Ints) -> list[CSR]:
        """The rows of these nodes, given in rising order, as one `CSR` for each term."""
        design, columns = self._design, self._design.index.T
        cuts = nodes.searchsorted(self._bounds).tolist()
        terms = [term for term in range(len(design.axes)) if cuts[term] < cuts[term + 1]]
        wanted = np.full(design.width + 1, -1, dtype=np.int32)
        wanted[nodes] = np.arange(len(nodes))

        def block(term: int) -> CSR:
            first, count = cuts[term], cuts[term + 1] - cuts[term]
            runs = _cells_by_row(columns[term], wanted, first, count)
            return _gram_rows(columns, self._bounds, self._precision, *runs, self._plan(term))

        return in_threads(block, terms, work=2 * len(terms) * len(self._precision))

    def _plan(self, term: int) -> _Plan:
        if term not in self._plans:
            rests = [factors - self._factors[term] for factors in self._factors]
            finer: dict[frozenset[str], int] = {}
            for other in sorted(range(len(rests)), key=lambda other: -len(rests[other])):
                source = finer.setdefault(rests[other], other)
                for name in rests[other]:
                    finer.setdefault(rests[other] - {name}, source)
            pairs = np.array([(other, finer[rest]) for other, rest in enumerate(rests)])
            summed = pairs[:, 0] == pairs[:, 1]
            self._plans[term] = _Plan(term, pairs[summed, 0].astype(np.uint32), pairs[~summed])
        return self._plans[term]


@kernel
def _gram_rows(
    columns: Ints, bounds: Ints, precision: Floats, rows: Ints, cells: Indices, plan: _Plan
) -> CSR:
    """One Gram row for each run `cells[rows[r]:rows[r + 1]]`, which holds a node's cells.

    `accumulator` is the row in dense form, and is all zero again before the next row begins.
    """
    count, size, summed, margins = len(rows) - 1, bounds[-1] + 1, plan.summed, plan.margins
    most = min(len(cells) * len(columns) + count, count * size)
    starts, found, values = np.zeros(count + 1, np.int64), np.empty(most, np.int64), np.empty(most)
    accumulator = np.zeros(size)
    sample_cell = np.empty(size, np.int64)  # for each column, a cell in which it occurs
    # The row's non-zero columns in term k are touched[bounds[k]:ends[k]].
    touched, ends = np.empty(size, np.int64), bounds.copy()
    used, last = 0, len(cells) - 1
    for row in range(count):
        for place in range(rows[row], rows[row + 1]):
            cell, upcoming = cells[np.uint64(place)], cells[np.uint64(min(place + _AHEAD, last))]
            weight = precision[cell]
            prefetch(precision, upcoming)
            for k in range(len(summed)):
                other = summed[k]
                prefetch(columns, other * len(precision) + upcoming)
                column = np.uint32(columns[other, cell])
                if accumulator[column] == 0.0 and weight > 0.0:
                    touched[ends[other]], sample_cell[column] = column, cell
                    ends[other] += 1
                accumulator[column] += weight
        for pair in range(len(margins)):
            other, finer = margins[pair, 0], margins[pair, 1]
            for place in range(bounds[finer], ends[finer]):
                prefetch(columns, other * len(precision) + sample_cell[touched[place]])
            for place in range(bounds[finer], ends[finer]):
                column = np.uint32(columns[other, sample_cell[touched[place]]])
                if accumulator[column] == 0.0:
                    touched[ends[other]] = column
                    ends[other] += 1
                accumulator[column] += accumulator[touched[place]]
        total = 0.0
        for place in range(bounds[plan.term], ends[plan.term]):
            total += accumulator[touched[place]]
        for other in range(len(columns)):
            for place in range(bounds[other], ends[other]):
                found[used] = touched[place]
                values[used] = accumulator[touched[place]]
                accumulator[touched[place]] = 0.0
                used += 1
            ends[other] = bounds[other]
        if total:
            found[used], values[used] = size - 1, total
            used += 1
        starts[row + 1] = used
    return CSR(starts, found[:used], values[:used])


@kernel
def _cells_by_row(own: Ints, wanted: Ints, first: int, count: int) -> tuple[Ints, Indices]:
    """A counting sort of the cells by row: the starts of the runs, and the sorted cells.

    `own` is each cell's node, and `wanted` each node's row or -1. Only the `count` rows from
    `first` on are kept.
    """
    cells, keys = np.empty(len(own), np.uint32), np.empty(len(own), np.uint32)
    taken = np.uint64(0)
    for cell in range(len(own)):
        key = np.uint32(wanted[np.uint32(own[cell])] - first)  # a negative one wraps to a large one
        if key < count:
            cells[taken], keys[taken] = cell, key
            taken += np.uint64(1)
    rows = np.zeros(count + 2, np.int64)
    if count == 1:
        rows[1] = taken
        return rows[:2], cells[:taken]
    ordered = np.empty(taken, np.uint32)
    for place in range(taken):
        rows[keys[place] + 2] += 1
    for row in range(count):
        rows[row + 2] += rows[row + 1]
    for place in range(taken):
        ordered[rows[keys[place] + 1]] = cells[place]
        rows[keys[place] + 1] += 1
    return rows[: count + 1], ordered

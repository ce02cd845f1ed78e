"""Rows of the design's Gram matrix, each from a pass over its own cells alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._runtime.kernel import kernel
from tvmodel._runtime.prefetch import prefetch
from tvmodel._runtime.threads import in_threads
from tvmodel._types import Floats, Indices, Ints
from tvmodel.compiler.design import Design
from tvmodel.linalg.csr import CSR

_AHEAD = 32
"""A cell is fetched from memory this many places before its turn."""


class _Plan(NamedTuple):
    """How to form a row of `term`: terms to sum over its cells, and pairs (term, finer term).

    In a row of a, the entries for b, c and a:b are margins of those for b:c.
    """

    term: int
    summed: Indices
    margins: Ints


class GramRows:
    """Term k's columns are `bounds[k]:bounds[k + 1]`, and the intercept's is the last."""

    def __init__(self, design: Design, bounds: Ints) -> None:
        self._design, self._bounds = design, bounds
        self._factors = [frozenset(f.name for f in c.graph.factors) for c in design.components]
        self._plans: dict[int, _Plan] = {}

    def of(self, nodes: Ints) -> list[CSR]:
        """The rows of these nodes, which rise, in consecutive blocks."""
        design, columns = self._design, self._design.index.T
        cuts = nodes.searchsorted(self._bounds).tolist()
        terms = [term for term in range(len(design.components)) if cuts[term] < cuts[term + 1]]
        wanted = np.full(design.size + 1, -1, dtype=np.int32)
        wanted[nodes] = np.arange(len(nodes))

        def block(term: int) -> CSR:
            first, count = cuts[term], cuts[term + 1] - cuts[term]
            runs = _cells_by_row(columns[term], wanted, first, count)
            return _gram_rows(columns, self._bounds, design.precision, *runs, self._plan(term))

        return in_threads(block, terms, work=2 * len(terms) * len(design.precision))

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
    """A row for each of the runs `cells[rows[r]:rows[r + 1]]`, which are the cells of a node."""
    count, size, summed, margins = len(rows) - 1, bounds[-1] + 1, plan.summed, plan.margins
    room = min(len(cells) * len(columns) + count, count * size)
    starts, found, values = np.zeros(count + 1, np.int64), np.empty(room, np.int64), np.empty(room)
    line, witness = np.zeros(size), np.empty(size, np.int64)  # a cell in which the column occurs
    met, ends = np.empty(size, np.int64), bounds.copy()  # term k's are met[bounds[k]:ends[k]]
    used, last = 0, len(cells) - 1
    for row in range(count):
        for place in range(rows[row], rows[row + 1]):
            cell, soon = cells[np.uint64(place)], cells[np.uint64(min(place + _AHEAD, last))]
            weight = precision[cell]
            prefetch(precision, soon)
            for k in range(len(summed)):
                other = summed[k]
                prefetch(columns, other * len(precision) + soon)
                column = np.uint32(columns[other, cell])
                if line[column] == 0.0 and weight > 0.0:
                    met[ends[other]], witness[column] = column, cell
                    ends[other] += 1
                line[column] += weight
        for pair in range(len(margins)):
            other, finer = margins[pair, 0], margins[pair, 1]
            for place in range(bounds[finer], ends[finer]):
                prefetch(columns, other * len(precision) + witness[met[place]])
            for place in range(bounds[finer], ends[finer]):
                column = np.uint32(columns[other, witness[met[place]]])
                if line[column] == 0.0:
                    met[ends[other]] = column
                    ends[other] += 1
                line[column] += line[met[place]]
        total = 0.0
        for place in range(bounds[plan.term], ends[plan.term]):
            total += line[met[place]]
        for other in range(len(columns)):
            for place in range(bounds[other], ends[other]):
                found[used], values[used], line[met[place]] = met[place], line[met[place]], 0.0
                used += 1
            ends[other] = bounds[other]
        if total:
            found[used], values[used] = size - 1, total
            used += 1
        starts[row + 1] = used
    return CSR(starts, found[:used], values[:used])


@kernel
def _cells_by_row(own: Ints, wanted: Ints, first: int, count: int) -> tuple[Ints, Indices]:
    """The cells whose nodes have the `wanted` numbers from `first` on, sorted into runs by node."""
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

"""The loss as a quadratic form, whose Gram matrix is built one row at a time, on demand."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvmodel._kernel import kernel
from tvmodel._prefetch import prefetch
from tvmodel._threads import in_threads
from tvmodel._types import Floats, Indices, Ints, Sparse
from tvmodel.compiler.design import Design
from tvmodel.solvers.rows import Rows, inserted, to_scipy, transposed_times

_AHEAD = 32
"""A cell is fetched from memory this many places before its turn."""


class Plan(NamedTuple):
    """How to form a row of `term`: terms to sum over its cells, and pairs (term, finer term).

    In a row of a, the entries for b, c and a:b are margins of those for b:c.
    """

    term: int
    summed: Indices
    margins: Ints


class Loss:
    """½ xᵀ gram x − linearᵀ x + null loss, where x is the coefficients and then the intercept.

    The response is centred. The Gram matrix is not, since that would make it dense. Only the rows
    of coefficients that have been non-zero are ever formed.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.size = design.size + 1
        self.bounds = np.array([*(c.nodes.start for c in design.components), design.size])
        self._columns = design.index.T
        self._factors = [frozenset(f.name for f in c.graph.factors) for c in design.components]
        self._plans: dict[int, Plan] = {}
        self.mass = self.margins(design.precision)
        self.linear = self.margins(design.precision * design.centred)
        everything = np.flatnonzero(self.mass)
        self._formed = np.zeros(self.size, dtype=bool)
        self._formed[-1] = True
        starts = np.append(np.zeros(self.size, dtype=np.int64), len(everything))
        self._rows = Rows(starts, everything, self.mass[everything])

    def margins(self, values: Floats) -> Floats:
        """The sum of `values` over the cells of each coefficient, and over all cells."""
        return _margins(self._columns, values, self.size)

    def rows(self, x: Floats) -> Rows:
        """The Gram matrix, complete at least in the rows where `x` is not zero."""
        lacking = np.flatnonzero((x != 0) & ~self._formed)
        if len(lacking):
            self._form(lacking)
        return self._rows

    @cached_property
    def gram(self) -> Sparse:
        """The whole Gram matrix."""
        return to_scipy(self.rows(np.ones(self.size)), self.size)

    def force(self, x: Floats) -> Floats:
        """Minus the gradient."""
        return self.linear - transposed_times(self.rows(x), x, self.size)

    def value(self, x: Floats, force: Floats) -> float:
        """The loss at `x`, given its force; from the cells, if the short way would lose digits."""
        design = self.design
        value = design.null_loss - float(x @ (self.linear + force)) / 2
        if value < 1e-4 * design.null_loss:
            residual = design.centred - design.fitted(x[:-1]) - x[-1]
            value = float(design.precision @ residual**2) / 2
        return value

    def shift(self, coefficients: Floats) -> float:
        """The best intercept for the centred response; 0 in a model without one."""
        if not self.design.intercept:
            return 0.0
        return float(self.linear[-1] - self.mass[:-1] @ coefficients) / float(self.mass[-1])

    def _form(self, nodes: Ints) -> None:
        """Add the rows of these nodes, which rise. A row costs a pass over its own cells alone."""
        cuts, precision = np.searchsorted(nodes, self.bounds), self.design.precision
        wanted = np.full(self.size, -1)
        wanted[nodes] = np.arange(len(nodes))

        def block(term: int) -> Rows:
            first, count = cuts[term], cuts[term + 1] - cuts[term]
            runs = _cells_by_row(self._columns[term], wanted, first, count)
            return _gram_rows(self._columns, self.bounds, precision, *runs, self._plan(term))

        terms = np.flatnonzero(np.diff(cuts)).tolist()
        blocks = in_threads(block, terms, work=len(terms) * len(precision))
        self._rows = inserted(self._rows, nodes, blocks)
        self._formed[nodes] = True

    def _plan(self, term: int) -> Plan:
        if term not in self._plans:
            rests = [factors - self._factors[term] for factors in self._factors]
            finer: dict[frozenset[str], int] = {}
            for other in sorted(range(len(rests)), key=lambda other: -len(rests[other])):
                source = finer.setdefault(rests[other], other)
                for name in rests[other]:
                    finer.setdefault(rests[other] - {name}, source)
            pairs = np.array([(other, finer[rest]) for other, rest in enumerate(rests)])
            summed = pairs[:, 0] == pairs[:, 1]
            self._plans[term] = Plan(term, pairs[summed, 0].astype(np.uint32), pairs[~summed])
        return self._plans[term]


@kernel
def _margins(columns: Ints, values: Floats, size: int) -> Floats:
    total = np.zeros(size)
    for term in range(len(columns)):
        for cell in range(len(values)):
            total[columns[term, cell]] += values[cell]
    for value in values:
        total[size - 1] += value
    return total


@kernel
def _gram_rows(
    columns: Ints, bounds: Ints, precision: Floats, rows: Ints, cells: Indices, plan: Plan
) -> Rows:
    """A row for each of the runs `cells[rows[r]:rows[r + 1]]`, which are the cells of a node."""
    count, size, summed, margins = len(rows) - 1, bounds[-1] + 1, plan.summed, plan.margins
    room = min(len(cells) * len(columns) + count, count * size)
    starts, found, values = np.zeros(count + 1, np.int64), np.empty(room, np.int64), np.empty(room)
    line, witness = np.zeros(size), np.empty(size, np.int64)  # a cell in which the column occurs
    met, ends = np.empty(size, np.int64), bounds.copy()  # term k's are met[bounds[k]:ends[k]]
    used = 0
    for row in range(count):
        for place in range(rows[row], rows[row + 1]):
            cell, soon = cells[place], cells[min(place + _AHEAD, len(cells) - 1)]
            weight = precision[cell]
            prefetch(precision, soon)
            for k in range(len(summed)):
                other = summed[k]
                prefetch(columns, other * len(precision) + soon)
                column = np.uint32(columns[other, cell])
                if line[column] == 0.0:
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
        total = line[met[bounds[plan.term]]] if rows[row + 1] > rows[row] else 0.0
        for other in range(len(columns)):
            for place in range(bounds[other], ends[other]):
                found[used], values[used], line[met[place]] = met[place], line[met[place]], 0.0
                used += 1
            ends[other] = bounds[other]
        if total:
            found[used], values[used] = size - 1, total
            used += 1
        starts[row + 1] = used
    return Rows(starts, found[:used], values[:used])


@kernel
def _cells_by_row(own: Ints, wanted: Ints, first: int, count: int) -> tuple[Ints, Indices]:
    """The cells whose nodes have the `wanted` numbers from `first` on, sorted into runs by node."""
    cells, keys, taken = np.empty(len(own), np.uint32), np.empty(len(own), np.uint32), 0
    for cell in range(len(own)):
        key = wanted[np.uint32(own[cell])]
        if key >= 0:
            cells[taken], keys[taken], taken = cell, key - first, taken + 1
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

"""A program's blocks, as kinks in its coefficients and in their differences."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tvmodel._types import Floats, Ints, Sparse
from tvmodel.linalg.sums import sums
from tvmodel.program.functions.kinks import Kinks
from tvmodel.program.program import Program
from tvmodel.solvers.assembly import Assembly


class Costs(NamedTuple):
    """The kinks `on_nodes` in x, and those `on_edges` in x[heads] − x[tails], all at zero.

    No two edges have the same ends. Each carries a flow of at most `forward` from head to tail,
    and at most `back` the other way.
    """

    on_nodes: Kinks
    on_edges: Kinks
    heads: Ints
    tails: Ints
    forward: Floats
    back: Floats

    @staticmethod
    def of(operator: Sparse, kinks: Kinks) -> Costs | None:
        """From kinks in rows that have one entry, two opposite entries or none.

        None if a difference has a kink away from zero.
        """
        starts, columns = operator.indptr[kinks.rows], operator.indices.astype(np.int64)
        counts = operator.indptr[kinks.rows + 1] - starts
        single, double = np.flatnonzero(counts == 1), np.flatnonzero(counts == 2)
        if kinks.positions[double].any():
            return None
        alone, first, size = starts[single], starts[double], operator.shape[1]
        keys, edges = _distinct(columns[first] * size + columns[first + 1])
        on_nodes = _moved(kinks, single, columns[alone], operator.data[alone])
        on_edges = _moved(kinks, double, edges, operator.data[first])
        heads, capacities = keys // size, (sums(edges, on_edges.right), -sums(edges, on_edges.left))
        return Costs(on_nodes, on_edges, heads, keys - size * heads, *capacities)

    def within_bounds(self, x: Floats) -> Floats:
        """The nearest point at which the costs on the nodes are finite."""
        kinks, x = self.on_nodes, x.copy()
        floors, ceilings = np.isinf(kinks.left), np.isinf(kinks.right)
        np.maximum.at(x, kinks.slots[floors], kinks.positions[floors])
        np.minimum.at(x, kinks.slots[ceilings], kinks.positions[ceilings])
        return x

    def are_finite(self, x: Floats) -> bool:
        """Whether `x` meets every constraint exactly."""
        jumps = x[self.heads] - x[self.tails]
        broken = np.isinf(self.forward[jumps > 0]).any() or np.isinf(self.back[jumps < 0]).any()
        return not broken and self.on_nodes.value(x) < np.inf

    def finite_slopes(self, size: int) -> Floats:
        """For each of `size` nodes, the size of the finite slopes that meet there."""
        kinks, on_edges = self.on_nodes, np.minimum(self.forward, self.back)
        total = sums(kinks.slots, np.nan_to_num(kinks.right - kinks.left, posinf=0.0), size)
        return total + sums(self.heads, on_edges, size) + sums(self.tails, on_edges, size)

    def multipliers(
        self, x: Floats, slopes: Floats, flow: Floats, lam: float, count: int
    ) -> Floats:
        """The nodes' `slopes` and the edges' `flow`, as multipliers of the operator's rows."""
        jumps = x[self.heads] - x[self.tails]
        on_nodes = self.on_nodes.scaled(lam).multipliers(x, slopes, count)
        return on_nodes + self.on_edges.scaled(lam).multipliers(jumps, flow, count)


class PiecewiseProblem(NamedTuple):
    """The `assembly`'s quadratic + λ (its squares + `costs`), in the rows of its operator."""

    assembly: Assembly
    costs: Costs


def piecewise_problem(program: Program) -> PiecewiseProblem | None:
    """The program in that form, if it has one."""
    return program.derived(_read)


def _read(program: Program) -> PiecewiseProblem | None:
    scale, found, used = program.fit.radius() or 1.0, list[Kinks](), 0
    blocks = [block for block in program.blocks if block.function.curvature is None]
    if not all(block.network or _has_short_rows(block.matrix) for block in blocks):
        return None
    for block in (own.listed for own in blocks):
        if (kinks := block.function.kinks(block.rows, scale)) is None:
            return None
        found.append(kinks._replace(slots=kinks.rows + used, rows=kinks.rows + used))
        used += block.rows
    if not found:
        return None
    assembly = Assembly(program)
    costs = Costs.of(assembly.unit.operator, Kinks.joined(found))
    # An edge's flow is read from the room left in a finite capacity, which an equality lacks.
    if costs is None or np.isinf(np.minimum(costs.forward, costs.back)).any():
        return None
    has_easy_start = costs.are_finite(costs.within_bounds(np.zeros(program.size)))
    return PiecewiseProblem(assembly, costs) if has_easy_start else None


def _has_short_rows(matrix: Sparse) -> bool:
    """Whether each row has at most one entry, or two opposite ones."""
    counts = np.diff(matrix.indptr)
    first = matrix.indptr[:-1][counts == 2]
    return counts.max(initial=0) <= 2 and np.array_equal(
        matrix.data[first], -matrix.data[first + 1]
    )


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """As `np.unique` with its inverse, but by a sort that is quick on a few rising runs."""
    order, inverse = keys.argsort(kind="stable"), np.empty(len(keys), np.int64)
    is_new = np.diff(keys[order], prepend=-1) > 0
    inverse[order] = is_new.cumsum() - 1
    return keys[order[is_new]], inverse


def _moved(kinks: Kinks, kept: Ints, slots: Ints, factors: Floats) -> Kinks:
    """The `kept` costs, as functions of quantities of which their rows are these multiples."""
    left, right = factors * kinks.left[kept], factors * kinks.right[kept]
    slopes = np.minimum(left, right), np.maximum(left, right)
    return Kinks(slots, kinks.positions[kept] / factors, *slopes, kinks.rows[kept], factors)

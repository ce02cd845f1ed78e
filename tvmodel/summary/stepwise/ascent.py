"""The best block of one term, by block coordinate ascent over its sides from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvmodel._runtime.kernel import inner_loop, kernel
from tvmodel._types import Bools, Floats, Ints
from tvmodel.linalg.csr import CSR, from_scipy
from tvmodel.summary.stepwise.priors import Intervals, Regions, SidePrior, Subsets
from tvmodel.summary.stepwise.sides import best_interval, best_region, best_subset

_ROUNDS = 6
"""The most turns that a start gives to each axis."""

# The kinds of side, as kernels take them.
_SUBSET, _RUN, _ARC, _REGION = range(4)

# A start's `state`: its gain, how many sides in a row are at their best, all its turns, and from
# `_COSTS` on, each side's cost. Its entry in `turns` is the axis to improve next, or `_DONE`.
_GAIN, _UNCHANGED, _TAKEN, _COSTS = range(4)
_DONE = -1


@dataclass(frozen=True, eq=False)
class LocalOptima:
    """For each row of residuals and each start: the sides end to end, the gain, and gain − cost."""

    sides: Bools
    gain: Floats
    score: Floats


class CoordinateAscent:
    """Searches the blocks of a term whose covariates have these priors."""

    def __init__(self, priors: Sequence[SidePrior]) -> None:
        self.priors = priors
        self.bounds = np.cumsum([0, *(prior.size for prior in priors)])
        self._kinds = np.array([_kind(prior) for prior in priors], dtype=np.int64)
        self._lengths = np.array(
            [s.length if isinstance(s, Intervals) else s.size for s in priors], dtype=np.int64
        )
        self._costs = np.zeros((len(priors), max(3, *(prior.size + 1 for prior in priors))))
        for row, prior in zip(self._costs, priors, strict=True):
            costs = prior.costs if isinstance(prior, Intervals) else prior.by_count
            row[: len(costs)] = costs
        self._regions = {
            axis: _region_arguments(prior)
            for axis, prior in enumerate(priors)
            if isinstance(prior, Regions)
        }

    def run(
        self, residuals: Floats, projections: Floats, given: Sequence[Bools] = ()
    ) -> LocalOptima:
        """Ascend on each row of `residuals`, which has a sum of weighted residuals for each node.

        The starts are the most significant node, the whole term once for each axis, and the `given`
        blocks, whose sides may be whole. `projections[node]` is the node's precision, then its
        inner products with an orthonormal basis of the present fit. Adding a block lowers the
        residual sum of squares by its gain, (Σ residual)² / (Σ precision − Σ (Σ inner product)²).
        """
        rank, bounds = len(self.priors), self.bounds
        own = 1 + rank * (rank > 1)
        sides = np.ones((len(residuals), own + len(given), bounds[-1]), dtype=bool)
        sides[:, own:] = np.reshape(given, (len(given), bounds[-1]))
        turns = np.zeros(sides.shape[:2], dtype=np.int64)
        turns[:, 1:own] = np.arange(own - 1)
        _begin(bounds, residuals, projections, sides, turns, own)
        state = np.zeros((*turns.shape, _COSTS + rank))
        state[:, :, _COSTS:] = np.inf
        kinds, lengths, costs = self._kinds, self._lengths, self._costs
        while _advance(bounds, kinds, lengths, costs, residuals, projections, sides, turns, state):
            for axis, region in self._regions.items():
                _advance_region(bounds, axis, residuals, projections, sides, turns, state, *region)
        gain = state[:, :, _GAIN]
        return LocalOptima(sides, gain, gain - state[:, :, _COSTS:].sum(axis=2))


def _kind(prior: SidePrior) -> int:
    if isinstance(prior, Intervals):
        return _ARC if prior.cyclic else _RUN
    return _SUBSET if isinstance(prior, Subsets) else _REGION


def _region_arguments(prior: Regions) -> tuple[CSR, CSR, Floats, Floats, Floats, bool]:
    """The last arguments of `_advance_region`, from `links` on."""
    family, family_costs = prior.family
    links = from_scipy(prior.links)
    return links, from_scipy(family), family_costs, prior.by_count, prior.by_cut, prior.mesh


@kernel
def _begin(
    bounds: Ints, residuals: Floats, projections: Floats, sides: Bools, turns: Ints, own: int
) -> None:
    """Put a table's first start on its strongest node. A given start first fills a whole side."""
    for table in range(len(residuals)):
        strongest, node = -1.0, 0
        for i in range(len(projections)):
            if projections[i, 0] > 0.0 and residuals[table, i] ** 2 / projections[i, 0] > strongest:
                strongest, node = residuals[table, i] ** 2 / projections[i, 0], i
        for axis in range(len(bounds) - 2, -1, -1):
            size = bounds[axis + 1] - bounds[axis]
            for level in range(size):
                sides[table, 0, bounds[axis] + level] = level == node % size
            node //= size
            for start in range(own, sides.shape[1]):
                count = 0
                for place in range(bounds[axis], bounds[axis + 1]):
                    count += sides[table, start, place]
                if count == size:
                    turns[table, start] = axis


@kernel
def _advance(
    bounds: Ints,
    kinds: Ints,
    lengths: Ints,
    costs: Floats,
    residuals: Floats,
    projections: Floats,
    sides: Bools,
    turns: Ints,
    state: Floats,
) -> bool:
    """Take each start as far as it goes without a region's turn. Says if any waits for one.

    Regions have a kernel of their own, so that only a model with a graph has to compile it.
    """
    values = np.zeros((costs.shape[1], projections.shape[1] + 1))
    work, offsets = (
        np.zeros((2 * len(values), values.shape[1])),
        np.zeros(len(projections), np.int64),
    )
    waiting = False
    for table in range(len(residuals)):
        for start in range(sides.shape[1]):
            while True:
                axis = turns[table, start]
                if axis == _DONE or kinds[axis] == _REGION:
                    waiting |= axis != _DONE
                    break
                _collapse(
                    bounds,
                    axis,
                    residuals[table],
                    projections,
                    sides[table, start],
                    offsets,
                    values,
                )
                side, kind = sides[table, start, bounds[axis] : bounds[axis + 1]], kinds[axis]
                if kind == _SUBSET:
                    score, cost = best_subset(values, side, costs[axis], work)
                else:
                    score, cost = best_interval(
                        values, side, lengths[axis], kind == _ARC, costs[axis], work
                    )
                turns[table, start] = _record(state[table, start], axis, score, cost)
    return waiting


@kernel
def _advance_region(
    bounds: Ints,
    axis: int,
    residuals: Floats,
    projections: Floats,
    sides: Bools,
    turns: Ints,
    state: Floats,
    links: CSR,
    family: CSR,
    family_costs: Floats,
    by_count: Floats,
    by_cut: Floats,
    mesh: bool,
) -> None:
    """One turn for each start that waits on this axis."""
    values = np.zeros((len(by_count), projections.shape[1] + 1))
    work, offsets = np.zeros((2, values.shape[1])), np.zeros(len(projections), np.int64)
    for table in range(len(residuals)):
        for start in range(sides.shape[1]):
            if turns[table, start] == axis:
                _collapse(
                    bounds,
                    axis,
                    residuals[table],
                    projections,
                    sides[table, start],
                    offsets,
                    values,
                )
                side = sides[table, start, bounds[axis] : bounds[axis + 1]]
                score, cost = best_region(
                    values, side, links, family, family_costs, by_count, by_cut, mesh, work
                )
                turns[table, start] = _record(state[table, start], axis, score, cost)


@inner_loop
def _record(state: Floats, axis: int, score: float, cost: float) -> int:
    """Note a turn's outcome. Returns the next axis, or `_DONE` once no side can be bettered."""
    rank = len(state) - _COSTS
    better = score > state[_GAIN] - state[_COSTS + axis] + 1e-9 * (1 + state[_GAIN])
    state[_COSTS + axis] = cost
    state[_GAIN] = score + cost if cost < np.inf else 0.0
    # A side that was just bettered needs no new turn until another changes, unless it is alone.
    state[_UNCHANGED] = 1.0 * (rank > 1) if better else state[_UNCHANGED] + 1
    state[_TAKEN] += 1
    return (
        _DONE if state[_UNCHANGED] >= rank or state[_TAKEN] >= _ROUNDS * rank else (axis + 1) % rank
    )


@inner_loop
def _collapse(
    bounds: Ints,
    axis: int,
    residuals: Floats,
    projections: Floats,
    sides: Bools,
    offsets: Ints,
    values: Floats,
) -> None:
    """Sum `residuals` and `projections` over the other sides, for each level of `axis`."""
    offsets[0], count, stride, step = 0, 1, 1, 1
    for other in range(len(bounds) - 2, -1, -1):
        size = bounds[other + 1] - bounds[other]
        if other == axis:
            step = stride
        else:
            used, lowest = count, -1
            for level in range(size):
                if sides[bounds[other] + level] and lowest < 0:
                    lowest = level
                elif sides[bounds[other] + level]:
                    for place in range(count):
                        offsets[used + place] = offsets[place] + level * stride
                    used += count
            for place in range(count):
                offsets[place] += max(lowest, 0) * stride
            count = used
        stride *= size
    for level in range(bounds[axis + 1] - bounds[axis]):
        for r in range(values.shape[1]):
            values[level, r] = 0.0
        for place in range(count):
            node = offsets[place] + level * step
            values[level, 0] += residuals[node]
            for r in range(projections.shape[1]):
                values[level, r + 1] += projections[node, r]

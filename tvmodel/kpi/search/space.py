"""The blocks that may be named as causes, and the prior that is shared among them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.data.levels.layout import Layout
from tvmodel.summary.blocks import Block
from tvmodel.summary.stepwise.priors import Intervals, Regions, side_prior, subset_costs
from tvmodel.summary.stepwise.sides import ALL_OR_NONE, AT_AN_END, INSIDE


class Space:
    """Blocks lie in one of `terms`; or, given a depth, in any set of up to so many covariates.

    A cost is −2 log of a prior. Each further covariate halves that of a depth, which its terms
    share.
    """

    def __init__(
        self, layout: Layout, terms: Collection[tuple[int, ...]], depth: int | None
    ) -> None:
        self.axes = sorted({axis for term in terms for axis in term})
        self._terms = None if depth else set(terms)
        counts = dict(Counter(map(len, terms)))
        if depth:
            depths = range(1, min(depth, len(self.axes)) + 1)
            counts = {own: math.comb(len(self.axes), own) for own in depths}
        whole = 1 - 0.5 ** len(counts)
        self._costs = {own: 2 * math.log(n * 2**own * whole) for own, n in counts.items()}
        self._priors = {axis: side_prior(layout.axes[axis].graph) for axis in self.axes}
        self._by_count = {axis: subset_costs(layout.sizes[axis]) for axis in self.axes}

    def term_cost(self, axes: Collection[int]) -> float:
        """Infinite for a set of covariates that no block may have."""
        allowed = self._terms is None or tuple(sorted(axes)) in self._terms
        return self._costs.get(len(axes), math.inf) if allowed else math.inf

    def side_cost(self, axis: int, side: Bools) -> float:
        """On a graph, a set that is in pieces costs what it would among nominal levels."""
        prior = self._priors[axis]
        if isinstance(prior, Regions):
            return min(prior.cost(side), float(prior.by_count[np.count_nonzero(side)]))
        return prior.cost(side)

    def cost(self, block: Block) -> float:
        """Of its term and its sides."""
        sides = sum(self.side_cost(axis, side) for axis, side in block.sides.items())
        return self.term_cost(block.axes) + sides

    def best_side(self, axis: int, gains: Floats) -> tuple[float, Bools]:
        """The side, short of all levels, whose levels' `gains` less its cost are greatest."""
        prior, side = self._priors[axis], np.zeros(len(gains), dtype=bool)
        if isinstance(prior, Intervals):
            return _best_run(prior, gains)
        order = np.argsort(-gains, kind="stable")
        scores = np.cumsum(gains[order]) - self._by_count[axis][1:]
        side[order[: int(scores.argmax()) + 1]] = True
        best = float(scores.max())
        if isinstance(prior, Regions):
            family, costs = prior.family
            if (regions := family @ gains - costs).max() > best:
                side = family[[int(regions.argmax())]].toarray()[0] > 0
            best = float(gains @ side) - self.side_cost(axis, side)
        return best, side


def _best_run(prior: Intervals, gains: Floats) -> tuple[float, Bools]:
    """Runs are found from prefix sums. One that wraps round a cycle is the rest of another."""
    length, total = prior.length, np.append(0.0, np.cumsum(gains[: prior.length]))
    runs = []
    if length > 1:
        runs.append((0, int(total[1:-1].argmax()) + 1, False, AT_AN_END))
        runs.append((int(total[1:-1].argmin()) + 1, length, False, AT_AN_END))
    if length > 2:
        runs.append((*_best_inner_run(total), False, INSIDE))
    if length > 2 and prior.cyclic:
        runs.append((*_best_inner_run(-total), True, INSIDE))
    if len(gains) > length:
        runs += [(0, 0, False, ALL_OR_NONE), (0, length, False, ALL_OR_NONE)]
    best, found = -math.inf, np.zeros(len(gains), dtype=bool)
    for start, stop, is_rest, kind in runs:
        side = np.zeros(len(gains), dtype=bool)
        side[start:stop] = True
        side[:length] ^= is_rest
        side[length:] = start == stop if kind == ALL_OR_NONE else gains[length:] > 0
        if (score := float(gains @ side - prior.costs[kind])) > best:
            best, found = score, side
    return best, found


def _best_inner_run(prefix_sums: Floats) -> tuple[int, int]:
    """The start and stop of the run with the greatest sum, among those that touch neither end."""
    inner = prefix_sums[1:-1]
    stop = int((inner[1:] - np.minimum.accumulate(inner[:-1])).argmax()) + 1
    return int(inner[:stop].argmin()) + 1, stop + 1

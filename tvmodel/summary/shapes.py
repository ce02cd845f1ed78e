"""The sides that each topology allows, what each costs to name, and where to look for better ones.

A side's cost is −2 log of its prior: the more sets there are of its kind, the stronger the evidence
that it needs. Every method works on a batch: masks are batch × nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from tvmodel._types import Bools, Floats, Ints
from tvmodel.dsl.graphs import Graph

_ALL_INTERVALS = 48
"""Up to this many levels every interval is tried; beyond, a ladder of windows and moves of one end."""


@dataclass(frozen=True)
class Proposals:
    """`sums` maps values (… × batch × nodes) to their sums over each proposal (… × batch × count)."""

    costs: Floats
    sums: Callable[[Floats], Floats]
    masks: Callable[[Ints], Bools]


class Shape(Protocol):
    """The sides of one covariate."""

    size: int
    steps: int
    """How many times in a row it pays to take the best proposal."""

    def cost(self, sides: Bools) -> Floats:
        """Each side's cost; infinite if it is empty, whole or not allowed."""

    def propose(self, force: Floats, mass: Floats, sides: Bools) -> list[Proposals]:
        """Sides worth trying in place of `sides`, given each node's force and mass."""


def subset_costs(size: int) -> Floats:
    """By count k: a prior of 1/j² on j = min(k, size − k), shared among the sets of that j."""
    from scipy.special import gammaln

    costs, counts = np.full(size + 1, np.inf), np.arange(1, size)
    if size > 1:
        fewer = np.minimum(counts, size - counts)
        ways = gammaln(size + 1) - gammaln(counts + 1) - gammaln(size - counts + 1)
        total = (1 / np.arange(1, size // 2 + 1) ** 2).sum()
        costs[1:-1] = 2 * (ways + np.log(total * fewer**2 * np.where(2 * fewer == size, 1, 2)))
    return costs


def flips(sides: Bools, costs: Floats) -> Proposals:
    """Each side with one node added or removed."""
    signs = 1.0 - 2 * sides
    return Proposals(
        costs,
        lambda values: (values * sides).sum(axis=-1, keepdims=True) + values * signs,
        lambda chosen: sides ^ (np.arange(sides.shape[1]) == chosen[:, None]),
    )


class Subsets:
    """Any set of a nominal covariate's levels."""

    steps = 1

    def __init__(self, graph: Graph) -> None:
        self.size, self._costs = graph.size, subset_costs(graph.size)

    def cost(self, sides: Bools) -> Floats:
        return np.asarray(self._costs[sides.sum(axis=1)])

    def propose(self, force: Floats, mass: Floats, sides: Bools) -> list[Proposals]:
        """The top and the bottom levels by effect, and by significance; and single changes."""
        roots = np.sqrt(np.maximum(mass, 1e-300))
        keys = [force / roots / roots, force / roots] if self.size > 3 else [force / roots]
        counts = sides.sum(axis=1, keepdims=True) + 1 - 2 * sides
        return [*map(self._ends, keys), flips(sides, self._costs[counts])]

    def _ends(self, key: Floats) -> Proposals:
        order = key.argsort(axis=1)
        flat = order + self.size * np.arange(len(key))[:, None]

        def sums(values: Floats) -> Floats:
            lowest = values.reshape(len(values), -1)[:, flat].cumsum(axis=-1)
            return np.concatenate([lowest, lowest[..., -1:] - lowest], axis=-1)

        def masks(chosen: Ints) -> Bools:
            lowest = order.argsort(axis=1) <= (chosen % self.size)[:, None]
            return np.asarray(lowest ^ (chosen >= self.size)[:, None])

        return Proposals(np.tile(self._costs[1:], 2), sums, masks)


class Intervals:
    """Runs of a chain or arcs of a cycle, with or without the missing level.

    On a chain, half the prior goes to the runs that reach an end, since those are thresholds.
    """

    def __init__(self, graph: Graph) -> None:
        self.size, self._length = graph.size, graph.linked
        self._cyclic = graph.kind == "cycle" and graph.linked > 2
        self.steps = 1 if self._length <= _ALL_INTERVALS else 3

    def cost(self, sides: Bools) -> Floats:
        run = sides[:, : self._length]
        count, turns = run.sum(axis=1), (run != np.roll(run, 1, axis=1)).sum(axis=1)
        ends = run[:, :1].sum(axis=1) + run[:, -1:].sum(axis=1)
        broken = (turns > 2) | ((ends == 2) & (count < self._length) & (not self._cyclic))
        return np.where(broken, np.inf, self._cost(count, ends > 0, sides.sum(axis=1)))

    def propose(self, force: Floats, mass: Floats, sides: Bools) -> list[Proposals]:
        if self._length <= _ALL_INTERVALS:
            return self._fixed
        run, each = sides[:, : self._length], np.arange(self._length + 1)
        first = (run & ~np.roll(run, 1, axis=1)).argmax(axis=1)[:, None]
        stop = (first + run.sum(axis=1, keepdims=True) - 1) % self._length + 1
        return [*self._fixed, *self._spans(first, each[None]), *self._spans(each[None], stop)]

    @cached_property
    def _fixed(self) -> list[Proposals]:
        length, each = self._length, np.arange(self._length + 1)
        if length <= _ALL_INTERVALS:
            firsts, stops = np.triu_indices(length + 1, 1)
        else:
            widths = 2 ** np.arange(int(math.log2(length)) + 1)
            rungs = [(each[: length - w + 1 : max(w // 2, 1)], w) for w in widths]
            firsts = np.concatenate([0 * each, each, *(first for first, _ in rungs)])
            stops = np.concatenate([each, 0 * each + length, *(first + w for first, w in rungs)])
        if self._cyclic:
            inner = (firsts > 0) & (stops < length)
            firsts, stops = np.append(firsts, stops[inner]), np.append(stops, firsts[inner])
        return self._spans(np.append(firsts, 0)[None], np.append(stops, 0)[None])

    def _spans(self, firsts: Ints, stops: Ints) -> list[Proposals]:
        """From each first to before its stop, wrapping round if the stop is the smaller."""
        length, (firsts, stops) = self._length, np.broadcast_arrays(firsts, stops)
        wraps = stops < firsts
        count = stops - firsts + length * wraps

        def with_missing(extra: int) -> Proposals:
            def sums(values: Floats) -> Floats:
                upto = np.zeros((*values.shape[:-1], length + 1))
                values[..., :length].cumsum(axis=-1, out=upto[..., 1:])
                if len(firsts) == 1:
                    inside = upto[..., stops[0]] - upto[..., firsts[0]]
                else:
                    inside = np.subtract(
                        *(np.take_along_axis(upto, e[None], -1) for e in (stops, firsts))
                    )
                inside += upto[..., -1:] * wraps if self._cyclic else 0.0
                return np.asarray(inside + values[..., -1:] if extra else inside)

            def masks(chosen: Ints) -> Bools:
                place = np.arange(len(chosen)) % len(firsts), chosen
                run = (np.arange(length) - firsts[place][:, None]) % max(length, 1) < count[place][
                    :, None
                ]
                return np.hstack([run, np.full((len(run), self.size - length), bool(extra))])

            costs = self._cost(count, (firsts == 0) | (stops == length), count + extra)
            return Proposals(np.where(wraps & (not self._cyclic), np.inf, costs), sums, masks)

        return [with_missing(extra) for extra in range(self.size - length + 1)]

    def _cost(self, count: Ints, at_end: Bools, total: Ints) -> Floats:
        length, missing = self._length, self.size > self._length
        if self._cyclic or length < 3:
            ways = np.full(count.shape, max(length * (length - 1), 1.0))
        else:
            ways = np.where(at_end, 4.0 * (length - 1), (length - 1.0) * (length - 2))
        if missing:  # a quarter of the prior is for "missing" against "present"
            ways = np.where(
                (count == 0) | (count == length), 8.0 if length > 1 else 2.0, ways * 8 / 3
            )
        return np.where((total == 0) | (total == self.size), np.inf, 2 * np.log(ways))

"""Segments whose series are worth a test: a quick scan of many, over windows of every length.

Conjunctions of single levels are grown by beam search, and the single cells are scanned too. A
score is a window's squared residual over its variance, as if the noise were white.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from tvmodel._types import Floats, Ints
from tvmodel.kpi.history.panel import Panel
from tvmodel.kpi.history.series import basis_of
from tvmodel.kpi.search.space import Space
from tvmodel.linalg.sums import divide
from tvmodel.summary.blocks import Block

_FIRST_WIDTH, _WIDTH = 40, 10
_EACH_LENGTH = 2
_KEPT = 100_000
"""A parent's sums are kept for the next scan if they have no more entries than this."""
_AT_ONCE = 200_000

Conjunction = tuple[tuple[int, int], ...]


class Proposer:
    """Scans one panel, as often as moves are found."""

    def __init__(self, panel: Panel, space: Space) -> None:
        self._panel, self._space = panel, space
        self._sums: dict[Conjunction, tuple[list[Conjunction], Floats, Floats]] = {}
        count = len(panel.usable)
        lengths = 2 ** np.arange(max(int(math.log2(count / 1.5)), 0) + 1)
        stops = [np.append(np.arange(count, n, -max(n // 2, 1)), n) for n in lengths.tolist()]
        self._stops = np.concatenate(stops)
        self._firsts = self._stops - lengths.repeat([len(own) for own in stops])
        self._lengths = np.cumsum([0, *map(len, stops[:-1])])

    def best(self, known: Floats, least: float) -> list[Block]:
        """The best few for each length of window, if their score is `least` beyond their cost."""
        amount = self._panel.totals[0]
        cleared = np.linalg.qr(np.sqrt(amount)[:, None] * basis_of(known))[0]
        found: dict[Conjunction, Floats] = {}
        beam: list[Conjunction] = [()]
        while beam:
            children: dict[Conjunction, Floats] = {}
            for names, sums, costs in map(self._children, beam):
                scores = self._scores(sums, cleared) - costs[:, None]
                children |= {names[at]: scores[at] for at in _leaders(scores, _FIRST_WIDTH)}
            found |= children
            ranked = sorted(children, key=lambda own: -children[own].max())
            beam = ranked[: _WIDTH if beam[0] else _FIRST_WIDTH]
        found |= dict(self._single_cells(cleared))
        names, scores = [*found], np.array([*found.values()])
        chosen = np.argsort(-scores, axis=0, kind="stable")[:_EACH_LENGTH].T
        kept = [names[at] for n, own in enumerate(chosen) for at in own if scores[at, n] > least]
        sizes = self._panel.layout.sizes
        return [
            Block.of({axis: np.arange(sizes[axis]) == level for axis, level in own})
            for own in dict.fromkeys(kept)
        ]

    def _cost(self, axes: list[int]) -> float:
        sizes = self._panel.layout.sizes
        return self._space.term_cost(axes) + 2 * sum(math.log(sizes[axis]) for axis in axes)

    def _children(self, parent: Conjunction) -> tuple[list[Conjunction], Floats, Floats]:
        """The parent with each further level that narrows it, their sums, and their costs."""
        if parent in self._sums:
            return self._sums[parent]
        layout, used = self._panel.layout, [axis for axis, _ in parent]
        cells = np.flatnonzero(
            (layout.codes[:, used] == [level for _, level in parent]).all(axis=1)
        )
        names, costs, rows = list[Conjunction](), list[float](), []
        for axis in self._space.axes:
            levels, row = np.unique(layout.codes[cells, axis], return_inverse=True)
            if len(levels) > 1 and (cost := self._cost([*used, axis])) < math.inf:
                rows.append(row + len(names))
                names += [tuple(sorted((*parent, (axis, level)))) for level in levels.tolist()]
                costs += [cost] * len(levels)
        places = np.array(rows, dtype=int).ravel(), np.tile(np.arange(len(cells)), len(rows))
        members = sp.csr_array((np.ones(len(places[0])), places), (len(names), len(cells)))
        found = names, self._panel.summed(members, cells), np.array(costs)
        if found[1].size <= _KEPT:
            self._sums[parent] = found
        return found

    def _single_cells(self, cleared: Floats) -> Iterator[tuple[Conjunction, Floats]]:
        """One cell among thousands may move, and hardly show in any segment that holds it."""
        panel, axes = self._panel, self._space.axes
        if len(axes) < 3 or (cost := self._cost(axes)) == math.inf or sp.issparse(panel.amounts):
            return
        codes, count = panel.layout.codes, max(_AT_ONCE // len(panel.usable), 1)
        for first in range(0, len(codes), count):
            part = slice(first, first + count)
            sums = np.array([panel.amounts[part], panel.bases[part] * panel.usable])
            scores = self._scores(sums, cleared) - cost
            for at in _leaders(scores, 0):
                yield tuple((axis, int(codes[first + at, axis])) for axis in axes), scores[at]

    def _scores(self, sums: Floats, cleared: Floats) -> Floats:
        """Segments × lengths: the best window's score."""
        (amount, base), (whole, whole_base) = sums, self._panel.totals
        expected = base * divide(whole, whole_base)
        expected *= divide(amount.sum(axis=1), expected.sum(axis=1))[:, None]
        variance = (expected * (1 - divide(expected, whole))).clip(0)
        scale = np.sqrt(variance)
        scores = divide(amount - expected, scale)
        scores -= scores @ cleared @ cleared.T
        spread = np.abs(np.diff(scores)).mean(axis=1, keepdims=True) ** 2 * math.pi / 4
        unit = self._panel.grain.unit
        spread = np.maximum(spread, unit * (expected.mean(axis=1, keepdims=True) < 10 * unit))
        excess, mass = (self._in_windows(own) for own in (scores * scale, variance))
        total = variance.sum(axis=1, keepdims=True) + 1e-300
        noise = mass * (1.01 - mass / total) * spread + unit / 2 * excess.clip(0)
        return np.maximum.reduceat(excess**2 / (noise + 1e-18 * total), self._lengths, axis=1)

    def _in_windows(self, values: Floats) -> Floats:
        running = np.zeros((len(values), values.shape[1] + 1))
        np.cumsum(values, axis=1, out=running[:, 1:])
        return np.asarray(running.take(self._stops, axis=1) - running.take(self._firsts, axis=1))


def _leaders(scores: Floats, overall: int) -> Ints:
    """The rows that are among the best few of some column, or the best so many `overall`."""
    each = np.argsort(-scores, axis=0, kind="stable")[:_EACH_LENGTH]
    return np.union1d(each, np.argsort(-scores.max(axis=1), kind="stable")[:overall])

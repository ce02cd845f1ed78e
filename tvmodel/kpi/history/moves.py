"""The moves in a table's history, found one by one; and the test of any segment against it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.kpi.cycles import WEEK, Cycle
from tvmodel.kpi.history.panel import Panel
from tvmodel.kpi.history.proposals import Proposer
from tvmodel.kpi.history.series import Series, basis_of
from tvmodel.kpi.history.shapes import Shape, Tested, best_shape, test
from tvmodel.kpi.history.wander import Moments, Verdict, pooled
from tvmodel.kpi.search.space import Space
from tvmodel.linalg.sums import sums
from tvmodel.summary.blocks import Block

MOST_MOVES = 20
WHOLE = Block((), ())
_WHOLE, _SEGMENTS, _MIX = 0.7, 0.8, 0.2
"""The parts of `level` for the KPI's own series, its segments', and their shares of volume.

They add up to more than 1, since shapes and segments overlap, which leaves Bonferroni's bound
loose. `benchmarks/events.py` measures the false alarms that result.
"""
_LEAST_MIX = 0.4
"""Shares of volume never stand still, so only a change of a third or more is a move."""
_CLOSE_CALL, _MOST_SIBLINGS = 15.0, 6
"""Siblings are consulted if the evidence is within this of what is needed. They seldom add more."""
_ENOUGH_FREEDOM, _LENT_FREEDOM = 25, 3
_CYCLE_LEVEL = 0.01
FEWEST_EARLIER = 12
"""A shorter history leaves the noise so uncertain that it would excuse real causes."""
_FEWEST_LEFT, _MOST_EARLIER_MOVES = 8, 3


class Move(NamedTuple):
    """A shape in a block's series. `aspect` numbers the panel, and is None for the KPI itself."""

    aspect: int | None
    block: Block
    tested: Tested

    @property
    def shape(self) -> Shape:
        """When it was."""
        return self.tested.shape


class Suspect(NamedTuple):
    """A block of a panel, and its series."""

    panel: Panel
    block: Block
    series: Series


class Usual(NamedTuple):
    """A series' change between two sets of periods, and its standard error by history."""

    change: float
    error: float
    freedom: float


@dataclass(frozen=True, eq=False)
class History:
    """The `kpi`, and a panel for each aspect: the rate of each step, and then any mix.

    `effect` says whether a change that all segments share is a ratio, a difference, or either.
    """

    kpi: Panel
    steps: Sequence[Panel]
    mix: Panel | None
    candidates: Sequence[Cycle]
    space: Space
    effect: str
    level: float

    @cached_property
    def cycles(self) -> list[Cycle]:
        """Those that the KPI's series covers twice, and that pass an F test; the clearest first."""
        places, kept = np.flatnonzero(self.kpi.usable), list[Cycle]()
        rivals = [own for own in self.candidates if own.span(places) >= 2 * own.length]
        while series := self.kpi.series(self._everywhere, ~self._everywhere, self._columns(kept)):
            chances = [_chance(series, self._columns(kept), own.columns) for own in rivals]
            if min(chances, default=1.0) >= _CYCLE_LEVEL:
                break
            kept.append(rivals.pop(int(np.argmin(chances))))
        return kept

    @cached_property
    def seasons(self) -> Floats:
        """The cycles' columns. Segments may have a weekly pattern that the KPI does not show."""
        places = np.flatnonzero(self.kpi.usable)
        weeks = [c for c in self.candidates if c.name == WEEK and c.span(places) >= 4 * c.length]
        return basis_of(self._columns([*self.cycles, *weeks]))

    def panel(self, aspect: int | None, relative: bool | None = None) -> Panel:
        """On the scale that is asked for, or else on that of the search."""
        if aspect is None:
            return self.kpi
        if aspect == len(self.steps) and self.mix:
            return self.mix
        is_relative = self.effect != "absolute" if relative is None else relative
        return self.steps[aspect] if is_relative else self.steps[aspect].by_difference

    def series(
        self, aspect: int | None, block: Block, relative: bool | None = None
    ) -> Series | None:
        """Of a block against all the rest."""
        if (key := (aspect, block, relative)) not in self._series:
            inside = block.holds(self.kpi.layout.codes)
            self._series[key] = self.panel(aspect, relative).series(inside, ~inside, self.seasons)
        return self._series[key]

    def known(self, moves: Sequence[Move]) -> Floats:
        """The columns that a test allows for."""
        return np.hstack([self.seasons, *(move.shape.columns for move in moves)])

    def needed(self, aspect: int | None, block: Block) -> float:
        """The evidence that a block needs, beyond the cost of its shape."""
        if aspect == len(self.steps):
            share = _MIX
        elif block.axes:
            share = _SEGMENTS / len(self.steps)
        else:
            share = (_WHOLE if self.space.axes else 1.0) / len(self._wholes)
        return -2 * math.log(self.level * share) + (self.space.cost(block) if block.axes else 0.0)

    def moves(self) -> list[Move]:
        """All that pass, the clearest first. A steady slope of the whole KPI comes last."""
        moves, rates = list[Move](), [*range(len(self.steps))]
        for wholes, aspects in ((self._wholes, rates), ([], [len(rates)] if self.mix else [])):
            scans = {own: Proposer(self.panel(own), self.space) for own in aspects}
            while len(moves) < MOST_MOVES and (found := self._next(wholes, scans, moves)):
                moves.append(found)
        for move in moves[::-1] if len(moves) > 1 else ():  # each again, beside all the others
            others = [own for own in moves if own is not move]
            again = self._passed(move.aspect, move.block, others, closely=True)
            moves = [*others, again] if again else others

        def rank(move: Move) -> tuple[bool, bool, float]:
            shape = move.shape
            is_slope = shape.is_drift and shape.stop - shape.first == shape.periods
            return move.aspect == len(rates), is_slope and not move.block.axes, -self._merit(move)

        return sorted(moves, key=rank)

    def usual_error(self, series: Series, before: Bools, after: Bools) -> Usual | None:
        """From the history up to the end of `before`, whose own moves are no noise.

        None if that history is too short, or if the series lacks a side.
        """
        loads, variance = np.zeros((2, len(before)))
        variance[series.places] = series.variance
        for side, sign in ((before, -1), (after, 1)):
            weights = side[series.places] / series.variance
            loads[series.places] += sign * weights / (weights.sum() or math.nan)
        past, known = series.within(earlier_than(before, after)), self.seasons
        if len(past.places) < FEWEST_EARLIER or np.isnan(loads).any():
            return None
        if len(past.places) < known.shape[1] + _FEWEST_LEFT:
            known = known[:, :0]
        for _ in range(_MOST_EARLIER_MOVES):
            found = best_shape(past, known, closely=True)
            if not found or found.evidence - found.shape.cost < -4 * math.log(self.level):
                break
            known = np.hstack([known, found.shape.columns])
        moments = Moments.of_noise(past, known)
        change = float(loads[series.places] @ series.values)
        return Usual(change, moments.error_of(loads, variance), moments.freedom)

    def usual_evidence(self, own: Suspect, before: Bools, after: Bools) -> float:
        """−2 log p that a block's change is only its usual wandering.

        A short history gives an error that may be too low by chance. So it is raised to that of
        the block's siblings, which lend it some degrees of freedom in return.
        """
        if not (usual := self.usual_error(own.series, before, after)):
            return math.inf
        change, error, freedom = usual
        siblings = self._siblings(own.panel, own.block) if freedom < _ENOUGH_FREEDOM else []
        if others := [*filter(None, (self.usual_error(s, before, after) for s in siblings))]:
            error = max(error, float(np.median([other.error for other in others])))
            freedom += _LENT_FREEDOM * len(others)
        return Verdict(np.array([change]), np.array([error]), np.ones(1), freedom).evidence()

    def _next(
        self, wholes: Sequence[int | None], scans: dict[int, Proposer], moves: Sequence[Move]
    ) -> Move | None:
        known = self.known(moves)

        def candidates() -> Iterator[tuple[int | None, Block]]:
            yield from ((aspect, WHOLE) for aspect in wholes)
            for aspect, scan in scans.items() if self.space.axes else ():
                yield from ((aspect, own) for own in scan.best(known, -2 * math.log(self.level)))

        passed = filter(None, (self._passed(*own, moves) for own in candidates()))
        best = max(passed, key=self._merit, default=None)
        return best and (self._passed(best.aspect, best.block, moves, closely=True) or best)

    def _passed(
        self, aspect: int | None, block: Block, moves: Sequence[Move], closely: bool = False
    ) -> Move | None:
        """The block's best shape beside these moves, if it passes; under "auto", on both scales.

        Heavy tails guard only a series' first brief move. After that, they are more incidents.
        """
        series, needed = self.series(aspect, block), self.needed(aspect, block)
        found = series and best_shape(series, known := self.known(moves), closely)
        if series and found and abs(found.evidence - found.shape.cost - needed) < _CLOSE_CALL:
            suspect = Suspect(self.panel(aspect), block, series)
            found = self._beside_siblings(suspect, found.shape, known)
        if found and any(own[:2] == (aspect, block) and own.shape.brief.any() for own in moves):
            found = found._replace(tails=math.inf)
        if not found or found.evidence - found.shape.cost < needed:
            return None
        if aspect == len(self.steps) and abs(found.verdict.size) < _LEAST_MIX:
            return None
        if self.effect == "auto" and block.axes and self.panel(aspect, False) != self.panel(aspect):
            other = self.series(aspect, block, False)
            again = other and test(other, found.shape, known)
            if (
                not again
                or again.evidence < needed / 2
                or again.verdict.size * found.verdict.size < 0
            ):
                return None
        return Move(aspect, block, found)

    def _siblings(self, panel: Panel, block: Block) -> list[Series]:
        """Of the largest segments that differ from a block in one level, against all but it."""
        codes = panel.layout.codes
        inside, found = block.holds(codes), list[tuple[float, int, int]]()
        for axis in block.axes:
            beside = block.without(axis).holds(codes) & ~inside
            sizes = sums(codes[:, axis], panel.sizes * beside)
            found += [(-sizes[level], axis, level) for level in np.flatnonzero(sizes).tolist()]
        held = (
            block.without(axis).holds(codes) & (codes[:, axis] == level)
            for _, axis, level in sorted(found)[:_MOST_SIBLINGS]
        )
        return [*filter(None, (panel.series(own, ~inside & ~own, self.seasons) for own in held))]

    def _beside_siblings(self, own: Suspect, shape: Shape, known: Floats) -> Tested | None:
        """One series says so little of how far it wanders that a drift could be a random walk."""
        wider, siblings = np.hstack([known, shape.columns]), self._siblings(own.panel, own.block)
        fits = (Moments.of_noise(series, wider) for series in siblings)
        weights = [fit.weights for fit in fits if fit.freedom > 2]
        return test(replace(own.series, alike=pooled(weights) if weights else None), shape, known)

    def _merit(self, move: Move) -> float:
        return move.tested.clarity - self.needed(move.aspect, move.block)

    def _columns(self, cycles: Sequence[Cycle]) -> Floats:
        return np.hstack([np.zeros((len(self.kpi.usable), 0)), *(own.columns for own in cycles)])

    @cached_property
    def _series(self) -> dict[tuple[int | None, Block, bool | None], Series | None]:
        return {}

    @property
    def _wholes(self) -> list[int | None]:
        """The KPI itself, and each step of a funnel."""
        return [None, *range(len(self.steps) if len(self.steps) > 1 else 0)]

    @property
    def _everywhere(self) -> Bools:
        return np.ones(len(self.kpi.layout.codes), dtype=bool)


def earlier_than(before: Bools, after: Bools) -> Bools:
    """The periods that cannot hold the change between these two sets."""
    return np.asarray((np.arange(len(before)) <= np.flatnonzero(before)[-1]) & ~after)


def _chance(series: Series, known: Floats, added: Floats) -> float:
    """The p-value of an F test of some further columns, under the likeliest law of the noise."""
    from scipy.special import fdtrc

    fewer, more = (Moments.of_noise(series, own) for own in (known, np.hstack([known, added])))
    if more.freedom < 3 or not (count := fewer.freedom - more.freedom):
        return 1.0
    law = int(more.weights.argmax())
    gain = (fewer.products - more.products)[law, 0, 0] / count
    noise = more.factor(more.products[:, 0, 0], more.freedom)[law]
    return float(fdtrc(count, more.freedom, max(gain / noise, 0.0)))

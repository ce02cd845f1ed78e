"""Between two sets of periods: fit the change in each rate and in mix, and share out the move."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvmodel._runtime.progress import stage
from tvmodel._types import Bools
from tvmodel.data.cells import weighted_mean
from tvmodel.dsl.specification import Specification
from tvmodel.kpi.aspects import Aspect, mix_of, rate_of, scales
from tvmodel.kpi.attribution import Attribution, attribute
from tvmodel.kpi.naming import name_causes
from tvmodel.kpi.noise_sources import NoiseSource
from tvmodel.kpi.periods import Periods
from tvmodel.kpi.search.background import Background
from tvmodel.kpi.search.covering import find_causes
from tvmodel.kpi.search.space import Space
from tvmodel.linalg.least_squares import LeastSquares
from tvmodel.summary.blocks import Block, block_of, columns, where_of, with_lower_orders
from tvmodel.summary.effects import Estimate, Summary, Where
from tvmodel.summary.inference.estimation import fisher_scoring
from tvmodel.summary.inference.holdout import NO_HOLDOUT
from tvmodel.summary.inference.measuring import Chosen, measure
from tvmodel.summary.labels import describe
from tvmodel.summary.prepare.preparation import Prepared, prepare_cells
from tvmodel.summary.stepwise.method import Stepwise
from tvmodel.summary.wording import put_in_words

METHOD = "subset scan"
_SPENT = 0.7
"""The share of `level` that is used. The rest is a margin, since the noise of totals is a guess."""
_MOST_COST = 40.0


class Referee(NamedTuple):
    """What a table's history says of the blocks between two sets of periods.

    `evidence` takes an aspect's number, whether it is compared as ratios, and its blocks. It gives
    each one's −2 log p of being only its usual wandering. `known` is an aspect and a block that the
    history has already shown to move.
    """

    evidence: Callable[[int, bool, Sequence[Where]], list[float]]
    excuse: str = ""
    known: tuple[int, Where] | None = None


class _Found(NamedTuple):
    """One search's blocks, the cells' noise about them, and notes."""

    aspect: Aspect
    prepared: Prepared | None
    blocks: list[Block]
    notes: list[str]

    @property
    def wheres(self) -> list[Where]:
        return [where_of(own, self.prepared.layout) for own in self.blocks] if self.prepared else []

    def block_of(self, where: Where) -> Block | None:
        """None if one of its covariates was left out."""
        if self.prepared and where.keys() <= {axis.name for axis in self.prepared.layout.axes}:
            block = block_of(where, self.prepared.layout)
            inside = block.holds(self.prepared.cells.layout.codes)
            return block if inside.any() and not inside.all() else None
        return None

    def standing_out(self, others: Sequence[Where], needed: float, beside_own: bool) -> int:
        """How many of another search's blocks stand out here, in all cells or in those left."""
        if not self.prepared:
            return len(others)
        cells, free = self.prepared.cells, self._quiet | (not beside_own)
        held = [own.holds(cells.layout.codes) for own in filter(None, map(self.block_of, others))]
        if not held or not (quiet := free & ~np.any(held, axis=0)).any():
            return 0
        background = Background.of(cells, quiet)
        return sum(background.evidence(own & free) > needed for own in held)

    @property
    def _quiet(self) -> Bools:
        assert self.prepared
        codes = self.prepared.cells.layout.codes
        return np.asarray(columns(self.blocks, codes, False).sum(axis=1) == 0)

    def is_trend(self, where: Where, way: float, needed: float) -> bool:
        """Whether a block has cells in no cause here, and does not stand out that `way`."""
        if not (self.prepared and (block := self.block_of(where))):
            return False
        is_free = bool((self._quiet & block.holds(self.prepared.cells.layout.codes)).any())
        return is_free and (self.way(where) != way or not self.standing_out([where], needed, False))

    def way(self, where: Where) -> float:
        """1 if a block rose by more than the other cells, and -1 if by less."""
        if not (self.prepared and (block := self.block_of(where))):
            return 0.0
        cells = self.prepared.cells
        away = cells.response - np.average(cells.response, weights=cells.precision)
        return float(np.sign(cells.precision * away @ block.holds(cells.layout.codes)))

    @property
    def misfit(self) -> float:
        """The cells' mean square about the trend and the blocks; 1 if variances have no scale."""
        if not (self.prepared and (cells := self.prepared.cells).scaled):
            return 1.0
        design, weight = columns(self.blocks, cells.layout.codes, True), cells.precision
        fitted = design @ LeastSquares.of(design, weight).solve(weight * cells.response @ design)
        return float(np.mean(weight * (cells.response - fitted) ** 2))


@dataclass(frozen=True)
class Explainer:
    """Causes lie in the model's terms; or, given a `depth`, in any set of so many covariates."""

    model: Specification
    effect: str
    noise: NoiseSource
    level: float
    depth: int | None

    def explain(
        self, whole: Periods, steps: Sequence[Periods], referee: Referee | None, seek: bool = True
    ) -> Attribution:
        """The causes of the move from before to after. With no funnel, the whole is a step."""
        mix = mix_of(whole, self.noise)
        level = seek * self.level * _SPENT / (len(steps) + (mix.table is not None))
        found = []
        for number, own in enumerate(steps):
            aspects = [rate_of(own, relative, self.noise) for relative in scales(own, self.effect)]
            found.append(self._simpler([self._search(a, number, level, referee) for a in aspects]))
        found.append(self._search(mix, len(steps), level, referee))
        if referee and referee.known and not (own_fit := found[referee.known[0]]).blocks:
            own_fit.blocks.extend(filter(None, [own_fit.block_of(referee.known[1])]))
        *rates, shares = (_measured(own, whole) for own in found)
        return attribute(whole, [*zip(steps, rates, strict=True)], shares)

    def _search(self, aspect: Aspect, number: int, level: float, referee: Referee | None) -> _Found:
        """The blocks that stand out from the other cells, and from their own history."""
        if aspect.table is None:
            return _Found(aspect, None, [], [])
        prepared = prepare_cells(self.model, aspect.table, Stepwise.cell_rule, NO_HOLDOUT)
        stage("searching for causes")
        layout = prepared.layout
        terms = with_lower_orders(layout.find(term.names) for term in prepared.model.terms)
        if not (terms and level):
            return _Found(aspect, prepared, [], [])
        space = Space(layout, terms, self.depth)
        causes = find_causes(prepared.cells, space, level)
        found = _Found(aspect, prepared, name_causes(causes, space), causes.notes)
        if not (referee and found.blocks):
            return found
        evidence = referee.evidence(number, aspect.relative, found.wheres)
        codings, kept, excused = {axis.name: axis.coding for axis in layout.axes}, [], []
        for block, where, own in zip(found.blocks, found.wheres, evidence, strict=True):
            if own >= min(space.cost(block), _MOST_COST) - 2 * math.log(self.level):
                kept.append(block)
            elif referee.excuse:
                excused.append(describe(where, codings))
        notes = [f"{referee.excuse}: {'; '.join(excused)}."] * bool(excused)
        return _Found(aspect, prepared, kept, [*found.notes, *notes])

    def _simpler(self, searches: Sequence[_Found]) -> _Found:
        """The scale that needs fewer causes; else the one that found them, or that fits better.

        A search can miss a block, so each scale is also charged for those of the other that its
        own trend does not explain. And it loses outright if its main cause is the other's trend.
        """
        if len(searches) == 1:
            return searches[0]
        needed = -4 * math.log(self.level)

        def complexity(own: _Found, other: _Found) -> tuple[float, ...]:
            is_trend = any(other.is_trend(main, own.way(main), needed) for main in own.wheres[:1])
            count = len(own.blocks) + own.standing_out(other.wheres, needed, True)
            return is_trend, count, not own.blocks, len(own.blocks), own.misfit

        first, last = searches
        return last if complexity(last, first) < complexity(first, last) else first


def _measured(found: _Found, periods: Periods) -> Summary:
    """The last two steps of a fit."""
    aspect, prepared, blocks, notes = found
    if prepared is None:
        return _unmeasured(aspect, periods)
    cells = fisher_scoring(prepared.cells, blocks, True)
    chosen = Chosen(blocks, True, cells, prepared.cells, None, notes=tuple(notes))
    measured = measure(chosen, aspect.relative)
    prepared = replace(prepared, average=weighted_mean(chosen.cells))
    return put_in_words(prepared, chosen, measured, aspect.title, aspect.relative, METHOD)


def _unmeasured(aspect: Aspect, periods: Periods) -> Summary:
    nan = float("nan")
    return Summary(
        title=aspect.title,
        method=METHOD,
        relative=aspect.relative,
        intercept=True,
        honest=False,
        baseline=0.0,
        average=Estimate(0.0, se=nan, interval=(nan, nan), p_value=nan),
        effects=(),
        codings=tuple(axis.coding for axis in periods.layout.axes),
        notes=("No segment has data that could show a change.",),
    )

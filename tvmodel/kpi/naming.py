"""From the blocks that fit best to the causes that a person would name.

An incident hits the parts of a segment unevenly. With much data each unevenness is significant, so
least squares returns only the worst-hit part, with long lists of levels. These rules widen that to
the segment itself. For example, `os = iOS and country = DE` becomes `os = iOS` if iOS fell in the
other countries too. A list of levels is also dropped if it covers most of the volume, or if its
levels moved by quite different amounts. docs/diagnosis.md gives all the rules.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.data.levels.layout import Layout
from tvmodel.linalg.sums import sums
from tvmodel.summary.blocks import Block, with_lower_orders
from tvmodel.summary.inference.estimation import Estimation, fisher_scoring
from tvmodel.summary.inference.measuring import Chosen
from tvmodel.summary.orientation import may_flip
from tvmodel.summary.prepare.preparation import Prepared

_CLEARLY_NEARER = 0.05
"""A complement is named if it brings the baseline nearer to zero by this share of its effect."""
_ABOUT_AS_FAR = 1.25
"""Two sides moved about as far if one's change is within this factor of the other's."""
_CLEARLY = 3.0
_MATERIALLY = 0.1
"""A part moved if it did so by 3 standard errors, and by a tenth as much as the core."""
_MOST = 0.6
"""A list of levels that keeps more of the volume than this is not worth naming."""
_NEARLY_ALL = 0.85
"""A level that holds this much of a block's change may be named as a further condition."""
_LITTLE_LEFT = 0.25
"""A block is a detail if earlier causes leave no more of its volume than this."""


class _Part(NamedTuple):
    """Some cells' excess in the cause's direction, their volume, and the excess's variance."""

    excess: float
    volume: float
    variance: float


def name_causes(prepared: Prepared, chosen: Chosen) -> Chosen:
    """The chosen blocks, restated as causes. The model must have an intercept."""
    if not chosen.blocks:
        return chosen
    cells, layout = chosen.cells, prepared.layout
    blocks = _nearest_to_zero(Estimation.of(cells, chosen.blocks, True), layout)
    terms = with_lower_orders(layout.find(term.names) for term in prepared.model.terms)
    blocks = _simplified(Estimation.of(cells, blocks, True), terms)
    return replace(chosen, blocks=blocks, cells=fisher_scoring(cells, blocks, True))


def _nearest_to_zero(estimation: Estimation, layout: Layout) -> list[Block]:
    """Complement first-order blocks while that brings the baseline clearly nearer to no change."""
    blocks, baseline = list(estimation.blocks), float(estimation.estimates[0])
    values = estimation.estimates[1:].copy()
    free = [
        i
        for i, b in enumerate(blocks)
        if len(b.axes) == 1 and may_flip(b, b.axes[0], blocks, layout, True)
    ]
    while free:
        place = min(free, key=lambda i: abs(baseline + values[i]))
        if abs(baseline + values[place]) >= abs(baseline) - _CLEARLY_NEARER * abs(values[place]):
            break
        baseline, values[place] = baseline + values[place], -values[place]
        blocks[place] = blocks[place].flipped(blocks[place].axes[0])
    cells = estimation.cells
    whole = float((cells.precision if cells.volume is None else cells.volume) @ cells.response)
    # Where both sides moved about as far, name the one that moved with the whole.
    for place in free:
        moved = baseline + values[place]
        if values[place] * whole < 0 and abs(moved) <= _ABOUT_AS_FAR * abs(baseline):
            baseline, blocks[place] = moved, blocks[place].flipped(blocks[place].axes[0])
    return blocks


def _simplified(estimation: Estimation, terms: Collection[tuple[int, ...]]) -> list[Block]:
    """The causes, largest first. A block that earlier causes mostly cover is a detail, and goes."""
    cells, blocks = estimation.cells, estimation.blocks
    volume = cells.precision if cells.volume is None else cells.volume
    values, inside = estimation.estimates[1:], estimation.design[:, 1:]
    variance = np.nan_to_num(estimation.dispersion.factor) / cells.precision
    causes: list[Block] = []
    unnamed = volume
    for place in np.argsort(-np.abs(values * (volume @ inside)), kind="stable"):
        block, own = blocks[place], inside[:, place]
        if unnamed @ own <= _LITTLE_LEFT * (volume @ own):
            continue
        apart = np.array([not _related(block, other) for other in blocks])
        change = cells.response - estimation.estimates[0] - inside @ (values * apart)
        measures = np.array(
            [unnamed * change * np.sign(values[place]), unnamed, unnamed**2 * variance]
        )
        causes.append(_Namer(cells.layout, terms, measures).name(block))
        unnamed = unnamed * ~causes[-1].holds(cells.layout.codes)
    return causes


def _related(first: Block, second: Block) -> bool:
    """Whether two blocks name a level in common."""
    sides = second.sides
    return any((side & sides[axis]).any() for axis, side in first.sides.items() if axis in sides)


def _moved(part: _Part, core: _Part) -> bool:
    """Whether a part moved clearly, and materially beside the core."""
    clearly = part.excess > _CLEARLY * math.sqrt(max(part.variance, 0.0))
    materially = part.excess * core.volume > _MATERIALLY * core.excess * part.volume
    return bool(part.volume > 1e-9 * core.volume and clearly and materially)


def _falls_short(part: _Part, core: _Part) -> bool:
    """Whether a part moved less than half as much as the core, and clearly less."""
    ratio = part.volume / core.volume if core.volume > 0 else 0.0
    due = core.excess * ratio
    error = math.sqrt(max(part.variance + core.variance * ratio**2, 0.0))
    return bool(due - part.excess > _CLEARLY * error and part.excess < due / 2)


def _is_uneven(levels: Floats) -> bool:
    parts = _each(levels)
    top = max(parts, key=lambda part: part.excess)
    return any(_falls_short(part, top) or _falls_short(top, part) for part in parts)


def _each(levels: Floats) -> list[_Part]:
    return [_Part(*level) for level in levels.T]


def _divided(levels: Floats, side: Bools) -> tuple[_Part, _Part]:
    """The levels on the side together, and the rest."""
    return _Part(*levels @ side), _Part(*levels @ ~side)


@dataclass(frozen=True, eq=False)
class _Namer:
    """`measures` has a row for each field of `_Part`, and a column for each cell."""

    layout: Layout
    terms: Collection[tuple[int, ...]]
    measures: Floats

    def name(self, block: Block) -> Block:
        """Shed levels, drop conditions and add conditions, in that order, until none applies."""
        seen = {block}
        while True:
            steps = (self._shed(block), self._widened(block), self._narrowed(block))
            following = next((found for step in steps for found in step if found not in seen), None)
            if following is None:
                return block
            seen.add(block := following)

    def _levels(self, block: Block, axis: int) -> Floats:
        """The measures of each level of `axis`, within the block's other sides."""
        codes, size = self.layout.codes, self.layout.sizes[axis]
        inside = block.without(axis).holds(codes)
        return np.array(
            [sums(codes[inside, axis], values[inside], size) for values in self.measures]
        )

    def _is_list(self, axis: int, side: Bools) -> bool:
        return self.layout.axes[axis].graph.kind == "complete" and side.sum() > 1

    def _shed(self, block: Block) -> Iterator[Block]:
        """The block without the listed levels that did not move."""
        for axis, side in block.sides.items():
            if self._is_list(axis, side):
                parts = _each(self._levels(block, axis))
                top = max(np.flatnonzero(side), key=lambda level: parts[level].excess)
                kept = [
                    level == top or (side[level] and _moved(part, parts[top]))
                    for level, part in enumerate(parts)
                ]
                yield Block.of({**block.sides, axis: np.array(kept)})

    def _widened(self, block: Block) -> Iterator[Block]:
        """The block without a condition that does not belong; the weakest first."""
        found = []
        for axis, side in block.sides.items() if len(block.axes) > 1 else ():
            levels = self._levels(block, axis)
            core, rest = _divided(levels, side)
            share = core.volume / (core.volume + rest.volume or 1.0)
            idle = self._is_list(axis, side) and (share > _MOST or _is_uneven(levels[:, side]))
            if idle or _moved(rest, core) or not rest.volume:
                found.append((-share, axis))
        return (block.without(axis) for _, axis in sorted(found))

    def _narrowed(self, block: Block) -> Iterator[Block]:
        """The block with one more level named, where the rest plainly did not move as that did."""
        found = []
        for axis, size in enumerate(self.layout.sizes):
            if axis not in block.axes and tuple(sorted((*block.axes, axis))) in self.terms:
                levels = self._levels(block, axis)
                side = np.arange(size) == levels[0].argmax()
                core, rest = _divided(levels, side)
                covers = core.excess >= _NEARLY_ALL * (core.excess + rest.excess)
                if covers and _falls_short(rest, core) and not _moved(rest, core):
                    found.append((-rest.volume, axis, side))
        return (
            Block.of({**block.sides, axis: side})
            for _, axis, side in sorted(found, key=lambda f: f[:2])
        )

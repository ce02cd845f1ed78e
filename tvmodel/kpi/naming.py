"""From the blocks that hold the moved cells to the causes that a person would name.

An incident may spare parts of a segment, and the search then returns only the parts that it hit,
with long lists of levels. These rules restate that as the segment itself. For example, `os = iOS
and country = DE` becomes `os = iOS` if iOS fell in the other countries too. docs/diagnosis.md has
them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.data.levels.layout import Layout
from tvmodel.kpi.search.covering import Causes
from tvmodel.kpi.search.space import Space
from tvmodel.linalg.sums import sums
from tvmodel.summary.blocks import Block

_CLEARLY = 3.0
_MATERIALLY = 0.1
"""A part moved if it did so by 3 standard errors, and by a tenth as much as the core."""
_MOST = 0.6
"""A list of levels that keeps more of the volume or the levels than this is not worth naming."""
_NEARLY_ALL = 0.85
"""A level that holds this much of a block's change may be named as a further condition."""


class _Part(NamedTuple):
    """Some cells' excess in the cause's direction, their volume, and the excess's variance."""

    excess: float
    volume: float
    variance: float


def name_causes(found: Causes, space: Space) -> list[Block]:
    """The blocks, restated as causes. Each is judged without the others' cells."""
    cells, codes = found.cells, found.cells.layout.codes
    unnamed = cells.precision if cells.volume is None else cells.volume
    change = cells.response - found.trend
    variance = found.noise.factor * (1 / cells.precision + found.noise.drift)
    inside = {block: block.holds(codes) for block in found.blocks}
    causes: list[Block] = []
    for block in sorted(inside, key=lambda block: -abs(unnamed * change @ inside[block])):
        volume, own = unnamed, inside[block]
        for other in inside:
            volume = volume * (own | ~inside[other])
        if volume @ own:
            excess = volume * change * np.sign(volume * change @ own)
            measures = np.array([excess, volume, volume**2 * variance])
            causes.append(_apart(_Namer(cells.layout, space, measures).name(block), causes))
            unnamed = unnamed * ~causes[-1].holds(codes)
    held = [block.holds(codes) for block in causes]
    return [
        block
        for block, own in zip(causes, held, strict=True)
        if not any(
            other is not own and (other >= own).all() and (other > own).any() for other in held
        )
    ]


def _apart(block: Block, earlier: Sequence[Block]) -> Block:
    """Without the levels of an earlier cause that has the same other conditions."""
    for other in earlier:
        for axis in block.axes if other.axes == block.axes else ():
            side = block.sides[axis] & ~other.sides[axis]
            if block.without(axis) == other.without(axis) and side.any():
                block = Block.of({**block.sides, axis: side})
    return block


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
    space: Space
    measures: Floats

    def name(self, block: Block) -> Block:
        """Drop conditions, shed levels and add conditions, in that order, until none applies."""
        seen = {block}
        while True:
            steps = (self._widened(block), self._shed(block), self._narrowed(block))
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
            most = max(share, side[levels[1] > 0].mean() if levels[1].any() else 0.0) > _MOST
            idle = self._is_list(axis, side) and (most or _is_uneven(levels[:, side]))
            if idle or _moved(rest, core) or not rest.volume:
                found.append((-share, axis))
        return (block.without(axis) for _, axis in sorted(found))

    def _narrowed(self, block: Block) -> Iterator[Block]:
        """The block with one more level named, where the rest plainly did not move as that did."""
        found = []
        for axis, size in enumerate(self.layout.sizes):
            if axis not in block.axes and self.space.term_cost((*block.axes, axis)) < math.inf:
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

"""From the blocks that fit best to the causes that a person would name.

An incident hits the parts of a segment unevenly. With much data each unevenness is significant, and
least squares returns the worst-hit core, with long lists of levels. But a condition belongs to a
cause only if what it leaves out did not move; otherwise it says where the trouble is worst, and not
where it is. Nor is a list of levels worth naming if it leaves out little, or if its levels moved by
quite different amounts.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from tvmodel._sums import sums
from tvmodel._types import Bools, Floats
from tvmodel.data.grouping import Layout
from tvmodel.summary.blocks import Block
from tvmodel.summary.estimation import Estimation

_CLEARLY = 3.0
_MATERIALLY = 0.1
"""A part moved if it did so by 3 standard errors, and by a tenth as much as the core."""
_MOST = 0.6
_NEARLY_ALL = 0.85
_ALREADY_NAMED = 0.25


def simplify(estimation: Estimation, terms: Collection[tuple[int, ...]]) -> list[Block]:
    """The causes, largest first. A block that earlier causes mostly cover is a detail, and goes."""
    cells, blocks = estimation.cells, estimation.blocks
    volume = cells.precision if cells.volume is None else cells.volume
    values, inside = estimation.estimates[1:], estimation.design[:, 1:]
    variance = np.nan_to_num(estimation.dispersion[0]) / cells.precision
    causes: list[Block] = []
    unnamed = volume
    for place in np.argsort(-np.abs(values * (volume @ inside)), kind="stable"):
        block, own = blocks[place], inside[:, place]
        if unnamed @ own <= _ALREADY_NAMED * (volume @ own):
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


def _moved(part: Floats, core: Floats) -> bool:
    """Each is a set's excess, its volume, and the variance of its excess."""
    clearly = part[0] > _CLEARLY * math.sqrt(max(part[2], 0.0))
    return bool(
        part[1] > 1e-9 * core[1] and clearly and part[0] * core[1] > _MATERIALLY * core[0] * part[1]
    )


def _falls_short(part: Floats, core: Floats) -> bool:
    """Whether a part moved less than half as much as the core, and clearly less."""
    ratio = part[1] / core[1] if core[1] > 0 else 0.0
    clearly = core[0] * ratio - part[0] > _CLEARLY * math.sqrt(
        max(part[2] + core[2] * ratio**2, 0.0)
    )
    return bool(clearly and part[0] < core[0] * ratio / 2)


def _is_uneven(levels: Floats) -> bool:
    top = levels[:, levels[0].argmax()]
    return any(_falls_short(level, top) or _falls_short(top, level) for level in levels.T)


@dataclass(frozen=True, eq=False)
class _Namer:
    """`measures` are each cell's excess in the cause's direction, its volume, and its variance."""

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
                levels = self._levels(block, axis)
                top = np.where(side, levels[0], -np.inf).argmax()
                kept = [
                    i == top or (side[i] and _moved(levels[:, i], levels[:, top]))
                    for i in range(len(side))
                ]
                yield Block.of({**block.sides, axis: np.array(kept)})

    def _widened(self, block: Block) -> Iterator[Block]:
        """The block without a condition that does not belong; the weakest first."""
        found = []
        for axis, side in block.sides.items() if len(block.axes) > 1 else ():
            levels = self._levels(block, axis)
            core, rest = levels @ side, levels @ ~side
            share = core[1] / (core[1] + rest[1] or 1.0)
            idle = self._is_list(axis, side) and (share > _MOST or _is_uneven(levels[:, side]))
            if idle or _moved(rest, core) or not rest[1]:
                found.append((-share, axis))
        return (block.without(axis) for _, axis in sorted(found))

    def _narrowed(self, block: Block) -> Iterator[Block]:
        """The block with one more level named, where the rest plainly did not move as that did."""
        found = []
        for axis, size in enumerate(self.layout.sizes):
            if axis not in block.axes and tuple(sorted((*block.axes, axis))) in self.terms:
                levels = self._levels(block, axis)
                side = np.arange(size) == levels[0].argmax()
                core, rest = levels @ side, levels @ ~side
                covers = core[0] >= _NEARLY_ALL * (core[0] + rest[0])
                if covers and _falls_short(rest, core) and not _moved(rest, core):
                    found.append((-rest[1], axis, side))
        return (
            Block.of({**block.sides, axis: side})
            for _, axis, side in sorted(found, key=lambda f: f[:2])
        )

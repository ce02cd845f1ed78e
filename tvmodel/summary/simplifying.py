"""From the blocks that fit best to the causes that a person would name.

An incident hits the parts of a segment unevenly. With much data each unevenness is significant, and
least squares returns the worst-hit core with long lists of levels. A cause should instead cover the
change, be concentrated, and be short. So each block gives way to the description that maximises

    COVERAGE · log(change covered) + log(change per unit of volume) − its length,

where least squares would have a COVERAGE of 1 and no charge for length. The constants are those
that recover planted causes best in `benchmarks/uneven.py`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tvmodel._sums import sums
from tvmodel._types import Bools, Floats
from tvmodel.data.grouping import Layout
from tvmodel.summary.blocks import Block
from tvmodel.summary.estimation import Estimation

COVERAGE = 3.0
CONDITION = 0.2
"""The charge for each covariate named."""
LEVEL = 0.6
"""The charge for each further level of a nominal covariate. A range or a region is one item."""

_ALREADY_NAMED = 0.25


def simplify(estimation: Estimation, terms: Sequence[tuple[int, ...]]) -> list[Block]:
    """The causes, largest first. A block that earlier causes mostly cover is a detail, and goes."""
    cells, blocks = estimation.cells, estimation.blocks
    volume = cells.precision if cells.volume is None else cells.volume
    values, inside = estimation.estimates[1:], estimation.design[:, 1:]
    causes: list[Block] = []
    for place in np.argsort(-np.abs(values * (volume @ inside)), kind="stable"):
        block, own = blocks[place], inside[:, place]
        open_cells = np.ones(len(volume), dtype=bool)
        for cause in causes:
            open_cells &= ~cause.holds(cells.layout.codes)
        if volume @ (own * open_cells) <= _ALREADY_NAMED * (volume @ own):
            continue
        apart = np.array([not _related(block, other) for other in blocks])
        change = cells.response - estimation.estimates[0] - inside @ (values * apart)
        weight = volume * open_cells
        causes.append(
            _Describer(cells.layout, block, weight, weight * change * np.sign(values[place])).best(
                terms
            )
        )
    return causes


def _related(first: Block, second: Block) -> bool:
    """Whether two blocks name a level in common."""
    return any(
        (side & second.sides[axis]).any()
        for axis, side in first.sides.items()
        if axis in second.axes
    )


@dataclass(frozen=True, eq=False)
class _Describer:
    """`excess` is each cell's change times its `volume`, in the direction of the block's effect."""

    layout: Layout
    block: Block
    volume: Floats
    excess: Floats

    def best(self, terms: Sequence[tuple[int, ...]]) -> Block:
        """The best description that holds at least half of the block's own change."""
        own = self.excess * self.block.holds(self.layout.codes)
        best, found = -math.inf, self.block
        for axes in terms:
            shape = [self.layout.sizes[axis] for axis in axes]
            nodes = self.layout.nodes(axes)
            tables = np.array(
                [sums(nodes, v, math.prod(shape)) for v in (self.excess, self.volume, own)]
            )
            for sides in self._candidates(axes, tables.reshape(3, *shape)):
                excess, volume, kept = (
                    tables @ Block(axes, tuple(s.tobytes() for s in sides)).table()
                )
                if (
                    excess > 0
                    and volume > 0
                    and kept >= own.sum() / 2
                    and not any(s.all() for s in sides)
                ):
                    score = (
                        (COVERAGE + 1) * math.log(excess)
                        - math.log(volume)
                        - self._length(axes, sides)
                    )
                    if score > best + 1e-9:
                        best, found = score, Block.of(dict(zip(axes, sides, strict=True)))
        return found

    def _length(self, axes: Sequence[int], sides: Sequence[Bools]) -> float:
        nominal = (side for axis, side in zip(axes, sides, strict=True) if self._is_nominal(axis))
        return CONDITION * len(axes) + LEVEL * sum(int(side.sum()) - 1 for side in nominal)

    def _is_nominal(self, axis: int) -> bool:
        return self.layout.axes[axis].graph.kind == "complete"

    def _candidates(self, axes: Sequence[int], tables: Floats) -> Iterator[list[Bools]]:
        """The block's own sides, and the leading level on any other axis; then with fewer levels."""
        known = self.block.sides
        peak = np.unravel_index(tables[2].argmax(), tables.shape[1:])
        sides = [
            known.get(a, np.arange(size) == top)
            for a, size, top in zip(axes, tables.shape[1:], peak, strict=True)
        ]
        yield sides
        while True:
            within = tables[0] * np.reshape(
                Block(tuple(axes), tuple(s.tobytes() for s in sides)).table(), tables.shape[1:]
            )
            weakest = []
            for place, (axis, side) in enumerate(zip(axes, sides, strict=True)):
                if self._is_nominal(axis) and side.sum() > 1:
                    each = np.where(
                        side,
                        np.moveaxis(within, place, 0).reshape(len(side), -1).sum(axis=1),
                        np.inf,
                    )
                    weakest.append((each.min(), place, each.argmin()))
            if not weakest:
                return
            _, place, level = min(weakest)
            sides = [
                side & (np.arange(len(side)) != level) if i == place else side
                for i, side in enumerate(sides)
            ]
            yield sides

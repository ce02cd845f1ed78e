"""Which of several equivalent blocks to name: "A: +0.1" and "not A: −0.1" are one model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.levels.layout import Layout
from tvmodel.summary.blocks import Block
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.stepwise.priors import shape_of

_EVEN = 0.05
"""Groups this close to half and half are named by whichever lists fewer levels."""
_CLEARLY_NEARER = 0.05
"""A complement is named if it brings the baseline nearer to zero by this share of its effect."""
_ABOUT_AS_FAR = 1.25
"""Two sides moved about as far if one's change is within this factor of the other's."""


def orient(blocks: Sequence[Block], layout: Layout, size: Floats, intercept: bool) -> list[Block]:
    """Name the smaller group, wherever complementing a side leaves the fit as it is."""
    blocks = sorted(blocks, key=lambda block: -len(block.axes))
    for place in range(len(blocks)):
        for axis in blocks[place].axes:
            block = blocks[place]
            free = _may_flip(block, axis, blocks, layout, intercept)
            if free and _is_larger(block, axis, layout, size):
                blocks[place] = block.flipped(axis)
    return blocks


def _is_larger(block: Block, axis: int, layout: Layout, size: Floats) -> bool:
    """Whether a side holds more rows than its complement; if about as many, more levels."""
    own, other = (size @ b.holds(layout.codes) for b in (block, block.flipped(axis)))
    share, side = own / (own + other), block.sides[axis]
    seen = np.bincount(layout.codes[:, axis], minlength=layout.sizes[axis]) > 0
    listed, unlisted = np.count_nonzero(seen & side), np.count_nonzero(seen & ~side)
    if abs(share - 0.5) < _EVEN and listed != unlisted:
        return bool(listed > unlisted)
    return bool(share > 0.5)


def nearest_to_zero(estimation: Estimation, layout: Layout) -> list[Block]:
    """Complement first-order blocks while that brings the baseline clearly nearer to no change."""
    blocks, baseline = list(estimation.blocks), float(estimation.estimates[0])
    values = estimation.estimates[1:].copy()
    free = [
        i
        for i, b in enumerate(blocks)
        if len(b.axes) == 1 and _may_flip(b, b.axes[0], blocks, layout, True)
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


def _may_flip(
    block: Block, axis: int, blocks: Sequence[Block], layout: Layout, intercept: bool
) -> bool:
    """The model must hold the block's other sides alone, and the topology allow the complement."""
    rest = block.without(axis)
    twin = rest.flipped(rest.axes[0]) if intercept and len(rest.axes) == 1 else rest
    held = (rest in blocks or twin in blocks) if rest.axes else intercept
    if not held:
        return False
    side = block.sides[axis]
    own, other = map(shape_of(layout.axes[axis].graph).cost, (side, ~side))
    return bool(np.isfinite(other) or not np.isfinite(own))

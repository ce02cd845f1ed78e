"""Which of several equivalent blocks to name: "A: +0.1" and "not A: −0.1" are one model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.levels.layout import Layout
from tvmodel.summary.blocks import Block
from tvmodel.summary.stepwise.priors import side_prior

_EVEN = 0.05
"""Groups this close to half and half are named by whichever lists fewer levels."""


def orient(blocks: Sequence[Block], layout: Layout, size: Floats, intercept: bool) -> list[Block]:
    """Name the smaller group, wherever complementing a side leaves the fit as it is."""
    blocks = sorted(blocks, key=lambda block: -len(block.axes))
    for place in range(len(blocks)):
        for axis in blocks[place].axes:
            block = blocks[place]
            free = may_flip(block, axis, blocks, layout, intercept)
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


def may_flip(
    block: Block, axis: int, blocks: Sequence[Block], layout: Layout, intercept: bool
) -> bool:
    """Whether complementing one side leaves the fit as it is, and gives a side that is allowed.

    The fit stays if the model also has the block without that side.
    """
    rest = block.without(axis)
    twin = rest.flipped(rest.axes[0]) if intercept and len(rest.axes) == 1 else rest
    held = (rest in blocks or twin in blocks) if rest.axes else intercept
    if not held:
        return False
    side = block.sides[axis]
    own, other = map(side_prior(layout.axes[axis].graph).cost, (side, ~side))
    return bool(np.isfinite(other) or not np.isfinite(own))

"""Which of several equivalent blocks to name: "A: +0.1" and "not A: −0.1" are one model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.grouping import Layout
from tvmodel.summary.blocks import Block
from tvmodel.summary.estimation import Estimation
from tvmodel.summary.shapes import shape_of

_EVEN = 0.05
"""Groups this close to half and half are named by whichever lists fewer levels."""


def orient(blocks: Sequence[Block], layout: Layout, size: Floats, intercept: bool) -> list[Block]:
    """Name the smaller group, wherever complementing a side leaves the fit as it is."""
    blocks = sorted(blocks, key=lambda block: -len(block.axes))
    for place in range(len(blocks)):
        for axis in blocks[place].axes:
            block = blocks[place]
            if not _may_flip(block, axis, blocks, layout, intercept):
                continue
            own, other = (size @ b.holds(layout.codes) for b in (block, block.flipped(axis)))
            share = own / (own + other)
            seen = np.bincount(layout.codes[:, axis], minlength=layout.sizes[axis]) > 0
            listed = int(block.sides[axis] @ (1 * seen)) * 2 - seen.sum()
            if listed > 0 if abs(share - 0.5) < _EVEN and listed else share > 0.5:
                blocks[place] = block.flipped(axis)
    return blocks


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
        if abs(baseline + values[place]) >= abs(baseline) - _EVEN * abs(values[place]):
            break
        baseline, values[place] = baseline + values[place], -values[place]
        blocks[place] = blocks[place].flipped(blocks[place].axes[0])
    cells = estimation.cells
    whole = float((cells.precision if cells.volume is None else cells.volume) @ cells.response)
    for (
        place
    ) in free:  # where both sides moved about as far, name the one that moved with the whole
        if values[place] * whole < 0 and abs(baseline + values[place]) <= 1.25 * abs(baseline):
            baseline, blocks[place] = (
                baseline + values[place],
                blocks[place].flipped(blocks[place].axes[0]),
            )
    return blocks


def _may_flip(
    block: Block, axis: int, blocks: Sequence[Block], layout: Layout, intercept: bool
) -> bool:
    """The model must hold the block's other sides alone, and the topology allow the complement."""
    rest = block.without(axis)
    twin = rest.flipped(rest.axes[0]) if intercept and len(rest.axes) == 1 else rest
    if not (rest in blocks or twin in blocks if rest.axes else intercept):
        return False
    side = block.sides[axis]
    own, other = map(shape_of(layout.axes[axis].graph).cost, (side, ~side))
    return bool(np.isfinite(other) or not np.isfinite(own))

"""From the blocks that fit best to the causes that a person would name.

An incident hits the parts of a segment unevenly. With much data each unevenness is significant, and
least squares returns the worst-hit core with long lists of levels. A cause should instead cover the
change, be concentrated, and be short. So each block gives way to the description that maximises

    COVERAGE · log(change covered) + log(change per unit of volume) − its length,

where least squares would have a COVERAGE of 1 and no charge for length. The change covered is
taken less its standard error, so that a wide block gains nothing from noise. The constants are those
that recover planted causes best in `benchmarks/uneven.py`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tvmodel._sums import sums
from tvmodel._types import Floats
from tvmodel.data.grouping import Layout
from tvmodel.summary.blocks import Block
from tvmodel.summary.estimation import Estimation

COVERAGE = 4.0
CONDITION = 0.1
"""The charge for each covariate named."""
LEVEL = 0.4
"""The charge for each further level of a nominal covariate. A range or a region is one item."""

_ALREADY_NAMED = 0.25


def simplify(estimation: Estimation, terms: Sequence[tuple[int, ...]]) -> list[Block]:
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
        excess = unnamed * change * np.sign(values[place])
        measures = np.array([excess, excess * own, unnamed, unnamed**2 * variance])
        candidates = (
            found for axes in terms for found in _describe(cells.layout, axes, block, measures)
        )
        causes.append(max(candidates, key=lambda found: found[0], default=(0.0, block))[1])
        unnamed = unnamed * ~causes[-1].holds(cells.layout.codes)
    return causes


def _related(first: Block, second: Block) -> bool:
    """Whether two blocks name a level in common."""
    sides = second.sides
    return any((side & sides[axis]).any() for axis, side in first.sides.items() if axis in sides)


def _describe(
    layout: Layout, axes: tuple[int, ...], block: Block, measures: Floats
) -> Iterator[tuple[float, Block]]:
    """Scored descriptions in one term that hold at least half of the block's own change.

    They start from the block's sides, with the leading level on any other axis, and then shed their
    weakest nominal level one at a time. `measures` are each cell's excess, the same within the
    block alone, its volume, and the variance of its excess.
    """
    shape, nodes = [layout.sizes[axis] for axis in axes], layout.nodes(axes)
    tables = np.array([sums(nodes, values, math.prod(shape)) for values in measures])
    peak = np.unravel_index(tables[1].argmax(), shape)
    sides = {a: np.arange(size) == top for a, size, top in zip(axes, shape, peak, strict=True)}
    sides |= {axis: side for axis, side in block.sides.items() if axis in sides}
    nominal = [axis for axis in axes if layout.axes[axis].graph.kind == "complete"]
    while (found := Block.of(sides)).axes == axes:
        table = found.table()
        excess, kept, volume, variance = tables @ table
        if kept < tables[1].sum() / 2:
            return
        lists = [axis for axis in nominal if sides[axis].sum() > 1]
        if volume > 0 and (covered := excess - 2 * math.sqrt(variance)) > 0:
            length = CONDITION * len(axes) + LEVEL * sum(sides[axis].sum() - 1 for axis in lists)
            yield COVERAGE * math.log(covered) + math.log(covered / volume) - length, found
        if not lists:
            return
        within = (tables[0] * table).reshape(shape)
        parts = {
            a: np.moveaxis(within, axes.index(a), 0).reshape(len(sides[a]), -1).sum(axis=1)
            for a in lists
        }
        _, axis, level = min((parts[a][i], a, i) for a in lists for i in np.flatnonzero(sides[a]))
        sides[axis] = sides[axis] & (np.arange(len(sides[axis])) != level)

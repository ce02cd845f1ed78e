"""Disjoint segments: the rows that lie in the same blocks, each with its own effect."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Ints
from tvmodel.data.cells import Overall
from tvmodel.data.levels.coding import Coding, number_rows
from tvmodel.data.levels.layout import Layout
from tvmodel.dsl.covariates import ORDERED
from tvmodel.errors import counted
from tvmodel.summary.blocks import Block, where_of
from tvmodel.summary.effects import THE_REST, Estimate, Segment, Where
from tvmodel.summary.inference.measuring import Chosen, Measured, t_estimate
from tvmodel.summary.labels import describe
from tvmodel.summary.prepare.own_segments import OwnSegment

_MOST_SEGMENTS = 16


class Segments(NamedTuple):
    """The `segments` as they are shown, and the place of each among the partition's `parts`."""

    segments: list[Segment]
    parts: list[Overall]
    order: list[int]
    notes: list[str]


def segments_of(
    measured: Measured,
    layout: Layout,
    by_segment: Callable[[Ints, int], list[Overall]],
    chosen: Chosen,
    relative: bool,
    codings: Mapping[str, Coding],
) -> Segments:
    """The segments of the most important blocks.

    Along one ordered covariate they are in its order, and otherwise from the largest effect down.
    """
    blocks = [own.block for own in sorted(measured.blocks, key=lambda own: -own.importance)]
    segment, places, used = _partition(blocks, layout.codes)
    found = by_segment(segment, len(places))
    rows, segments = sum(own.rows for own in found), []
    for own, place in zip(found, places, strict=True):
        pattern = [bool(block.holds(layout.codes[[place]])[0]) for block in used]
        inside = _matches(used, pattern, chosen.cells.layout.codes)
        estimate = _estimate(own, inside, measured, chosen, relative)
        conditions, exceptions = _conditions(used, pattern)
        where, *excluded = (where_of(block, layout) for block in (conditions, *exceptions))
        label = _label(where, excluded, any(pattern), codings)
        segments.append(_segment(estimate, own, label, where, excluded, rows))
    axes = sorted({axis for block in used for axis in block.axes})
    if len(axes) == 1 and codings[layout.axes[axes[0]].name].topology in ORDERED:
        codes = layout.codes[:, axes[0]]
        keys = [(False, float(codes[segment == number].min())) for number in range(len(places))]
    else:
        keys = [(s.label == THE_REST, -np.nan_to_num(s.estimate, nan=-np.inf)) for s in segments]
    note = f"The segments are those of the first {counted(len(used), 'effect')}."
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return Segments(
        [segments[at] for at in order], found, order, [note] * (len(used) < len(blocks))
    )


def named(own: OwnSegment, relative: bool) -> Segment:
    """A segment that the user named, with its plain interval."""
    effect = own.effect
    estimate = t_estimate(effect.estimate, effect.se, effect.freedom, relative)
    return _segment(estimate, effect, own.label, own.where, (), own.of)


def _segment(
    estimate: Estimate, own: Overall, label: str, where: Where, excluded: Sequence[Where], of: float
) -> Segment:
    """A segment that has `own.rows` out `of` so many."""
    return Segment(
        **vars(estimate),
        label=label,
        where=where,
        excluded=tuple(excluded),
        rows=own.rows,
        share=own.rows / of,
        control=own.means[0],
        treatment=own.means[1],
    )


def _partition(blocks: Sequence[Block], codes: Ints) -> tuple[Ints, Ints, Sequence[Block]]:
    """Each cell's segment, a cell of each, and as many blocks as leave few enough segments."""
    segment, places = np.zeros(len(codes), dtype=np.int64), np.zeros(1, dtype=np.int64)
    for count, block in enumerate(blocks):
        finer = number_rows(np.array([segment, block.holds(codes)]).T, [len(places), 2])
        if len(finer[1]) > _MOST_SEGMENTS:
            return segment, places, blocks[:count]
        segment, places = finer
    return segment, places, blocks


def _matches(blocks: Sequence[Block], pattern: Sequence[bool], codes: Ints) -> Bools:
    inside = np.ones(len(codes), dtype=bool)
    for block, wanted in zip(blocks, pattern, strict=True):
        inside &= block.holds(codes) == wanted
    return inside


def _estimate(
    own: Overall, inside: Bools, measured: Measured, chosen: Chosen, relative: bool
) -> Estimate:
    """The segment's difference of means is the cells' weighted mean, plus independent noise.

    The search saw only the first part, so what a holdout or a wider interval does to that carries
    over.
    """
    holdout, cells = chosen.holdout, chosen.cells
    value, se, weights = own.estimate, own.se, cells.precision * inside
    if holdout.share is not None and measured.blocks and weights.any():
        moved, variance = holdout.added_to(cells, weights / weights.sum())
        value, se = value + moved, math.sqrt(se**2 + variance)
    return t_estimate(value, se, own.freedom, relative, measured.of_mean(inside))


def _conditions(blocks: Sequence[Block], pattern: Sequence[bool]) -> tuple[Block, list[Block]]:
    """The segment as one block, less as few and as short exceptions as can be."""
    sides: dict[int, Bools] = {}

    def narrow(axis: int, side: Bools) -> None:
        sides[axis] = sides.get(axis, True) & side

    for block in (block for block, inside in zip(blocks, pattern, strict=True) if inside):
        for axis, side in block.sides.items():
            narrow(axis, side)
    left = [block.sides for block, inside in zip(blocks, pattern, strict=True) if not inside]
    while True:
        left = [own for own in left if all((sides.get(a, True) & s).any() for a, s in own.items())]
        left = [
            {a: s & sides.get(a, True) for a, s in own.items() if (sides.get(a, True) & ~s).any()}
            for own in left
        ]
        if not (single := [own for own in left if len(own) == 1]):
            return Block.of(sides), list(dict.fromkeys(map(Block.of, left)))
        ((axis, side),) = single[0].items()
        narrow(axis, ~side)


def _label(
    where: Where, excluded: Sequence[Where], in_some: bool, codings: Mapping[str, Coding]
) -> str:
    if not excluded:
        return describe(where, codings) or "all rows"
    if not in_some:
        return THE_REST
    exceptions = ", or where ".join(describe(own, codings) for own in excluded)
    return f"{describe(where, codings)}, except where {exceptions}"

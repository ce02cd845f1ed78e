"""A block: a set of levels for each of a few covariates. It is the "where" of an effect."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tvmodel._types import Bools, Floats, Ints
from tvmodel.data.levels.layout import Layout


@dataclass(frozen=True)
class Block:
    """`axes` rise. Each side is a mask over its axis's nodes, kept as bytes so that blocks hash."""

    axes: tuple[int, ...]
    packed: tuple[bytes, ...]

    @staticmethod
    def of(sides: Mapping[int, Bools]) -> Block:
        """The block of these sides. One that holds every node says nothing, and is left out."""
        axes = tuple(sorted(axis for axis, side in sides.items() if not side.all()))
        return Block(axes, tuple(sides[axis].astype(bool).tobytes() for axis in axes))

    @property
    def sides(self) -> dict[int, Bools]:
        """The mask of each axis."""
        return {
            a: np.frombuffer(p, dtype=bool) for a, p in zip(self.axes, self.packed, strict=True)
        }

    def flipped(self, axis: int) -> Block:
        """The block with one side complemented."""
        return Block.of({**self.sides, axis: ~self.sides[axis]})

    def without(self, axis: int) -> Block:
        """The block with one side opened to every level."""
        return Block.of({own: side for own, side in self.sides.items() if own != axis})

    def table(self) -> Bools:
        """The block as a mask over the nodes of its term."""
        return np.ravel(functools.reduce(np.multiply.outer, self.sides.values()))

    def holds(self, codes: Ints) -> Bools:
        """Which cells are in the block."""
        inside = np.ones(len(codes), dtype=bool)
        for axis, side in self.sides.items():
            inside &= side[codes[:, axis]]
        return inside


def columns(blocks: Sequence[Block], codes: Ints, intercept: bool) -> Floats:
    """The cells × blocks matrix of indicators, after a column of ones if there is an intercept."""
    found = np.ones((intercept + len(blocks), len(codes)))
    for row, block in zip(found[int(intercept) :], blocks, strict=True):
        row[:] = block.holds(codes)
    return found.T


def rectangles(axes: Sequence[int], region: Bools) -> list[Block]:
    """Break a set of a term's nodes into disjoint blocks, by the slicing that needs fewest."""
    turns = itertools.permutations(range(region.ndim)) if region.ndim < 4 else [range(region.ndim)]
    tries = [[*_sliced([axes[i] for i in turn], region.transpose(*turn))] for turn in turns]
    fewest = min(tries, key=len)
    return [block for block in map(Block.of, fewest) if block.axes]


def _sliced(axes: list[int], region: Bools) -> Iterator[dict[int, Bools]]:
    """Levels of the first axis that have the same slice go together."""
    if region.ndim == 1:
        yield {axes[0]: region}
        return
    alike: dict[bytes, list[int]] = {}
    for level in np.flatnonzero(region.reshape(len(region), -1).any(axis=1)):
        alike.setdefault(region[level].tobytes(), []).append(int(level))
    for levels in alike.values():
        side = np.zeros(len(region), dtype=bool)
        side[levels] = True
        for rest in _sliced(axes[1:], region[levels[0]]):
            yield {axes[0]: side, **rest}


def with_lower_orders(terms: Iterable[Sequence[int]]) -> list[tuple[int, ...]]:
    """The terms and all their lower-order terms, which they span; lowest order first."""
    found = {
        subset
        for axes in terms
        for order in range(1, len(axes) + 1)
        for subset in itertools.combinations(sorted(axes), order)
    }
    return sorted(found, key=lambda axes: (len(axes), axes))


def block_of(where: Mapping[str, Sequence[Hashable]], layout: Layout) -> Block:
    """The block of these levels. Levels that the layout lacks are passed over."""
    sides = {}
    for place, levels in zip(layout.find(where), where.values(), strict=True):
        axis = layout.axes[place]
        sides[place] = np.isin(np.arange(axis.graph.size), axis.coding.places(levels))
    return Block.of(sides)


def where_of(block: Block, layout: Layout) -> dict[str, tuple[Hashable, ...]]:
    """The block's levels, less the nominal ones that have no rows in it."""
    inside, where = block.holds(layout.codes), {}
    for place, side in block.sides.items():
        axis = layout.axes[place]
        if axis.graph.kind == "complete":
            side = np.bincount(layout.codes[inside, place], minlength=len(side)) > 0
        where[axis.name] = axis.levels_of(side)
    return where

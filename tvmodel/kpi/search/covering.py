"""Sequential covering: take the best block, set its cells aside, and go on.

A block passes if its p-value is below `level` times its prior, so that Bonferroni's bound holds
over every block at every depth. Causes can mask each other by inflating the noise. So, as in
Rosner's test for outliers, the search looks a few blocks ahead, and keeps all up to the last that
passes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvmodel._types import Bools, Floats
from tvmodel.data.cells import Cells
from tvmodel.kpi.search.background import Background, Shape
from tvmodel.kpi.search.scan import Scan
from tvmodel.kpi.search.seeds import seeds
from tvmodel.kpi.search.space import Space
from tvmodel.linalg.sums import dot
from tvmodel.summary.blocks import Block

_MOST_CAUSES = 60
_AHEAD = 2
_MASKED = 8.0
"""The further evidence that a block needs for each one before it that did not pass."""
_LEAST_QUIET = 0.1
"""If less of the volume than this stood still, the rest is a trend and not a set of causes."""
_ABOUT_AS_FAR = 1.25
_ALWAYS_SOUGHT, _SLIGHT = 10, 0.02
"""Past ten causes, the search ends at the third in a row that is under 2% of the largest."""
_NOTABLY = 1.2


class Causes(NamedTuple):
    """The blocks; and the cells, their trend and their noise, about those in none."""

    blocks: list[Block]
    cells: Cells
    trend: float
    noise: Shape

    @property
    def notes(self) -> list[str]:
        """Where the noise was not as stated, and where the search stopped short."""
        noise, notes = self.noise, []
        ratio = noise.factor * (1 + noise.drift * float(np.median(self.cells.precision)))
        if self.cells.scaled and not 1 / _NOTABLY < ratio < _NOTABLY:
            notes.append(
                f"The cells in no cause vary {ratio:.2g} times as much as that implies, and "
                "thresholds were set to match."
            )
        if len(self.blocks) > _ALWAYS_SOUGHT:
            notes.append("So many segments moved that slighter ones may not be listed.")
        return notes


def find_causes(cells: Cells, space: Space, level: float) -> Causes:
    """Search with the median change as the background, and perhaps again with no change as that.

    The second search is for causes that cover most cells, and so are mistaken for the background.
    The sign of that is a cause which moves against the trend. The second answer is kept if it
    leaves less to the trend, enough of the volume stood still, and it is about as simple.
    """
    search = _Covering(cells, space, -2 * math.log(level))
    usual = _median(cells.response, np.sqrt(cells.precision))
    first = search.settled(search.forward(None, usual), usual)
    moves = [search.move(first, block) for block in first.blocks]
    if not any(move * first.trend < 0 and abs(first.trend) > 0.1 * abs(move) for move in moves):
        return first
    second = search.settled(search.forward(0.0, 0.0), 0.0)
    whole_change = float(search.volume @ cells.response)

    def unexplained(own: Causes) -> float:
        """The size of the trend. It counts for more if the causes oppose the whole change."""
        explained = sum(search.move(own, b) * search.volume @ search.holds(b) for b in own.blocks)
        return abs(own.trend) * (_ABOUT_AS_FAR if explained * whole_change < 0 else 1)

    is_still = search.volume @ search.quiet(second.blocks) >= _LEAST_QUIET * search.volume.sum()
    is_simple = len(second.blocks) <= len(first.blocks) or abs(second.trend) < abs(first.trend) / 4
    is_better = (
        second.blocks and is_still and is_simple and unexplained(second) < unexplained(first)
    )
    return second if is_better else first


@dataclass(frozen=True, eq=False)
class _Covering:
    """A block passes if its evidence exceeds its cost by `needed`."""

    cells: Cells
    space: Space
    needed: float

    @property
    def volume(self) -> Floats:
        cells = self.cells
        return cells.precision if cells.volume is None else cells.volume

    def holds(self, block: Block) -> Bools:
        return block.holds(self.cells.layout.codes)

    def quiet(self, blocks: Sequence[Block]) -> Bools:
        found = np.ones(len(self.cells.response), dtype=bool)
        for block in blocks:
            found &= ~self.holds(block)
        return found

    def move(self, found: Causes, block: Block) -> float:
        """How far from the trend the cells are that are in this block alone."""
        alone = self.holds(block) & self.quiet([b for b in found.blocks if b != block])
        return float(
            np.average(found.cells.response, weights=alone * self.volume + 1e-300) - found.trend
        )

    def about(self, trend: float) -> Cells:
        """The cells, with a relative change expanded about the trend."""
        if self.cells.relinearise is None:
            return self.cells
        again = self.cells.relinearise(lambda codes: np.full(len(codes), np.clip(trend, -8, 8)))
        return again if np.array_equal(again.layout.codes, self.cells.layout.codes) else self.cells

    def forward(self, fixed: float | None, start: float) -> list[Block]:
        """Blocks against a `fixed` trend, or else against that of the cells that are left."""
        cells, blocks, passed, sizes = self.about(start), list[Block](), 0, list[float]()
        background = Background.of(cells, self.quiet([]))
        while len(blocks) - passed <= _AHEAD and len(blocks) < _MOST_CAUSES:
            free, variance = background.quiet, background.variance
            trend = (
                _median(cells.response[free], variance[free] ** -0.5) if fixed is None else fixed
            )
            if (best := self._best(cells, background, trend, fixed)) is None:
                break
            block, background, spare = best
            blocks.append(block)
            if spare >= _MASKED * (len(blocks) - passed - 1):
                passed = len(blocks)
            elif spare < -self.space.cost(block) / 2 - self.needed / 2:
                break
            taken = (free & ~background.quiet) * self.volume
            sizes.append(abs(dot(taken, cells.response - trend)))
            if len(blocks) > _ALWAYS_SOUGHT and max(sizes[-3:]) < _SLIGHT * max(sizes):
                break
        return blocks[:passed]

    def _best(
        self, cells: Cells, background: Background, trend: float, fixed: float | None
    ) -> tuple[Block, Background, float] | None:
        """The next block, the background without it, and its evidence to spare."""
        free, change, variance = background.quiet, cells.response - trend, background.variance
        scan, known = Scan(cells.layout, self.space, change, variance, free), dict[Block, Block]()
        starts = seeds(cells.layout, self.space, change, free / variance)

        def score(block: Block) -> float:
            inside = free & self.holds(block)
            if not inside.any() or inside.sum() == free.sum():
                return -math.inf
            weight = inside / variance
            mean, precision = weight @ change / weight.sum(), weight.sum()
            if fixed is None:
                rest = (free & ~inside) / variance
                mean, precision = (
                    mean - rest @ change / rest.sum(),
                    1 / (1 / precision + 1 / rest.sum()),
                )
            return float(mean**2 * precision) - self.space.cost(block)

        best = None
        for options in (dict.fromkeys(scan.ascend(start, known) for start in starts), starts):
            scores = {block: score(block) for block in options}
            block = max(scores, key=scores.__getitem__, default=None)
            if block is None or scores[block] == -math.inf or (best and block == best[0]):
                continue
            inside = free & self.holds(block)
            rest = Background.of(cells, free & ~inside)
            spare = rest.evidence(inside, fixed) - self.space.cost(block) - self.needed
            if best is None or spare > best[2]:
                best = block, rest, spare
            if spare >= 0:
                break
        return best

    def settled(self, blocks: list[Block], trend: float) -> Causes:
        """Improve each block with the others set aside, and drop any that then does not pass."""
        for turn in range(3 + len(blocks)):
            cells = self.about(trend)
            background = Background.of(cells, self.quiet(blocks))
            trend, before = background.trend, list(blocks)
            for place in range(len(blocks) if turn < 3 else 0):
                free = self.quiet(blocks[:place] + blocks[place + 1 :])
                scan = Scan(
                    cells.layout, self.space, cells.response - trend, background.variance, free
                )
                new = scan.ascend(blocks[place], {})
                inside = free & self.holds(new)
                if (
                    new != blocks[place]
                    and (free & ~inside).any()
                    and self._spare(background, new, inside) >= 0
                ):
                    blocks[place] = new
            if blocks == before:
                spare = [
                    self._spare(
                        background, b, self.holds(b) & self.quiet(blocks[:at] + blocks[at + 1 :])
                    )
                    for at, b in enumerate(blocks)
                ]
                if min(spare, default=0.0) >= 0:
                    break
                del blocks[int(np.argmin(spare))]
        return Causes(blocks, cells, trend, background.shapes[0])

    def _spare(self, background: Background, block: Block, inside: Bools) -> float:
        return background.evidence(inside) - self.space.cost(block) - self.needed


def _median(values: Floats, weights: Floats) -> float:
    """A smooth median: the weighted mean of the middle fifth."""
    order = np.argsort(values)
    ends = np.append(0.0, np.cumsum(weights[order]) / weights.sum())
    return float(values[order] @ np.diff(ends.clip(0.4, 0.6)) / 0.2)

"""How far an estimate could move before the search would choose other blocks.

Move the responses along the line that changes one estimate and nothing that is uncorrelated with
it. On that line, the lead of the chosen blocks over any rival set is a quadratic. The first rivals
are the chosen set less one block. The search is then run at the nearest limit so far; what it
prefers there is a new rival, until it prefers none. This is a cutting-plane method.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvmodel._types import Floats
from tvmodel.summary.blocks import Block
from tvmodel.summary.inference.selective import FAR, Limits
from tvmodel.summary.regression import Regression
from tvmodel.summary.stepwise.search import Search

_MOST_RERUNS = 6


class Rivals:
    """The `Event` of a stepwise search. `scores` are the z² of the blocks' sandwich test."""

    def __init__(self, search: Search, fit: Regression, scores: Floats, level: float) -> None:
        self._search, self._fit, self._level = search, fit, level
        thresholds = np.array([search.candidates.threshold(b) for b in fit.blocks])
        noise = np.array([search.noise[block.axes] for block in fit.blocks])
        needed = thresholds * np.maximum(noise, fit.gains / scores)
        leads = np.maximum(fit.gains - needed, 0.0).tolist()
        self._rivals = [(fit.without(place), lead) for place, lead in enumerate(leads)]

    def limits(self, blocks: Sequence[Block]) -> list[Limits]:
        search = self._search
        fit = search.gram.regress(blocks)
        inverse, values = fit.whitener.T @ fit.whitener, fit.scores @ fit.whitener
        found = {}
        for place, block in enumerate(fit.blocks, len(values) - len(fit.blocks)):
            direction = inverse[place] @ fit.margins / inverse[place, place]
            variance = float(inverse[place, place] * search.noise[block.axes])
            shrinking, far = int(values[place] < 0), FAR * math.sqrt(variance)
            near = [own for own in self._fit.blocks if set(own.axes) & set(block.axes)]
            room = self._room(direction)
            for _ in range(_MOST_RERUNS if room[shrinking] < far else 0):
                step = math.copysign(room[shrinking] * (1 - 1e-4), -values[place])
                if not self._finds_rival(step * direction, near):
                    break
                room = self._room(direction)
            found[block] = Limits(*room, search.candidates.threshold(block), self._level)
        free = Limits(math.inf, math.inf, 0.0, self._level)
        return [found.get(block, free) for block in blocks]

    def _finds_rival(self, move: Floats, around: Sequence[Block]) -> bool:
        search = self._search
        moved = search.gram.with_linear(search.gram.linear + move)
        start = moved.regress(self._fit.blocks)
        rival = search.gram.regress(replace(search, gram=moved).exchanged(start, around).blocks)
        lead = search.criterion(rival) - search.criterion(self._fit)
        # One that leads on the data as they are was refused by the sandwich test.
        is_new = lead > 0 and all(set(rival.blocks) != set(own.blocks) for own, _ in self._rivals)
        if is_new := is_new and set(rival.blocks) != set(self._fit.blocks):
            self._rivals.append((rival, lead))
        return is_new

    def _room(self, direction: Floats) -> tuple[float, float]:
        """The multiples of `direction`, down and up, at which some rival first draws level."""
        gram, fit = self._search.gram.with_linear(direction), self._fit
        own, room = gram.regress(fit.blocks).scores, [math.inf, math.inf]
        for rival, lead in self._rivals:
            other = gram.regress(rival.blocks).scores
            slope = float(fit.scores @ own - rival.scores @ other)
            curve = float(own @ own - other @ other)
            if (square := slope**2 - curve * lead) >= 0:
                for side, towards in enumerate((slope, -slope)):
                    if (speed := towards + math.sqrt(square)) > 1e-9 * math.sqrt(own @ own):
                        room[side] = min(room[side], lead / speed)
        return room[0], room[1]

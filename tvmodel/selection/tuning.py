"""The whole search: the path of one λ; then a λ for each term; then a fusion that shrinks less.

Each stage starts from the choice of the one before, and every candidate is scored in the same way.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tvmodel._runtime.progress import tracked
from tvmodel.selection.search import Scorer, Walk, search
from tvmodel.selection.settings import Fitter, Setting
from tvmodel.statistics.nonconvex import largest_jump, standardised

_STEPS = (4.0, 2.0, 1.4)
"""The factors by which a term's λ is moved, in one sweep over the terms after another."""
_TRIALS = 160
"""The candidates that the sweeps may try. Each costs about two steps of a path, which has 50."""
_WORTHWHILE = 1e-4
"""A move must gain this share of what the plain path gained."""
_ADAPTIVE_SCALE = 0.02
"""As a share of the pilot's largest jump. An edge's weight is scale / (scale + |its jump|)."""
_CONCAVE_SCALES = 0.6 ** np.arange(6)
"""As shares of the pilot's largest jump. A larger scale would shrink every jump."""


@dataclass(frozen=True)
class Tuner:
    """`whole` solves on all the data. `lams` fall, and are the user's own unless `is_default`."""

    scorer: Scorer
    whole: Fitter
    lams: list[float]
    is_default: bool
    rule: str
    is_late: Callable[[], bool]

    def run(self, terms: int, fusion: str) -> Walk:
        """The last path that was walked, with its choice. So many `terms` get a λ of their own."""
        walk = self._walk(Setting(self.lams[0]), self.lams)
        if terms > 1 and walk.best.lam > 0:
            walk = self._per_term(walk, terms)
        return walk if fusion == "convex" else self._less_shrunk(walk, fusion)

    def _walk(self, setting: Setting, lams: list[float], extend: bool = True) -> Walk:
        return search(
            self.scorer, setting, lams, self.rule, extend and self.is_default, self.is_late
        )

    def _per_term(self, plain: Walk, terms: int) -> Walk:
        """Compass search on the logarithms of the λs. The path through its end is then walked."""
        lams, least, trials = np.full(terms, plain.best.lam), plain.score, 0
        enough = _WORTHWHILE * (plain.table["score"].iloc[0] - least)
        moves = [(term, step) for step in _STEPS for term in range(terms)]
        for term, step in tracked(moves, "move"):
            for factor in (step, 1 / step):
                before = least
                while trials < _TRIALS and not self.is_late():
                    tried, trials = lams * np.where(np.arange(terms) == term, factor, 1), trials + 1
                    score = self.scorer.score(plain.best.with_lams(tried.tolist()))
                    if not score < least - enough:
                        break
                    lams, least = tried, score
                if least < before:
                    break
        best = plain.best.with_lams(lams.tolist())
        return self._walk(best, (best.lam * 1.3 ** np.arange(12, -7, -1)).tolist())

    def _less_shrunk(self, convex: Walk, fusion: str) -> Walk:
        """The pilot is the convex fit that predicts best. If it has no jump, it is the answer."""
        pilot = self.scorer.best_predictor(convex)
        setting = replace(convex.best, fusion=fusion, pilot=pilot)
        result, certifier = self.whole.pilot(setting)
        objective = certifier.original
        x = standardised(objective, result.x) if fusion == "adaptive" else result.x
        if not (largest := largest_jump(objective, x)) or not pilot:
            return convex
        top = float(convex.table["lam"].iloc[0])
        if fusion == "adaptive":
            lams = self._range(top * (1 + 1 / _ADAPTIVE_SCALE), pilot, 1.3)
            return self._walk(replace(setting, scale=_ADAPTIVE_SCALE * largest), lams)
        scales = (largest * _CONCAVE_SCALES).tolist()
        return self._concave(setting, scales, self._range(min(4 * top, 200 * pilot), pilot, 1.8))

    def _concave(self, setting: Setting, scales: list[float], lams: list[float]) -> Walk:
        """Each scale is tried at a few λs, and the best one's whole path is walked.

        Fits with the right groups and fits that barely fuse predict about equally well. So of the
        candidates that the scorer cannot tell from the best, the one with fewest groups is taken.
        """
        few = lams[: max(2 * len(lams) // 3, 1) : max(len(lams) // 4, 1)]
        grid = [replace(setting, lam=lam, scale=scale) for scale in scales for lam in few]
        scores: dict[Setting, float] = {}
        for own in tracked(grid, "fit"):
            if not scores or not self.is_late():
                scores[own] = self.scorer.score(own)
        walk = self._walk(self._simplest(scores), lams, extend=False)
        path = dict(zip(map(walk.best.at, walk.table["lam"]), walk.table["score"], strict=True))
        return walk._replace(best=self._simplest(path)) if self.rule == "min" else walk

    def _simplest(self, scores: dict[Setting, float]) -> Setting:
        ranked = sorted(scores, key=lambda own: np.nan_to_num(scores[own], nan=np.inf))
        rivals = [own for own in ranked if self.scorer.is_as_good(own, ranked[0])] or ranked[:1]
        if len(rivals) == 1 or self.is_late():
            return rivals[0]
        return min(rivals, key=lambda own: len(np.unique(self.whole(own).result.x)))

    def _range(self, top: float, bottom: float, ratio: float) -> list[float]:
        count = math.ceil(math.log(top / bottom, ratio)) + 1
        return np.geomspace(top, bottom, count).tolist() if self.is_default else self.lams

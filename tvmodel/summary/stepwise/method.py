"""The stepwise method from end to end: calibrate, seed, search, check, and shorten."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from tvmodel._types import Floats
from tvmodel.compiler.objective import on_cells
from tvmodel.data.cells import Cells
from tvmodel.dsl.graphs import Graph
from tvmodel.errors import counted
from tvmodel.linalg.sums import sums
from tvmodel.statistics.weights import canonical_order
from tvmodel.summary.blocks import Block
from tvmodel.summary.inference.dispersion import is_estimated, pilot_dispersion
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.method import Selection, Selector
from tvmodel.summary.path import CRITERIA, Criterion, Grid, Path, PathSolver
from tvmodel.summary.prepare.cell_rules import CellRule, RobustCells
from tvmodel.summary.prepare.preparation import Prepared
from tvmodel.summary.prepare.screening import TermFamily
from tvmodel.summary.regression import BlockGram, Regression
from tvmodel.summary.stepwise.alternatives import alternatives
from tvmodel.summary.stepwise.calibration import NullTerm, entry_cost, order_costs
from tvmodel.summary.stepwise.overdispersion import search_and_scale
from tvmodel.summary.stepwise.priors import side_prior
from tvmodel.summary.stepwise.rivals import Rivals
from tvmodel.summary.stepwise.search import Axes, Candidates, Search

_MOST_BLOCKS = 25
_ALWAYS_SHOWN = 5
_SLIGHT = 0.01
"""Beyond five effects, one that explains under this share of what all do is left out."""
_NOTABLE_DISPERSION = 1.1
_CLUSTER_DRAWS = 100


_COARSE = Grid(ratio=0.7, floor=0.7, groups=20, weight_samples=4)
"""The path only gives places to start from, so few values of λ and rough weights will do."""


@dataclass(frozen=True)
class Stepwise:
    """`level` is the chance of any block under pure noise.

    `criterion` scores the path's steps for the report, and says when the path has gone far enough.
    """

    name: ClassVar[str] = "concise"
    cell_rule: ClassVar[CellRule] = RobustCells()
    allows_overdispersion: ClassVar[bool] = True
    searches_cuts: ClassVar[bool] = True

    level: float
    seed: int
    criterion: Criterion = CRITERIA["bic"]

    def selector(self, prepared: Prepared) -> Selector:
        return _Selector(self, prepared)


class _Selector:
    """Calibrates once, and seeds every search from the path of the first cells that it is given."""

    def __init__(self, method: Stepwise, prepared: Prepared) -> None:
        self._method, self._model = method, prepared.model
        self._intercept = intercept = prepared.model.intercept
        self._candidates = _calibrated(prepared.families, intercept, method.level, method.seed)
        self._candidates.looks = prepared.looks
        self._path: Path | None = None

    def select(self, cells: Cells, known: float | None = None) -> Selection:
        model = self._model
        objective = on_cells(model.penalties, cells, model.intercept)
        if self._path is None:
            paths = PathSolver(model, _COARSE, self._method.criterion)
            self._path = paths.solve(cells, objective, known or pilot_dispersion(cells))
        gram = BlockGram.of(model, cells, objective)
        found = self._search(cells, gram, self._path.seeds, known)
        return replace(found, path=self._path.steps, notes=(*self._path.notes, *found.notes))

    def _search(
        self, cells: Cells, gram: BlockGram, seeds: Sequence[Block], known: float | None
    ) -> Selection:
        """The blocks, the dispersion about them, which may be `known`, and notes."""
        most = _MOST_BLOCKS
        inflation = (
            self._design_effects(cells, gram)
            if cells.clustered
            else dict.fromkeys(gram.terms, _student_factor(cells))
        )

        starts = {axes: [seed for seed in seeds if seed.axes == axes] for axes in gram.terms}

        def search_at(dispersion: float) -> Search:
            noise = {axes: dispersion * factor for axes, factor in inflation.items()}
            return Search(gram, self._candidates, noise, starts)

        if known is None and not is_estimated(cells):
            known = 1.0
        fit = search_at(known).run((), most) if known else search_and_scale(cells, search_at, most)
        full, notes = len(fit.blocks) == most, []
        fit, dispersion, scores = self._checked_by_sandwich(cells, fit, known)
        search, level = search_at(dispersion), self._method.level
        event = partial(Rivals, search, fit, scores, level) if fit.blocks else None
        if cells.scaled and dispersion > _NOTABLE_DISPERSION:
            notes.append(
                f"Cells vary {dispersion:.3g} times as much as sampling explains, in no simple "
                "pattern. Thresholds and standard errors were widened to match."
            )
        found = len(fit.blocks)
        while len(fit.blocks) > _ALWAYS_SHOWN and fit.gains.min() < _SLIGHT * fit.explained:
            fit = fit.without(int(fit.gains.argmin()))
        if left := found - len(fit.blocks):
            notes.append(
                f"Left out {counted(left, 'slight effect')}, each under {_SLIGHT:.0%} of the "
                "variation that the effects explain."
            )
        if full:
            notes.append(f"The search stopped at {most} effects; there may be more.")
        simple = [
            (max(entry + self._candidates.priors[axes[0]].usual_cost, 0.0), search.noise[axes])
            for axes, entry in self._candidates.entry.items()
            if axes in search.noise and len(axes) == 1
        ]
        threshold, noise = sorted(simple, key=math.prod)[len(simple) // 2]
        needed, others = (self._candidates.raised(threshold), noise), partial(alternatives, search)
        return Selection(fit, (), dispersion, tuple(notes), needed, event, others)

    def _checked_by_sandwich(
        self, cells: Cells, fit: Regression, known: float | None
    ) -> tuple[Regression, float, Floats]:
        """Drop, weakest first, the blocks whose sandwich z² is below their threshold.

        Also gives the dispersion, and the z² of those that are left.
        """
        while True:
            estimation = Estimation.of(cells, fit.blocks, self._intercept)
            dispersion = known or estimation.dispersion.factor
            if not (fit.blocks and cells.scaled):
                return fit, dispersion, np.full(len(fit.blocks), np.inf)
            scores = estimation.score_statistics() / dispersion
            spare = scores - [self._candidates.threshold(block) for block in fit.blocks]
            if spare.min() >= 0:
                return fit, dispersion, scores
            fit = fit.without(int(spare.argmin()))

    def _design_effects(self, cells: Cells, gram: BlockGram) -> dict[Axes, float]:
        """For each term, its level totals' variance under clustering, over that without it."""
        loss, rng = gram.loss, np.random.default_rng(self._method.seed)
        level = np.full(len(cells.response), loss.centre)
        squares: Floats = np.zeros(loss.size)
        for _ in range(_CLUSTER_DRAWS):
            margins = loss.design.margins(cells.precision * cells.noise.draw(rng, level))
            squares += (
                margins - self._intercept * loss.diagonal * margins[-1] / loss.diagonal[-1]
            ) ** 2
        ratios = np.divide(
            squares, _CLUSTER_DRAWS * loss.diagonal, out=0 * squares, where=loss.diagonal > 0
        )
        freedom = {
            a: np.count_nonzero(loss.diagonal[t.nodes]) - self._intercept
            for a, t in gram.terms.items()
        }
        own = {a: ratios[t.nodes].sum() / max(freedom[a], 1) for a, t in gram.terms.items()}
        # An interaction takes the largest of its lower-order terms', whose blocks it can imitate.
        return {a: max(1e-3, *(own[b] for b in own if set(b) <= set(a))) for a in own}


def _calibrated(
    families: Sequence[TermFamily], intercept: bool, level: float, seed: int
) -> Candidates:
    """The first family's blocks, with entry costs at which `level` holds over all the families."""
    costs = order_costs([axes for family in families for axes in family.terms])
    candidates, null_terms = [], []
    for cells, terms in families:
        own = Candidates([side_prior(axis.graph) for axis in cells.layout.axes], terms)
        null_terms += [
            NullTerm(own.ascents[axes], _node_precisions(cells, axes), costs[len(axes)])
            for axes in terms
        ]
        candidates.append(own)
    entry = entry_cost(null_terms, intercept, level, seed)
    candidates[0].entry = {axes: entry + costs[len(axes)] for axes in families[0].terms}
    return candidates[0]


def _node_precisions(cells: Cells, axes: Axes) -> Floats:
    """The precision at each node of a term, in an order that is blind to the levels' names."""
    graph = Graph.product([cells.layout.axes[axis].graph for axis in axes])
    nodes = cells.layout.nodes(axes)
    precision = sums(nodes, cells.precision, graph.size)
    order = canonical_order(
        graph, precision, lambda: sums(nodes, cells.precision * cells.response, graph.size)
    )
    return precision[order]


def _student_factor(cells: Cells) -> float:
    """(t / z)² at z = 3, which raises thresholds when variances rest on few rows."""
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(cells.freedom, ndtr(-3)) / 3) ** 2 if cells.freedom < 1_000 else 1.0

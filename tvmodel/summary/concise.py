"""The concise method: a calibrated block search, checked against the rows' own noise."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.cells import Cells
from tvmodel.errors import counted
from tvmodel.solvers.weights import canonical_order
from tvmodel.dsl.graphs import Graph
from tvmodel.summary.blocks import Block
from tvmodel.summary.calibration import Margin, entry_cost, order_costs
from tvmodel.summary.estimation import Estimation
from tvmodel.summary.regions import shape_of
from tvmodel.summary.search import MOST_BLOCKS, Axes, Search
from tvmodel.summary.span import Regression, Span

_DISPERSION_ROUNDS = 8
_ALWAYS_SHOWN = 5
_SLIGHT = 0.01
_CLUSTER_DRAWS = 100


class Concise:
    """`searched` is every term over which `level` is to hold."""

    def __init__(
        self, cells: Cells, searched: Sequence[Axes], intercept: bool, level: float, seed: int
    ) -> None:
        self._intercept, self._seed = intercept, seed
        self._shapes = [shape_of(axis.graph) for axis in cells.layout.axes]
        costs = order_costs(searched)
        margins = [self._margin(cells, axes, costs[len(axes)]) for axes in searched]
        entry = entry_cost(margins, intercept, level, seed)
        self._entry = {axes: entry + costs[len(axes)] for axes in searched}

    def choose(
        self, cells: Cells, span: Span, seeds: Sequence[Block], dispersion: float, guessed: bool
    ) -> tuple[Regression, float, list[str]]:
        """The blocks, the dispersion about them, and notes. A `guessed` dispersion is refined."""
        inflation = (
            self._inflation(cells, span) if cells.clustered else dict.fromkeys(span.terms, 1.0)
        )
        blocks: Sequence[Block] = ()
        floor, caution = 1e-3 * dispersion, 1.0
        for _ in range(_DISPERSION_ROUNDS):
            noise = {axes: dispersion * caution * factor for axes, factor in inflation.items()}
            search = Search(span, self._shapes, self._entry, noise, seeds)
            fit = search.run(
                blocks,
                min(
                    MOST_BLOCKS,
                    MOST_BLOCKS if cells.scaled else int(len(cells.response) + cells.repeats) // 2,
                ),
            )
            if cells.clustered or not guessed:
                break
            blocks, earlier = fit.blocks, dispersion * caution
            dispersion, freedom = Estimation.of(cells, blocks, self._intercept).dispersion
            dispersion = max(floor, dispersion) if freedom else floor
            caution = 1.0 if cells.scaled or not blocks else _caution(search, fit, freedom)
            if abs(dispersion * caution / earlier - 1) < 0.02 or (
                cells.scaled and dispersion < earlier
            ):
                break
        notes = []
        if cells.scaled and dispersion > 1.1:
            notes.append(
                f"Cells vary {dispersion:.3g} times as much as sampling explains, so thresholds "
                "and standard errors were widened to match."
            )
        full = len(fit.blocks) == MOST_BLOCKS
        fit = self._vetted(cells, search, fit, dispersion)
        found = len(fit.blocks)
        while len(fit.blocks) > _ALWAYS_SHOWN and fit.gains.min() < _SLIGHT * fit.explained:
            fit = fit.without(int(fit.gains.argmin()))
        if left := found - len(fit.blocks):
            notes.append(
                f"Left out {counted(left, 'slight effect')}, each under {_SLIGHT:.0%} of the "
                "variation that the effects explain."
            )
        if full:
            notes.append(f"The search stopped at {MOST_BLOCKS} effects; there may be more.")
        return fit, dispersion, notes

    def _vetted(
        self, cells: Cells, search: Search, fit: Regression, dispersion: float
    ) -> Regression:
        """Drop, weakest first, the blocks that the rows' own noise does not bear out."""
        while fit.blocks and cells.scaled:
            evidence = Estimation.of(cells, fit.blocks, self._intercept).evidence() / dispersion
            spare = evidence - [search.threshold(block) for block in fit.blocks]
            if spare.min() >= 0:
                break
            fit = fit.without(int(spare.argmin()))
        return fit

    def _margin(self, cells: Cells, axes: Axes, cost: float) -> Margin:
        graph = Graph.product([cells.layout.axes[axis].graph for axis in axes])
        nodes = cells.layout.nodes(axes)
        mass = np.bincount(nodes, cells.precision, graph.size)
        order = canonical_order(
            graph, mass, np.bincount(nodes, cells.precision * cells.response, graph.size)
        )
        return Margin(
            tuple(self._shapes[axis] for axis in axes), mass[order].reshape(graph.shape), cost
        )

    def _inflation(self, cells: Cells, span: Span) -> dict[Axes, float]:
        """For each term, its margins' variance under the units' noise, over that of the model."""
        loss, rng = span.loss, np.random.default_rng(self._seed)
        level = np.full(len(cells.response), loss.design.centre)
        squares: Floats = np.zeros(loss.size)
        for _ in range(_CLUSTER_DRAWS):
            margins = loss.margins(cells.precision * cells.noise.draw(rng, level))
            squares += (margins - self._intercept * loss.mass * margins[-1] / loss.mass[-1]) ** 2
        ratios = np.divide(
            squares, _CLUSTER_DRAWS * loss.mass, out=0 * squares, where=loss.mass > 0
        )
        freedom = {
            a: np.count_nonzero(loss.mass[t.nodes]) - self._intercept for a, t in span.terms.items()
        }
        return {
            a: max(ratios[t.nodes].sum() / max(freedom[a], 1), 1e-3) for a, t in span.terms.items()
        }


def _caution(search: Search, fit: Regression, freedom: float) -> float:
    """The factor from a normal threshold to Student's, for a dispersion that was estimated."""
    from scipy.special import ndtr, stdtrit

    threshold = min(max(search.threshold(fit.blocks[int(fit.gains.argmin())]), 1.0), 200.0)
    return float(stdtrit(max(freedom, 1), ndtr(-math.sqrt(threshold))) ** 2 / threshold)

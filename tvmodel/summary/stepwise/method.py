"""The concise method: a calibrated block search, checked against the rows' own noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from tvmodel._types import Floats
from tvmodel.data.cells import Cells
from tvmodel.dsl.graphs import Graph
from tvmodel.errors import counted
from tvmodel.linalg.sums import sums
from tvmodel.solvers.duality.weights import canonical_order
from tvmodel.summary.blocks import Block
from tvmodel.summary.inference.estimation import Estimation
from tvmodel.summary.regression import Regression, Span
from tvmodel.summary.stepwise.calibration import Margin, Rivals, entry_cost, order_costs
from tvmodel.summary.stepwise.overdispersion import is_estimated, search_and_scale
from tvmodel.summary.stepwise.priors import shape_of
from tvmodel.summary.stepwise.search import Axes, Catalogue, Search

_ALWAYS_SHOWN = 5
_SLIGHT = 0.01
"""Beyond five effects, one that explains under this share of what all do is left out."""
_NOTABLE_DISPERSION = 1.1
_CLUSTER_DRAWS = 100


class Concise:
    """`level` is to hold over the `searched` terms, and over `others` that are gone by now."""

    def __init__(
        self, searched: Rivals, others: Sequence[Rivals], intercept: bool, level: float, seed: int
    ) -> None:
        self._intercept, self._seed = intercept, seed
        self._catalogue = _catalogue(searched)
        costs = order_costs([axes for rivals in (searched, *others) for axes in rivals.terms])
        margins = _margins(searched, self._catalogue, costs)
        for rivals in others:
            margins += _margins(rivals, _catalogue(rivals), costs)
        entry = entry_cost(margins, intercept, level, seed)
        self._catalogue.entry = {axes: entry + costs[len(axes)] for axes in searched.terms}

    def choose(
        self, cells: Cells, span: Span, seeds: Sequence[Block], known: float | None, most: int
    ) -> tuple[Regression, float, list[str]]:
        """The blocks, the dispersion about them, which may be `known`, and notes."""
        inflation = (
            self._inflation(cells, span)
            if cells.clustered
            else dict.fromkeys(span.terms, _caution(cells))
        )

        starts = {axes: [seed for seed in seeds if seed.axes == axes] for axes in span.terms}

        def search_at(dispersion: float) -> Search:
            noise = {axes: dispersion * factor for axes, factor in inflation.items()}
            return Search(span, self._catalogue, noise, starts)

        if known is None and not is_estimated(cells):
            known = 1.0
        fit = search_at(known).run((), most) if known else search_and_scale(cells, search_at, most)
        full, notes = len(fit.blocks) == most, []
        fit, dispersion = self._vetted(cells, fit, known)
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
        return fit, dispersion, notes

    def _vetted(
        self, cells: Cells, fit: Regression, known: float | None
    ) -> tuple[Regression, float]:
        """Drop, weakest first, the blocks that the rows' own noise does not bear out."""
        while True:
            estimation = Estimation.of(cells, fit.blocks, self._intercept)
            dispersion = known or estimation.dispersion.factor
            if not (fit.blocks and cells.scaled):
                return fit, dispersion
            thresholds = [self._catalogue.threshold(block) for block in fit.blocks]
            spare = estimation.evidence() / dispersion - thresholds
            if spare.min() >= 0:
                return fit, dispersion
            fit = fit.without(int(spare.argmin()))

    def _inflation(self, cells: Cells, span: Span) -> dict[Axes, float]:
        """For each term, its margins' variance under the units' noise, over that of the model."""
        loss, rng = span.loss, np.random.default_rng(self._seed)
        level = np.full(len(cells.response), loss.design.centre)
        squares: Floats = np.zeros(loss.size)
        for _ in range(_CLUSTER_DRAWS):
            margins = loss.margins(cells.precision * cells.noise.draw(rng, level))
            squares += (
                margins - self._intercept * loss.diagonal * margins[-1] / loss.diagonal[-1]
            ) ** 2
        ratios = np.divide(
            squares, _CLUSTER_DRAWS * loss.diagonal, out=0 * squares, where=loss.diagonal > 0
        )
        freedom = {
            a: np.count_nonzero(loss.diagonal[t.nodes]) - self._intercept
            for a, t in span.terms.items()
        }
        own = {a: ratios[t.nodes].sum() / max(freedom[a], 1) for a, t in span.terms.items()}
        # Pieces of a noisy term must not be cheaper to name in its interactions.
        return {a: max(1e-3, *(own[b] for b in own if set(b) <= set(a))) for a in own}


def _catalogue(rivals: Rivals) -> Catalogue:
    return Catalogue([shape_of(axis.graph) for axis in rivals.cells.layout.axes], rivals.terms)


def _margins(rivals: Rivals, catalogue: Catalogue, costs: Mapping[int, float]) -> list[Margin]:
    return [
        Margin(catalogue.climbers[axes], _mass(rivals.cells, axes), costs[len(axes)])
        for axes in rivals.terms
    ]


def _mass(cells: Cells, axes: Axes) -> Floats:
    """The precision at each node of a term, in an order that is blind to the levels' names."""
    graph = Graph.product([cells.layout.axes[axis].graph for axis in axes])
    nodes = cells.layout.nodes(axes)
    mass = sums(nodes, cells.precision, graph.size)
    order = canonical_order(
        graph, mass, lambda: sums(nodes, cells.precision * cells.response, graph.size)
    )
    return mass[order]


def _caution(cells: Cells) -> float:
    """The factor from a normal threshold of three to Student's, for variances from few rows."""
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(cells.freedom, ndtr(-3)) / 3) ** 2 if cells.freedom < 1_000 else 1.0

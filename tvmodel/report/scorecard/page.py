"""A scorecard's page: a picture and a table for each term, in order of importance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvmodel.compiler.components import Component
from tvmodel.dsl.graphs import Graph
from tvmodel.dsl.levels import position, spelling
from tvmodel.errors import counted
from tvmodel.report import canvas, solution_plots
from tvmodel.report.outline import Outline, Part
from tvmodel.report.scorecard import text
from tvmodel.report.scorecard.card import Card

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_GROUPS, _MOST_BARS = 25, 20


def outline(card: Card) -> Outline:
    """The way to read the card, the terms that add anything, and notes."""
    used = text.in_use(card)
    overview = "How much each term moves the sum, as a standard deviation"
    parts = [Part(drawings=[(overview, partial(_importance, used, overview))])] * (len(used) > 1)
    slopes = _slopes_of_steps(card, [term for term, _ in used])
    for term in (own for own, _ in used if own not in slopes.values()):
        rows, left = text.rows(card, term, _MOST_GROUPS)
        guide = [f"Not listed: {counted(left, 'smaller group')}."] * bool(left)
        shown = card
        if (slope := slopes.get(term.name)) is not None:
            shown = _with_slope(card, term, slope)
            rows += text.rows(card, slope, _MOST_GROUPS)[0][1:]
            guide.insert(0, "The picture has the steps and the slope added together.")
        drawing = f"What {term.name} adds", partial(draw, shown, term, "", None)
        parts += [Part(term.name, drawings=[drawing]), Part(rows=rows, guide=" ".join(guide))]
    unused = [pair for pair in card.ranked if pair not in used]
    notes = [f"These terms add nothing: {text.names(unused)}."] * bool(unused)
    parts.append(Part("Notes", items=[*notes, *card.labels.notes]))
    return Outline(text.title(card), [text.reading(card)], parts)


def _slopes_of_steps(card: Card, terms: list[Component]) -> dict[str, Component]:
    """For each term of steps, any slope that `learn` gave its column. Neither means much alone."""
    derived = ((term, card.derivation(term.slopes[0])) for term in terms if term.slopes)
    by_column = {own.source: term for term, own in derived if own is not None}
    steps = (term for term in terms if term.graph.kind == "chain" and not term.slopes)
    return {term.name: by_column[term.name] for term in steps if term.name in by_column}


def _with_slope(card: Card, term: Component, slope: Component) -> Card:
    """The card with the slope's part, at the middle of each level, added to the steps."""
    derived, values = card.derivation(slope.slopes[0]), card.values.copy()
    assert derived is not None
    at = derived.of(pd.Series(list(map(position, term.graph.levels)), dtype=float))
    values[:, term.nodes] += values[:, slope.nodes] * at.to_numpy()
    return replace(card, values=values)


def draw(
    card: Card, term: Component, title: str, positions: Mapping[Any, Any] | None, figure: Figure
) -> None:
    """One term's values on its graph; or a slope, as a line."""
    panels = dict(zip(card.labels.classes or [None], card.values[:, term.nodes], strict=True))
    coding, graph = card.labels.codings.get(term.graph.name), term.graph
    if coding is None and len(term.slopes) == 1 == graph.size:
        _line(card, term.slopes[0], panels, title, figure)
        return
    if (
        positions is None
        and coding
        and coding.points
        and coding.points.places.shape == (graph.size, 2)
    ):
        positions = dict(zip(graph.levels, coding.points.places, strict=True))
    if (
        not title
        and positions is None
        and graph.kind == "edges"
        and not solution_plots.can_lay_out(graph)
    ):
        graph = Graph(graph.name, "complete", graph.levels)
    named = Graph.product([replace(own, name=card.shown(own.name)) for own in graph.factors])
    solution_plots.term(named, panels, title, positions, figure)


def _line(card: Card, name: str, slopes: Mapping[Any, Any], title: str, figure: Figure) -> None:
    derived = card.derivation(name)
    ends = np.array(derived.given[:2] if derived else [0, 1], dtype=float)
    figure.set_size_inches(7.5, 3)
    axes = figure.add_subplot(title=canvas.wrapped(title, 70), ylabel="added to the sum")
    axes.set_xlabel(canvas.shortened(card.shown(name), 50))
    for own, slope in slopes.items():
        axes.plot(ends, slope * ends, label=canvas.shortened(spelling(own)))
    if len(slopes) > 1:
        axes.legend(frameon=False)


def _importance(terms: list[tuple[Component, float]], title: str, figure: Figure) -> None:
    shown = terms[:_MOST_BARS]
    axes = canvas.labelled_rows(figure, [term.name for term, _ in shown], title)
    axes.barh(range(len(shown)), [size for _, size in shown], color=canvas.UP)
    figure.set_figheight(1.2 + 0.3 * len(shown))

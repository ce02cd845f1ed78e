"""Pictures of a diagnosis. Each draws on a figure that it is given."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tvmodel.kpi.attribution import Attribution
from tvmodel.report.canvas import DOWN, FAINT, NEUTRAL, UP, labelled_rows, wrapped
from tvmodel.report.kpi import text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def waterfall(found: Attribution, figure: Figure) -> None:
    """From the KPI before, through each cause, to the KPI after."""
    style = text.style_of(found)
    steps = [
        (f"{c.label} ({c.kind})" if found.is_ratio else c.label, c.contribution)
        for c in found.causes
    ]
    steps += text.remainders(found)
    axes = labelled_rows(
        figure, ["before", *(label for label, _ in steps), "after"], text.diagnosis_title(found)
    )
    levels = found.before + np.cumsum([0.0, *(amount for _, amount in steps)])

    def label(words: str, x: float, place: int) -> None:
        axes.annotate(words, (x, place), (6, 0), textcoords="offset points", va="center")

    for place, (_, amount) in enumerate(steps, 1):
        colour = FAINT if place > len(found.causes) else UP if amount > 0 else DOWN
        axes.barh(place, amount, 0.6, left=levels[place - 1], color=colour)
        label(style(amount), max(levels[place - 1 : place + 1]), place)
    for place, level in enumerate(levels):
        axes.plot(
            [level] * 2,
            [place - 0.3 * (place > 0), place + 1 + 0.3 * (place < len(steps))],
            color=NEUTRAL,
            linewidth=0.7,
        )
    for place, level in ((0, found.before), (len(steps) + 1, found.after)):
        axes.plot(level, place, "D", color=NEUTRAL)
        label(style(level).lstrip("+"), level, place)
    span = float(np.ptp(levels)) or abs(found.before) / 100 or 1.0
    axes.set_xlim(levels.min() - 0.08 * span, levels.max() + 0.3 * span)
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(wrapped(found.name, 60))

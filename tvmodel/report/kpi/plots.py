"""Pictures of a diagnosis. Each draws on a figure that it is given."""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tvmodel.errors import TVModelError
from tvmodel.kpi.attribution import Attribution, series_label
from tvmodel.kpi.timeline import period_name
from tvmodel.report.canvas import (
    DOWN,
    FAINT,
    NEUTRAL,
    UNSURE,
    UP,
    colours_for,
    labelled_rows,
    shortened,
    wrapped,
)
from tvmodel.report.kpi import text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def waterfall(found: Attribution, figure: Figure) -> None:
    """From the KPI before, through each cause, to the KPI after."""
    style = text.style_of(found)
    steps = [
        (c.label + f" ({text.kind_of(found, c)})" * bool(found.is_ratio or c.step), c.contribution)
        for c in found.causes
    ]
    steps += text.remainders(found)
    axes = labelled_rows(
        figure, ["before", *(label for label, _ in steps), "after"], text.diagnosis_title(found)
    )
    rise, fall = colours_for(found.better)
    levels = found.before + np.cumsum([0.0, *(amount for _, amount in steps)])

    def label(words: str, x: float, place: int) -> None:
        axes.annotate(words, (x, place), (6, 0), textcoords="offset points", va="center")

    for place, (_, amount) in enumerate(steps, 1):
        colour = FAINT if place > len(found.causes) else rise if amount > 0 else fall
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


def series(found: Attribution, figure: Figure) -> None:
    """The KPI, and below it the segments that moved, each beside the rest.

    If events were sought, it has all the periods, and each event is shaded and numbered.
    """
    if not found.series:
        raise TVModelError(
            "This diagnosis has no series to draw; that needs three periods in order."
        )
    figure.set_size_inches(8, 0.9 + 1.7 * len(found.series))
    panels = figure.subplots(len(found.series), sharex=True, squeeze=False)[:, 0]
    places, split = np.arange(len(found.times)), found.first_after
    marker = "." if len(places) <= 60 else ""
    gaps = [] if found.events else _gaps(found.times)
    xs = np.insert(places.astype(float), gaps, np.nan)
    for axes, own in zip(panels, found.series, strict=True):
        is_scaled = bool(own.outside) and not found.is_ratio
        lines = [(own.inside, "this segment", DOWN), (own.outside, "the rest", UNSURE)]
        for values, name, colour in lines if own.outside else [(own.inside, "", UP)]:
            # Totals of very different sizes can be compared only as ratios to their own past.
            base = _usual(values[:split] or values) if is_scaled else 1.0
            ys = np.insert(np.divide(values, base or 1.0), gaps, np.nan)
            axes.plot(xs, ys, marker=marker, color=colour, label=name, linewidth=1.2)
        if found.events:
            _mark_events(axes, found, None if axes is panels[0] else own.label)
        elif split:
            axes.axvline(split - 0.5, color=FAINT, zorder=0)
        axes.set_title(wrapped(own.label, 80, 2), loc="left", fontsize=10)
        if own.outside:
            axes.legend(fontsize=8, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
            axes.set_ylabel("× its usual" * is_scaled, fontsize=9)
    step = -(-len(places) // 6)
    ticks = places[split % step :: step]
    names = (shortened(period_name(found.times[at]), 20).replace(" ", "\n", 1) for at in ticks)
    panels[-1].set_xticks(ticks, [*names])
    if not found.searched:
        figure.suptitle(wrapped(text.diagnosis_title(found), 80), fontsize=11)


def _usual(values: Sequence[float]) -> float:
    known = [value for value in values if np.isfinite(value)]
    return abs(float(np.mean(known))) if known else 1.0


def _mark_events(axes: Any, found: Attribution, label: str | None) -> None:
    """Those of the series with this `label`; or, on the KPI's own, all of them."""
    places, marks = {time: at for at, time in enumerate(found.times)}, dict[int, list[str]]()
    for number, event in enumerate(found.events, 1):
        is_own = series_label(event.label, event.is_mix, event.step) == label
        first, last = places[event.start], places[event.end]
        if is_own or label is None:
            marks.setdefault(first, []).append(str(number))
            if event.kind != "step" and (is_own or not event.where):
                axes.axvspan(first - 0.5, last + 0.5, color=FAINT, alpha=0.5, linewidth=0)
            axes.axvline(first - 0.5, color=FAINT, linewidth=0.8, zorder=0)
    row, previous = 0, -np.inf
    for first, numbers in sorted(marks.items()):  # numbers that would touch go a line lower
        row = (row + 1) % 3 if first - previous < len(found.times) / 20 else 0
        where, previous = (first - 0.5, 0.98 - 0.12 * row), first
        style = {"xycoords": axes.get_xaxis_transform(), "va": "top", "fontsize": 8}
        axes.annotate(" " + ",".join(numbers), where, **style)


def _gaps(times: Sequence[Hashable]) -> list[int]:
    """The places that follow a longer gap in time than a weekend makes in a series of days."""
    moments = [own for own in times if isinstance(own, dt.date)]
    steps = [abs(later - earlier) for earlier, later in itertools.pairwise(moments)]
    longest = 3 * min(steps, default=dt.timedelta())
    return [at for at, step in enumerate(steps, 1) if step > longest]

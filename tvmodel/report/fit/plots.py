"""Pictures of a fit. Each draws on a figure that it is given."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tvmodel.data.levels.coding import Coding
from tvmodel.dsl.covariates import ORDERED
from tvmodel.dsl.levels import spelling
from tvmodel.errors import TVModelError, counted
from tvmodel.report.canvas import (
    FAINT,
    NEUTRAL,
    UNSURE,
    UP,
    colours_for,
    labelled_panels,
    labelled_rows,
    plain_log,
    shortened,
    wrapped,
)
from tvmodel.report.fit import findings
from tvmodel.report.text import percent
from tvmodel.summary.effects import Estimate, Summary, best_step

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LEVELS = 14
_MOST_COVARIATES = 7
_OWN_CAPTION = "Each group's own effect, with its 95% interval"


def effects(summary: Summary, figure: Figure) -> None:
    """Each segment's own effect; and below, on an axis of their own, the differences."""
    style, rows = findings.style_of(summary), _own_effects(summary)
    if not summary.effects:
        return segments(summary, figure)
    differences = [(f"{e.label} ({percent(e.share)})", e) for e in summary.effects]
    labels = [[label for label, _ in own] for own in (rows, differences)]
    top, bottom = labelled_panels(figure, labels, summary.title)
    _forest(top, rows, summary, [colour(own, summary) for _, own in rows], _OWN_CAPTION)
    caption = f"Differences, on top of a baseline of {style(summary.baseline)}"
    if findings.caveat(summary):
        caption += ".\nIntervals are too narrow for groups that the same data chose."
    _forest(bottom, differences, summary, [NEUTRAL] * len(differences), caption, "s")


def segments(summary: Summary, figure: Figure) -> None:
    """The average and each segment's own effect, with 95% intervals."""
    rows = _own_effects(summary)
    axes = labelled_rows(figure, [label for label, _ in rows], summary.title)
    caption = _OWN_CAPTION + ",\nwhich is too narrow since the same data chose it" * bool(
        findings.caveat(summary)
    )
    _forest(axes, rows, summary, [colour(own, summary) for _, own in rows], caption)


def for_a_page(summary: Summary, figure: Figure) -> None:
    """The average and each segment's own effect, narrow enough to be read on a phone."""
    style, rows = findings.style_of(summary), _own_effects(summary)
    labels = [wrapped(f"{style(own.estimate)}: {label}", 38) for label, own in rows]
    depths = np.cumsum([label.count("\n") + 2.1 for label in labels])
    figure.set_size_inches(4, 0.7 + 0.2 * depths[-1])
    axes = figure.add_subplot(yticks=[], ylim=(depths[-1] + 0.7, 0))
    for depth, label, (_, own) in zip(depths, labels, rows, strict=True):
        backing = {"color": "white", "pad": 0}
        where = axes.get_yaxis_transform()
        axes.text(
            0,
            depth - 0.5,
            label,
            transform=where,
            va="bottom",
            size=11,
            bbox=backing,
            in_layout=False,
        )
        _interval(axes, own, depth, colour(own, summary), "D" if own is summary.average else "o")
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=4)
    _effect_axis(axes, summary)
    axes.set_xlabel("Own effect, with its 95% interval")


def colour(own: Estimate, summary: Summary) -> str:
    """That of a rise or a fall, for an effect whose interval is above or below zero; else grey."""
    rise, fall = colours_for(summary.better)
    return rise if own.interval[0] > 0 else fall if own.interval[1] < 0 else UNSURE


def _own_effects(summary: Summary) -> list[tuple[str, Estimate]]:
    found = summary.segments if len(summary.segments) > 1 else ()
    return [
        ("average, all rows", summary.average),
        *((f"{own.label} ({percent(own.share)})", own) for own in found),
        *(
            (f"your segment: {own.label} ({percent(own.share)})", own)
            for own in summary.own_segments
        ),
    ]


def _forest(
    axes: Any,
    rows: Sequence[tuple[str, Estimate]],
    summary: Summary,
    colours: Sequence[str],
    caption: str,
    marker: str = "o",
) -> None:
    style = findings.style_of(summary)
    for place, ((_, own), shade) in enumerate(zip(rows, colours, strict=True)):
        _interval(axes, own, place, shade, "D" if own is summary.average else marker)
        at = np.nan_to_num(own.estimate), place
        axes.annotate(style(own.estimate), at, (0, 7), textcoords="offset points", ha="center")
    _effect_axis(axes, summary)
    axes.set_xlabel(caption, fontsize=9)


def _interval(axes: Any, own: Estimate, place: float, shade: str, marker: str) -> None:
    axes.plot(own.interval, [place] * 2, color=shade, linewidth=2, solid_capstyle="butt")
    axes.plot(own.estimate, place, marker, color=shade)


def _effect_axis(axes: Any, summary: Summary) -> None:
    axes.axvline(0, color=FAINT, zorder=0)
    axes.margins(x=0.12)
    if summary.relative:
        axes.xaxis.set_major_formatter(_as_percentage)


def matrix(summary: Summary, figure: Figure) -> None:
    """The paper's heatmap: first order on the diagonal, second above it, and the baseline below."""
    shown = [effect for effect in summary.effects if len(effect.where) <= 2]
    used = {name for effect in shown for name in effect.where}
    codings = [
        c for c in summary.codings if c.name in used or len(summary.codings) <= _MOST_COVARIATES
    ]
    bands = [(c.name, band) for c in codings or summary.codings[:1] for band in _bands(c, summary)]
    values = np.tril(np.full((len(bands),) * 2, summary.baseline), -1)
    for effect in shown:
        places = [
            [i for i, (own, band) in enumerate(bands) if own == name and band[0] in set(levels)]
            for name, levels in effect.where.items()
        ]
        for corner in itertools.product(*places):
            values[min(corner), max(corner)] += effect.estimate
    side = min(max(0.22 * len(bands) + 2, 5), 14)
    figure.set_size_inches(side + 1.8, side + 0.6)
    figure.set_layout_engine("compressed")
    axes, reach = figure.add_subplot(), float(np.abs(values).max()) or 1.0
    shades = "RdBu" if summary.better == "higher" else "RdBu_r"
    image = axes.imshow(values, cmap=shades, vmin=-reach, vmax=reach)
    ordered = {c.name for c in summary.codings if c.topology in ORDERED}
    labels = [f"{shortened(name)}: {_band_label(band, name in ordered)}" for name, band in bands]
    axes.set_xticks(range(len(bands)), labels, rotation=90, fontsize=8)
    axes.set_yticks(range(len(bands)), labels, fontsize=8)
    for place in range(len(bands) + 1):
        if place in (0, len(bands)) or bands[place][0] != bands[place - 1][0]:
            axes.axhline(place - 0.5, color=NEUTRAL, linewidth=0.6)
            axes.axvline(place - 0.5, color=NEUTRAL, linewidth=0.6)
    bar = figure.colorbar(image, shrink=0.6)
    if summary.relative:
        bar.ax.yaxis.set_major_formatter(_as_percentage)
    caption = "Diagonal: one covariate. Above: two together. Below: the baseline."
    if higher := len(summary.effects) - len(shown):
        caption += f"\nNot shown: {counted(higher, 'effect')} of a higher order."
    figure.supxlabel(caption, fontsize=9)
    figure.suptitle(wrapped(summary.title, 60), fontsize=11)


def path(summary: Summary, figure: Figure) -> None:
    """The criterion and the number of groups as λ falls."""
    if not summary.path:
        raise TVModelError("This fit has no path to draw; it was refitted, or has no norm penalty.")
    figure.set_size_inches(7, 4.6)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    lams, scores, groups = np.array([(s.lam, s.criterion, s.groups) for s in summary.path]).T
    best = best_step(summary.path)
    top.plot(lams, scores - scores[best], ".-", color=UP)
    top.set_yscale("symlog", linthresh=10)
    top.set_ylim(-1, 2 * max(float(np.ptp(scores)), 5.0))
    top.yaxis.set_major_formatter(lambda value, _: f"{value:,.0f}")
    top.set_ylabel("criterion, above its least")
    top.set_title(
        f"The criterion is least at λ = {lams[best]:.3g}, with {counted(groups[best], 'group')}"
    )
    bottom.plot(lams, groups, ".-", color=NEUTRAL, drawstyle="steps-post")
    bottom.set(xscale="log", xlabel="λ", ylabel="fused groups")
    bottom.invert_xaxis()
    bottom.yaxis.get_major_locator().set_params(integer=True, nbins=4)
    plain_log(bottom.xaxis)
    for axes in (top, bottom):
        axes.axvline(lams[best], color=FAINT, zorder=0)


def _as_percentage(value: float, _place: float) -> str:
    return f"{100 * value:zg}%"


def _bands(coding: Coding, summary: Summary) -> list[list[Hashable]]:
    """Each level alone; or, where there are many, those that every effect treats alike."""
    if len(coding.levels) <= _MOST_LEVELS:
        return [[level] for level in coding.levels]
    sides = [set(e.where[coding.name]) for e in summary.effects if coding.name in e.where]

    def pattern(level: Hashable) -> tuple[bool, ...]:
        return level is None, *(level not in side for side in sides)

    ordered = coding.levels if coding.topology in ORDERED else sorted(coding.levels, key=pattern)
    return [list(band) for _, band in itertools.groupby(ordered, pattern)]


def _band_label(band: list[Hashable], ordered: bool) -> str:
    if isinstance(first := band[0], pd.Interval) and isinstance(last := band[-1], pd.Interval):
        ends = (
            f"{e:.6g}" if isinstance(e, float) else spelling(e) for e in (first.left, last.right)
        )
        return " to ".join(ends)
    if len(band) == 1:
        return shortened(spelling(band[0]))
    start, end = (shortened(spelling(level), 12) for level in (band[0], band[-1]))
    return f"{start} to {end}" if ordered else f"{start} and {len(band) - 1:,} more"

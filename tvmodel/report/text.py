"""A fit as text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from tvmodel.errors import counted
from tvmodel.report.tables import align, width
from tvmodel.summary.effects import TRIMMED, Estimate, Summary

WIDTH = 100
_LONGEST_LABEL = 48


@dataclass(frozen=True)
class Style:
    """How one report writes its numbers: as percentages, or plain, to the same decimal place."""

    percent: bool
    decimals: int

    @staticmethod
    def of(estimates: Sequence[Estimate], percent: bool) -> Style:
        """Two digits of the smallest standard error; of the estimates, where they are exact."""
        sizes = [max(e.se if e.se > 0 else 0.0, 1e-5 * abs(e.estimate)) for e in estimates]
        least = min((size for size in sizes if size > 0), default=1.0) * (100 if percent else 1)
        return Style(percent, max(1 - math.floor(math.log10(least)), 0))

    def __call__(self, value: float) -> str:
        if math.isnan(value):
            return "unknown"
        value *= 100 if self.percent else 1
        plain = self.decimals <= 8 and abs(value) < 1e15
        text = f"{value:+z,.{self.decimals}f}" if plain else f"{value:+z.3g}"
        return text + "%" * self.percent

    def interval(self, estimate: Estimate) -> str:
        """`low to high`."""
        return "unknown" if math.isnan(estimate.se) else " to ".join(map(self, estimate.interval))


def style_of(summary: Summary) -> Style:
    """The style that suits a fit."""
    return Style.of(summary.effects or [summary.average], summary.relative)


def percent(share: float) -> str:
    """A share, with a decimal place where it is small or nearly the whole."""
    if 0 < abs(share) < 0.001:
        return "<0.1%" if share > 0 else "0%"
    return f"{share:.1%}" if 0 < abs(share) < 0.1 or 0.995 <= share < 1 else f"{share:.0%}"


def finding(summary: Summary) -> str:
    """What was found, in one sentence."""
    if not summary.effects and any(note.endswith(TRIMMED) for note in summary.notes):
        return "The effect differs among groups, but max_effects allows none to be listed."
    if not (summary.effects or summary.intercept):
        return "No effect found, in a model with no baseline."
    if not summary.effects:
        return "No heterogeneity found: the average stands for every group."
    effects = counted(len(summary.effects), "effect")
    verb = "compounded with" if summary.relative else "added to"
    return f"{effects}, {verb} a baseline of {style_of(summary)(summary.baseline)}:"


def caveat(summary: Summary) -> list[str]:
    """The warning that goes wherever a chosen effect's interval is shown."""
    text = (
        "The same data chose these effects, so their intervals are too narrow and their p-values "
        "too small; a holdout or a refit gives valid ones."
    )
    return [text] if summary.effects and not summary.honest else []


def effect_rows(summary: Summary) -> list[list[str]]:
    """The table of effects, headings first."""
    style, resampled = style_of(summary), any(e.recurrence is not None for e in summary.effects)
    rows = [["where", "effect", "95% interval", "p", "share", *["recurs"] * resampled]]
    for effect in summary.effects:
        p_value = "<0.001" if effect.p_value < 0.001 else f"{effect.p_value:.3f}"
        numbers = [style(effect.estimate), style.interval(effect), p_value, percent(effect.share)]
        rows.append([effect.label, *numbers, *[f"{effect.recurrence or 0:.0%}"] * resampled])
    return rows


def table(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """An indented table. A long first column has a line to itself, above its numbers."""
    long = [width(row[0]) > _LONGEST_LABEL for row in rows]
    body = align(
        [["", *row[1:]] if own else row for row, own in zip(rows, long, strict=True)], left
    )
    lines = []
    for row, own, line in zip(rows, long, body, strict=True):
        lines += [*textwrap.wrap(row[0], WIDTH - 2, subsequent_indent="  ") * own, line]
    return [f"  {line}" for line in lines]


def footnotes(notes: Sequence[str]) -> list[str]:
    """Notes as a list, after a blank line."""
    wrapped = (
        textwrap.wrap(note, WIDTH, initial_indent="- ", subsequent_indent="  ") for note in notes
    )
    return ["", "Notes:", *(line for lines in wrapped for line in lines)] if notes else []


def fit_text(summary: Summary) -> str:
    """The whole report."""
    style, average = style_of(summary), summary.average
    lines = [
        summary.title,
        f"Average: {style(average.estimate)} (95% interval {style.interval(average)})",
    ]
    lines += ["", finding(summary), *(table(effect_rows(summary)) if summary.effects else [])]
    return "\n".join([*lines, *footnotes([*summary.notes, *caveat(summary)])])

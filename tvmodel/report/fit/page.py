"""What the page of a fit says: the finding, the checks, the segments, and then the details."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from tvmodel.errors import counted
from tvmodel.report.fit import plots, text
from tvmodel.report.outline import Bar, Outline, Part
from tvmodel.report.text import percent
from tvmodel.summary.effects import THE_REST, Estimate, Family, Segment, Summary


def outline(summary: Summary) -> Outline:
    """A fit that was saved without segments or checks shows none."""
    failed = sum(not check.passed for check in summary.checks)
    alert = f"{failed} of {counted(len(summary.checks), 'health check')} failed. See below before "
    parts = [
        Part("Health checks", checks=sorted(summary.checks, key=lambda check: check.passed)),
        _segments("Segments", summary, summary.segments, _segments_guide(summary)),
        _segments("Your segments", summary, summary.own_segments, _OWN_GUIDE),
        _details(summary),
        Part("Notes", items=text.notes(summary)),
    ]
    alert = (alert + "you rely on these numbers.") * (failed > 0)
    return Outline(summary.title, _findings(summary), parts, alert)


def overview(family: Family) -> Outline:
    """The first section of a page of several fits."""
    found = sum(bool(fit.effects) for fit in family.fits)
    clear = sum(p_value < 0.05 for p_value in family.p_values)
    finding = (
        f"The average effect is told from zero in {clear} of {len(family.fits)} comparisons, and "
        f"segments differ in {found or 'none'}."
    )
    failed = sum(not all(check.passed for check in fit.checks) for fit in family.fits)
    alert = f"A health check failed in {counted(failed, 'comparison')}." * (failed > 0)
    table = Part("", text.family_rows(family), text.family_guide(family))
    return Outline("Overview", [finding], [table], alert)


_OWN_GUIDE = (
    "These were named in advance, and may overlap. Each interval holds for its own segment."
)


def _findings(summary: Summary) -> list[str]:
    style, average = text.style_of(summary), summary.average
    low, high = average.interval
    doubt = ", so it may be nothing" * (low < 0 < high and bool(summary.checks))
    first = (
        f"On average the effect is {style(average.estimate)} "
        f"(95% interval {style.interval(average)}){doubt}."
    )
    known = sorted((s for s in summary.segments if not math.isnan(s.estimate)), key=_value)
    if not summary.effects:
        return [first, text.nothing_found(summary)]
    if len(known) < 2:
        return [first, f"It differs among groups, by {text.effects_heading(summary)}."]
    ends = [
        f"It is {word}, at {style(own.estimate)}, {'where ' * (own.label != THE_REST)}{own.label} "
        f"({percent(own.share)} of rows)."
        for word, own in (("highest", known[-1]), ("lowest", known[0]))
    ]
    return [f"{first} It differs among {len(known)} segments.", *ends, *text.doubt(summary)]


def _value(estimate: Estimate) -> float:
    return estimate.estimate


def _segments(heading: str, summary: Summary, segments: Sequence[Segment], guide: str) -> Part:
    bars = [Bar(*own.interval, own.estimate, plots.colour(own)) for own in segments]
    return Part(heading, text.segment_rows(summary, segments), guide, bars=bars * (len(bars) > 1))


def _segments_guide(summary: Summary) -> str:
    if len(summary.segments) < 2:
        return ""
    guide = (
        "Each row of the data is in one segment. A bar is the 95% interval of the segment's own "
        "effect, and is grey if it includes zero, which the upright line marks."
    )
    if summary.selective:
        return f"{guide} The intervals allow for the search that found the segments."
    return " ".join([guide, *text.caveat(summary)])


def _details(summary: Summary) -> Part:
    style, plain, test = text.style_of(summary), summary.plain_average, summary.heterogeneity
    verb = "compounds" if summary.relative else "adds"
    guide = (
        f"These are not the groups' own effects. Outside all the groups the effect is "
        f"{style(summary.baseline)}, and each group that a row belongs to {verb} its difference on "
        "top of that. Share is the group's part of the data."
    )
    drawings = [("The effects, with their intervals", partial(plots.effects, summary))]
    items = []
    if plain is not None:
        items.append(
            "The average compares the arms within strata. The plain average, which ignores them, "
            f"is {style(plain.estimate)} (95% interval {style.interval(plain)})."
        )
    if test is not None and summary.effects:
        items.append(f"The overall test of heterogeneity gives {text.p_phrase(test.p_value)}.")
    return Part("Details", text.effect_rows(summary), guide, drawings, items)

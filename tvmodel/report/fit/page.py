"""What the page of a fit says: the finding, the decision, the checks, and then the details."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from tvmodel.errors import counted
from tvmodel.report.fit import findings, plots, text
from tvmodel.report.outline import Bar, Outline, Part
from tvmodel.report.plain_words import glossary, in_plain_words
from tvmodel.report.text import percent
from tvmodel.summary.effects import Estimate, Family, Segment, Summary

_OWN_GUIDE = (
    "These were named in advance, and may overlap. Each interval holds for its own segment."
)


def outlines(family: Family) -> list[Outline]:
    """A section for each fit, after an overview if there are several. A glossary ends them."""
    first = [_overview(family)] if len(family.fits) > 1 else []
    *found, last = every = [in_plain_words(own) for own in (*first, *map(_outline, family.fits))]
    return [*found, last._replace(parts=[*last.parts, glossary(every)])]


def _outline(summary: Summary) -> Outline:
    """A fit that was saved without segments or checks shows none."""
    failed = sum(not check.passed for check in summary.checks)
    alert = f"{failed} of {counted(len(summary.checks), 'health check')} failed. See below before "
    checks = sorted(summary.checks, key=lambda check: check.passed)
    parts = [
        Part("Health checks", checks=[(check.passed, check.message) for check in checks]),
        _segments("Segments", summary, summary.segments, _segments_guide(summary)),
        _segments("Your segments", summary, summary.own_segments, _OWN_GUIDE),
        _details(summary),
        Part("Notes", items=text.notes(summary)),
    ]
    alert = (alert + "you rely on these numbers.") * (failed > 0)
    return Outline(summary.title, _findings(summary), parts, alert)


def _overview(family: Family) -> Outline:
    """It counts the verdicts that the sections give."""
    fits, clear = family.fits, sum(_is_clear(fit.average) for fit in family.fits)
    finding = f"The average effect is clear in {clear or 'none'} of {len(fits)} comparisons"
    if (jointly := sum(p_value < 0.05 for p_value in family.p_values)) < clear:
        finding += f", and in {jointly or 'none'} once their number is allowed for"
    lines = [f"{finding}."]
    if any(fit.codings for fit in fits):
        varying = sum(map(findings.varies, fits))
        lines.append(
            f"The effect differs among groups in {varying} of {len(fits)}."
            if varying
            else "None shows a difference among groups."
        )
    failed = sum(not all(check.passed for check in fit.checks) for fit in fits)
    alert = f"A health check failed in {counted(failed, 'comparison')}." * (failed > 0)
    rows = text.family_rows(family, p="p")
    return Outline("Overview", lines, [Part("", rows, text.family_guide(family))], alert)


def _is_clear(own: Estimate) -> bool:
    return own.interval[0] > 0 or own.interval[1] < 0


def _findings(summary: Summary) -> list[str]:
    style, average = findings.style_of(summary), summary.average
    reading = ", so it may be nothing"
    if _is_clear(average):
        is_good = (average.estimate > 0) == (summary.better == "higher")
        reading = f", which is {'good' if is_good else 'bad'} if {summary.better} is better"
    first = f"On average the effect is {findings.stated(average, style)}"
    lines = [
        f"{first}{reading * bool(summary.checks)}.",
        *findings.size(summary),
        *findings.cautions(summary),
        *(check.message for check in text.remarks(summary)),
    ]
    known = sorted((s for s in summary.segments if not math.isnan(s.estimate)), key=_value)
    if not summary.effects:
        lines.append(findings.verdict(summary)[1])
    elif len(known) < 2:
        lines.append(f"It differs among groups, by {text.effects_heading(summary)}.")
    else:
        ends = (
            f"It is {word}, at {style(own.estimate)}, {findings.place_of(own)} "
            f"({percent(own.share)} of rows)."
            for word, own in (("highest", known[-1]), ("lowest", known[0]))
        )
        lines.append(
            " ".join([f"The effect differs among {len(summary.segments)} segments.", *ends])
        )
    advice = " ".join(findings.advice(summary))
    return [*lines, *findings.doubts(summary), *[advice] * bool(advice)]


def _value(estimate: Estimate) -> float:
    return estimate.estimate


def _segments(heading: str, summary: Summary, segments: Sequence[Segment], guide: str) -> Part:
    bars = [Bar(*own.interval, own.estimate, plots.colour(own, summary)) for own in segments]
    return Part(heading, text.segment_rows(summary, segments), guide, bars=bars * (len(bars) > 1))


def _segments_guide(summary: Summary) -> str:
    if len(summary.segments) < 2:
        return ""
    guide = (
        "Each row of the data is in one segment. A bar is the 95% interval of the segment's own "
        f"effect. Blue is good and red is bad, if {summary.better} is better. Grey includes zero, "
        "which the upright line marks."
    )
    if summary.selective:
        return f"{guide} The intervals allow for the search that found the segments."
    return " ".join([guide, *findings.caveat(summary)])


def _details(summary: Summary) -> Part:
    style, plain, test = findings.style_of(summary), summary.plain_average, summary.heterogeneity
    verb = "compounds" if summary.relative else "adds"
    guide = (
        f"These are not the groups' own effects. Outside all the groups the effect is "
        f"{style(summary.baseline)}, and each group that a row belongs to {verb} its difference on "
        "top of that. Share is the group's part of the data."
    )
    if any(effect.recurrence is not None for effect in summary.effects):
        guide += " A group recurs if it is found again when fresh noise is added to the data."
    drawings = [("The effects, with their intervals", partial(plots.for_a_page, summary))]
    items = []
    if plain is not None and not findings.averages_differ(summary):
        items.append(
            "The average compares the arms within strata. The plain average, which ignores them, "
            f"is {findings.stated(plain, style)}."
        )
    if test is not None and summary.effects:
        items.append(
            f"An overall test that the effect varies gives {findings.p_phrase(test.p_value)}."
        )
    return Part("Details", text.effect_rows(summary, with_corrected=False), guide, drawings, items)

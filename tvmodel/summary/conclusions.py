"""What follows from a fit's effects: its segments, their scale, what a cap did, and any trend."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tvmodel.data.cells import Overall
from tvmodel.data.checks import Check
from tvmodel.summary.effects import THE_REST, Estimate, Segment, Stake, Summary
from tvmodel.summary.inference import scales
from tvmodel.summary.inference.measuring import Chosen, Measured
from tvmodel.summary.inference.sequential import Looks, Own
from tvmodel.summary.prepare.own_segments import OwnSegment
from tvmodel.summary.prepare.preparation import Prepared
from tvmodel.summary.segments import named, segments_of
from tvmodel.summary.trend import find_trend

_CONCENTRATED = 2.0
"""A segment holds the capped rows if it has this many times the others' share of them."""


def concluded(
    summary: Summary,
    prepared: Prepared,
    chosen: Chosen,
    measured: Measured,
    own_segments: Sequence[OwnSegment],
) -> Summary:
    """The summary of a fit or a refit, made whole."""
    relative, average = summary.relative, prepared.average
    codings = {coding.name: coding for coding in summary.codings}
    found = segments_of(measured, prepared.layout, prepared.by_segment, chosen, relative, codings)
    parts = [found.parts[place] for place in found.order]
    said, failed = _of_the_cap(average, found.segments, parts, relative)
    if len(chosen.cells.response) < len(prepared.layout.codes):
        said.append("Only the search drops cells: the average and the segments include their rows.")
    summary = replace(
        summary,
        segments=tuple(found.segments),
        own_segments=tuple(named(own, relative) for own in own_segments),
        trend=find_trend(prepared, relative) if prepared.headline else None,
        better=prepared.better,
        notes=(*summary.notes, *found.notes, *said),
        checks=(*summary.checks, *failed),
    )
    if prepared.looks:
        summary = _for_every_look(summary, prepared.looks, average.freedom)
    if prepared.headline is None:
        return summary
    lift = summary.average if relative else scales.lift_of(average, summary.average)
    correlation = scales.correlation_of(found.parts)[np.ix_(found.order, found.order)]
    return replace(
        summary,
        headline=replace(prepared.headline, lift=lift),
        is_uniform=lift is not None and scales.one_number_explains(found.parts, not relative),
        stakes=_stakes(summary.segments, parts, relative),
        correlation=tuple(map(tuple, correlation.tolist())) if parts[0].correlations else (),
    )


def _stakes(
    segments: Sequence[Segment], parts: Sequence[Overall], relative: bool
) -> tuple[Stake, ...]:
    whole = sum(own.exposure for own in parts)
    return tuple(
        Stake(
            own.exposure / whole,
            scales.difference_of(own, segment) if relative else _bare(segment),
        )
        for segment, own in zip(segments, parts, strict=True)
    )


def _bare(own: Estimate) -> Estimate:
    return Estimate(own.estimate, own.se, own.interval, own.p_value)


def _of_the_cap(
    average: Overall, segments: Sequence[Segment], parts: Sequence[Overall], relative: bool
) -> tuple[list[str], list[Check]]:
    """Notes on the effects without the cap, and a failed check if it shapes a segment's.

    It does if the segment holds the capped rows, and its effect moves by over a standard error.
    """

    def size(value: float) -> str:
        return f"{math.expm1(value):+.1%}" if relative else f"{value:+.3g}"

    notes, shaped = list[str](), list[str]()
    if average.capped and math.isfinite(average.uncapped):
        notes.append(f"Without the cap, the average would be {size(average.uncapped)}.")
    for segment, own in zip(segments, parts, strict=True):
        others = (average.capped - own.capped) / max(average.rows - own.rows, 1)
        if len(parts) > 1 and own.rows and own.capped > _CONCENTRATED * others * own.rows:
            place = segment.label if segment.label == THE_REST else f"where {segment.label}"
            line = f"The cap changed {own.capped / own.rows:.1%} of the rows {place}"
            if math.isfinite(own.uncapped):
                line += f", whose effect would be {size(own.uncapped)} without it"
            (shaped if abs(own.uncapped - own.estimate) > own.se else notes).append(f"{line}.")
    if not shaped:
        return notes, []
    message = " ".join(
        [*shaped, "So the cap may have made, or shrunk, the differences that are shown."]
    )
    return [*notes, message], [Check("cap", False, message)]


def _for_every_look(summary: Summary, looks: Looks, freedom: float) -> Summary:
    """With every interval and p-value made to hold however often the data are looked at."""

    def widened(own: Own) -> Own:
        return looks.widened(own, freedom, summary.relative)

    test, trend = summary.heterogeneity, summary.trend
    return replace(
        summary,
        average=widened(summary.average),
        plain_average=summary.plain_average and widened(summary.plain_average),
        effects=tuple(
            replace(widened(own), plain=own.plain and widened(own.plain)) for own in summary.effects
        ),
        segments=tuple(map(widened, summary.segments)),
        own_segments=tuple(map(widened, summary.own_segments)),
        heterogeneity=test and replace(test, p_value=looks.p_value(test.p_value)),
        trend=trend and replace(trend, first=widened(trend.first), latest=widened(trend.latest)),
    )

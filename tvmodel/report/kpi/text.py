"""A diagnosis as text."""

from __future__ import annotations

import math

from tvmodel.dsl.levels import spelling
from tvmodel.errors import visible
from tvmodel.kpi.attribution import Attribution, Cause, Event, series_label, step_name
from tvmodel.kpi.timeline import period_name
from tvmodel.report.text import Style, paragraph, percent, table, with_notes

WITHIN_NOISE = "The largest contributors, all within noise"
ALL_EVENTS = "All events, the clearest first"
_OFFSETTING = 2.5


def diagnosis_title(found: Attribution) -> str:
    """What is compared."""
    return f"Change in {found.name} from {found.periods[0]} to {found.periods[1]}"


def style_of(found: Attribution) -> Style:
    """Three digits of the change, or of the largest contribution."""
    size = max(
        abs(found.change), *(abs(c.contribution) for c in found.causes), 1e-6 * abs(found.before)
    )
    return Style(False, max(2 - math.floor(math.log10(size or 1.0)), 0))


def headline(found: Attribution) -> str:
    """The KPI before and after."""
    style, verb = style_of(found), "fell" if found.change < 0 else "rose"
    before, after = (style(value).lstrip("+") for value in (found.before, found.after))
    name = found.name if found.is_ratio else f"{found.name} per period"
    if before == after:
        return f"{name} stayed at {before}."
    relative = f", {found.change / abs(found.before):+.1%}" if found.before else ""
    return f"{name} {verb} from {before} to {after} ({style(found.change)}{relative})."


def findings(found: Attribution) -> list[str]:
    """The clearest event, if events were sought; how far the KPI moved; and the main cause."""
    if _has_no_event(found):
        what = "step, dip, spike or drift" if found.caveats else "step"  # all that old files sought
        return [
            f"{found.name} has no {what} that stands out from its usual noise.",
            *found.caveats,
            f"Between the periods above, {headline(found)}",
            "No causes were sought for that. To seek them, give `before` and `after`.",
        ]
    if found.events:
        return [_clearest(found), f"Overall, {headline(found)}", finding(found), *found.caveats]
    when = [f"{found.name} moved at {spelling(found.moved_at)}."] * found.searched
    return [*when, headline(found), finding(found), *found.caveats]


def _clearest(found: Attribution) -> str:
    event, count = found.events[0], len(found.events)
    start, end, name = period_name(event.start), period_name(event.end), found.name
    place = f"where {event.label}" if event.where else "as a whole"
    said = f"{name} drifted from {start} to {end}, {place}"
    if event.kind != "drift":
        until = f" until {end}" * (event.kind != "step" and start != end)
        lasting = " in the last period" * (event.kind == "step" and start == end)
        said = f"{name} moved at {start}, {place}, in a {event.kind}{until}{lasting}"
    said += f": {movement(found, event)}." if event.where else "."
    return said + f" That is the clearest of {count} events." * (count > 1)


def when_of(event: Event) -> str:
    """Its periods, to follow its kind."""
    start, end = period_name(event.start), period_name(event.end)
    if event.kind == "step":
        return f"since {start}" if start != end else f"at {start}, the last period"
    return f"at {start}" if start == end else f"from {start} to {end}"


def event_rows(found: Attribution) -> list[list[str]]:
    """The table of events, headings first."""
    return [["event", "kind", "when", "before", "after"]] + [
        [
            f"{number}. {series_label(own.label, own.is_mix, own.step)}",
            own.kind,
            when_of(own),
            *_levels(own),
        ]
        for number, own in enumerate(found.events, 1)
    ]


def finding(found: Attribution) -> str:
    """The main cause, in a sentence or two."""
    style, verb = style_of(found), "fell" if found.change < 0 else "rose"
    step = max(found.trends, key=lambda own: own[1] * found.change, default=None)
    mostly = f" The step that moved most is {step_name(step[0])}." if step else ""
    if not found.causes:
        if found.searched:
            return f"No segment stands out: the change is shared by all.{mostly}"
        return f"No segment stands out: what change there is, is noise or is shared by all.{mostly}"
    cause = found.causes[0]
    is_minor = cause.contribution * found.change <= 0.5 * found.change**2 or is_offset(found)
    if len(found.causes) == 1 and is_minor and found.events and found.events[0].where:
        return f"The event adds {style(cause.contribution)} to that, and other changes the rest."
    if is_offset(found):
        parts = [*(own.contribution for own in found.causes), found.unexplained]
        rises, falls = (style(sum(part for part in parts if part * sign > 0)) for sign in (1, -1))
        return f"Moves in opposite directions largely offset each other: {rises} and {falls}."
    is_general = found.common * found.change > 0.5 * found.change**2
    general = (
        f"Nearly everything {verb}: a trend that all segments share makes most of the change."
        f"{mostly} "
    )
    if cause.contribution * found.change <= 0.05 * found.change**2:
        return general * is_general + "No segment explains much of the change, though some moved."
    share, what = (
        percent(cause.contribution / found.change),
        f"{cause.label}: {movement(found, cause)}",
    )
    lead = general + "Beyond it, the" if is_general else "The"
    return f"{lead} main cause is {what}, which explains {share} of the change."


def is_offset(found: Attribution) -> bool:
    """Whether the parts are so large beside the change that shares of it would mislead."""
    parts = [*(cause.contribution for cause in found.causes), found.unexplained]
    return bool(found.causes) and max(map(abs, parts)) > _OFFSETTING * abs(found.change)


def movement(found: Attribution, cause: Cause | Event) -> str:
    """What happened in a segment."""
    if isinstance(cause, Cause) and cause.missing:
        return "its data are missing or absent in one period"
    what = step_name(cause.step) if cause.step else "rate" if found.is_ratio else "total"
    what = "share of volume" if _is_mix(cause) else what
    return f"its {what} went from {' to '.join(_levels(cause))}"


def cause_rows(found: Attribution) -> list[list[str]]:
    """The table of causes, headings first. The contributions add up to the change."""
    style = style_of(found)

    def part(amount: float) -> list[str]:
        amount, change = (round(value, style.decimals + 2) for value in (amount, found.change))
        return [
            style(amount),
            percent(amount / change + 0.0) if change and not is_offset(found) else "-",
        ]

    rows = [["where", "kind", "before", "after", "contribution", "of change"]]
    for cause in found.causes:
        kind = "missing" if cause.missing else kind_of(found, cause)
        rows.append([cause.label, kind, *_levels(cause), *part(cause.contribution)])
    return rows + [[label, "", "", "", *part(amount)] for label, amount in remainders(found)]


def kind_of(found: Attribution, cause: Cause) -> str:
    """What moved: a step of the funnel, the rate, the mix or the total."""
    return step_name(cause.step) if cause.step else cause.kind if found.is_ratio else "total"


def contributor_rows(found: Attribution) -> list[list[str]]:
    """The table of what changed most when nothing stands out, headings first."""
    rows = [[c.label, *_levels(c), style_of(found)(c.contribution)] for c in found.contributors]
    return [["where", "before", "after", "beyond the trend"], *rows]


def remainders(found: Attribution) -> list[tuple[str, float]]:
    """The unexplained part; what all segments share stands apart if it is a tenth or more."""
    least = max(0.1 * abs(found.change), 10.0 ** -style_of(found).decimals)
    trends = [(f"{step_name(step)}, in all segments", own) for step, own in found.trends]
    trends = trends or [("trend shared by all segments", found.common)]
    if not (trends := [own for own in trends if abs(own[1]) > least]) or _has_no_event(found):
        return [("unexplained", found.unexplained)]
    rest = found.unexplained - sum(amount for _, amount in trends)
    shown = round(rest, style_of(found).decimals) != 0
    return [*trends, *[("other unexplained", rest)] * shown]


def diagnosis_text(found: Attribution) -> str:
    """The whole report."""
    lines = [
        visible(diagnosis_title(found)),
        *(line for own in findings(found) for line in paragraph(own)),
    ]
    lines += ["", *table(cause_rows(found), left=2)] * (not _has_no_event(found))
    if len(found.events) > 1:
        lines += ["", f"{ALL_EVENTS}:", *table(event_rows(found), left=3)]
    if found.contributors:
        lines += ["", f"{WITHIN_NOISE}:", *table(contributor_rows(found))]
    return with_notes(lines, found.notes)


def _has_no_event(found: Attribution) -> bool:
    return found.searched and found.moved_at is None and not found.events


def _is_mix(own: Cause | Event) -> bool:
    return own.is_mix if isinstance(own, Event) else own.kind == "mix"


def _levels(cause: Cause | Event) -> list[str]:
    pair = cause.before, cause.after
    if _is_mix(cause):
        return [f"{share:.1%}" if share >= 0.01 else f"{100 * share:.2g}%" for share in pair]
    return ["none" if math.isnan(v) else f"{v:,.0f}" if abs(v) >= 1e3 else f"{v:.4g}" for v in pair]

"""A diagnosis as text."""

from __future__ import annotations

import math
import textwrap

from tvmodel.kpi.attribution import Attribution, Cause
from tvmodel.report.text import WIDTH, Style, footnotes, percent, table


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


def finding(found: Attribution) -> str:
    """The main cause, in one sentence."""
    if not found.causes:
        return "No segment stands out: what change there is, is noise or is shared by all."
    cause = found.causes[0]
    if abs(found.change) < 0.01 * abs(cause.contribution):
        return "The causes below offset each other."
    if cause.contribution * found.change <= 0.05 * found.change**2:
        return "No segment explains much of the change, though some moved."
    share = percent(cause.contribution / found.change)
    what = f"{cause.label}: {movement(found, cause)}"
    return f"The main cause is {what}, which explains {share} of the change."


def movement(found: Attribution, cause: Cause) -> str:
    """What happened in a segment."""
    what = "share of volume" if cause.kind == "mix" else "rate" if found.is_ratio else "total"
    return f"its {what} went from {' to '.join(_levels(cause))}"


def cause_rows(found: Attribution) -> list[list[str]]:
    """The table of causes, headings first. The contributions add up to the change."""
    style = style_of(found)

    def part(amount: float) -> list[str]:
        amount, change = (round(value, style.decimals + 2) for value in (amount, found.change))
        return [style(amount), percent(amount / change + 0.0) if change else "-"]

    rows = [["where", "kind", "before", "after", "contribution", "of change"]]
    for cause in found.causes:
        kind = cause.kind if found.is_ratio else "total"
        rows.append([cause.label, kind, *_levels(cause), *part(cause.contribution)])
    return rows + [[label, "", "", "", *part(amount)] for label, amount in remainders(found)]


def remainders(found: Attribution) -> list[tuple[str, float]]:
    """The unexplained part; what all segments share stands apart if it is a tenth or more."""
    if abs(found.common) <= max(0.1 * abs(found.change), 10.0 ** -style_of(found).decimals):
        return [("unexplained", found.unexplained)]
    return [
        ("trend shared by all segments", found.common),
        ("other unexplained", found.unexplained - found.common),
    ]


def diagnosis_text(found: Attribution) -> str:
    """The whole report."""
    lines = [diagnosis_title(found), headline(found), *textwrap.wrap(finding(found), WIDTH)]
    return "\n".join([*lines, "", *table(cause_rows(found), left=2), *footnotes(found.notes)])


def _levels(cause: Cause) -> list[str]:
    pair = cause.before, cause.after
    if cause.kind == "mix":
        return [f"{share:.1%}" if share >= 0.01 else f"{100 * share:.2g}%" for share in pair]
    return ["none" if math.isnan(v) else f"{v:,.0f}" if abs(v) >= 1e3 else f"{v:.4g}" for v in pair]

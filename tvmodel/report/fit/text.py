"""A fit as text, and the tables that the text and the page share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from tvmodel.data.checks import Check
from tvmodel.errors import counted, visible
from tvmodel.report.fit import findings
from tvmodel.report.fit.findings import caveat, style_of
from tvmodel.report.text import Style, p_text, paragraph, percent, table, with_notes
from tvmodel.summary.effects import Family, Segment, Summary


def notes(summary: Summary) -> list[str]:
    """The notes, less those that are shown as checks."""
    shown = {check.message for check in summary.checks}
    return [note for note in (*summary.notes, *caveat(summary)) if note not in shown]


def effects_heading(summary: Summary) -> str:
    """What the table of effects holds."""
    verb = "compounded with" if summary.relative else "added to"
    effects = counted(len(summary.effects), "effect")
    return f"{effects}, {verb} a baseline of {style_of(summary)(summary.baseline)}"


def effect_rows(summary: Summary, with_corrected: bool = True) -> list[list[str]]:
    """The table of effects, headings first."""
    style, resampled = style_of(summary), any(e.recurrence is not None for e in summary.effects)
    corrected = with_corrected and any(
        e.corrected not in (None, e.estimate) for e in summary.effects
    )
    extra = [*["corrected"] * corrected, *["recurs"] * resampled]
    rows = [["where", "difference", "95% interval", "p", "share", *extra]]
    for e in summary.effects:
        numbers = [style(e.estimate), style.interval(e), p_text(e.p_value), percent(e.share)]
        numbers += [style(e.corrected or 0.0)] * corrected + [
            f"{e.recurrence or 0:.0%}"
        ] * resampled
        rows.append([e.label, *numbers])
    return rows


def segment_rows(summary: Summary, segments: Sequence[Segment]) -> list[list[str]]:
    """A table of segments, headings first."""
    style = means = style_of(summary)
    has_arms = any(not math.isnan(own.control) for own in segments)
    if summary.relative:
        sizes = [replace(s, estimate=s.control, se=s.se * s.control) for s in segments]
        means = Style.of([own for own in sizes if not math.isnan(own.se)], percent=False)
    arms = ["control", "treatment"] * has_arms
    rows = [["segment", "rows", *arms, "effect" if has_arms else "mean", "95% interval"]]
    for own in segments:
        arms = [means(mean).removeprefix("+") for mean in (own.control, own.treatment)] * has_arms
        rows.append(
            [own.label, f"{own.rows:,.0f}", *arms, style(own.estimate), style.interval(own)]
        )
    return rows


def fit_text(summary: Summary) -> str:
    """The whole report: the average, any failed checks, the segments, and then the details."""
    style, plain = style_of(summary), summary.plain_average
    name = "Average" if plain is None else "Average, within strata"
    lines = [visible(summary.title), f"{name}: {findings.stated(summary.average, style)}"]
    lines += _paragraphs(findings.size(summary))
    if plain is not None and not findings.averages_differ(summary):
        lines.append(f"Plain average, which ignores the strata: {findings.stated(plain, style)}")
    lines += [*_paragraphs(findings.cautions(summary)), *_check_lines(summary)]
    if not summary.effects:
        lines += ["", *paragraph(findings.verdict(summary)[1])]
    elif summary.segments:
        lines += ["", "Each segment on its own:", *table(segment_rows(summary, summary.segments))]
    if summary.own_segments:
        lines += ["", "Your segments:", *table(segment_rows(summary, summary.own_segments))]
    if summary.effects:
        lines += ["", f"{effects_heading(summary)}:", *table(effect_rows(summary))]
        lines += _paragraphs(findings.doubts(summary))
    if advice := findings.advice(summary):
        lines += ["", *paragraph(" ".join(advice))]
    return with_notes(lines, notes(summary))


def remarks(summary: Summary) -> list[Check]:
    """The checks that passed, but only on a guess, which is why they are among the notes."""
    return [check for check in summary.checks if check.passed and check.message in summary.notes]


def family_rows(family: Family, p: str) -> list[list[str]]:
    """A line for each fit, headings first. `p` heads the p-values."""
    rows = [["comparison", "average", "95% interval", "lift", p, "differs among groups", "checks"]]
    for fit, p_value in zip(family.fits, family.p_values, strict=True):
        style = Style.of([fit.average], fit.relative)
        failed = sum(not check.passed for check in fit.checks)
        lift = fit.headline and fit.headline.lift
        numbers = [style(fit.average.estimate), style.interval(fit.average)]
        numbers += [Style.of([lift], percent=True)(lift.estimate) if lift else "", p_text(p_value)]
        checks = f"{failed} failed" if failed else "passed" if fit.checks else ""
        rows.append([fit.title, *numbers, findings.verdict(fit)[0], checks])
    return rows


def family_guide(family: Family) -> str:
    """Which error rate is held."""
    count, level = len(family.fits), family.fits[0].level or 0.05
    if family.familywise:
        return (
            f"The chance of any false effect in all {count} comparisons is "
            f"{100 * count * level:.3g}%, and these p-values allow for their number. Each interval "
            "holds for its own comparison."
        )
    return (
        f"Each of the {count} comparisons has its own {100 * level:.3g}% chance of a false effect. "
        "To hold that chance over them all, ask for `familywise`."
    )


def family_text(family: Family) -> str:
    """An overview, and then each report."""
    rows = family_rows(family, "p (Holm)" if family.familywise else "p")
    overview = [*table(rows), "", *paragraph(family_guide(family))]
    reports = [fit_text(fit) for fit in family.fits]
    return "\n\n".join(["\n".join(overview), *reports] if len(reports) > 1 else reports)


def _check_lines(summary: Summary) -> list[str]:
    """Failed checks in full; of those that passed, only any guesses and losses."""
    checks, failed = summary.checks, [check for check in summary.checks if not check.passed]
    losses = [c for c in checks if c.passed and c.name == "missing outcomes" and c.p_value]
    if failed:
        lines = [line for check in failed for line in paragraph(check.message, "! ")]
        lines = ["", f"{len(failed)} of {counted(len(checks), 'health check')} failed:", *lines]
    else:
        lines = [f"{counted(len(checks), 'health check')} passed."] * bool(checks)
    return [*lines, *_paragraphs([check.message for check in (*remarks(summary), *losses)])]


def _paragraphs(texts: Sequence[str]) -> list[str]:
    return [line for text in texts for line in paragraph(text)]

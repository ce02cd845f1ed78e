"""A fit as sentences and tables, which the text and the page share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from tvmodel.data.checks import Check
from tvmodel.errors import counted, visible
from tvmodel.report.text import Style, footnotes, p_text, paragraph, percent, table
from tvmodel.summary.effects import TRIMMED, Family, Segment, Summary


def style_of(summary: Summary) -> Style:
    """The style that suits a fit."""
    return Style.of(summary.effects or [summary.average], summary.relative)


def caveat(summary: Summary) -> list[str]:
    """The warning that goes wherever an interval that ignores the search is shown."""
    text = (
        "The same data chose these effects, so their intervals are too narrow and their p-values "
        "too small; a holdout or a refit gives valid ones."
    )
    return [text] if summary.effects and not (summary.honest or summary.selective) else []


def doubt(summary: Summary) -> list[str]:
    """A word on effects whose intervals include zero, once they allow for the search."""
    weak = sum(e.interval[0] < 0 < e.interval[1] for e in summary.effects) * summary.selective
    which = "The difference" if len(summary.effects) == 1 else f"{weak} of the differences"
    text = f"{which} only just passed the search's threshold, and could be far smaller or nothing."
    return [text] * bool(weak)


def notes(summary: Summary) -> list[str]:
    """The notes, less those that are shown as checks."""
    shown = {check.message for check in summary.checks}
    return [note for note in (*summary.notes, *caveat(summary)) if note not in shown]


def nothing_found(summary: Summary) -> str:
    """What a fit with no effects does and does not show."""
    if any(TRIMMED in note for note in summary.notes):
        return "The effect differs among groups, but the limit on effects allows none to be listed."
    if not summary.codings:
        return "The model has no covariates, so no segments were searched for."
    if not summary.intercept:
        return "No effect found, in a model with no baseline."
    test, style = summary.heterogeneity, style_of(summary)
    if test is None:
        return "No segment stands out, which does not show that the effect is the same in all."
    missed = f"A fifth of the data could differ by up to {_size(test.detectable, style)} unnoticed."
    if test.p_value < (summary.level or 0.05):
        return (
            f"No single segment stands out, but the effect does vary with {test.term} (overall "
            f"test of heterogeneity: {p_phrase(test.p_value)}), with a standard deviation of about "
            f"{_size(test.spread, style)}. {missed}"
        )
    return (
        "No segment stands out, and an overall test finds no sign of heterogeneity "
        f"({p_phrase(test.p_value)}). That does not show that there is none. {missed}"
    )


def effects_heading(summary: Summary) -> str:
    """What the table of effects holds."""
    verb = "compounded with" if summary.relative else "added to"
    effects = counted(len(summary.effects), "effect")
    return f"{effects}, {verb} a baseline of {style_of(summary)(summary.baseline)}"


def effect_rows(summary: Summary) -> list[list[str]]:
    """The table of effects, headings first."""
    style, resampled = style_of(summary), any(e.recurrence is not None for e in summary.effects)
    corrected = any(e.corrected not in (None, e.estimate) for e in summary.effects)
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
    style, average, plain = style_of(summary), summary.average, summary.plain_average
    name = "Average" if plain is None else "Average, within strata"
    lines = [
        visible(summary.title),
        f"{name}: {style(average.estimate)} (95% interval {style.interval(average)})",
    ]
    if plain is not None:
        lines.append(
            f"Plain average, which ignores the strata: {style(plain.estimate)} "
            f"(95% interval {style.interval(plain)})"
        )
    lines += _check_lines(summary.checks)
    if not summary.effects:
        lines += ["", *paragraph(nothing_found(summary))]
    elif summary.segments:
        lines += ["", "Each segment on its own:", *table(segment_rows(summary, summary.segments))]
    if summary.own_segments:
        lines += ["", "Your segments:", *table(segment_rows(summary, summary.own_segments))]
    if summary.effects:
        lines += ["", f"{effects_heading(summary)}:", *table(effect_rows(summary)), *doubt(summary)]
    return "\n".join([*lines, *footnotes(notes(summary))])


def family_rows(family: Family) -> list[list[str]]:
    """A line for each fit, headings first."""
    p = "p (Holm)" if family.familywise else "p"
    rows = [["comparison", "average", "95% interval", p, "effects", "checks"]]
    for fit, p_value in zip(family.fits, family.p_values, strict=True):
        style = Style.of([fit.average], fit.relative)
        failed = sum(not check.passed for check in fit.checks)
        numbers = [style(fit.average.estimate), style.interval(fit.average), p_text(p_value)]
        checks = f"{failed} failed" if failed else "passed" if fit.checks else ""
        rows.append([fit.title, *numbers, str(len(fit.effects)), checks])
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
        "A familywise fit holds that chance over them all."
    )


def family_text(family: Family) -> str:
    """An overview, and then each report."""
    overview = [*table(family_rows(family)), "", *paragraph(family_guide(family))]
    reports = [fit_text(fit) for fit in family.fits]
    return "\n\n".join(["\n".join(overview), *reports] if len(reports) > 1 else reports)


def _check_lines(checks: Sequence[Check]) -> list[str]:
    """Failed checks in full; of those that passed, only any losses."""
    failed = [check for check in checks if not check.passed]
    losses = [c for c in checks if c.passed and c.name == "missing outcomes" and c.p_value]
    if failed:
        lines = [line for check in failed for line in paragraph(check.message, "! ")]
        lines = ["", f"{len(failed)} of {counted(len(checks), 'health check')} failed:", *lines]
    else:
        lines = [f"{counted(len(checks), 'health check')} passed."] * bool(checks)
    return [*lines, *(line for check in losses for line in paragraph(check.message))]


def p_phrase(p_value: float) -> str:
    """A p-value within a sentence."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def _size(value: float, style: Style) -> str:
    """A positive amount, to two digits."""
    return f"{float(f'{value * (100 if style.percent else 1):.2g}'):,g}" + "%" * style.percent

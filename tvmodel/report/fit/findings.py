"""What a fit found, in sentences. The text, the page and the overview all take them from here."""

from __future__ import annotations

import math
from dataclasses import replace

from tvmodel.dsl.levels import spelling
from tvmodel.errors import counted
from tvmodel.report.text import Style, percent
from tvmodel.summary.effects import (
    THE_REST,
    TRIMMED,
    Alternative,
    Effect,
    Estimate,
    Segment,
    Summary,
)
from tvmodel.summary.policy import Decision, decide, obstacle
from tvmodel.summary.trend import is_time

_ALTERNATIVES_SHOWN = 4
_NOT_SEARCHED, _NO_SIGN = "not searched", "no sign"


def style_of(summary: Summary) -> Style:
    """The style that suits a fit."""
    return Style.of(summary.effects or [summary.average], summary.relative)


def stated(own: Estimate, style: Style) -> str:
    """An estimate with its interval."""
    return f"{style(own.estimate)} (95% interval {style.interval(own)})"


def place_of(segment: Segment) -> str:
    """Where a segment is, to follow a verb."""
    return segment.label if segment.label == THE_REST else f"where {segment.label}"


def p_phrase(p_value: float) -> str:
    """A p-value within a sentence."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def size(summary: Summary) -> list[str]:
    """The lift, and each arm's size and mean."""
    if (arms := summary.headline) is None:
        return []
    scale = arms.means[0] if summary.relative else 1.0
    average = summary.average
    style = Style.of([replace(average, estimate=arms.means[0], se=average.se * scale)], False)
    noun = "mean" if arms.quantile is None else "quantile"
    kind = "adjusted " * arms.is_adjusted + (noun if arms.quantile is None else "quantile at")
    each = []
    for side, name in enumerate(("Control", "Treatment")):
        units = f" of {counted(arms.units[side], 'unit')}" if arms.units else ""
        mean = style(arms.means[side]).removeprefix("+")
        each.append(f"{name}: {kind} {mean}, in {counted(arms.rows[side], 'row')}{units}.")
    if arms.lift is None:
        lift = f"There is no lift in percent, as control's {noun} is not clearly above zero."
    elif summary.relative:
        lift = f"That is the lift over control's {noun}."
    else:
        lift = f"Lift over control: {stated(arms.lift, Style.of([arms.lift], percent=True))}."
    return [lift, " ".join(each)]


def cautions(summary: Summary) -> list[str]:
    """What changes how the average, or the segments, should be read."""
    found = [_two_averages(summary), _over_time(summary), _one_number(summary)]
    if summary.headline and (planned := summary.headline.planned_rows):
        found.append(
            f"This look has {sum(summary.headline.rows) / planned:.0%} of the {planned:,.0f} rows "
            "that were planned. Its intervals and segments hold however often you look."
        )
    return [line for line in found if line]


def averages_differ(summary: Summary) -> bool:
    """Whether strata that nobody declared move the average by half a standard error."""
    plain, average = summary.plain_average, summary.average
    if not (plain and summary.headline and summary.headline.strata):
        return False
    return abs(plain.estimate - average.estimate) > min(plain.se, average.se) / 2


def _two_averages(summary: Summary) -> str | None:
    if not (averages_differ(summary) and summary.headline and summary.plain_average):
        return None
    names, style = " and ".join(summary.headline.strata), style_of(summary)
    return (
        f"That average compares the arms within {names}. It assumes that the split was meant to "
        f"vary with {names}, which the treatment cannot change. If the treatment can change it, "
        f"the plain average is the right one: {stated(summary.plain_average, style)}."
    )


def _over_time(summary: Summary) -> str | None:
    if (trend := summary.trend) is None:
        return None
    first, latest, style = trend.first, trend.latest, style_of(summary)
    # One that started clearly and has crossed zero has faded too, however far it has gone.
    has_crossed = first.estimate * latest.estimate < 0 and first.p_value < 0.05
    verb = "fades" if has_crossed or abs(latest.estimate) < abs(first.estimate) else "grows"
    meaning = " It may be wearing off, so the average overstates what lasts." * (verb == "fades")
    return (
        f"The effect {verb} over {trend.covariate}. At first ({first.label}) it was "
        f"{style(first.estimate)}. The latest effect ({latest.label}) is {stated(latest, style)}."
        f"{meaning}"
    )


def _one_number(summary: Summary) -> str | None:
    if not (summary.is_uniform and summary.effects and summary.headline):
        return None
    control, treated = summary.headline.means
    if summary.relative:
        return (
            f"One difference explains these segments: all are within noise of about "
            f"{treated - control:+.3g}. Their percentages may differ only because they start "
            "from different levels."
        )
    return (
        f"One percentage explains these segments: all are within noise of the same lift, about "
        f"{treated / control - 1:+.1%}. They may differ only because they start from different "
        "levels."
    )


def verdict(summary: Summary) -> tuple[str, str]:
    """Whether the effect differs among groups: in a few words, and if none is listed, in full."""
    if summary.effects:
        scale = "one difference" if summary.relative else "one lift"
        found = counted(len(summary.segments), "segment") if summary.segments else "yes"
        return found + f", {scale}" * summary.is_uniform, ""
    if any(TRIMMED in note for note in summary.notes):
        return (
            "yes",
            "The effect differs among groups, but the limit on effects allows none to be listed.",
        )
    if not summary.codings:
        return _NOT_SEARCHED, "There were no covariates to search for segments."
    if not summary.intercept:
        return _NO_SIGN, "No effect found, in a model with no baseline."
    test, style = summary.heterogeneity, style_of(summary)
    if test is None:
        return (
            _NO_SIGN,
            "No segment stands out, which does not show that the effect is the same in all.",
        )
    missed = f"A fifth of the data could differ by up to {_size(test.detectable, style)} unnoticed."
    if test.p_value < (summary.level or 0.05):
        return f"with {test.term}", (
            f"No single segment stands out, but the effect does vary with {test.term} (overall "
            f"test of heterogeneity: {p_phrase(test.p_value)}), with a standard deviation of about "
            f"{_size(test.spread, style)}. {missed}"
        )
    if summary.trend:
        return f"with {summary.trend.covariate}", f"No single segment stands out. {missed}"
    return _NO_SIGN, (
        "No segment stands out, and an overall test finds no sign of heterogeneity "
        f"({p_phrase(test.p_value)}). That does not show that there is none. {missed}"
    )


def varies(summary: Summary) -> bool:
    """Whether the verdict is that the effect differs among groups."""
    return verdict(summary)[0] not in (_NOT_SEARCHED, _NO_SIGN)


def doubts(summary: Summary) -> list[str]:
    """On effects whose intervals include zero, and on those that other blocks could stand for."""
    weak = sum(e.interval[0] < 0 < e.interval[1] for e in summary.effects) * summary.selective
    which = "The difference" if len(summary.effects) == 1 else f"{weak} of the differences"
    text = f"{which} only just passed the search's threshold, and could be far smaller or nothing."
    lines = [text] * bool(weak)
    for effect in summary.effects:
        if others := [_beside(effect, own) for own in effect.alternatives]:
            more = len(others) - _ALTERNATIVES_SHOWN
            listed = "; or ".join(others[:_ALTERNATIVES_SHOWN])
            listed += f"; or {counted(more, 'other')}" * (more > 0)
            lines.append(f"The data cannot tell {effect.label} from these alternatives: {listed}.")
    return lines


def _beside(effect: Effect, other: Alternative) -> str:
    """An alternative's label; or how it differs, if it is a long list with a level more or less."""
    names = [name for name in effect.where if effect.where[name] != other.where.get(name)]
    if effect.where.keys() != other.where.keys() or len(names) > 1 or other.label.count(",") < 4:
        return other.label
    own, theirs = effect.where[names[0]], other.where[names[0]]
    changes = {
        "with": [spelling(level) for level in theirs if level not in own],
        "without": [spelling(level) for level in own if level not in theirs],
    }
    if sum(map(len, changes.values())) > _ALTERNATIVES_SHOWN:
        return other.label
    said = (f"{word} {', '.join(levels)}" for word, levels in changes.items() if levels)
    return f"the same, {' and '.join(said)}"


def caveat(summary: Summary) -> list[str]:
    """The warning that goes wherever an interval that ignores the search is shown."""
    text = (
        "The same data chose these effects, so their intervals are too narrow and their p-values "
        "too small; a holdout or a refit gives valid ones."
    )
    return [text] if summary.effects and not (summary.honest or summary.selective) else []


def advice(summary: Summary) -> list[str]:
    """The policy, if a cost was given, or if even a free treatment should spare some segments."""
    if summary.cost is not None:
        return policy(decide(summary, summary.cost))
    if summary.headline is None or obstacle(summary) or _times(summary):
        return []
    found = decide(summary, 0.0)
    return policy(found) if len(set(found.treated)) > 1 else []


def policy(found: Decision) -> list[str]:
    """Whom to treat, and what that gains."""
    summary, treated, spared = found.summary, found.segments(True), found.segments(False)
    metric, per = (own.metric, own.per) if (own := summary.headline) else ("effect", "row")
    price = f"costs {found.cost:g} per {per}" if found.cost else "is free"
    given = f"If a {summary.better} {metric} is better, and treating {price},"
    if not spared:
        return [f"{given} treat everyone."]
    if not treated:
        whom = "treat no one"
    elif any(own.label == THE_REST for own in treated) or len(spared) < len(treated):
        whom = f"treat everyone but the rows {', and those '.join(map(place_of, spared))}"
    else:
        whom = f"treat only {', and '.join(map(place_of, treated))}"
    gain, (low, high) = stated(found.gain, Style.of([found.gain], False)), found.gain.interval
    lines = [
        f"{given} {whom}{f' ({percent(found.share)} of rows are treated)' * bool(treated)}.",
        f"Over treating everyone, that gains {gain} per {per}"
        f"{', which may be nothing' * (low < 0 < high)}.",
    ]
    if not all(check.passed for check in summary.checks):
        lines.append("But first find out why a health check failed.")
    if times := _times(summary):
        lines.append(f"But {times[0]} is a time, so no later row is in the segments that name it.")
    return lines


def _times(summary: Summary) -> list[str]:
    return [own.name for own in summary.codings if own.name in summary.used and is_time(own)]


def _size(value: float, style: Style) -> str:
    """A positive amount, to two digits."""
    if not math.isfinite(value):
        return "any amount"
    return f"{float(f'{value * (100 if style.percent else 1):.2g}'):,g}" + "%" * style.percent

"""A page is for readers who did not run the analysis: it has their words, and explains the rest."""

from __future__ import annotations

import re

from tvmodel.report.outline import Outline, Part

_PLAINER = {
    "overall test of heterogeneity": "overall test",
    "no sign of heterogeneity": "no sign that the effect varies",
    "to keep to max_effects": "to keep to the limit",
    "to keep to --max-effects": "to keep to the limit",
    "were screened by group lasso": "were ranked by how much they seem to matter",
    "with errors clustered by": "with intervals that allow for the repeats of each",
    "a holdout or a refit gives": "fresh data would give",
}
_GUESSES = "Guessed topologies. "
_ORDERS = {"nominal": "in no order", "ordinal": "in order", "cyclic": "in a repeating order"}
_CODE = r"(?:`[a-z_]+`|\b[a-z_]+=(?:True|False|')|\btv\.[a-z]|(?<= )--[a-z])"
_ADVICE = re.compile(rf"(?:(?<=\.) [A-Z]|; )[^.;]*{_CODE}(?:[^.;]|\.(?=\w))*(\.?)")
"""A later sentence or clause that names an argument or a flag, which only the analyst can give."""

_MEANINGS = {
    "95% interval": "The range of values that fit the data. It holds the truth 19 times in 20.",
    "lift": "The effect as a percentage of what control had.",
    "arm": "Control, or treatment.",
    "segment": "A group of rows, such as the users of one country.",
    "covariate": "A column by which rows are put into groups.",
    "level": "One value of a column; or how high the metric is.",
    "cell": "The rows that agree in all the columns that were searched.",
    "strata": "Groups within which treatment was assigned, and so is compared.",
    "unit": "What was assigned to control or treatment, such as a user with several rows.",
    "quantile": "Quantile 0.95, say, is the value that 95% of the rows stay below.",
    "baseline": "The value from which differences are measured.",
    "cap": "A limit at which extreme values were cut off.",
    "sample-ratio mismatch": "Treatment has more or fewer of the rows than it should.",
    "standard error": "How far chance typically moves a number.",
    "standard deviation": "The typical distance from the average.",
    "variance": "The amount of noise. With less of it, intervals are shorter.",
    "p": "How often chance alone gives a result this strong. Below 0.05 is taken as clear.",
}


def in_plain_words(outline: Outline) -> Outline:
    """The outline with its sentences reworded, and with no advice about arguments."""
    parts = [
        part._replace(
            guide=_plain(part.guide),
            items=[*map(_plain, part.items)],
            checks=[(passed, _plain(message)) for passed, message in part.checks],
        )
        for part in outline.parts
    ]
    return outline._replace(findings=[*map(_plain, outline.findings)], parts=parts)


def glossary(outlines: list[Outline]) -> Part:
    """The meaning of each term of art that these outlines use."""
    pieces = [line for own in outlines for line in (own.title, *own.findings)]
    for part in (part for own in outlines for part in own.parts):
        pieces += [*part.items, *(message for _, message in part.checks)]
        pieces += [part.guide, *part.rows[0]] if len(part.rows) > 1 else []
    words = " ".join(pieces).casefold()
    used = [term for term in _MEANINGS if re.search(rf"(?<!\w){re.escape(term)}s?\b", words)]
    return Part("Words used here", items=[f"{term}: {_MEANINGS[term]}" for term in used])


def _plain(text: str) -> str:
    if text.startswith(_GUESSES):
        kinds = rf"(?i)(?<=[.;] )({'|'.join(_ORDERS)})\b"
        listed = re.sub(kinds, lambda kind: _ORDERS[kind[1].lower()], text).removeprefix(_GUESSES)
        return f"The columns' values were taken to be {listed}"
    for phrase, plainer in _PLAINER.items():
        text = text.replace(phrase, plainer)
    return _ADVICE.sub(lambda advice: advice[1] * advice[0].startswith(";"), text)

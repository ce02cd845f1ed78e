"""A scorecard's short form, and the sentences and tables that its page shares."""

from __future__ import annotations

import math
from collections.abc import Iterable

from tvmodel.compiler.components import Component
from tvmodel.dsl.levels import spelling
from tvmodel.errors import counted, visible
from tvmodel.report import text
from tvmodel.report.scorecard.card import Card, Group

_MOST_TERMS, _MOST_GROUPS, _LONGEST = 6, 6, 160
_READINGS = {
    "identity": "The sum is the prediction.",
    "log": "The sum is the logarithm of the prediction.",
    "logit": "The sum is the log odds.",
    "softmax": "Each class has its own sum, and its chance is in proportion to the exponential.",
    None: "The sum is the linear predictor.",
}


def title(card: Card) -> str:
    """What is predicted."""
    return f"Scorecard for {visible(card.labels.value)}"


def reading(card: Card) -> str:
    """How to get a prediction from the card."""
    starts = [number(own) for own in card.intercepts]
    if classes := card.labels.classes:
        starts = [f"{own} for {spelling(name)}" for own, name in zip(starts, classes, strict=True)]
    offset = "" if card.labels.offset is None else f", and {card.labels.offset} itself"
    start = f"Start from {', '.join(starts)}, and add what each term gives{offset}."
    if math.isfinite(card.labels.ceiling):
        start += f" Count the terms together as at most {number(card.labels.ceiling)}."
    return f"{start} {_READINGS[card.link]}"


def in_use(card: Card) -> list[tuple[Component, float]]:
    """The terms that add more than rounding does, with their importance."""
    rounding = 1e-12 * max(card.importance.max(initial=0), abs(card.intercepts).max())
    return [
        (term, size)
        for term, size in card.ranked
        if max(size, abs(card.values[:, term.nodes]).max()) > rounding
    ]


def number(value: float) -> str:
    """With its sign, to four digits."""
    if not value:
        return "0"
    return f"{value:+z,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:+z.4g}"


def rows(card: Card, term: Component, most: int) -> tuple[list[list[str]], int]:
    """A table of the `most` groups that count for most, headings first; and how many are left."""
    classes = card.labels.classes or [None]
    groups = [(name, own) for k, name in enumerate(classes) for own in card.groups_of(term, k)]
    weightiest = sorted(range(len(groups)), key=lambda k: -_weight(groups[k][1]))[:most]
    table = [[term.name, "Adds", "Share of data"]]
    for name, own in (groups[k] for k in sorted(weightiest)):
        prefix = f"{spelling(name)}: " if card.labels.classes else ""
        share = "" if term.is_numeric else text.percent(own.share)
        table.append([prefix + card.words(term, own.nodes), number(own.estimate), share])
    return table, len(groups) - len(weightiest)


def short_form(card: Card, whole: str = "to_frame()") -> str:
    """The most important terms, each with its main groups. `whole` says where the rest are."""
    used = in_use(card)
    lines = [f"{title(card)}, at λ = {card.lam:.3g}", *text.paragraph(reading(card))]
    for term, _ in used[:_MOST_TERMS]:
        table, left = rows(card, term, _MOST_GROUPS)
        lines += ["", *text.table([[_cut(first), *rest] for first, *rest in table])]
        lines += [f"  and {counted(left, 'more group')}"] * bool(left)
    if others := used[_MOST_TERMS:]:
        lines += ["", *text.paragraph(f"Less important, and in {whole}: {names(others)}.")]
    return text.with_notes(lines, card.labels.notes)


def names(terms: Iterable[tuple[Component, float]]) -> str:
    """Those of some terms."""
    return ", ".join(term.name for term, _ in terms)


def _weight(group: Group) -> float:
    return group.estimate**2 * group.share


def _cut(words: str) -> str:
    return words if len(words) <= _LONGEST else f"{words[:_LONGEST].rsplit(' ', 1)[0]} …"

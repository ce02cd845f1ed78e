"""A block in words: `x1 in {4, 5, 6, 7} and x3 in {3, 4}`, `age from 18 to 30`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from tvmodel.data.levels.coding import Coding
from tvmodel.dsl.covariates import ORDERED
from tvmodel.dsl.levels import spelling
from tvmodel.errors import visible
from tvmodel.summary.effects import Where

_MOST_LISTED = 12


def describe(where: Where, codings: Mapping[str, Coding]) -> str:
    """The conditions, joined by "and"."""
    return " and ".join(_condition(codings[name], levels) for name, levels in where.items())


def _condition(coding: Coding, levels: Sequence[Hashable]) -> str:
    name, present = visible(coding.name), [level for level in levels if level is not None]
    if coding.topology in ORDERED and (new := coding.places(present) < 0).any():
        if new.all():  # as on other data than the fit's
            return _condition(Coding(coding.name, "nominal", (*levels, *coding.levels)), levels)
        return _condition(coding, [v for v in levels if v is None or not new[present.index(v)]])
    if not present:
        return f"{name} is missing"
    missing = len(present) < len(levels)
    if not missing and len(present) == len(coding.levels) - 1 > 1 and coding.levels[-1] is None:
        return f"{name} is not missing"
    words = f"{name} {_set(coding, present)}"
    return f"({words} or missing)" if missing else words


def _set(coding: Coding, levels: list[Hashable]) -> str:
    if coding.topology not in ORDERED:
        chosen = set(levels)
        others = [level for level in coding.levels if level not in chosen and level is not None]
        if len(levels) > _MOST_LISTED and 0 < len(others) <= _MOST_LISTED:
            return f"not in {_braces([_word(level) for level in others])}"
        words = [_word(level) for level in levels]
        return f"= {words[0]}" if len(words) == 1 else f"in {_braces(words)}"
    runs = _runs(coding, levels)
    if coding.binned:
        spans = [_span(coding, run) for run in runs]
        return spans[0] if len(spans) == 1 else f"({' or '.join(spans)})"
    if len(runs) == 1 and len(levels) != 2:
        first, last = _word(runs[0][0]), _word(runs[0][-1])
        return f"= {first}" if len(levels) == 1 else f"from {first} to {last}"
    pieces = [[f"{_word(r[0])} to {_word(r[-1])}"] if len(r) > 2 else map(_word, r) for r in runs]
    return f"in {_braces([word for piece in pieces for word in piece])}"


def _runs(coding: Coding, levels: list[Hashable]) -> list[list[Hashable]]:
    """Stretches of neighbouring levels. On a cycle, one may run through the end."""
    places = np.sort(coding.places(levels))
    stretches = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    last = len(coding.levels) - 1 - (coding.levels[-1] is None)
    if coding.topology == "cyclic" and len(stretches) > 1 and (places[0], places[-1]) == (0, last):
        stretches = [np.append(stretches[-1], stretches[0]), *stretches[1:-1]]
    return [[coding.levels[place] for place in stretch] for stretch in stretches]


def _span(coding: Coding, run: list[Hashable]) -> str:
    first, last = run[0], run[-1]
    assert isinstance(first, pd.Interval)
    assert isinstance(last, pd.Interval)
    if first == coding.levels[0]:
        return f"< {spelling(last.right)}"
    if last.closed_right:
        return f">= {spelling(first.left)}"
    return f"in [{spelling(first.left)}, {spelling(last.right)})"


def _braces(words: list[str]) -> str:
    if len(words) > _MOST_LISTED:
        words = [*words[: _MOST_LISTED - 4], f"and {len(words) - _MOST_LISTED + 4:,} more"]
    return "{" + ", ".join(words) + "}"


def _word(level: Hashable) -> str:
    """A level, quoted if it could otherwise be misread."""
    text = visible(spelling(level))
    unclear = not text or text != text.strip() or ", " in text or text == spelling(None)
    return f'"{text}"' if unclear else text

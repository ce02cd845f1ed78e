"""The package's errors and warnings, and the phrases that their messages share."""

from __future__ import annotations

import datetime
import difflib
import math
import numbers
from collections.abc import Iterable, Sequence

WARNING = "Warning: "
"""A note that starts so is shown at the top of a report."""


class TVModelError(Exception):
    """Something in a declaration, the data or a request that the caller can put right."""

    def __str__(self) -> str:
        return visible(super().__str__(), keep="\n")


class SolverError(TVModelError):
    """A solver returned no answer."""


class TVModelWarning(UserWarning):
    """A result was returned, but needs care: a solver stopped short, or a level was unseen."""

    def __str__(self) -> str:
        return visible(super().__str__(), keep="\n")


def visible(text: str, keep: str = "") -> str:
    """With line breaks and other control characters spelt out, so that no terminal obeys them."""
    if text.isprintable():
        return text
    return "".join(
        c if c.isprintable() or c in keep or (c.isspace() and c > "\x85") else repr(c)[1:-1]
        for c in text
    )


def quoted(value: object) -> str:
    """A value for a message. A date is written as one."""
    if isinstance(value, datetime.date):
        return repr(str(value).removesuffix(" 00:00:00"))
    return repr(value)


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote values for a message: `'A', 'B' and 'C'`, cut short after `most`."""
    items = list(values)
    shown = [quoted(item) for item in items[:most]]
    if len(items) > most:
        shown.append(f"{len(items) - most:,} more")
    if len(shown) < 2:
        return shown[0] if shown else "nothing"
    return f"{', '.join(shown[:-1])} and {shown[-1]}"


def counted(count: float, noun: str) -> str:
    """`1 row`, `2,000 rows`."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    folded = {str(name).casefold(): name for name in known}
    near = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    return f" Did you mean {quoted(folded[near[0]])}?" if near else ""


def check_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise TVModelError(f"{argument}={value!r} is not known; choose from {listing(choices)}.")


def check_number(argument: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """Return `value` as a float if it is a finite number from `low` to `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        value = float(value)
        if math.isfinite(value) and low <= value <= high:
            return value
    bound = f" of at least {low:g}" if high == math.inf else f" from {low:g} to {high:g}"
    bound = "" if low == -math.inf else bound
    shown = f"{value:g}" if isinstance(value, float) else repr(value)
    raise TVModelError(f"{argument}={shown} is out of range; give a finite number{bound}.")


def check_count(argument: str, value: object, low: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `low`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= low:
        return int(value)
    raise TVModelError(
        f"{argument}={value!r} is out of range; give a whole number of at least {low}."
    )

"""Winsorising: the outcome is cut off at quantiles of both arms together."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import narwhals.stable.v2 as nw

from tvmodel.data.query.measures import numbers
from tvmodel.data.query.table import Expr, Frame, collect
from tvmodel.errors import TVModelError, check_number, counted

Shares = tuple[float | None, float | None]
"""The quantiles of the lower cap and of the upper one, where there are any."""


@dataclass(frozen=True)
class Cap:
    """The least and the greatest value that are left as they are."""

    floor: float | None = None
    ceiling: float | None = None

    def on_rows(self, values: dict[str, Expr]) -> dict[str, Expr]:
        """The measures, with y held between the bounds.

        A denominator shrinks by the same factor, so that the row counts less and keeps its ratio.
        Cutting y alone would lower the ratio of whichever arm has the larger rows.
        """
        y, found = values["y"], dict(values)
        for bound, beyond in self._ends(y):
            found["y"] = nw.when(beyond).then(bound).otherwise(found["y"])
            if "d" in values:
                scaled = values["d"] * bound / nw.when(beyond).then(y)
                found["d"] = nw.when(beyond).then(scaled).otherwise(found["d"])
        return found

    def on_units(self, y: Expr, total: Expr, rows: Expr) -> Expr:
        """Each row's part of its unit's `total`, once that is held between the bounds."""
        found = y
        for bound, beyond in self._ends(total):
            if bound == self.ceiling and bound > 0:
                part = y * bound / nw.when(beyond).then(total)
            else:  # a total of zero cannot be scaled
                part = y + (bound - total) / rows
            found = nw.when(beyond).then(part).otherwise(found)
        return found

    def _ends(self, value: Expr) -> list[tuple[float, Expr]]:
        """Each bound, and whether the value is beyond it."""
        ends = []
        if self.floor is not None:
            ends.append((self.floor, (value < self.floor).fill_null(False)))
        if self.ceiling is not None:
            ends.append((self.ceiling, (value > self.ceiling).fill_null(False)))
        return ends


def check_cap(cap: object) -> Shares:
    """The argument `cap`. A single quantile below a half is a lower cap."""
    if not isinstance(cap, Sequence) or isinstance(cap, str):
        share = check_number("cap", cap, 0, 1)
        return (share, None) if share < 0.5 else (None, share)
    if len(cap) != 2:
        raise TVModelError(f"cap={cap!r} is not a pair; give quantiles such as (0.01, 0.99).")
    low = None if cap[0] is None else check_number("cap", cap[0], 0, 0.5)
    return low, None if cap[1] is None else check_number("cap", cap[1], 0.5, 1)


def find_cap(
    frame: Frame, shares: Shares, name: Hashable, noun: str, has_denominator: bool
) -> tuple[Cap, list[str]]:
    """The bounds for the column y of a `frame`, each of whose rows is a `noun`; and notes."""
    y = nw.col("y")
    whole = collect(frame.select(count=nw.len(), least=y.min(), most=y.max()))
    count, least, most = (numbers(whole, key)[0] for key in ("count", "least", "most"))
    if not count:
        return Cap(), []
    floor, ceiling = (None if own is None else quantile_of(frame, count, own) for own in shares)
    low, high = least if floor is None else floor, most if ceiling is None else ceiling
    notes = []
    for share, bound, is_upper in ((shares[0], floor, False), (shares[1], ceiling, True)):
        if bound is None:
            continue
        if not (math.isfinite(bound) and low < high):
            left = "nothing to compare" if math.isfinite(bound) else "infinite values"
            raise TVModelError(
                f"cap={share:g} is at {bound:g} in {name!r}, which would leave {left}; "
                "choose another quantile."
            )
        beyond = (y > bound) if is_upper else (y < bound)
        cut = numbers(collect(frame.select(cut=beyond.cast(nw.Int64).sum())), "cut")[0]
        if has_denominator and cut and (bound <= 0 if is_upper else bound >= 0):
            raise TVModelError(
                f"cap={share:g} is at {bound:g} in {name!r}. A ratio's rows can only be scaled "
                "towards zero, so its lower cap must be below zero, and its upper one above."
            )
        notes.append(
            f"{'Capped' if is_upper else 'Raised'} {name} {'at' if is_upper else 'to'} "
            f"{bound:,.6g}, its {share:g} quantile, in {counted(cut, noun)}"
            f"{', and scaled their denominators alike' * has_denominator}. "
            "Effects are on the capped values."
        )
    return Cap(floor, ceiling), notes


def quantile_of(frame: Frame, count: float, share: float) -> float:
    """A quantile of the `count` values in the column y.

    The engine finds the two order statistics, between which NumPy too would interpolate.
    """
    part, place = math.modf(share * (count - 1))
    if share < 0.5:
        tail = frame.sort("y").head(int(place) + 1 + (part > 0))
        pair = numbers(collect(tail.sort("y", descending=True).head(1 + (part > 0))), "y")
    else:
        tail = frame.sort("y", descending=True).head(int(count - place))
        pair = numbers(collect(tail.sort("y").head(1 + (part > 0))), "y")
    low, high = float(pair.min()), float(pair.max())
    return low + part * (high - low) if low < high else low

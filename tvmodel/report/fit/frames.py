"""A fit as data frames."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Any

import pandas as pd

from tvmodel.summary.effects import Estimate, Summary
from tvmodel.summary.policy import Decision, decide

_NUMBERS = ("estimate", "se", "low", "high", "p_value")


def effects_frame(summary: Summary) -> pd.DataFrame:
    """One row for each effect. `recurrence` is NaN unless resamples were asked for."""
    more = (
        "share",
        "importance",
        "recurrence",
        "corrected",
        "plain_low",
        "plain_high",
        "plain_p_value",
    )
    rows = [
        (
            *(e.label, *_numbers(e), e.share, e.importance, e.recurrence, e.corrected),
            *_numbers(e.plain)[2:],
        )
        for e in summary.effects
    ]
    others = ["; ".join(own.label for own in e.alternatives) for e in summary.effects]
    return _frame(rows, (*_NUMBERS, *more)).assign(alternatives=pd.Series(others, dtype=object))


def segments_frame(summary: Summary) -> pd.DataFrame:
    """One row for each segment that was found, and then for each of the user's `own`."""
    rows = [
        (s.label, s.rows, s.share, s.control, s.treatment, *_numbers(s))
        for s in (*summary.segments, *summary.own_segments)
    ]
    own = [False] * len(summary.segments) + [True] * len(summary.own_segments)
    return _frame(rows, ("rows", "share", "control", "treatment", *_NUMBERS)).assign(own=own)


def checks_frame(summary: Summary) -> pd.DataFrame:
    """One row for each health check."""
    columns = ["name", "passed", "message", "p_value"]
    frame = pd.DataFrame(list(map(astuple, summary.checks)), columns=columns)
    return frame.astype({"passed": bool, "p_value": float})


def policy_frame(found: Decision) -> pd.DataFrame:
    """One row for each segment that was found, with whether to `treat` it."""
    frame = segments_frame(replace(found.summary, own_segments=()))
    return frame.drop(columns="own").assign(treat=found.treated)


TABLES: dict[str, Callable[[Summary], pd.DataFrame]] = {
    "effects": effects_frame,
    "segments": segments_frame,
    "checks": checks_frame,
    "policy": lambda summary: policy_frame(decide(summary, summary.cost or 0.0)),
}


def fit_totals(summary: Summary) -> list[dict[str, Any]]:
    """The rows that make the table of effects whole."""
    average = dict(zip(_NUMBERS, _numbers(summary.average), strict=True))
    return [
        {"where": "(baseline)", "estimate": summary.baseline},
        {"where": "(average)", **average, "share": 1.0},
    ]


def _numbers(own: Estimate | None) -> tuple[float, ...]:
    return (math.nan,) * 5 if own is None else (own.estimate, own.se, *own.interval, own.p_value)


def _frame(rows: list[Any], numbers: tuple[str, ...]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["where", *numbers]).astype(dict.fromkeys(numbers, float))

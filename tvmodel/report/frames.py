"""Results as data frames."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from tvmodel.report.causes import diagnosis_title
from tvmodel.summary.attribution import Attribution
from tvmodel.summary.effects import Summary


def effects_frame(summary: Summary) -> pd.DataFrame:
    """One row for each effect. `recurrence` is NaN unless resamples were asked for."""
    numbers = ["estimate", "se", "low", "high", "p_value", "share", "importance", "recurrence"]
    rows = [
        (e.label, e.estimate, e.se, *e.interval, e.p_value, e.share, e.importance, e.recurrence)
        for e in summary.effects
    ]
    return pd.DataFrame(rows, columns=["where", *numbers]).astype(dict.fromkeys(numbers, float))


def causes_frame(found: Attribution) -> pd.DataFrame:
    """One row for each cause."""
    numbers = ["contribution", "before", "after"]
    rows = [(c.label, c.kind, c.contribution, c.before, c.after) for c in found.causes]
    return pd.DataFrame(rows, columns=["where", "kind", *numbers]).astype(
        dict.fromkeys(numbers, float)
    )


def csv_text(results: Sequence[Summary | Attribution]) -> str:
    """The results' rows under their titles, with the rows that make each table whole.

    Text that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    frames = []
    for result in results:
        if isinstance(result, Summary):
            average, title = result.average, result.title
            measures = {"se": average.se, "low": average.interval[0], "high": average.interval[1]}
            others: list[dict[str, Any]] = [
                {"where": "(baseline)", "estimate": result.baseline},
                {
                    "where": "(average)",
                    "estimate": average.estimate,
                    "p_value": average.p_value,
                    "share": 1.0,
                    **measures,
                },
            ]
            frame = effects_frame(result)
        else:
            whole = {"contribution": result.change, "before": result.before, "after": result.after}
            others = [
                {"where": "(unexplained)", "contribution": result.unexplained},
                {"where": "(whole)", **whole},
            ]
            frame, title = causes_frame(result), diagnosis_title(result)
        rows: list[Any] = [*frame.to_dict("records"), *others]
        frames.append(
            pd.DataFrame([{"analysis": title, **row} for row in rows], columns=["analysis", *frame])
        )
    table = pd.concat(frames)
    for column in ("analysis", "where"):
        table[column] = [
            "'" + text if text.lstrip()[:1] in tuple("=+-@") else text for text in table[column]
        ]
    return table.to_csv(index=False, lineterminator="\n")

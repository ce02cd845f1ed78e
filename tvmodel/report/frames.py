"""Results as data frames."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from tvmodel.kpi.attribution import Attribution
from tvmodel.report.kpi.frames import causes_frame, kpi_totals
from tvmodel.report.kpi.text import diagnosis_title
from tvmodel.summary.effects import Summary


def effects_frame(summary: Summary) -> pd.DataFrame:
    """One row for each effect. `recurrence` is NaN unless resamples were asked for."""
    numbers = ["estimate", "se", "low", "high", "p_value", "share", "importance", "recurrence"]
    rows = [
        (e.label, e.estimate, e.se, *e.interval, e.p_value, e.share, e.importance, e.recurrence)
        for e in summary.effects
    ]
    return pd.DataFrame(rows, columns=["where", *numbers]).astype(dict.fromkeys(numbers, float))


def csv_text(results: Sequence[Summary | Attribution]) -> str:
    """The results' rows under their titles, with the rows that make each table whole.

    Text that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    table = pd.concat(map(_whole_table, results))
    for column in ("analysis", "where"):
        table[column] = [
            "'" + text if text.lstrip()[:1] in tuple("=+-@") else text for text in table[column]
        ]
    return table.to_csv(index=False, lineterminator="\n")


def _whole_table(result: Summary | Attribution) -> pd.DataFrame:
    if isinstance(result, Summary):
        title, frame, totals = result.title, effects_frame(result), _fit_totals(result)
    else:
        title, frame, totals = diagnosis_title(result), causes_frame(result), kpi_totals(result)
    rows: list[Any] = [*frame.to_dict("records"), *totals]
    return pd.DataFrame([{"analysis": title, **row} for row in rows], columns=["analysis", *frame])


def _fit_totals(summary: Summary) -> list[dict[str, Any]]:
    average = summary.average
    low, high = average.interval
    measures = {"se": average.se, "low": low, "high": high, "p_value": average.p_value}
    return [
        {"where": "(baseline)", "estimate": summary.baseline},
        {"where": "(average)", "estimate": average.estimate, **measures, "share": 1.0},
    ]

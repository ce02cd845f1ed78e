"""Results as data frames."""

from __future__ import annotations

import pandas as pd

from tvmodel.summary.effects import Summary


def effects_frame(summary: Summary) -> pd.DataFrame:
    """One row for each effect. `recurrence` is NaN unless resamples were asked for."""
    numbers = ["estimate", "se", "low", "high", "p_value", "share", "importance", "recurrence"]
    rows = [
        (e.label, e.estimate, e.se, *e.interval, e.p_value, e.share, e.importance, e.recurrence)
        for e in summary.effects
    ]
    return pd.DataFrame(rows, columns=["where", *numbers]).astype(dict.fromkeys(numbers, float))

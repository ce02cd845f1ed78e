"""A diagnosis as a data frame."""

from __future__ import annotations

from typing import Any

import pandas as pd

from tvmodel.kpi.attribution import Attribution


def causes_frame(found: Attribution) -> pd.DataFrame:
    """One row for each cause."""
    numbers = ["contribution", "before", "after"]
    rows = [(c.label, c.kind, c.contribution, c.before, c.after) for c in found.causes]
    return pd.DataFrame(rows, columns=["where", "kind", *numbers]).astype(
        dict.fromkeys(numbers, float)
    )


def kpi_totals(found: Attribution) -> list[dict[str, Any]]:
    """The rows that make the table of causes add up to the change."""
    whole = {"contribution": found.change, "before": found.before, "after": found.after}
    return [
        {"where": "(unexplained)", "contribution": found.unexplained},
        {"where": "(whole)", **whole},
    ]

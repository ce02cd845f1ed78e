"""A diagnosis as a data frame."""

from __future__ import annotations

from typing import Any

import pandas as pd

from tvmodel.kpi.attribution import Attribution, step_name


def causes_frame(found: Attribution) -> pd.DataFrame:
    """One row for each cause. In a funnel, it has its step."""
    numbers = ["contribution", "before", "after"]
    rows = [(c.label, c.kind, c.contribution, c.before, c.after) for c in found.causes]
    frame = pd.DataFrame(rows, columns=["where", "kind", *numbers])
    if found.trends:
        frame["step"] = [step_name(own.step) if own.step else None for own in found.causes]
    return frame.astype(dict.fromkeys(numbers, float))


def kpi_totals(found: Attribution) -> list[dict[str, Any]]:
    """The rows that make the table of causes add up to the change."""
    whole = {"contribution": found.change, "before": found.before, "after": found.after}
    return [
        {"where": "(unexplained)", "contribution": found.unexplained},
        {"where": "(whole)", **whole},
    ]

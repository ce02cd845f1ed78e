"""Any result's table, under its title, and as CSV."""

from __future__ import annotations

from typing import Any

import pandas as pd

from tvmodel.errors import check_choice
from tvmodel.kpi.attribution import Attribution
from tvmodel.report.fit.frames import TABLES, fit_totals
from tvmodel.report.kpi.frames import causes_frame, kpi_totals
from tvmodel.report.kpi.text import diagnosis_title
from tvmodel.report.scorecard.card import Card
from tvmodel.summary.effects import Family, Summary


def titled_frame(result: Summary | Family | Attribution, table: str = "effects") -> pd.DataFrame:
    """The result's rows under their title, with any that make the table whole."""
    if isinstance(result, Family):
        frames = [titled_frame(fit, table) for fit in result.fits]
        return pd.concat([own for own in frames if len(own)] or frames[:1], ignore_index=True)
    if isinstance(result, Summary):
        check_choice("table", table, list(TABLES))
        title, frame = result.title, TABLES[table](result)
        totals = fit_totals(result) if table == "effects" else []
    else:
        check_choice("table", table, ["effects"])
        title, frame, totals = diagnosis_title(result), causes_frame(result), kpi_totals(result)
    rows: list[Any] = [*frame.to_dict("records"), *totals]
    return pd.DataFrame([{"analysis": title, **row} for row in rows], columns=["analysis", *frame])


def csv_text(result: Summary | Family | Attribution | Card, table: str = "effects") -> str:
    """A result's table."""
    if isinstance(result, Card):
        return as_csv(result.to_frame().drop(columns="levels"))
    return as_csv(titled_frame(result, table))


def as_csv(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@")
        return f"'{cell}" if is_formula else cell

    texts = {name: own.map(inert) for name, own in frame.items() if own.dtype.kind == "O"}
    safe = pd.DataFrame({**dict(frame.items()), **texts}).rename(columns=inert)
    return safe.to_csv(index=False, lineterminator="\n")

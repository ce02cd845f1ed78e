"""What the page of a diagnosis says."""

from __future__ import annotations

from functools import partial

from tvmodel.kpi.attribution import Attribution
from tvmodel.report.kpi import plots, text
from tvmodel.report.outline import Outline, Part


def outline(found: Attribution) -> Outline:
    """The move and its main cause, then the table, the picture and the notes."""
    kinds = (
        "A rate cause is a segment whose own rate changed. A mix cause is one whose share of the "
        "volume changed, which moves the whole when its rate is unlike the others'. "
    )
    guide = kinds * found.is_ratio + "The contributions add up to the change."
    waterfall = [("From before to after, cause by cause", partial(plots.waterfall, found))]
    series = [("The series, period by period", partial(plots.series, found))] * bool(found.series)
    parts = [
        Part("", text.cause_rows(found), guide, waterfall + series * (not found.events)),
        Part(text.ALL_EVENTS, text.event_rows(found), drawings=series * bool(found.events)),
        Part(text.WITHIN_NOISE, text.contributor_rows(found)),
        Part("Notes", items=found.notes),
    ]
    return Outline(text.diagnosis_title(found), text.findings(found), parts)

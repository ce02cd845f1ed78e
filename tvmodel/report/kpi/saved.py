"""A diagnosis as a JSON record, and back."""

from __future__ import annotations

from tvmodel.kpi.attribution import Attribution, Cause
from tvmodel.report.fit.saved import read_fit, write_fit
from tvmodel.report.values import (
    Record,
    read_fields,
    read_where,
    write_fields,
    write_where,
)

_DIAGNOSIS = ("name", "is_ratio", "before", "after", "common")
_CAUSE = ("label", "kind", "contribution", "before", "after")


def write_diagnosis(found: Attribution) -> Record:
    """All that a diagnosis holds."""
    return {
        **write_fields(found, (*_DIAGNOSIS, "change", "unexplained")),
        "periods": list(found.periods),
        "causes": [
            {**write_fields(c, _CAUSE), "where": write_where(c.where)} for c in found.causes
        ],
        "notes": list(found.notes),
        "rate": write_fit(found.rate),
        "mix": write_fit(found.mix),
    }


def read_diagnosis(record: Record) -> Attribution:
    """The diagnosis in a record of any version."""
    return Attribution(
        **read_fields(record, _DIAGNOSIS),
        periods=tuple(record["periods"]),
        causes=tuple(
            Cause(**read_fields(c, _CAUSE), where=read_where(c["where"])) for c in record["causes"]
        ),
        notes=tuple(record["notes"]),
        rate=read_fit(record["rate"]),
        mix=read_fit(record["mix"]),
    )

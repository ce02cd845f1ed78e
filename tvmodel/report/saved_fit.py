"""A fit as a JSON record, and back."""

from __future__ import annotations

from tvmodel.data.levels.coding import Coding
from tvmodel.report.values import (
    Record,
    decode,
    encode,
    read_fields,
    read_where,
    write_fields,
    write_where,
)
from tvmodel.summary.effects import Effect, Estimate, Step, Summary

_FIT = ("title", "method", "relative", "intercept", "honest", "baseline")
_ESTIMATE = ("estimate", "se", "p_value")
_EFFECT = ("label", "share", "importance", "recurrence")
_STEP = ("lam", "groups", "criterion", "objective", "gap", "converged", "solver")


def write_fit(summary: Summary) -> Record:
    """All that a fit holds."""
    return {
        **write_fields(summary, _FIT),
        "average": _estimate(summary.average),
        "effects": [
            {**write_fields(e, _EFFECT), "where": write_where(e.where), **_estimate(e)}
            for e in summary.effects
        ],
        "notes": list(summary.notes),
        "covariates": [
            {
                **write_fields(c, ("name", "topology", "binned")),
                "levels": list(map(encode, c.levels)),
            }
            for c in summary.codings
        ],
        "path": [write_fields(step, _STEP) for step in summary.path],
    }


def read_fit(record: Record) -> Summary:
    """The fit in a record of any version."""
    return Summary(
        **read_fields(record, _FIT),
        average=Estimate(**_read_estimate(record["average"])),
        effects=tuple(
            Effect(**read_fields(e, _EFFECT), where=read_where(e["where"]), **_read_estimate(e))
            for e in record["effects"]
        ),
        notes=tuple(record["notes"]),
        codings=tuple(
            Coding(c["name"], c["topology"], tuple(map(decode, c["levels"])), c["binned"])
            for c in record["covariates"]
        ),
        path=tuple(Step(**read_fields(step, _STEP)) for step in record["path"]),
    )


def _estimate(estimate: Estimate) -> Record:
    return {**write_fields(estimate, _ESTIMATE), "interval": list(map(encode, estimate.interval))}


def _read_estimate(record: Record) -> Record:
    return {**read_fields(record, _ESTIMATE), "interval": tuple(map(decode, record["interval"]))}

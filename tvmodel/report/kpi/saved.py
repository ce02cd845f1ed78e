"""A diagnosis as a JSON record, and back."""

from __future__ import annotations

from tvmodel.kpi.attribution import Attribution, Cause, Event, Series
from tvmodel.report.fit.saved import read_fit, write_fit
from tvmodel.report.values import (
    Record,
    decode,
    encode,
    read_fields,
    read_where,
    write_fields,
    write_where,
)

_DIAGNOSIS = ("name", "is_ratio", "before", "after", "common")
_CAUSE = ("label", "kind", "contribution", "before", "after")
_EVENT = ("kind", "start", "end", "label", "before", "after", "is_mix", "step")
_SERIES, _TIMES = ("label", "inside", "outside"), ("times", "first_after")


def write_diagnosis(found: Attribution) -> Record:
    """All that a diagnosis holds. What version 1 lacked is written only if it is there."""
    record = {
        **write_fields(found, (*_DIAGNOSIS, "change", "unexplained")),
        "periods": list(found.periods),
        "causes": list(map(_cause, found.causes)),
        "notes": list(found.notes),
        "rate": write_fit(found.rate),
        "mix": write_fit(found.mix),
    }
    if found.contributors:
        record["contributors"] = list(map(_cause, found.contributors))
    if found.better != "higher":
        record["better"] = found.better
    if found.events:
        record["events"] = [
            {**write_fields(own, _EVENT), "where": write_where(own.where)} for own in found.events
        ]
    if found.trends:
        record["trends"] = [{"step": encode(k), "part": encode(v)} for k, v in found.trends]
    if found.caveats:
        record["caveats"] = list(found.caveats)
    if found.searched:
        record["moved_at"] = encode(found.moved_at)
    if found.series:
        record["series"] = [write_fields(own, _SERIES) for own in found.series]
        record |= write_fields(found, _TIMES)
    return record


def read_diagnosis(record: Record) -> Attribution:
    """The diagnosis in a record of any version."""
    return Attribution(
        **read_fields(record, (*_DIAGNOSIS, *_TIMES * ("series" in record))),
        periods=tuple(record["periods"]),
        causes=tuple(map(_read_cause, record["causes"])),
        notes=tuple(record["notes"]),
        rate=read_fit(record["rate"]),
        mix=read_fit(record["mix"]),
        contributors=tuple(map(_read_cause, record.get("contributors", ()))),
        better=record.get("better", "higher"),
        events=tuple(
            Event(**read_fields(own, _EVENT), where=read_where(own["where"]))
            for own in record.get("events", ())
        ),
        trends=tuple((decode(t["step"]), decode(t["part"])) for t in record.get("trends", ())),
        caveats=tuple(record.get("caveats", ())),
        searched="moved_at" in record,
        moved_at=decode(record.get("moved_at")),
        series=tuple(Series(**read_fields(own, _SERIES)) for own in record.get("series", ())),
    )


def _cause(own: Cause) -> Record:
    return {
        **write_fields(own, (*_CAUSE, *["missing"] * own.missing, *["step"] * bool(own.step))),
        "where": write_where(own.where),
    }


def _read_cause(record: Record) -> Cause:
    where, missing = read_where(record["where"]), record.get("missing", False)
    step = decode(record.get("step"))
    return Cause(**read_fields(record, _CAUSE), where=where, missing=missing, step=step)

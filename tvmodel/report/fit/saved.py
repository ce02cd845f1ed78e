"""A fit as a JSON record, and back."""

from __future__ import annotations

from tvmodel.data.checks import Check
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
from tvmodel.summary.effects import (
    Alternative,
    Effect,
    Estimate,
    Headline,
    Heterogeneity,
    Segment,
    Stake,
    Step,
    Summary,
    Trend,
)

_FIT = ("title", "method", "relative", "intercept", "honest", "baseline")
_ESTIMATE = ("estimate", "se", "p_value")
_EFFECT = ("label", "share", "importance", "recurrence")
_STEP = ("lam", "groups", "criterion", "objective", "gap", "converged", "solver")
_SEGMENT = ("label", "rows", "share", "control", "treatment")
_CHECK = ("name", "passed", "message", "p_value")
_TEST = ("p_value", "term", "spread", "detectable")
_HEADLINE = (
    *("metric", "arms", "rows", "means", "per", "unit", "units", "quantile", "planned_rows"),
    *("strata", "is_adjusted"),
)


def write_fit(summary: Summary) -> Record:
    """All that a fit holds. What version 1 had no place for is written only if it is there."""
    test = summary.heterogeneity
    added = {
        "selective": summary.selective or None,
        "level": encode(summary.level),
        "plain_average": summary.plain_average and _estimate(summary.plain_average),
        "segments": list(map(_segment, summary.segments)),
        "own_segments": list(map(_segment, summary.own_segments)),
        "checks": [write_fields(check, _CHECK) for check in summary.checks],
        "heterogeneity": test and write_fields(test, _TEST),
        "headline": summary.headline and _headline(summary.headline),
        "better": summary.better != "higher" and summary.better,
        "is_uniform": summary.is_uniform,
        "stakes": [{"weight": encode(s.weight), **_estimate(s.difference)} for s in summary.stakes],
        "correlation": [list(map(encode, row)) for row in summary.correlation],
        "trend": summary.trend and _trend(summary.trend),
    }
    return {
        **write_fields(summary, _FIT),
        "average": _estimate(summary.average),
        "effects": list(map(_effect, summary.effects)),
        "notes": list(summary.notes),
        "covariates": [
            {
                **write_fields(c, ("name", "topology", "binned")),
                "levels": list(map(encode, c.levels)),
            }
            for c in summary.codings
        ],
        "path": [write_fields(step, _STEP) for step in summary.path],
        **{key: value for key, value in added.items() if value},
        **({} if summary.cost is None else {"cost": summary.cost}),
    }


def read_fit(record: Record) -> Summary:
    """The fit in a record of any version."""
    test = record.get("heterogeneity")
    return Summary(
        **read_fields(record, _FIT),
        average=Estimate(**_read_estimate(record["average"])),
        effects=tuple(map(_read_effect, record["effects"])),
        notes=tuple(record["notes"]),
        codings=tuple(
            Coding(c["name"], c["topology"], tuple(map(decode, c["levels"])), c["binned"])
            for c in record["covariates"]
        ),
        path=tuple(Step(**read_fields(step, _STEP)) for step in record["path"]),
        selective=record.get("selective", False),
        level=record.get("level"),
        plain_average=_optional(record.get("plain_average")),
        segments=tuple(map(_read_segment, record.get("segments", ()))),
        own_segments=tuple(map(_read_segment, record.get("own_segments", ()))),
        checks=tuple(Check(**read_fields(check, _CHECK)) for check in record.get("checks", ())),
        heterogeneity=test and Heterogeneity(**read_fields(test, _TEST)),
        headline=_read_headline(record["headline"]) if "headline" in record else None,
        better=record.get("better", "higher"),
        is_uniform=record.get("is_uniform", False),
        stakes=tuple(
            Stake(decode(own["weight"]), Estimate(**_read_estimate(own)))
            for own in record.get("stakes", ())
        ),
        correlation=tuple(tuple(map(decode, row)) for row in record.get("correlation", ())),
        trend=_read_trend(record["trend"]) if "trend" in record else None,
        cost=record.get("cost"),
    )


def _headline(own: Headline) -> Record:
    return {**write_fields(own, _HEADLINE), "lift": own.lift and _estimate(own.lift)}


def _read_headline(record: Record) -> Headline:
    return Headline(**read_fields(record, _HEADLINE), lift=_optional(record["lift"]))


def _trend(own: Trend) -> Record:
    return {
        "covariate": own.covariate,
        "first": _segment(own.first),
        "latest": _segment(own.latest),
    }


def _read_trend(record: Record) -> Trend:
    return Trend(record["covariate"], *(_read_segment(record[end]) for end in ("first", "latest")))


def _effect(own: Effect) -> Record:
    record = {**write_fields(own, _EFFECT), "where": write_where(own.where), **_estimate(own)}
    if own.plain is not None:
        record |= {"corrected": encode(own.corrected), "plain": _estimate(own.plain)}
    if own.alternatives:
        record["alternatives"] = [
            {"label": other.label, "where": write_where(other.where)} for other in own.alternatives
        ]
    return record


def _read_effect(record: Record) -> Effect:
    return Effect(
        **read_fields(record, _EFFECT),
        where=read_where(record["where"]),
        **_read_estimate(record),
        corrected=decode(record.get("corrected")),
        plain=_optional(record.get("plain")),
        alternatives=tuple(
            Alternative(read_where(own["where"]), own["label"])
            for own in record.get("alternatives", ())
        ),
    )


def _segment(own: Segment) -> Record:
    conditions = {"where": write_where(own.where), "excluded": list(map(write_where, own.excluded))}
    return {**write_fields(own, _SEGMENT), **conditions, **_estimate(own)}


def _read_segment(record: Record) -> Segment:
    return Segment(
        **read_fields(record, _SEGMENT),
        where=read_where(record["where"]),
        excluded=tuple(map(read_where, record["excluded"])),
        **_read_estimate(record),
    )


def _optional(record: Record | None) -> Estimate | None:
    return None if record is None else Estimate(**_read_estimate(record))


def _estimate(estimate: Estimate) -> Record:
    return {**write_fields(estimate, _ESTIMATE), "interval": list(map(encode, estimate.interval))}


def _read_estimate(record: Record) -> Record:
    return {**read_fields(record, _ESTIMATE), "interval": tuple(map(decode, record["interval"]))}

"""Fits and diagnoses as versioned JSON. docs/reports.md describes the format.

The keys are spelt out here, and not taken from the classes, so that renaming a field cannot change
the format. A change to the format raises `VERSION`, and `load` must go on reading the older ones.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tvmodel._version import __version__
from tvmodel.data.levels.coding import Coding
from tvmodel.errors import TVModelError
from tvmodel.kpi.attribution import Attribution, Cause
from tvmodel.report.values import decode, encode
from tvmodel.report.writing import PathLike
from tvmodel.summary.effects import Effect, Estimate, Step, Summary, Where

VERSION = 1

_FORMAT = "tvmodel"
_FIT = ("title", "method", "relative", "intercept", "honest", "baseline")
_ESTIMATE = ("estimate", "se", "p_value")
_EFFECT = ("label", "share", "importance", "recurrence")
_STEP = ("lam", "groups", "criterion", "objective", "gap", "converged", "solver")
_DIAGNOSIS = ("name", "is_ratio", "before", "after", "common")
_CAUSE = ("label", "kind", "contribution", "before", "after")

Record = dict[str, Any]


def document(result: Summary | Attribution) -> Record:
    """The whole of a fit or a diagnosis."""
    kind, body = (
        ("fit", _fit(result)) if isinstance(result, Summary) else ("diagnosis", _diagnosis(result))
    )
    record = {
        "format": _FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "kind": kind,
        **body,
    }
    return {**record, "checksum": _checksum(record)}


def dumps(record: Record | list[Record]) -> str:
    """A document as text."""
    return json.dumps(record, indent=1, allow_nan=False) + "\n"


def load(path: PathLike) -> Summary | Attribution:
    """Read a file that `document` made."""
    name = repr(os.fspath(path))
    try:
        record = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise TVModelError(f"Cannot read {name}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise TVModelError(f"{name} is damaged, or is not a saved result: {error}.") from None
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise TVModelError(f"{name} is not a result that tvmodel saved.")
    version = record.get("version")
    if isinstance(version, int) and version > VERSION:
        raise TVModelError(
            f"{name} has format version {version}, newer than the {VERSION} that tvmodel "
            f"{__version__} reads; upgrade tvmodel."
        )
    try:
        checksum = record.pop("checksum")
        result = _read_fit(record) if record["kind"] == "fit" else _read_diagnosis(record)
        if checksum == _checksum(record):
            return result
        reason = "its checksum does not match"
    except KeyError as error:
        reason = f"it lacks {error}"
    except (TypeError, ValueError, AttributeError, ArithmeticError, IndexError):
        reason = "a value in it has the wrong form"
    raise TVModelError(f"{name} is damaged: {reason}. Restore it, or save the result again.")


def _checksum(record: Record) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()


def _write(value: object, keys: Iterable[str]) -> Record:
    return {key: encode(getattr(value, key)) for key in keys}


def _read(record: Record, keys: Iterable[str]) -> Record:
    return {key: decode(record[key]) for key in keys}


def _where(where: Where) -> list[Record]:
    return [
        {"covariate": name, "levels": list(map(encode, levels))} for name, levels in where.items()
    ]


def _read_where(sides: list[Record]) -> Where:
    return {side["covariate"]: tuple(map(decode, side["levels"])) for side in sides}


def _estimate(estimate: Estimate) -> Record:
    return {**_write(estimate, _ESTIMATE), "interval": list(map(encode, estimate.interval))}


def _read_estimate(record: Record) -> Record:
    return {**_read(record, _ESTIMATE), "interval": tuple(map(decode, record["interval"]))}


def _fit(summary: Summary) -> Record:
    return {
        **_write(summary, _FIT),
        "average": _estimate(summary.average),
        "effects": [
            {**_write(e, _EFFECT), "where": _where(e.where), **_estimate(e)}
            for e in summary.effects
        ],
        "notes": list(summary.notes),
        "covariates": [
            {**_write(c, ("name", "topology", "binned")), "levels": list(map(encode, c.levels))}
            for c in summary.codings
        ],
        "path": [_write(step, _STEP) for step in summary.path],
    }


def _read_fit(record: Record) -> Summary:
    return Summary(
        **_read(record, _FIT),
        average=Estimate(**_read_estimate(record["average"])),
        effects=tuple(
            Effect(**_read(e, _EFFECT), where=_read_where(e["where"]), **_read_estimate(e))
            for e in record["effects"]
        ),
        notes=tuple(record["notes"]),
        codings=tuple(
            Coding(c["name"], c["topology"], tuple(map(decode, c["levels"])), c["binned"])
            for c in record["covariates"]
        ),
        path=tuple(Step(**_read(step, _STEP)) for step in record["path"]),
    )


def _diagnosis(found: Attribution) -> Record:
    return {
        **_write(found, (*_DIAGNOSIS, "change", "unexplained")),
        "periods": list(found.periods),
        "causes": [{**_write(c, _CAUSE), "where": _where(c.where)} for c in found.causes],
        "notes": list(found.notes),
        "rate": _fit(found.rate),
        "mix": _fit(found.mix),
    }


def _read_diagnosis(record: Record) -> Attribution:
    return Attribution(
        **_read(record, _DIAGNOSIS),
        periods=tuple(record["periods"]),
        causes=tuple(
            Cause(**_read(c, _CAUSE), where=_read_where(c["where"])) for c in record["causes"]
        ),
        notes=tuple(record["notes"]),
        rate=_read_fit(record["rate"]),
        mix=_read_fit(record["mix"]),
    )

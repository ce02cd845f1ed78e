"""Fits, diagnoses and scorecards as versioned JSON. docs/reports.md describes the format.

The keys are spelt out here, and not taken from the classes, so that renaming a field cannot change
the format. A change to the format raises `VERSION`, and `load` must go on reading the older ones.
"""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path

from tvmodel._version import __version__
from tvmodel.errors import TVModelError
from tvmodel.kpi.attribution import Attribution
from tvmodel.report.fit.saved import read_fit, write_fit
from tvmodel.report.kpi.saved import read_diagnosis, write_diagnosis
from tvmodel.report.scorecard.card import Card
from tvmodel.report.scorecard.saved import read_card, write_card
from tvmodel.report.values import Record
from tvmodel.report.writing import PathLike
from tvmodel.summary.effects import Family, Summary

VERSION = 3

_FORMAT = "tvmodel"

Content = Summary | Family | Attribution | Card


def document(result: Content) -> Record:
    """The whole of a fit, a family of fits, a diagnosis or a scorecard."""
    if isinstance(result, Family):
        kind = "fits"
        body = {"familywise": result.familywise, "fits": list(map(write_fit, result.fits))}
    elif isinstance(result, Summary):
        kind, body = "fit", write_fit(result)
    elif isinstance(result, Card):
        kind, body = "scorecard", write_card(result)
    else:
        kind, body = "diagnosis", write_diagnosis(result)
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


def load(path: PathLike) -> Content:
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
        result = _read(record)
        if checksum == _checksum(record):
            return result
        reason = "its checksum does not match"
    except KeyError as error:
        reason = f"it lacks {error}"
    except (TypeError, ValueError, AttributeError, ArithmeticError, IndexError):
        reason = "a value in it has the wrong form"
    raise TVModelError(f"{name} is damaged: {reason}. Restore it, or save the result again.")


def _read(record: Record) -> Content:
    if record["kind"] == "fits":
        fits = tuple(read_fit(own) for own in record["fits"])
        return Family(fits, record["familywise"])
    if record["kind"] == "scorecard":
        return read_card(record)
    return (read_fit if record["kind"] == "fit" else read_diagnosis)(record)


def _checksum(record: Record) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()

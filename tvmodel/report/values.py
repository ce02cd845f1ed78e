"""Levels and numbers as strict JSON, with their types kept."""

from __future__ import annotations

import datetime as dt
import decimal
import math
import uuid
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from tvmodel.errors import TVModelError
from tvmodel.summary.effects import Where

Record = dict[str, Any]

# Each type that is saved as text, subclasses first, with how to write it and how to read it.
_TEXTS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Hashable]]] = {
    "float": (float, float.__repr__, float),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": (dt.timedelta, lambda value: pd.Timedelta(value).isoformat(), pd.Timedelta),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def encode(value: Any) -> Any:
    """A JSON value as it is; anything else as an object that names its `type`."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if (
        value is None
        or type(value) in (bool, int, str)
        or (isinstance(value, float) and math.isfinite(value))
    ):
        return value
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)
        return {"type": "timestamp", "value": value.isoformat(), "zone": zone}
    if isinstance(value, pd.Interval):
        return {
            "type": "interval",
            "value": [encode(value.left), encode(value.right)],
            "closed": value.closed,
        }
    if isinstance(value, pd.Period):
        return {"type": "period", "value": value.ordinal, "frequency": value.freqstr}
    if isinstance(value, tuple):
        return {"type": "tuple", "value": list(map(encode, value))}
    for name, (kind, write, _) in _TEXTS.items():
        if isinstance(value, kind):
            return {"type": name, "value": write(value)}
    raise TVModelError(
        f"The level {value!r} is a {type(value).__name__}, which cannot be saved; convert the "
        "column to text, numbers or dates."
    )


def decode(saved: Any) -> Any:
    """The reverse of `encode`."""
    if not isinstance(saved, dict):
        return saved
    kind, value = saved["type"], saved["value"]
    if kind == "timestamp":
        return pd.Timestamp(value, tz=saved["zone"]) if saved["zone"] else pd.Timestamp(value)
    if kind == "interval":
        return pd.Interval(decode(value[0]), decode(value[1]), saved["closed"])
    if kind == "period":
        return pd.Period(ordinal=value, freq=saved["frequency"])
    return tuple(map(decode, value)) if kind == "tuple" else _TEXTS[kind][2](value)


def write_fields(value: object, keys: Iterable[str]) -> Record:
    """The attributes named by `keys`, encoded."""
    return {key: encode(getattr(value, key)) for key in keys}


def read_fields(record: Record, keys: Iterable[str]) -> Record:
    """The reverse of `write_fields`."""
    return {key: decode(record[key]) for key in keys}


def write_where(where: Where) -> list[Record]:
    """A block's conditions, encoded."""
    return [
        {"covariate": name, "levels": list(map(encode, levels))} for name, levels in where.items()
    ]


def read_where(sides: list[Record]) -> Where:
    """The reverse of `write_where`."""
    return {side["covariate"]: tuple(map(decode, side["levels"])) for side in sides}

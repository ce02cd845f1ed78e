"""Dates and times in Spark, whose session may have another time zone than this process."""

from __future__ import annotations

import re
import zoneinfo
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd


def naive_literal(time: pd.Timestamp) -> Any:
    """A `timestamp_ntz` literal. PySpark would take a naive `datetime` to be in the local zone."""
    return nw.lit(time.isoformat(" ", "microseconds")).cast(nw.Datetime("us"))


def in_session_zone(collected: Any, frame: Any) -> Any:
    """An Arrow table collected from `frame`, with its times as Spark shows them and not in UTC."""
    import pyarrow as pa

    for at, field in enumerate(collected.schema):
        if pa.types.is_timestamp(field.type) and field.type.tz:
            zone = arrow_zone(frame.sparkSession.conf.get("spark.sql.session.timeZone"))
            column = collected.column(at).cast(pa.timestamp(field.type.unit, zone))
            collected = collected.set_column(at, field.name, column)
    return collected


def arrow_zone(name: str) -> str:
    """Arrow's name for a Java time zone; UTC if it has none, as for the abbreviation `PST`."""
    if offset := re.fullmatch(r"(?:GMT|UTC?)?([-+])(\d\d?)(?::?(\d\d)(?::?00)?)?", name):
        return f"{offset[1]}{offset[2]:0>2}:{offset[3] or '00'}"
    try:
        return zoneinfo.ZoneInfo(name).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        return "UTC"

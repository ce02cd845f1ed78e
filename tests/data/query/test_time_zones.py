"""Times fall in the same bins and levels on every engine, whatever zone this process is in."""

import time

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tvmodel as tv
from tvmodel.data.query import bins
from tvmodel.data.query.spark import arrow_zone

DAYS = pd.date_range("2024-03-08", periods=4)  # Los Angeles changes its clocks on 10 March.
TYPES = ["date", "timestamp_ntz", "timestamp"]

pytestmark = pytest.mark.slow


@pytest.fixture
def both(spark):
    """The same rows in Spark and pandas. The session is in Tokyo, the driver in Los Angeles."""
    if not hasattr(time, "tzset"):
        pytest.skip("The process's time zone cannot be set on this system")

    def both(kind, times):
        rows = pd.DataFrame({"t": np.repeat(times, 20), "os": ["a", "b"] * 10 * len(times)})
        rows["y"] = 10.0 * (rows["t"] >= times[2]) + np.arange(len(rows)) % 5 / 10
        values = ", ".join(f"({kind}'{t}', '{os}', {y}d)" for t, os, y in rows.to_numpy())
        frame = spark.sql(f"SELECT * FROM VALUES {values} AS rows(t, os, y)")
        zone = "Asia/Tokyo" if kind == "timestamp" else None
        return frame, rows.assign(t=rows["t"].dt.tz_localize(zone))

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "America/Los_Angeles")
        time.tzset()
        spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
        yield both
        spark.conf.set("spark.sql.session.timeZone", "UTC")
    time.tzset()


@pytest.mark.parametrize("kind", TYPES)
def test_bins_levels_and_predictions(both, kind):
    # 02:30 on 10 March does not exist in the driver's zone.
    times = DAYS if kind == "date" else DAYS + pd.Timedelta("150min")
    frame, rows = both(kind, times)
    for edges in (None, 2, [times[0], times[2], times[3]]):
        model = tv.Model(tv.ordinal("t", bins=edges))
        own, expected = (model.fit(tv.observations(f, value="y")) for f in (frame, rows))
        assert str(own) == str(expected)
        assert own.predict(rows) == pytest.approx([0.2] * 40 + [10.2] * 40)
    assert own.predict(frame) == pytest.approx([0.2] * 40 + [10.2] * 40)


@pytest.mark.parametrize("kind", TYPES)
def test_periods_are_named_as_the_session_shows_them(both, kind):
    frame, _ = both(kind, DAYS)
    periods = {"period": "t", "before": "2024-03-09", "after": "2024-03-10"}
    with pytest.warns(tv.TVModelWarning, match="Saturdays: 1 before, 0 after"):
        found = tv.diagnose(frame, tv.Model(tv.nominal("os")), numerator="y", **periods)
    assert found.change == pytest.approx(200)


@pytest.mark.parametrize("engine", ["pandas", "polars", "pyarrow", "duckdb"])
def test_the_histogram_of_zoned_times_follows_the_local_calendar(engine, connection, monkeypatch):
    """Six hours on each side of New Year in Tokyo, when it is still the old year in UTC."""
    times = pd.date_range("2023-12-31 18:00", periods=12, freq="h", tz="Asia/Tokyo")
    rows = pd.DataFrame({"t": np.tile(times, 10), "y": np.arange(120) % 12 // 3 * 10.0})
    connection.execute("SET TimeZone = 'Asia/Tokyo'")
    convert = {"polars": pl.from_pandas, "pyarrow": pa.table, "duckdb": connection.from_df}
    data = tv.observations(convert.get(engine, pd.DataFrame)(rows), value="y")
    monkeypatch.setattr(bins, "_EXACT_ROWS", 10)
    [binned] = tv.ordinal("t", bins=4)
    found = data.tabulate(binned.covariates)
    assert found.layout.axes[0].coding.cuts == list(times[3::3])
    assert found.cells().response.tolist() == [0, 10, 20, 30]


@pytest.mark.parametrize(
    ("java", "arrow"),
    [
        ("Asia/Tokyo", "Asia/Tokyo"),
        ("GMT+8", "+08:00"),
        ("UTC-03:30", "-03:30"),
        ("+0530", "+05:30"),
        ("Z", "UTC"),
        ("PST", "UTC"),
    ],
)
def test_javas_names_of_zones(java, arrow):
    assert arrow_zone(java) == arrow

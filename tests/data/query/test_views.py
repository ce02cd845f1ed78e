"""Columns of Arrow's view types give the results of ordinary text."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tvmodel as tv
from tests.posing import ab, simulated, wheres

LONG = "a level of more than twelve bytes"  # Shorter ones are stored inside the view.
ROWS = simulated(lambda f: 2.0 * (f["a"] == LONG), rows=600, a=[LONG, "é", None]).assign(
    unit=[f"u{i}" for i in np.arange(600) % 100], won=lambda f: np.where(f["y"] > 1, "yes", "no")
)
MODEL = tv.Model(tv.nominal("a"))


def text(values):
    return pa.array([None if pd.isna(v) else v for v in values], pa.string_view())


def encoded(values):
    codes, levels = pd.factorize(values)
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), text(levels))


def table(convert):
    return pa.table({k: v if k == "y" else convert(v) for k, v in ROWS.items()})


def in_pandas(convert):
    stored = table(convert)
    return pd.DataFrame({k: pd.arrays.ArrowExtensionArray(stored[k]) for k in ROWS})


def in_parquet(path):
    try:
        pq.write_table(table(text), path)
    except pa.ArrowNotImplementedError:
        pytest.skip("This PyArrow cannot write views to Parquet")
    return path


SOURCES = {
    "pyarrow": lambda _: table(text),
    "pyarrow dictionary": lambda _: table(encoded),
    "pandas": lambda _: in_pandas(text),
    "pandas dictionary": lambda _: in_pandas(encoded),
    "polars": lambda _: pl.from_arrow(table(text)),
    "from polars": lambda _: pa.table(pl.from_arrow(table(text))),
    "duckdb": lambda _: duckdb.from_arrow(table(text)),
    "parquet": in_parquet,
}


@pytest.mark.parametrize("source", SOURCES)
def test_views_serve_as_covariate_arm_unit_outcome_and_period(source, tmp_path):
    def results(frame):
        fit = MODEL.fit(ab(frame, outcome="won", unit="unit"))
        periods = {"period": "arm", "before": "control", "after": "treatment"}
        diagnosis = tv.diagnose(frame, tv.Model(tv.infer(frame, "a")), numerator="y", **periods)
        return str(fit), fit.predict(frame).round(9).tolist(), str(diagnosis)

    assert results(SOURCES[source](tmp_path / "rows.parquet")) == results(ROWS)


def test_binary_views_have_bytes_as_levels():
    values = [None if pd.isna(v) else v.encode() for v in ROWS["a"]]
    frame = table(text).set_column(0, "a", pa.array(values, pa.binary_view()))
    assert wheres(MODEL.fit(ab(frame))) == [{"a": (LONG.encode(),)}]

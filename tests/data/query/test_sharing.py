"""Data can be shared by threads, copied, and sent to other processes."""

import copy
import gc
import gzip
import io
import multiprocessing
import os
import pickle
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from joblib.externals import loky

import tvmodel as tv
from tests.posing import ab, simulated

ROWS = simulated(lambda f: 2.0 * (f["a"] == "x"), rows=400, a=["x", "z"], b=range(5)).assign(
    y=lambda f: f["y"].round(2), unit=[f"u{i}" for i in np.arange(400) % 100], n=9, var=1.5
)
CSV = ROWS.to_csv(index=False).encode()
LATE_GAP = CSV + b",,,,,,\n" + CSV.splitlines(keepends=True)[1]  # Found only by the first scan.
MODEL = tv.Model(tv.nominal("a") + tv.ordinal("b", bins=2))

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="This system has no fork")


def written(name, content):
    Path(name).write_bytes(content)
    return name


def parts():
    written("part1.csv", CSV)
    written("part2.csv", b"Title\n" + CSV)
    return "part*.csv"


FILES = {
    "csv": lambda: written("rows.csv", CSV),
    "gzip": lambda: written("rows.gz", gzip.compress(CSV)),
    "rewritten": lambda: written("titled.csv", b"Title\n" + CSV),
    "rewritten late": lambda: written("gap.csv", LATE_GAP),
    "xlsx": lambda: ROWS.to_excel("rows.xlsx", index=False) or "rows.xlsx",
    "parquet": lambda: ROWS.to_parquet("rows.parquet") or "rows.parquet",
    "glob": parts,
    "stream": lambda: io.BytesIO(gzip.compress(LATE_GAP)),
}
SOURCES = FILES | {
    "pandas": lambda: ROWS,
    "polars": lambda: pl.from_pandas(ROWS),
    "lazy polars": lambda: pl.from_pandas(ROWS).lazy(),
    "pyarrow": lambda: pa.Table.from_pandas(ROWS),
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def at_once(work, threads=4):
    start = threading.Barrier(threads)

    def run(_):
        start.wait()
        return work()

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, range(threads)))


def assert_same(frames, expected):
    for frame in frames:
        pd.testing.assert_frame_equal(frame, expected)
        assert frame.attrs == expected.attrs


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
def test_threads_share_an_experiment(source):
    data, alone = (ab(SOURCES[source](), unit="unit") for _ in range(2))
    assert at_once(lambda: str(MODEL.fit(data))) == [str(MODEL.fit(alone))] * 4


@pytest.mark.parametrize("source", FILES)
def test_threads_share_the_first_scan_of_a_file_and_of_its_copy(source):
    expected, file = tv.read(FILES[source]()).to_pandas(), tv.read(FILES[source]())
    assert_same(at_once(file.to_pandas) + at_once(copy.deepcopy(file).to_pandas), expected)


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
def test_a_pickle_outlives_the_original_and_the_working_directory(source, tmp_path, monkeypatch):
    frame = SOURCES[source]()
    frame = tv.read(frame) if source in FILES else frame
    datas = [
        ab(frame),
        tv.observations(frame, value="y"),
        tv.aggregates(frame, arm="arm", control="control", n="n", mean="y", var="var"),
    ]
    expected, pickled = [str(MODEL.fit(data)) for data in datas], pickle.dumps(datas)
    del frame, datas
    monkeypatch.chdir(tmp_path.parent)
    assert [str(MODEL.fit(data)) for data in pickle.loads(pickled)] == expected


def test_a_pickle_holds_a_files_options_but_not_its_rows():
    file = tv.read(written("days.csv", b"Title\nday,n\n" + b"01/02/2024,1\n" * 999), dayfirst=True)
    pickled = pickle.dumps(file)
    assert len(pickled) < 2000
    assert set(pickle.loads(pickled).to_pandas()["day"]) == {pd.Timestamp("2024-02-01")}


def test_a_copy_reports_a_changed_or_missing_file_when_it_is_used():
    pickled = pickle.dumps(tv.read(written("rows.csv", CSV)))
    written("rows.csv", b"other\n1\n")
    changed = pickle.loads(pickled)
    with pytest.raises(tv.TVModelError, match="now has 'other'"):
        changed.to_pandas()
    Path("rows.csv").unlink()
    missing = pickle.loads(pickled)
    with pytest.raises(tv.TVModelError, match=r"'rows\.csv' cannot be read"):
        missing.to_pandas()


def test_relations_of_one_file_can_be_joined_after_their_thread_has_ended():
    file = tv.read(written("rows.csv", b"a,b\n1,2\n2,3\n"))
    [(a, b)] = at_once(lambda: [file.scan([name])[0].set_alias(name) for name in "ab"], threads=1)
    assert a.join(b, "a.c0 = b.c0").fetchall() == [(2, 2)]


@pytest.mark.slow
@pytest.mark.parametrize("start", ["loky", "spawn", pytest.param("fork", marks=needs_fork)])
def test_other_processes_fit_the_same(start):
    datas = [ab(FILES[name]()) for name in ("csv", "xlsx", "parquet", "stream")]
    expected = [str(MODEL.fit(data)) for data in datas]
    if start == "loky":
        with loky.ProcessPoolExecutor(1) as pool:  # joblib's default back end
            fits = list(pool.map(MODEL.fit, datas))
    else:
        with multiprocessing.get_context(start).Pool(1) as pool:
            fits = pool.map_async(MODEL.fit, datas).get(300)
    assert list(map(str, fits)) == expected


@needs_fork
def test_a_forked_child_keeps_a_stream_that_its_parent_has_dropped():
    context = multiprocessing.get_context("fork")
    dropped, results = context.Event(), context.Queue()

    def count(file):
        dropped.wait()
        try:
            results.put(len(file.to_pandas()))
        except tv.TVModelError as error:
            results.put(error)

    child = context.Process(target=count, args=[tv.read(io.BytesIO(LATE_GAP))], daemon=True)
    child.start()  # This also drops the parent's reference to the arguments.
    gc.collect()
    dropped.set()
    assert results.get(timeout=300) == 401
    child.join()


def test_a_copy_removes_its_own_temporary_files(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    copied = copy.deepcopy(tv.read(io.BytesIO(LATE_GAP)))
    assert len(copied.to_pandas()) == 401
    assert len(list(tmp_path.iterdir())) == 1
    del copied
    assert not list(tmp_path.iterdir())

import gc
import gzip
import io
import os
import tempfile
from pathlib import Path

import pytest

from tvmodel.errors import TVModelError
from tvmodel.io import read


def test_scan_renames_the_chosen_columns_and_ignores_the_rest(write):
    file = read(write('when,it\'s,"a""b",A,a\n01/02/2024,1,x,2,3\n'))
    relation, notes = file.scan(["a", 'a"b', "it's", "A", "a"])
    assert relation.columns == ["c0", "c1", "c2", "c3", "c4"]
    assert file.scan(["A"])[0].fetchall() == [(2,)]
    assert (relation.fetchall(), notes) == ([(3, "x", 1, 2, 3)], ())


def test_a_column_is_checked_only_once(write):
    path = write("a\n1\n")
    file = read(path)
    file.scan(["a"])
    path.write_text("a\nword\n")
    assert file.scan(["a"])[0].types == ["BIGINT"]


def test_to_pandas_has_the_real_names_and_the_notes(write):
    frame = read(write(" zip ,n\n01234,2\n")).to_pandas()
    assert frame.to_dict("list") == {"zip": ["01234"], "n": [2]}
    assert "'01234'" in frame.attrs["notes"][0]


@pytest.mark.parametrize("name", ["d[1].csv", "d*.csv", "d'1\".csv", "d\\1.gz", "f0=7/d?.CSV"])
def test_an_existing_path_is_taken_literally(write, load, name):
    write("a\n9\n", "d1.csv")
    assert load(write("a\n1\n", name))[1] == [(1,)]


def test_a_glob_joins_files_in_order_and_types_them_together(write, load):
    write("a;b\n2.5;y\n", "2.csv")
    write(gzip.compress(b"Title\na,b\n3,z\n"), "3.csv.gz")
    path = write("a,b\n1,x\n", "1.csv")
    assert load(path.parent / "*.csv*")[1] == [(1.0, "x"), (2.5, "y"), (3.0, "z")]


def test_files_of_a_glob_need_the_same_columns_in_any_order(write, load):
    pattern = write("a,b\n1,2\n", "1.csv").with_name("*.csv")
    write("b,a\n4,3\n", "2.csv")
    assert load(pattern)[1] == [(1, 2), (3, 4)]
    write("a,c\n1,2\n", "3.csv")
    with pytest.raises(TVModelError, match=r"different headers.*'b' and 'c'"):
        read(pattern)


def test_a_stream_is_spooled_and_cleaned_up_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    file = read(io.BytesIO(gzip.compress(b"a\n1\n")))
    assert file.scan(["a"])[0].fetchall() == [(1,)]
    assert list(tmp_path.iterdir())
    del file
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "message"),
    [("date.csv", "does not exist. Did you mean 'data.csv'"), ("*.tsv", "No file")],
)
def test_a_path_that_gives_no_file_is_refused(write, name, message):
    with pytest.raises(TVModelError, match=message):
        read(write("a\n1\n").parent / name)


def test_a_text_stream_is_refused():
    with pytest.raises(TVModelError, match="stream of bytes"):
        read(io.StringIO("a\n1\n"))


@pytest.mark.parametrize(
    "option",
    [
        {"header": 0},
        {"encoding": "klingon"},
        {"delimiter": ";;"},
        {"decimal": ";"},
        {"dayfirst": 1},
        {"sheet": 0},
    ],
)
def test_a_bad_option_is_named(write, option):
    with pytest.raises(TVModelError, match=f"{next(iter(option))}="):
        read(write("a\n1\n"), **option)


def test_duckdb_neither_installs_nor_loads_extensions(write):
    file = read(write("a\n1\n"))
    relation, _ = file.scan(["a"])
    settings = [f"current_setting('auto{verb}_known_extensions')" for verb in ("install", "load")]
    assert relation.project(", ".join(settings)).fetchall() == [(False, False)]


@pytest.mark.skipif("TVMODEL_DATA" not in os.environ, reason="TVMODEL_DATA is not set")
def test_a_public_file_with_missing_values_matches_pandas():
    import pandas as pd

    path = Path(os.environ["TVMODEL_DATA"]) / "bruhn_schools.csv"
    frame = read(path).to_pandas().astype(float)
    pd.testing.assert_frame_equal(frame, pd.read_csv(path).astype(float))

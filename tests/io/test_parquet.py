import contextlib
import gzip
import math
from datetime import UTC, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tvmodel.errors import TVModelError
from tvmodel.io import read


def save(path, columns):
    pq.write_table(pa.table(columns), path)
    return path


def test_stored_types_are_kept_whatever_the_ending(tmp_path, load):
    columns = {" a ": ["1", ""], "A": [1.5, math.nan], "d": [Decimal("1.25"), None]}
    path = save(tmp_path / "x[1].csv", columns)
    assert load(path) == (("a", "A", "d"), [("1", 1.5, 1.25), (None, None, None)], "")


@pytest.mark.parametrize("statistics", [True, False])
@pytest.mark.parametrize("first", [1, {"p": "x", "q": "y"}], ids=["flat", "nested"])
def test_empty_text_is_missing_in_any_row_group_of_any_file(tmp_path, load, statistics, first):
    for name, last in (("1.parquet", "y"), ("2.parquet", "")):
        table = pa.table({"n": [first] * 2, "a": ["x", last], "b": ["x", "y"]})
        pq.write_table(table, tmp_path / name, row_group_size=1, write_statistics=statistics)
    rows = load(tmp_path / "*.parquet")[1]
    assert [row[1:] for row in rows] == [("x", "x"), ("y", "y"), ("x", "x"), (None, "y")]


def test_zoned_times_are_given_in_utc(tmp_path, load):
    times = pa.array([datetime(2024, 1, 1, tzinfo=UTC)], pa.timestamp("us", "Asia/Tokyo"))
    _, rows, notes = load(save(tmp_path / "x", {"t": times}))
    assert rows == [(datetime(2024, 1, 1),)]
    assert "UTC" in notes


def test_a_glob_widens_numbers_instead_of_rounding(tmp_path, load):
    save(tmp_path / "1.parquet", {"a": [1]})
    save(tmp_path / "2.parquet", {"a": [2.5]})
    assert load(tmp_path / "*.parquet")[1] == [(1.0,), (2.5,)]


@pytest.mark.parametrize(
    ("other", "message"), [({"b": [1]}, "different headers"), ({"a": ["x"]}, "'a' is int64")]
)
def test_a_glob_of_unlike_files_is_refused(tmp_path, other, message):
    save(tmp_path / "1.parquet", {"a": [1]})
    save(tmp_path / "2.parquet", other)
    with pytest.raises(TVModelError, match=message):
        read(tmp_path / "*.parquet")


def test_gzipped_parquet_is_read(tmp_path, write, load):
    content = save(tmp_path / "x", {"a": [1]}).read_bytes()
    assert load(write(gzip.compress(content)))[1] == [(1,)]


def test_a_truncated_file_is_refused(tmp_path, write):
    content = save(tmp_path / "x", {"a": [1]}).read_bytes()
    with pytest.raises(TVModelError, match="cut short"):
        read(write(content[:-20]))


def test_no_damage_to_the_footer_ends_the_process(tmp_path, write, load):
    content = save(tmp_path / "x", {"a": ["x", None]}).read_bytes()
    required = content.replace(b"\x15\x0c\x25\x02", b"\x15\x0c\x25\x00")  # The column's repetition.
    assert required != content
    with contextlib.suppress(TVModelError):
        assert len(read(write(required)).to_pandas()) == 2

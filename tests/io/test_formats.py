import io
import json
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from benchmarks.exports import PACKINGS
from tvmodel.errors import TVModelError
from tvmodel.io import read

FRAME = pd.DataFrame({"arm": ["A", "B", "A"], "store": ["007", "7", "8"], "y": [1.5, -2.0, 4.25]})
TABLE = tuple(FRAME), list(FRAME.itertuples(index=False, name=None))
TEXT = FRAME.to_csv(index=False).encode()


def _arrow_stream(path):
    table = pa.table(FRAME)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write(table)


WRITERS = {
    "feather": FRAME.astype({"arm": "category"}).to_feather,
    "arrow stream": _arrow_stream,
    "stata": lambda path: FRAME.astype({"arm": "category"}).to_stata(path, write_index=False),
    "stata 118": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "json lines": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "json array": lambda path: FRAME.to_json(path, orient="records", indent=1),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_is_known_by_its_content_and_refused_if_cut_short(tmp_path, write, load, name):
    WRITERS[name](path := tmp_path / "data")
    assert load(path)[:2] == TABLE
    assert load(write(PACKINGS["xz"](path.read_bytes())))[:2] == TABLE
    with pytest.raises(TVModelError, match="cut short"):
        load(write(path.read_bytes()[: path.stat().st_size * 5 // 6]))


@pytest.mark.parametrize("name", PACKINGS)
def test_a_packed_file_is_read_and_refused_if_cut_short(write, load, name):
    assert load(write(PACKINGS[name](TEXT)))[:2] == TABLE
    packed = PACKINGS[name](TEXT + b"".join(b"A,x,%d\n" % row for row in range(5000)))
    with pytest.raises(TVModelError, match="cut short"):
        load(write(packed[: len(packed) // 2]))


def test_the_parts_in_an_archive_are_one_table_without_its_readme(load):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("README.txt", "About this export")
        archive.writestr("a.csv", FRAME[:2].to_csv(index=False))
        archive.writestr("b.csv", FRAME[2:].to_csv(index=False))
    *table, notes = load(io.BytesIO(packed.getvalue()))
    assert tuple(table) == TABLE
    assert "'README.txt'" in notes


@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize("pattern", ["", "**/*"])
def test_partitions_are_columns_and_markers_are_no_data(tmp_path, load, ending, pattern):
    parts = {"year=2024/city=New%20York": {"a": [1], "b": [2]}}
    parts["year=2025/city=__HIVE_DEFAULT_PARTITION__"] = {"b": [4], "a": [3]}
    for name, columns in parts.items():
        (tmp_path / name).mkdir(parents=True)
        getattr(pd.DataFrame(columns), f"to_{ending}")(tmp_path / name / "part", index=False)
        (tmp_path / name / ".part.crc").write_bytes(b"crc")
    (tmp_path / "_SUCCESS").touch()
    names, rows, _ = load(tmp_path / pattern)
    assert names == ("a", "b", "year", "city")
    assert rows == [(1, 2, 2024, "New York"), (3, 4, 2025, None)]


def test_a_folder_with_no_data_is_refused(tmp_path):
    (tmp_path / "_SUCCESS").touch()
    with pytest.raises(TVModelError, match="no files of data"):
        read(tmp_path)


def test_an_object_in_a_record_gives_a_column_for_each_key(write, load):
    records = [{"y": 1, "user": {"os": "iOS", "a/b": 2}}, {"y": 2, "user": {"os": "Web"}}, {"y": 3}]
    names, rows, _ = load(write("\n".join(map(json.dumps, records))))
    assert names == ("y", "user.a/b", "user.os")
    assert rows == [(1, 2, "iOS"), (2, None, "Web"), (3, None, None)]

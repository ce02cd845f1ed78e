"""Subtotals and labels in outline form, and the ordinary tables that resemble them."""

import duckdb
import numpy as np
import pandas as pd
import pytest

from tvmodel.io import read, subtotals

AMOUNTS = ["visits", "orders"]


def totals(countries=4):
    keys = {"week": [1, 2], "os": ["Android", "iOS", "Web"]}
    keys["country"] = [f"c{number}" for number in range(countries)]
    frame = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    rng = np.random.default_rng(0)
    visits = rng.integers(900, 9000, len(frame))
    return frame.assign(visits=visits, orders=rng.binomial(visits, 0.1))


def with_sums(frame, **labels):
    kept = [name for name in ("week", "os", "country") if name not in labels]
    return pd.concat([frame, frame.groupby(kept, as_index=False)[AMOUNTS].sum().assign(**labels)])


def assert_reads_as(path, expected, **options):
    found = read(path, **options).to_pandas()
    assert len(found) == len(expected)
    assert found[AMOUNTS].sum().tolist() == expected[AMOUNTS].sum().tolist()
    return " ".join(found.attrs["notes"])


@pytest.mark.parametrize("label", ["All", "Total", "", "World", "All countries"])
@pytest.mark.parametrize("order", [1, -1])
def test_subtotals_are_told_by_their_labels_and_their_sums(write, label, order):
    table = with_sums(totals(), country=label).reset_index(drop=True)
    table["rate"] = table.orders / table.visits
    path = write(table.iloc[:, ::order].to_csv())
    assert "6 rows of totals" in assert_reads_as(path, totals())
    assert_reads_as(path, table, verbatim=True)


@pytest.mark.parametrize("label", ["All", "Total", ""])
def test_a_level_that_is_only_named_like_a_total_is_data(write, label):
    assert_reads_as(write(totals().replace({"c1": label}).to_csv(index=False)), totals())


@pytest.mark.parametrize(
    ("grouping", "missing"), [("ROLLUP", "c1"), ("ROLLUP", "iOS"), ("CUBE", "nothing")]
)
@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_rows_that_a_database_adds_go_and_a_missing_level_stays(
    tmp_path, grouping, missing, ending
):
    frame, path = totals().replace({missing: None}), tmp_path / f"data.{ending}"
    sums = "sum(visits)::INT AS visits, sum(orders)::INT AS orders"
    query = f"SELECT week, os, country, {sums} FROM frame GROUP BY {grouping} (week, os, country)"
    duckdb.connect().execute(f"COPY ({query} ORDER BY ALL) TO '{path}'")
    assert_reads_as(path, frame)


@pytest.mark.parametrize("control", ["control", "None"])
@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_an_arm_with_half_of_the_rows_by_design_is_no_subtotal(tmp_path, control, ending):
    frame = pd.DataFrame({"arm": [control, "B", "C"] * 4, "os": np.repeat(list("abcd"), 3)})
    frame["visits"] = np.outer([1, 2, 3, 7], [5000, 3000, 2000]).ravel()
    frame["orders"] = np.random.default_rng(0).binomial(frame.visits, 0.1)
    getattr(frame, f"to_{ending}")(tmp_path / "data", index=False)
    assert assert_reads_as(tmp_path / "data", frame) == ""


def test_subtotals_among_rows_of_events_are_skipped(write, load):
    content = "arm,y\nA,1.5\nA,2\nA Total,3.5\nB,4\nB,1\nB Total,5\nGrand Total,8.5\n"
    assert load(write(content))[1] == [("A", 1.5), ("A", 2), ("B", 4), ("B", 1)]


def test_subtotals_at_the_foot_of_a_large_table_are_found_or_warned_of(write, monkeypatch):
    frame = totals(9000)
    table = with_sums(frame, country="All")
    path = write(table.to_csv(index=False))
    assert path.stat().st_size > 1_000_000
    assert_reads_as(path, frame)
    monkeypatch.setattr(subtotals, "_MOST_CELLS", 1000)
    assert "too large to be searched" in assert_reads_as(path, table)


def test_a_label_on_the_first_row_of_its_group_is_filled_down(write):
    frame = totals(150)
    outline = frame.astype({"week": str})
    outline.loc[frame.duplicated(["week", "os"]), "os"] = ""
    outline.loc[frame.duplicated("week"), "week"] = ""
    path = write(outline.to_csv(index=False))
    assert read(path).to_pandas().to_dict("list") == frame.to_dict("list")
    assert read(path, verbatim=True).to_pandas().os.count() == 6


@pytest.mark.parametrize(
    "cells",
    [
        ["12.5", "", "", "3.25", "", "", "80", "", "7", ""],
        ["new", "", "", "new", "", "old", "", "", "", ""],
        ["a", "b", "c", "d", "", "", "", "", "", ""],
        ["u1", "", "u2", "u3", "", "", "u4", "u5", "", "u6"],
    ],
    ids=["amounts", "repeats", "a short column", "identifiers"],
)
def test_a_column_with_missing_values_is_not_filled(write, load, cells):
    lines = [f"{cell},{'AB'[at % 2]},{at}" for at, cell in enumerate(cells)]
    _, rows, _ = load(write("\n".join(["x,arm,y", *lines])))
    assert [row[0] is None for row in rows] == [not cell for cell in cells]


def test_cells_merged_down_a_sheet_hold_their_value_in_each_row(tmp_path):
    frame, path = totals(), tmp_path / "data.xlsx"
    frame.set_index(["week", "os", "country"]).to_excel(path, merge_cells=True)
    assert read(path).to_pandas().to_dict("list") == frame.to_dict("list")
    assert read(path, verbatim=True).to_pandas().week.count() == 2

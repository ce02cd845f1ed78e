import math
from datetime import date, datetime

import pytest

from tvmodel.errors import TVModelError
from tvmodel.io import read


@pytest.fixture
def column(write):
    """Read cells, given with `|` between them, as one column: its type, values and notes."""

    def column(cells, delimiter=";", **options):
        rows = [f'{at}{delimiter}"{cell}"\n' for at, cell in enumerate(cells.split("|"))]
        file = read(write(f"id{delimiter}x\n" + "".join(rows)), **options)
        relation, notes = file.scan(["x"])
        return str(relation.types[0]), [row[0] for row in relation.fetchall()], " ".join(notes)

    return column


@pytest.mark.parametrize(
    ("cells", "kind", "values"),
    [
        ("0|1|NA|", "BIGINT", [0, 1, None, None]),
        ("+3| 4 |−5|1 000|null", "BIGINT", [3, 4, -5, 1000, None]),
        ("9223372036854775807|1", "BIGINT", [2**63 - 1, 1]),
        ("1,234,567|1,234|1,23,456", "BIGINT", [1234567, 1234, 123456]),
        ("1.234.567|1.234", "BIGINT", [1234567, 1234]),
        ("1.234|.5|1e3|N/A|NaN", "DOUBLE", [1.234, 0.5, 1000, None, None]),
        ("1|inf|-Infinity", "DOUBLE", [1, math.inf, -math.inf]),
        ("−1.234|2.5", "DOUBLE", [-1.234, 2.5]),
        ("1,234.5|1,234|1'000.5", "DOUBLE", [1234.5, 1234, 1000.5]),
        ("1.234,5|1.234|0,125|1\u00a0000,5", "DOUBLE", [1234.5, 1234, 0.125, 1000.5]),
        ("4|4.0|4.00|4.5", "DOUBLE", [4, 4, 4, 4.5]),
        ("$1,234.50|-$2|$-3|($4.25)|$ -|NA", "DOUBLE", [1234.5, -2, -3, -4.25, 0, None]),
        ("1.234,50 €|-2,5 €", "DOUBLE", [1234.5, -2.5]),
        ("HK$12|HK$1,200.5", "DOUBLE", [12, 1200.5]),
        ("12 Kč|1 200 Kč", "BIGINT", [12, 1200]),
        ("12.5%|-3 %|0", "DOUBLE", [0.125, -0.03, 0]),
        ("1.5|(2.5)|3.5-|\u20134.5", "DOUBLE", [1.5, -2.5, -3.5, -4.5]),
        ("1|-|.|#DIV/0!|n.a.|None", "BIGINT", [1, *[None] * 5]),
        ("5%|0.05", "VARCHAR", ["5%", "0.05"]),
        ("TRUE|no|1|0|Yes|NA", "BOOLEAN", [True, False, True, False, True, None]),
        ("YES|NO", "BOOLEAN", [True, False]),
        ("NO|NO|NA", "VARCHAR", ["NO", "NO", "NA"]),
        ("NA|US||null", "VARCHAR", ["NA", "US", None, "null"]),
        ("New\u00a0York", "VARCHAR", ["New York"]),
        ("NA|NA", "VARCHAR", ["NA", "NA"]),
        ("1.2.10|1.3.11", "VARCHAR", ["1.2.10", "1.3.11"]),
        ("1_000|0x10", "VARCHAR", ["1_000", "0x10"]),
        ("2024-01-31|NA", "DATE", [date(2024, 1, 31), None]),
        ("2024/1/31|31 Jan 2024|January 31, 2024|31-JAN-24", "DATE", [date(2024, 1, 31)] * 4),
        ("01.02.2024|13.02.2024", "DATE", [date(2024, 2, 1), date(2024, 2, 13)]),
        ("1/2/24|1/13/24", "DATE", [date(2024, 1, 2), date(2024, 1, 13)]),
        ("2024-01-31T13:05:00|2024-01-31 13:05", "TIMESTAMP", [datetime(2024, 1, 31, 13, 5)] * 2),
        ("1/31/2024 1:05 PM|2024-01-31T13:05Z", "TIMESTAMP", [datetime(2024, 1, 31, 13, 5)] * 2),
        ("2024-01-31T01:00:00+02:00", "TIMESTAMP", [datetime(2024, 1, 30, 23)]),
        ("2024-01-31 01:00:00 UTC", "TIMESTAMP", [datetime(2024, 1, 31, 1)]),
        ("31.01.2024 01:00:00.5", "TIMESTAMP", [datetime(2024, 1, 31, 1, 0, 0, 500000)]),
    ],
)
def test_cells_get_the_type_that_fits_them_all(column, cells, kind, values):
    assert column(cells)[:2] == (kind, values)


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        ("10001|01234", "01234"),
        ("1|9223372036854775808", "9223372036854775808"),
        ("1.5|2|pending|NA", "pending"),
        ("2024-01-31|2024-02-30", "2024-02-30"),
        ("true|false|maybe", "maybe"),
        ("$1.50|€2.50", "€"),
        ("4.1|4.10|4.2", "4.10"),
        ("4,1|4,10", "4,10"),
        ("4.9|4.10|4.11", "4.10"),
        ("0.12345678901234567890|0.12345678901234567891", "0.12345678901234567891"),
    ],
)
def test_a_column_that_stays_text_says_why(column, cells, named):
    kind, values, notes = column(cells)
    assert (kind, values) == ("VARCHAR", cells.split("|"))
    assert repr(named) in notes


@pytest.mark.parametrize(
    ("last", "kind", "value"),
    [("0.5", "DOUBLE", 0.5), ("oops", "VARCHAR", "oops"), ("007", "VARCHAR", "007")],
)
def test_the_last_row_of_a_long_file_counts_towards_the_type(column, last, kind, value):
    found, values, _ = column("7|" * 30_000 + last)
    assert (found, values[-1]) == (kind, value)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ("1.234|12", {}, r"'x' has '1.234'.*decimal=','"),
        ("1,234|12", {}, r"'x' has '1,234'.*decimal=','"),
        ("1.5|2,5", {}, "both '1.5' and '2,5'"),
        ("01/02/2024", {}, "'x' has '01/02/2024'.*dayfirst=True"),
        ("13/02/2024|02/13/2024", {}, "both '13/02/2024'"),
        ("13/02/2024", {"dayfirst": False}, "pass dayfirst=True"),
    ],
)
def test_an_ambiguous_column_is_refused(column, cells, options, message):
    with pytest.raises(TVModelError, match=message):
        column(cells, **options)


@pytest.mark.parametrize(
    ("cell", "options", "value"),
    [
        ("1.234", {"decimal": "."}, 1.234),
        ("1.234", {"decimal": ","}, 1234),
        ("1,234", {"decimal": "."}, 1234),
        ("1,234", {"decimal": ","}, 1.234),
        ("01/02/2024", {"dayfirst": True}, date(2024, 2, 1)),
        ("01/02/2024", {"dayfirst": False}, date(2024, 1, 2)),
    ],
)
def test_an_option_settles_the_ambiguity(column, cell, options, value):
    assert column(cell, **options)[1:] == ([value], "")


def test_a_number_against_the_stated_decimal_mark_stays_text(column):
    kind, _, notes = column("1.5", decimal=",")
    assert kind == "VARCHAR"
    assert "'1.5' is not a number with decimal=','" in notes


@pytest.mark.parametrize(("cell", "value"), [("1.234", 1.234), ("1,234", 1234)])
def test_between_commas_the_point_is_the_decimal_mark_with_a_note(column, cell, value):
    _, values, notes = column(cell, delimiter=",")
    assert values == [value]
    assert "decimal=','" in notes


def test_decimal_commas_elsewhere_make_a_point_mark_thousands(write, load):
    _, rows, notes = load(write('a,b\n1.234,"0,5"\n'))
    assert rows == [(1234, 0.5)]
    assert "decimal='.'" in notes


def test_a_column_is_kept_as_text_when_asked(column):
    assert column("$1|NA", text="x") == ("VARCHAR", ["$1", "NA"], "")
    with pytest.raises(TVModelError, match="'y' is not in"):
        column("1", text=["y"])


def test_a_version_far_down_a_file_is_kept_apart(column):
    kind, values, _ = column("4.1|4.2|" * 300 + "4.10")
    assert (kind, values[-1]) == ("VARCHAR", "4.10")

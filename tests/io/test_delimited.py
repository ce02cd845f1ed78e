import gzip

import pytest

from tvmodel.errors import TVModelError
from tvmodel.io import read

CLEAN = "arm,city,spend\nA,Köln,1.5\nB,Rome,20\nA,Oslo,3.25\n"
NAMES = ("arm", "city", "spend")
ROWS = [("A", "Köln", 1.5), ("B", "Rome", 20.0), ("A", "Oslo", 3.25)]
LONG = CLEAN + "B,Rome,2\n" * 3000


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        gzip.compress(CLEAN.encode(), mtime=0),
        gzip.compress(CLEAN.replace(",", "\t").encode("utf-16"), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n", 2),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", "\n  \n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", ",\n", 1),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   ").replace("\n", "  \n"),
        CLEAN.replace(",", " ,\u00a0"),
        CLEAN.replace(",Rome", ',   "Rome"'),
        CLEAN.replace("ö", "o\u0308"),
    ],
    ids=lambda content: ascii(content)[:50],
)
def test_spellings_of_one_table_give_the_same_rows_and_no_note(write, load, content):
    assert load(write(content)) == (NAMES, ROWS, "")


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("Spring test\n\n" + CLEAN, "'Spring test'"),
        ("Spring test,,\n,,\n" + CLEAN, "'Spring test'"),
        ("Exported,2024-01-31\nBy,Ann\n" + CLEAN, "2 rows above"),
        ("Who,,Outcome\n" + CLEAN, "'Who Outcome'"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "1 row above"),
        (CLEAN.replace(",", ";").replace(".", ","), "decimal comma"),
        (CLEAN + ",,\n,,\n", "2 empty rows"),
        (CLEAN.replace("B,", "arm,city,spend\nB,"), "1 repeated header"),
        (CLEAN + "Total,,24.75\n", "line 5"),
        (CLEAN + "Total,,24.8\n,,\n", "line 5"),
        (CLEAN + "All arms,,24.75\n", "line 5"),
        (gzip.compress(f"{CLEAN},Grand Total,24.75\n".encode(), mtime=0), "line 5"),
        (CLEAN + "\nSource: the shop\n", "'Source: the shop'"),
        (CLEAN + "\nReport\nAcme\n", "'Report' and 'Acme'"),
        (CLEAN + "\nDay,Users\nMon,5\n", "another table"),
        (CLEAN.encode("cp1252"), "Windows-1252"),
        ("# by a tool, v2, today\n" + CLEAN, "'# by a tool v2 today'"),
        pytest.param("# a comment\n" * 400 + CLEAN, "400 rows above", id="comments"),
        (CLEAN.replace("B,", "# checked\nB,"), "a comment"),
        (CLEAN + "3 rows selected.\n", "count of rows"),
        (CLEAN + "Count,3,\n", "count of rows"),
        (CLEAN + "3\n", "count of rows"),
        (CLEAN.replace("\nA", "\n,,EUR\nA", 1), "'EUR'"),
        (CLEAN.replace("\nA", "\nTotal,,24.75\nA", 1) + "Total,,24.75\n", "line 2"),
        (CLEAN.replace("\nA", "\n,,24.75,Grand total\nA", 1), "line 2"),
    ],
)
def test_what_is_skipped_or_guessed_is_noted(write, load, content, note):
    names, rows, notes = load(write(content))
    assert (names, rows) == (NAMES, ROWS)
    assert note in notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n ,\n", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b,a \n1,2,3\n", "more than one column named 'a'"),
        ("a,b\n1,2,3\n4,5,6\n", "Line 2 .* 3 fields"),
        ("a,b\nx,2,3\ny,5,6\n", "Line 2 .* 3 fields"),
        ("a,b,\n1,2\n3,4\n5,6,7,8\n", "Line 2 .* 2 fields"),
        (CLEAN + "7\n", "Line 5 .* 1 field"),
        ("arm,city,spend\nTotal,,99\n" + CLEAN[15:], "Line 2 .* 'Total', but is not the sum"),
        (CLEAN + "A," + "x" * 2_000_001 + ",1", "too long|over 2,000,000"),
        (LONG + "A," + "é" * 1_500_000 + ",1", "line 3,005 .* too long"),
        (LONG + "A,Rome\n", "Line 3,005 .* 2 fields"),
        (LONG + "A,Rome,1,5\n", "Line 3,005 .* 4 fields"),
        (LONG + "A,Rome,Italy,\n", "Line 3,005 .* 4 fields"),
        (LONG + "A,Rome,1,,\nB,Oslo,2\n", "Line 3,005 .* 5 fields"),
        (LONG + 'A,"Ro\nme",1\nB,Oslo,2,\n', "Line 3,007 .* 4 fields"),
        (LONG + 'A,"Rome,1\nB,Oslo,2\n', "Line 3,005 .* quotation mark"),
        (LONG.replace("\n", ",\n") + "A,Rome,1,5\n", "'5' in a column with no header"),
        (CLEAN + "Total,,99\n", "Line 5 .* 'Total', but is not the sum"),
        (CLEAN.replace("Köln", "Москва").encode("cp1251"), "such as encoding='cp1251'"),
        (CLEAN.replace("Köln", "Wrocław").encode("cp1250"), "such as encoding='cp1250'"),
        (CLEAN.replace("Köln", "上海").encode("gbk"), "encoding='gb18030'"),
        (CLEAN.replace("Köln", "Zürich").encode("cp850"), "such as encoding='cp850'"),
        (LONG.encode() + b"A,K\xf6ln,1\n", "Line 3,005 .* in column 'city'"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (gzip.compress(LONG.encode())[:-4], "cut short"),
        (gzip.compress(LONG.encode())[:-8] + bytes(8), "damaged"),
        ('{"a": {"0": 1}}', "orient='records'"),
        (b"$FL2@(#) IBM SPSS", "read_spss"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\x01", "not CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_broken_file_is_refused_whichever_column_is_used(write, content, message):
    def scan_first_column():
        file = read(write(content))
        file.scan(file.columns[:1])

    with pytest.raises(TVModelError, match=message):
        scan_first_column()


def test_a_code_page_is_read_when_named(write, load):
    assert load(write(CLEAN.encode("cp1252")), encoding="cp1252") == (NAMES, ROWS, "")


def test_an_unusual_delimiter_is_used_when_named(write, load):
    assert load(write(CLEAN.replace(",", "¦")), delimiter="¦") == (NAMES, ROWS, "")


def test_a_totals_row_needs_no_label_if_it_adds_up(write, load):
    _, rows, notes = load(write(LONG + ",,6024.75\n"))
    assert len(rows) == 3003
    assert "line 3,005" in notes


def test_a_last_row_with_a_gap_is_data(write, load):
    assert load(write(CLEAN + ",,7\n"))[1:] == ([*ROWS, (None, None, 7.0)], "")


def test_a_recurring_total_label_is_data_with_a_note(write, load):
    _, rows, notes = load(write("brand,n\nTotal,1\nShell,2\nTotal,3\n"))
    assert rows == [("Total", 1), ("Shell", 2), ("Total", 3)]
    assert "Warning: Kept 2 rows that may total others" in notes


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        (",a\n0,x\n1,y\n", ("column1", "a"), [(0, "x"), (1, "y")]),
        (",,a,b\nx,y,1,2\nx,z,3,4\n", ("column1", "column2", "a", "b"), None),
        ("1.5\n2.5\n", ("column1",), [(1.5,), (2.5,)]),
        ("x\n1,5\n2,25\n", ("x",), [(1.5,), (2.25,)]),
        ("region,2023,2024\nEU,1,2\n", ("region", "2023", "2024"), [("EU", 1, 2)]),
        ('"a\nb",c\n1,2\n', ("a\nb", "c"), [(1, 2)]),
        ("a,b,c\n1,,\n2,,\nx,y,z\n", ("a", "b", "c"), None),
    ],
)
def test_odd_headers_lose_no_row(write, load, content, names, rows):
    found = load(write(content))
    assert found[0] == names
    assert found[1] == rows if rows else len(found[1]) == content.count("\n") - 1


def test_a_value_of_several_lines_is_noted(write, load):
    _, rows, notes = load(write('a,b\n"x,1\ny",2\nz,3\n'))
    assert rows == [("x,1\ny", 2), ("z", 3)]
    assert "several lines" in notes


def test_a_code_page_is_found_far_down_a_file(write, load):
    _, rows, notes = load(write((LONG.replace("ö", "o") + "A,Köln,1\n").encode("cp1252")))
    assert (len(rows), rows[-1]) == (3004, ("A", "Köln", 1))
    assert "Windows-1252" in notes


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_rows_that_r_has_named_keep_their_columns(write, load, delimiter):
    content = '"arm","n","m"\n"1","A",5,6\n"2","B",7,8\n'.replace(",", delimiter)
    names, rows, notes = load(write(content))
    assert (names, rows) == (("column1", "arm", "n", "m"), [(1, "A", 5, 6), (2, "B", 7, 8)])
    assert "one field short" in notes


def test_the_names_of_aggregated_columns_come_from_the_rows_above(write, load):
    names, rows, _ = load(write(",,y,y\n,,sum,max\narm,os,,\nA,iOS,3,2\nB,Web,9,7\nB,iOS,1,1\n"))
    assert (names, len(rows)) == (("arm", "os", "y sum", "y max"), 3)


def test_the_header_can_be_named_and_every_row_kept(write, load):
    path = write("x,y\n2023,2024\n1,2\nTotal,2\n")
    assert load(path, header=2, verbatim=True)[:2] == (("2023", "2024"), [("1", 2), ("Total", 2)])

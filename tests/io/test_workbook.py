import io
import zipfile
from datetime import date, datetime

import openpyxl
import pytest

from tvmodel.errors import TVModelError
from tvmodel.io import read


def workbook(number_format=None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if number_format:
            sheet["A2"].number_format = number_format
    book.save(stream := io.BytesIO())
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize("decimal", [None, ","])
def test_typed_cells_are_never_ambiguous(load, decimal):
    row = [1.234, True, date(2024, 2, 1), datetime(2024, 2, 1, 3, 4), "NA"]
    found = load(workbook(data=[list("abcde"), row, [2]]), decimal=decimal)
    assert found == (tuple("abcde"), [tuple(row), (2.0, None, None, None, None)], "")


def test_title_margin_totals_and_remarks_are_skipped(load):
    table = [["arm", "city", "n"], ["A", "Rome", 1], [], ["B", "Oslo", 2], ["Total", None, 3]]
    sheet = [["Report"], [], *([None, *row] for row in table), [], ["Source: the shop"]]
    names, rows, notes = load(workbook(data=sheet))
    assert (names, rows) == (("arm", "city", "n"), [("A", "Rome", 1), ("B", "Oslo", 2)])
    assert all(word in notes for word in ("'Report'", "totals", "'Source: the shop'"))


def test_a_number_shown_with_leading_zeros_keeps_them(load):
    assert load(workbook("00000", data=[["zip"], [1234]]))[1] == [("01234",)]


@pytest.mark.parametrize(("sheet", "value"), [(None, 1), ("two", 2), (2, 2), ("2", 2)])
def test_the_first_sheet_with_data_is_read_unless_another_is_named(load, sheet, value):
    _, rows, notes = load(workbook(one=[["a"], [1]], two=[["a"], [2]]), sheet=sheet)
    assert rows == [(value,)]
    assert ("not 'two'" in notes) == (sheet is None)


def test_a_cover_page_is_passed_over(load):
    _, rows, notes = load(workbook(cover=[["Read me"]], data=[["a", "b"], [1, 2]]))
    assert rows == [(1, 2)]
    assert "not 'cover'" in notes


def test_an_unknown_sheet_is_refused():
    with pytest.raises(TVModelError, match="Did you mean 'data'"):
        read(workbook(data=[["a"], [1]]), sheet="date")


def test_a_formula_gives_its_saved_result(load):
    saved = io.BytesIO()
    source = workbook(data=[["a"], [1], ["=1+1"], [3]])
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(saved, "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            new.writestr(name, content.replace(b"<v></v>", b"<v>2</v>"))
    assert load(io.BytesIO(saved.getvalue()))[1] == [(1,), (2,), (3,)]


def test_a_formula_with_no_saved_result_is_refused():
    with pytest.raises(TVModelError, match=r"Cell A2 .* formula"):
        read(workbook(data=[["a"], ["=1+1"]]))


def test_a_truncated_workbook_is_refused(write):
    with pytest.raises(TVModelError, match="no xlsx workbook"):
        read(write(workbook(data=[["a"], [1]]).read()[:-100]))

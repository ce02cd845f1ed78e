"""Nothing is dropped, filled or reinterpreted without proof, and what looks odd is warned of."""

import io
from datetime import date

import numpy as np
import pandas as pd
import pytest

import tvmodel as tv
from benchmarks import exports
from tests.io.test_structure import totals, with_sums
from tvmodel.cli import main

ROLES = {"numerator": "orders", "denominator": "visits", "period": "t"}
ORDERS = "Name,Total,Item\n#1,40.5,1\n#1,,2\n#2,12,1\n#2,,2\n#3,7.25,1\n#3,,2\n"


def frame_of(content, **options):
    return tv.read(io.BytesIO(content.encode()), **options).to_pandas()


def warnings_of(frame):
    return [note for note in frame.attrs["notes"] if note.startswith("Warning: ")]


def falling(periods, step):
    rows = pd.DataFrame({"t": periods, "visits": 50_000})
    rates = np.where(rows.index >= step, 0.07, 0.1)
    return rows.assign(orders=np.random.default_rng(0).binomial(50_000, rates))


def test_clean_tables_with_awkward_coincidences_come_back_as_written():
    assert [fault for seed in range(120) if (fault := exports.changed(seed))] == []


@pytest.mark.parametrize("columns", [["Name", "Total", "Item"], ["Total", "Item", "Name"]])
def test_an_orders_total_is_not_copied_down(columns):
    found = frame_of(pd.read_csv(io.StringIO(ORDERS))[columns].to_csv(index=False))
    assert (found["Total"].sum(), found.attrs["notes"]) == (59.75, ())


def test_numbers_that_were_filled_as_labels_are_refused_as_amounts(write):
    path = write("paid,item,arm\n10,1,A\n,2,A\n20,1,B\n,2,B\n35,1,A\n,2,A\n")
    with pytest.raises(tv.TVModelError, match="verbatim=True to count it once, or fill='paid'"):
        tv.observations(path, value="paid")


def test_labels_that_only_look_like_an_outline_are_filled_when_asked():
    text = "city,shop,y\nRome,a,1\n,b,2\nOslo,c,3\n,d,4\nBern,e,5\n,f,6\n"
    kept, filled = frame_of(text), frame_of(text, fill="city")
    assert (kept["city"].count(), "fill='city'" in warnings_of(kept)[0]) == (3, True)
    assert filled["city"].tolist() == ["Rome", "Rome", "Oslo", "Oslo", "Bern", "Bern"]
    assert filled.attrs["notes"] == ()


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_sums_that_agree_with_no_label_are_kept_with_a_warning(tmp_path, ending):
    table = with_sums(totals(), country="Europe")
    getattr(table, f"to_{ending}")(tmp_path / "data", index=False)
    found = tv.read(tmp_path / "data").to_pandas()
    assert (len(found), "'country' is 'Europe'" in warnings_of(found)[0]) == (len(table), True)


@pytest.mark.parametrize("label", ["All Users", "Total: Account", "Overall"])
def test_a_label_whose_rows_are_no_sums_is_warned_of_at_the_top(write, tmp_path, label):
    table = with_sums(totals(), country=label)
    table.loc[table["country"] == label, ["visits", "orders"]] -= 50
    path = write(table.to_csv(index=False))
    found = tv.diagnose(path, numerator="orders", period="week", before=1, after=2)
    assert str(found).splitlines()[1].startswith("! Warning: Kept 6 rows that may total others")
    found.to_html(tmp_path / "page.html")
    assert '<p class="alert">Warning: Kept 6 rows' in (tmp_path / "page.html").read_text("utf-8")
    assert warnings_of(tv.read(path, verbatim=True).to_pandas()) == []


def test_totals_of_an_account_go_and_those_of_its_parts_are_warned_of():
    rows = "1,A,1200\n1,B,300\n2,A,900\n2,B,200\n--,Total: Account,2600\n--,Total: Search,2000\n"
    found = frame_of("Day,Campaign,Clicks\n" + rows)
    assert (found["Clicks"].sum(), "'Total: Search'" in warnings_of(found)[0]) == (4600, True)


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_lists_in_cells_stay_lists_and_prove_no_decimal_mark(delimiter):
    frame = pd.DataFrame({"s": ["11.051", "8.912", "15.330"], "q": ["1,2", "2,3", "1,4"]})
    text = frame.to_csv(index=False, sep=delimiter)
    if delimiter != ",":
        with pytest.raises(tv.TVModelError, match="decimal="):
            frame_of(text)
    else:
        assert frame_of(text).to_dict("list") == {"s": [11.051, 8.912, 15.33], "q": [*frame["q"]]}
    assert frame_of(text, text="s")["q"].tolist() == [*frame["q"]]


@pytest.mark.parametrize("counts", [["987", "1.006"], ["12", "345.670"]])
def test_points_among_whole_counts_are_refused_with_both_readings(counts):
    text = "app,n\n" + "".join(f"0.5,{own}\n" for own in counts)
    with pytest.raises(tv.TVModelError, match=counts[1].replace(".", "")):
        frame_of(text)
    assert frame_of(text, decimal=",")["n"][1] == int(counts[1].replace(".", ""))


def test_a_workbooks_stored_numbers_are_never_in_doubt(tmp_path):
    pd.DataFrame({"y": [987, 1.006]}).to_excel(tmp_path / "book.xlsx", index=False)
    assert tv.read(tmp_path / "book.xlsx").to_pandas()["y"].tolist() == [987, 1.006]


@pytest.mark.parametrize("mark", "/-.")
def test_a_year_of_two_digits_is_last_only_if_the_days_vary_more(mark):
    days = pd.date_range("2024-02-20", periods=21)
    first, last = (
        pd.DataFrame({"t": days.strftime(mark.join(parts))}).to_csv(index=False)
        for parts in (["%y", "%m", "%d"], ["%d", "%m", "%y"])
    )
    with pytest.raises(tv.TVModelError, match=r"yearfirst=True .* or dayfirst=True"):
        frame_of("y," + first.replace("\n", "\n1,")[:-2])
    for text, options in ((first, {"yearfirst": True}), (last, {})):
        assert frame_of("y," + text.replace("\n", "\n1,")[:-2], **options)["t"].tolist() == [*days]


@pytest.mark.parametrize("spelt", ["{m:02}.{y}", "{m}.{y}", "{m} {y}", "P{m}-{y}", "FY{y} P{m}"])
@pytest.mark.parametrize("in_a_file", [True, False])
def test_months_with_their_years_are_in_time_order(write, spelt, in_a_file):
    names = [spelt.format(m=at % 12 + 1, y=2019 + at // 12) for at in range(18)]
    rows = falling(names, 14)
    found = tv.diagnose(write(rows.to_csv(index=False)) if in_a_file else rows, **ROLES)
    assert [(own.kind, own.start) for own in found.events] == [("step", names[14])]


@pytest.mark.parametrize(
    "names",
    [
        ["3Q23", "4Q23", "1Q24", "2Q24", "3Q24"],
        ["Oct", "Nov", "Dec", "Jan", "Feb"],
        ["11-23", "12-23", "01-24", "02-24", "03-24"],
        ["24/02/27", "24/02/28", "24/02/29", "24/03/01", "24/03/02"],
    ],
)
def test_periods_whose_order_is_not_certain_are_not_sorted(names):
    with pytest.raises(tv.TVModelError, match="order in time is not certain"):
        tv.diagnose(falling(names, 3), **ROLES)
    assert tv.diagnose(falling(names, 3), **ROLES, before=names[:3], after=names[3:]).change < -0.02


@pytest.mark.parametrize("count", [4, 400])
@pytest.mark.parametrize("gap", ["\n", "\n# Second\n"])
def test_a_second_table_of_the_same_width_is_left_out(count, gap):
    first = "day,Users\n" + "".join(f"{day},{day + 10}\n" for day in range(count))
    found = frame_of(f"{first}{gap}day,New users\n0,3\n1,4\n")
    assert found["Users"].tolist() == [*range(10, count + 10)]
    assert "another table" in " ".join(found.attrs["notes"])


def test_one_stray_word_after_a_gap_starts_no_table():
    assert len(frame_of("arm,y\nA,1\nB,2\nA,3\n\nB,pending\nA,4\n")) == 5


def test_titles_above_a_header_of_years():
    found = frame_of(
        "Source,Bank,\n\nUpdated,2024-03-28,\n\nLand,Code,2022,2023,\nA,a,1,2,\nB,b,3,4,\n"
    )
    assert found.to_dict("list") == {
        "Land": [*"AB"],
        "Code": [*"ab"],
        "2022": [1, 3],
        "2023": [2, 4],
    }


def stata(path, codes, labels):
    frame = pd.DataFrame({"arm": ["A", "B"] * 20, "y": np.resize(codes, 40)})
    frame.to_stata(path, write_index=False, value_labels={"y": labels})
    return path


def test_stata_codes_that_share_a_label_or_have_none(tmp_path):
    found = tv.read(stata(tmp_path / "t.dta", [1, 8, 9], {8: "Other", 9: "Other"})).to_pandas()
    assert (list(found), found["y"][:3].tolist()) == (["arm", "y"], ["1", "Other", "Other"])
    assert "share a label" in found.attrs["notes"][0]


@pytest.mark.parametrize(
    ("codes", "labels", "mean", "warns"),
    [
        ([0, 1, 1, 1], {0: "Not enrolled", 1: "Enrolled"}, 0.5, False),
        ([1, 2, 1, 1, 1, 1, 2, 2], {1: "Yes", 2: "No"}, 0.75, False),
        ([20, 30, 99, 40], {99: "Refused"}, 59.5, True),
    ],
)
def test_a_labelled_outcome_is_read_as_amounts(tmp_path, codes, labels, mean, warns):
    path = stata(tmp_path / "t.dta", codes, labels)
    fit = tv.Model().fit(tv.experiment(path, outcome="y", arm="arm", control="A"))
    assert (fit.segments[0].control, "! Warning: " in str(fit)) == (pytest.approx(mean), warns)


@pytest.mark.parametrize("frequency", ["Y", "Q-NOV", "M", "W", "D", "h"])
def test_pandas_periods_in_parquet_are_their_starts(tmp_path, frequency):
    periods = pd.period_range("1969-11-30", periods=40, freq=frequency)
    pd.DataFrame({"t": periods}).to_parquet(tmp_path / "t.parquet")
    assert tv.read(tmp_path / "t.parquet").to_pandas()["t"].tolist() == [*periods.start_time]


def test_an_error_says_what_the_reader_did(write, capsys):
    path = write("arm,y\nA,1.5\nB,2\nA,2\nB,4\nAll,9.5\n")
    with pytest.raises(tv.TVModelError, match=r"how the file was read: Skipped 1 row of totals"):
        tv.experiment(path, outcome="y", arm="arm", control="All")
    path = write('arm,q,day\nA,"1,2",13/01/2024\nB,3,14/01/2024\nA,1,15/01/2024\nB,2,16/01/2024\n')
    assert main(["fit", str(path), "--outcome", "q", "--arm", "arm", "--control", "A"]) == 1
    assert "may be a list; pass --decimal ',' if" in capsys.readouterr().err
    assert tv.read(path).to_pandas()["day"][0].date() == date(2024, 1, 13)

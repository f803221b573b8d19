"""A period is a span of time: dates, order lines, missing dates and returns."""

import datetime

import numpy as np
import openpyxl
import pytest

from edp_gym import ModelError, ModelWarning, read_demand
from edp_gym.inventory.sales.options import ReadOptions
from edp_gym.inventory.sales.sales_file import Sales

MONDAY = datetime.date(2024, 1, 1)


def day(k):
    return MONDAY + datetime.timedelta(days=int(k))


@pytest.fixture
def write(tmp_path):
    def save(header, rows):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (tmp_path / "sales.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / "sales.csv"

    return save


SPELLINGS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y"]
SPELLINGS += ["%y/%m/%d", "%d-%b-%y", '"%B %d, %Y"', "%a %d %b %Y", "%Y年%m月%d日"]
SPELLINGS += ["%Y-%m-%dT09:30:00+02:00", "%m/%d/%Y 1:05 PM"]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_order_lines_in_any_order_are_summed_by_day(write, spelling):
    rng = np.random.default_rng(0)
    days, amounts = rng.permutation(np.arange(150) % 45), rng.integers(1, 9, 150)
    rows = [
        (f"#{1001 + k}", day(d).strftime(spelling), x)
        for k, (d, x) in enumerate(zip(days, amounts, strict=True))
    ]
    assert (
        read_demand(write("Name,Created at,Lineitem quantity", rows)).tolist()
        == np.bincount(days, amounts).tolist()
    )


@pytest.mark.parametrize(
    ("dates", "period"),
    [
        (["Oct 23", "Nov 23", "Dec 23", "Jan-24", "Feb-24"], "month"),
        (["Okt 2023", "Nov 2023", "Dez 2023", "Jan 2024", "Feb 2024"], "month"),
        (["2023-10-31", "2023-11-30", "2023-12-31", "2024-01-31", "2024-02-29"], "month"),
        (["01/10/2023", "01/11/2023", "01/12/2023", "01/01/2024", "01/02/2024"], "month"),
        (["10/01/2023", "11/01/2023", "12/01/2023", "01/01/2024", "02/01/2024"], "month"),
        (["Q3 2023", "Q4 2023", "Q1 2024", "Q2 2024", "Q3 2024"], "quarter"),
        (["2023-W51", "2023-W52", "2024-W01", "2024-W02", "2024-W03"], "week"),
        ([day(k) for k in (0, 7, 14, 21, 28)], "week"),
        ([45320, 45321, 45322, 45323, 45324], "day"),
        ([1, 2, 3, 4, 5], "period"),
    ],
)
def test_newest_first_is_turned_round_and_the_period_is_found(write, dates, period):
    path = write("date,units", list(zip(dates, [5, 9, 7, 6, 8], strict=True))[::-1])
    assert read_demand(path).tolist() == [5, 9, 7, 6, 8]
    assert Sales(path, ReadOptions()).period == period


@pytest.mark.parametrize("spelling", ["%b %d", "%d/%m", "%a", "%d"])
def test_days_without_a_year_keep_the_files_order(write, spelling):
    values = [(7 * k) % 11 for k in range(500)]
    path = write("day,units", [(day(k).strftime(spelling), x) for k, x in enumerate(values)])
    assert read_demand(path).tolist() == values
    with pytest.raises(ModelError, match="no full dates"):
        read_demand(path, period="week")


def test_dates_that_fit_both_orders_are_asked_about(write):
    path = write(
        "date,units", [("03/04/2024", 1), ("02/05/2024", 2), ("09/04/2024", 3), ("01/06/2024", 4)]
    )
    with pytest.raises(ModelError, match=r"day first or month first.*--date-order"):
        read_demand(path)
    assert read_demand(path, date_order="dmy", missing="skip").tolist() == [1, 3, 2, 4]
    assert read_demand(path, date_order="mdy", missing="skip").tolist() == [4, 2, 1, 3]


def test_weeks_and_months_are_whole_ones(write):
    path = write("date,units", [(day(k), k) for k in range(3, 94)])  # 4 January to 3 April
    with pytest.warns(ModelWarning, match="week of 2024-01-01 and that of 2024-04-01"):
        weeks = read_demand(path, period="week")
    assert weeks.tolist() == np.arange(7, 91).reshape(-1, 7).sum(axis=1).tolist()
    with pytest.warns(ModelWarning, match="month of 2024-04"):
        months = read_demand(path, period="month")
    assert months.tolist() == [sum(range(a, b)) for a, b in ((3, 31), (31, 60), (60, 91))]
    with pytest.raises(ModelError, match="cannot be split into days"):
        read_demand(write("date,units", [(day(7 * k), 5) for k in range(9)]), period="day")


def test_missing_dates_are_named_unless_the_user_has_said(write):
    days = [0, 9, 21, 30, 38, 52, 60, 71, 79, 90, 101, 110, 119]
    path = write("date,units", [(day(k), 10) for k in days])
    assert read_demand(path, missing="zero").tolist() == (10 * np.bincount(days)).tolist()
    assert read_demand(path, missing="skip").tolist() == [10] * 13
    assert read_demand(path, missing="zero", period="month").tolist() == [40, 20, 40, 30]
    with pytest.warns(ModelWarning, match="107 of 120 days.*count as zero.*--missing"):
        assert len(read_demand(path)) == 120


def test_weekdays_that_never_appear_are_closed_and_a_holiday_is_doubted(write):
    days = [k for k in range(56) if k % 7 < 5]
    path = write("date,units", [(day(k), k) for k in days])
    assert read_demand(path).tolist() == read_demand(path, missing="zero").tolist() == days
    assert len(read_demand(path, period="week")) == 8
    days.remove(16)
    with pytest.warns(ModelWarning, match="gap at 2024-01-17. They were skipped"):
        assert read_demand(write("date,units", [(day(k), k) for k in days])).tolist() == days


def test_returns_are_netted_or_dropped_on_request(write):
    path = write(
        "date,qty", [(day(k), x) for k, x in ((0, 5), (0, "(2)"), (1, 7), (2, -1), (3, 6))]
    )
    with pytest.raises(ModelError, match=r"line 3.*line 5.*--returns net\|drop"):
        read_demand(path)
    assert read_demand(path, returns="drop").tolist() == [5, 7, 0, 6]
    with pytest.warns(ModelWarning, match="Returns exceed sales in 1 of the periods, by 1"):
        assert read_demand(path, returns="net").tolist() == [3, 7, 0, 6]
    with pytest.raises(ModelError, match="Choose from: net, drop"):
        read_demand(path, returns="keep")


@pytest.mark.parametrize(
    ("header", "row", "cells"),
    [
        ("date,shipped,price", "{},{},$4.50", ["9 pcs", "1 pc", "0", "12pcs", "3 pcs"]),
        ("date,sku,Qty sold", "{},40417,{}", ["9 EA", "1 EA", "0 EA", "12 EA", "3 EA"]),
        ("date,wine,unit price", "{},{},7", ["9 boxes", "1 box", "0", "12 boxes", "3 Boxes"]),
        ("date,sales", "{},{}", ["9", "1", " -   ", "12", "3"]),
        ("date,sales", "{},{}", [" $9.00 ", " $1.00 ", " $-   ", " $12.00 ", " $3.00 "]),
        ("date,customer,qty", "{},Max Supplies,{}", ["9", "1", "0", "12", "3"]),
        ("order,date,qty", "#A17,{},{}", ["9", "1", "0", "12", "3"]),
    ],
)
def test_cells_read_as_people_mean_them(write, header, row, cells):
    rows = [[row.format(day(k), cell)] for k, cell in enumerate(cells)]
    assert read_demand(write(header, rows)).tolist() == [9, 1, 0, 12, 3]


@pytest.mark.parametrize("cell", ["2 cases", "1.2k", "3 dozen"])
def test_another_unit_is_not_taken_for_a_count(write, cell):
    with pytest.raises(ModelError, match=f"line 4: '{cell}' is not"):
        read_demand(write("date,qty", zip(map(day, range(5)), [9, 8, cell, 7, 9], strict=True)))


@pytest.mark.parametrize("row", [f"{day(5)},Total,77", f"# {day(5)},Acme,77"])
def test_a_dated_row_is_never_dropped_in_silence(write, row):
    rows = [(day(k), "Acme", 9) for k in range(5)] + [[row]]
    with pytest.warns(ModelWarning, match="line 7"):
        assert read_demand(write("date,customer,qty", rows)).tolist() == [9] * 5


def test_a_date_that_cannot_be_read(write):
    rows = [[day(k), k] for k in range(8)]
    rows[3][0] = "2024-01-34"
    with pytest.warns(ModelWarning, match="file's order.*line 5"):
        assert read_demand(write("date,qty", rows)).tolist() == list(range(8))
    with pytest.raises(ModelError, match="line 5: no readable date"):
        read_demand(write("date,qty", [*rows, rows[-1]]))


def test_a_workbooks_times_of_day(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["When", "Qty"])
    for k in range(12):
        book.active.append([datetime.datetime(2024, 1, 1 + k // 3, 9 + k % 3), k])
    book.save(tmp_path / "sales.xlsx")
    assert read_demand(tmp_path / "sales.xlsx").tolist() == [3, 12, 21, 30]


SOLD = [20 + 7 * k % 11 for k in range(70)]


@pytest.mark.parametrize(
    ("header", "dates"),
    [
        ("Week start,Date", [f"{day(k // 7 * 7)},{day(k)}" for k in range(70)]),
        ("Paid at,Created at", [f"{day(k + k % 3)},{day(k)}" for k in range(70)]),
        ("Month,Day", [f"{day(k):%b %Y},{day(k).day}" for k in range(70)]),
        ("Year,Month", [f"{2018 + k // 12},{(k + 3) % 12 + 1}" for k in range(70)]),  # fiscal
        ("Date", [day(91 * (k // 3) + 28 * (k % 3)) for k in range(70)]),
        ("Date", [day(7 * k + (k % 4 == 1)) for k in range(70)]),
        ("Date", [f"{2020 + k // 24}-{k // 2 % 12 + 1}-{1 + 14 * (k % 2)}" for k in range(70)]),
    ],
)
def test_one_row_for_each_period_is_read_as_it_stands(write, header, dates):
    assert read_demand(write(f"{header},Qty", zip(dates, SOLD, strict=True))).tolist() == SOLD


@pytest.mark.parametrize(
    ("dates", "doubt"),
    [
        ([day(k + 3653 * (k == 30)) for k in range(70)], "line 32"),
        ([day(k + 25 * (k > 30)) for k in range(70)], "skipped, as closed"),
        ([f"{d:%Y-%d-%m}" if d.day < 13 else d for d in map(day, range(70))], "swapped"),
    ],
)
def test_faulty_dates_add_no_zeros(write, dates, doubt):
    with pytest.warns(ModelWarning, match=doubt):
        assert read_demand(write("Date,Qty", zip(dates, SOLD, strict=True))).tolist() == SOLD


def test_rows_pasted_twice_and_money_are_doubted(write):
    rows = list(zip(map(day, range(70)), SOLD, strict=True))
    with pytest.warns(ModelWarning, match="20 of the rows repeat a date"):
        read_demand(write("Date,Qty", rows + rows[50:]))
    with pytest.warns(ModelWarning, match="may be money"):
        read_demand(write("Date,Unit price", rows))
    assert (
        read_demand(
            write("Date,Bottles,Sales", [(*row, f"${row[1] * 2}") for row in rows])
        ).tolist()
        == SOLD
    )
    with pytest.raises(ModelError, match="several numeric columns"):
        read_demand(write("Date,Bottles,Sales", [(*row, row[1] * 2.5) for row in rows]))


def test_a_long_counter_is_not_taken_for_excels_dates(write):
    numbers = range(29_000, 33_000)
    assert len(read_demand(write("day,qty", ((k, k % 7) for k in numbers)))) == len(numbers)

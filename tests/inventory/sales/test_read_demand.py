import datetime

import openpyxl
import pytest

from edp_gym import ModelError, ModelWarning, read_demand
from edp_gym.inventory.sales.options import ReadOptions
from edp_gym.inventory.sales.sales_file import Sales

VALUES = [1250.5, 980, 0, 2011.25, 1999, 40]
PLAIN = ["1250.5", "980", "0", "2011.25", "1999", "40"]
GERMAN = ["1.250,5", "980", "0", "2.011,25", "1.999", "40"]
DAYS = [datetime.date(2024, 1, 29) + datetime.timedelta(days=k) for k in range(6)]


def rows(pattern, values=PLAIN):
    lines = (
        pattern.format(v=value, d=day, k=k + 1, year=2015 + k, serial=45320 + 7 * k)
        for k, (value, day) in enumerate(zip(values, DAYS, strict=True))
    )
    return "\n".join(lines) + "\n"


CLEAN = "date,sales\n" + rows("{d},{v}")
FILES = {
    "no header": rows("{d},{v}"),
    "one column": rows("{v}"),
    "an underlined heading": "Sales\n-----\n(litres)\n" + rows("{v}"),
    "one line": ", ".join(PLAIN),
    "along a line": ",".join(["item", *map(str, DAYS)]) + "\nmilk," + ",".join(PLAIN),
    "decimal commas": "Woche;Absatz\n" + rows("{k};{v}", GERMAN),
    "one column of decimal commas": "Absatz\n" + rows("{v}", GERMAN),
    "thousands": "Day,Units\n" + rows('{k},"{v}"', ["1,250.5", *PLAIN[1:4], "1,999", "40"]),
    "spaced thousands": rows("{v}", ["1 250,5", "980", "0", "2 011,25", "1\xa0999", "40"]),
    "spaces": "week  sold\n" + rows("{k:4}  {v}"),
    "tabs": rows("{d:%d %b %Y}\t{v}"),
    "row numbers": rows("{k},{v}"),
    "R's row names": '"milk"\n' + rows('"{k}" {v}'),
    "pandas' index": ",date,milk\n" + rows("{k},{d},{v}"),
    "years": "when,milk\n" + rows("{year},{v}"),
    "date parts": rows("2024,{d.month},{d.day},{v}").join(["Year,Month,Day,milk\n", ""]),
    "compact dates": rows("{d:%Y%m%d},{v}"),
    "serial dates": rows("{serial},{v}"),
    "dotted months": rows("{k:02}.2024;{v}", GERMAN),
    "dotted days": rows("{d:%d.%m};{v}", GERMAN),
    "spelt dates": "when,milk\n" + rows('"{d:%b %d, %Y}",{v}'),
    "weekdays": "when,milk,note\n" + rows("{d:%a},{v},ok"),
    "titles and notes": f"Sales 2024\nStore,17\n\n{CLEAN}\nTotal,6280.75\nPrinted 2024-02-05\n",
    "titles like records": "Store,17\nday,sales\n" + rows("{d:%a},{v}") + "Average,1046.8\n",
    "an unlabelled total": CLEAN + ",6280.75\n",
    "a subtotal": CLEAN.replace("2024-02-01", "January,2230.5\n2024-02-01"),
    "a repeated header": CLEAN.replace("2024-02-01", "\ndate,sales\n2024-02-01"),
    "NumPy's header": "# demand\n" + rows("{v}", [f"{value:.18e}" for value in VALUES]),
}


def skipped_in(path):
    sales = Sales(path, ReadOptions())
    return sales.skipped + sales.history("").skipped


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_the_clean_files_result(write, name):
    assert read_demand(write(FILES[name])).tolist() == VALUES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_a_column_in_any_case(write, encoding):
    path = write(
        ("date;prix;Quantité\n" + rows("{d};3,5;{v}", GERMAN)).replace("\n", "\r\n"), encoding
    )
    assert read_demand(path, "QUANTITÉ").tolist() == read_demand(path, 3).tolist() == VALUES


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Report", 2024],
        [],
        ["Date", "Milk"],
        *zip(DAYS, VALUES, strict=True),
        ["Sum", 9],
    ]:
        book.active.append(list(row))
    book.save(tmp_path / "sales.xlsx")
    assert read_demand(tmp_path / "sales.xlsx").tolist() == VALUES


def test_an_empty_cell_is_not_zero_and_every_skipped_row_has_a_reason(write):
    path = write("Title\n" + CLEAN.replace("1250.5", "").replace(",0\n", ",n/a\n\n") + "Total,1\n")
    with pytest.warns(ModelWarning, match="line 3: no demand.*line 5: no demand"):
        assert read_demand(path).tolist() == [980, 2011.25, 1999, 40]
    reasons = {line: reason.split()[0] for line, reason in skipped_in(path)}
    assert reasons == {1: "above", 3: "no", 5: "no", 6: "blank", 10: "a"}


def test_a_long_skipped_row_is_marked_as_cut(write):
    [skipped] = skipped_in(write("Sales of " + "x" * 60 + "\n" + CLEAN))
    assert skipped.reason.endswith("xx…')")


def test_a_last_row_that_is_the_sum_of_the_rest_is_left_out_with_a_warning(write):
    with pytest.warns(ModelWarning, match="line 7: the sum"):
        assert read_demand(write(rows("{v}") + "6280.75")).tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("980", "-3").replace("1999", "lots"), "line 3: '-3' is negative; line 6"),
        (CLEAN.replace("1250.5", "closed"), "line 2: 'closed' is not a number"),
        (CLEAN.replace(",40", ",closed"), "line 7: 'closed' is not a number"),
        (rows("{v}").replace("980", "no sales"), "line 2: 'no sales' is not a number"),
        ("demand\n" + rows("{v}").replace("1250.5", "about 9"), "line 2: 'about 9' is not"),
        ("milk\n" + rows("{v}").replace("1250.5", "#DIV/0!"), "line 2: '#DIV/0!' is not"),
        (CLEAN.replace("1999", "1,999"), "line 6: has more cells"),
        ("a,b\n" + rows("{v},7"), "several numeric columns: 'a', 'b'.*--column"),
        ("sales\n1.234\n980\n", "could be 1.234 or 1234.*--decimal"),
        ("12,5\n17,25\n9,75\n", "one number or two columns.*--decimal.*--column"),
        ("sales\n1.5\n2,5\n3\n", "mixes decimal marks"),
        (rows("{year}"), "look like row numbers or dates"),
        ("week,sales\n1,\n2,\n3,\n", "no demands"),
        ("week,note\n1,a\n2,b\n3,c\n", "look like row numbers"),
        ("", "no numbers"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(write, text, message):
    with pytest.raises(ModelError, match=message):
        read_demand(write(text))


def test_the_named_options_settle_it(write):
    assert read_demand(write("sales\n1.234\n980\n"), decimal=",").tolist() == [1234, 980]
    path = write("12,5\n17,25\n9,75\n")
    assert read_demand(path, decimal=",").tolist() == [12.5, 17.25, 9.75]
    assert read_demand(path, column=2).tolist() == [5, 25, 75]
    with pytest.raises(ModelError, match="Did you mean 'sales'"):
        read_demand(write(CLEAN), "slaes")


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(ModelError, match="limit is 50 MB"):
        read_demand(tmp_path / "huge.csv")

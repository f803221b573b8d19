"""Several series in one file are never pooled."""

import datetime
import itertools

import numpy as np
import pytest

from edp_gym import ModelError, ModelWarning, read_demand
from edp_gym.inventory.sales.options import ReadOptions
from edp_gym.inventory.sales.sales_file import Sales

DAYS = [datetime.date(2024, 1, 20) + datetime.timedelta(days=k) for k in range(14)]
SOLD = np.random.default_rng(0).poisson([[10], [100], [40]], (3, 14))
NAMES = ["mug", "plate", "Max Bowl"]


def long(header, pattern, by_date=True):
    cells = sorted(itertools.product(range(3), range(14)), key=lambda cell: cell[by_date])
    lines = (
        pattern.format(
            d=DAYS[t],
            t=t + 1,
            k=k + 1,
            name=NAMES[k],
            x=SOLD[k, t],
            heat=20 + t / 7 + k / 3,
            year=2022 + t // 12,
            month=t % 12 + 1,
        )
        for k, t in cells
    )
    return "\n".join([header, *lines])


def wide(corner, heading, pattern="{name}", end=("", "")):
    heads = (
        heading.format(d=d, t=t + 1, m=datetime.date(2022 + t // 12, t % 12 + 1, 1))
        for t, d in enumerate(DAYS)
    )
    lines = (
        ",".join([pattern.format(name=NAMES[k], k=k + 1), *map(str, SOLD[k])]) + end[1]
        for k in range(3)
    )
    return "\n".join([",".join([corner, *heads]) + end[0], *lines])


FILES = {
    "by date": (long("date,item,sales", "{d},{name},{x}"), "plate"),
    "by item": (long("item,date,sales", "{name},{d:%d/%m/%Y},{x}", by_date=False), "PLATE"),
    "no header": (long("", "{d},{name},{x}"), "plate"),
    "an unknown heading": (long("date,ware,sales", "{d},{name},{x}"), "plate"),
    "numbered under one": (long("date,dc,pallets", "{d},{k},{x}"), 2),
    "among measures": (long("Store,Date,Weekly_Sales,Heat", "{k},{d},{x},{heat:.2f}", False), "2"),
    "a code and a name": (long("date,sku,name,price,qty", "{d},404{k},{name},{k}.50,{x}"), 4042),
    "by its name": (long("date,sku,name,qty", "{d},404{k},{name},{x}"), "plate"),
    "lines": (long("date,line,sales", "{d},{name},{x}"), "plate"),
    "week numbers": (long("week,line no,dc,sold", "{t},1,{k},{x}"), 2),
    "week labels": (long("when,ware,sold", "W{t},{name},{x}"), "plate"),
    "years and months": (long("year,month,store,sales", "{year},{month},{k},{x}"), 2),
    "no dates": (long("product,sales", "{name},{x}"), "plate"),
    "wide by month": (wide("Part", "{m:%b-%y}"), "plate"),
    "wide by day": (
        "Sales report\n\n" + wide("", "{d}") + "\nTotal," + ",".join(map(str, SOLD.sum(0))),
        "plate",
    ),
    "wide by week": (wide("Code,Price", "W{t}", "P{k},4.5", (",MIN,Total", ",1,999")), "P2"),
    "wide by number": (wide("sku", "{t}", "404{k}"), 4042),
}


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_each_series_alone(write, name):
    path, item = write(FILES[name][0]), FILES[name][1]
    assert read_demand(path, item=item).tolist() == SOLD[1].tolist()
    sales = Sales(path, ReadOptions())
    assert [sales.history(label).values.tolist() for label in sales.labels] == SOLD.tolist()
    with pytest.raises(ModelError, match=f"3 series, told apart by '{sales.by[0]}'.*--item"):
        read_demand(path)


def test_two_columns_make_one_label(write):
    rows = (
        f"{d},{store},{name},{x + store}"
        for store in (1, 2)
        for name, own in zip(NAMES, SOLD, strict=True)
        for d, x in zip(DAYS, own, strict=True)
    )
    path = write("\n".join(["date,store,item,sales", *rows]))
    for item in ("2 / mug", "2/Mug", (2, "mug")):
        assert read_demand(path, item=item).tolist() == (SOLD[0] + 2).tolist()
    assert read_demand(path, item="mug", by="item").tolist() == (2 * SOLD[0] + 3).tolist()
    assert read_demand(path, by="none").tolist() == (2 * SOLD.sum(axis=0) + 9).tolist()
    with pytest.raises(ModelError, match="fits '1 / mug', '2 / mug'"):
        read_demand(path, item="mug")
    with pytest.raises(ModelError, match="Did you mean '2 / plate'"):
        read_demand(path, item="2 / plat")


def test_a_log_is_split_by_product_and_summed_over_orders_and_customers(write):
    rng = np.random.default_rng(0)
    days, products, amounts = (
        np.sort(rng.integers(14, size=300)),
        rng.integers(3, size=300),
        rng.integers(1, 5, 300),
    )
    rows = [
        f"{5000 + n // 2},{DAYS[t]} 10:{n % 60:02},C{rng.integers(40)},"
        f"{NAMES[k].title() if n % 9 else NAMES[k]},{x},{k}.5"
        for n, (t, k, x) in enumerate(zip(days, products, amounts, strict=True))
    ]
    path = write("\n".join(["InvoiceNo,InvoiceDate,Customer,Product,Quantity,UnitPrice", *rows]))
    expected = np.bincount(days, amounts * (products == 1))
    assert read_demand(path, item="plate", missing="zero").tolist() == expected.tolist()
    path.write_text(path.read_text().replace("Product", "Ware"))
    assert read_demand(path, item="plate", missing="zero").tolist() == expected.tolist()


def test_a_slow_seller_has_the_files_dates_and_a_new_one_its_own(write):
    rows = [f"{d},mug,5" for d in DAYS] + [f"{DAYS[t]},vase,1" for t in (2, 5, 6, 11)]
    path = write("\n".join(["date,item,qty", *rows, *(f"{d},new,3" for d in DAYS[8:])]))
    with pytest.warns(ModelWarning, match="10 of 14 days.*count as zero"):
        assert (
            read_demand(path, item="vase").tolist()
            == np.bincount([2, 5, 6, 11], minlength=14).tolist()
        )
    assert read_demand(path, item="new").tolist() == [3] * 6


def test_a_fault_belongs_to_its_own_series(write):
    path = write(FILES["by date"][0].replace(f"mug,{SOLD[0, 0]}\n", "mug,lots\n", 1))
    assert read_demand(path, item="plate").tolist() == SOLD[1].tolist()
    with pytest.raises(ModelError, match="line 2: 'lots' is not a number"):
        read_demand(path, item="mug")


def test_years_by_months_is_one_series(write):
    months = ",".join(f"{datetime.date(2024, k, 1):%b}" for k in range(1, 13))
    values = np.arange(24) * 7 % 23
    rows = (
        ",".join(map(str, [year, *own]))
        for year, own in zip((2022, 2023), values.reshape(2, 12), strict=True)
    )
    path = write("\n".join([f"Year,{months}", *rows]))
    assert read_demand(path).tolist() == values.tolist()
    assert read_demand(path, "Feb").tolist() == values[1::12].tolist()


def test_a_label_typed_otherwise_is_the_same_and_a_near_miss_is_named(write):
    text = FILES["by date"][0].replace("mug", "café")
    path = write(text.replace("café", "Cafe\u0301.", 1).replace("sales\n", "sales\n-,-,-\n"))
    assert read_demand(path, item="café").tolist() == SOLD[0].tolist()
    with pytest.warns(ModelWarning, match="'Max-Bowl', 'Max Bowl' are separate"):
        read_demand(write(text.replace("Max Bowl", "Max-Bowl", 1)), item="Max Bowl")


def test_stacked_tables_are_series(write):
    tables = (
        "\n".join([name, "Date,Qty", *(f"{d},{x}" for d, x in zip(DAYS, own, strict=True))])
        for name, own in zip(("mug", "plate"), SOLD, strict=False)
    )
    sales = Sales(write("\n\n".join(tables)), ReadOptions())
    assert {label: sales.history(label).values.tolist() for label in sales.labels} == {
        "mug": SOLD[0].tolist(),
        "plate": SOLD[1].tolist(),
    }


def test_a_date_that_is_written_once_serves_the_rows_below_it(write):
    lines = FILES["by date"][0].split("\n")
    text = "\n".join(line if k % 3 == 1 or not k else line[10:] for k, line in enumerate(lines))
    with pytest.warns(ModelWarning, match="date of the row above"):
        assert read_demand(write(text), item="Max Bowl").tolist() == SOLD[2].tolist()


def test_a_shop_named_on_only_some_orders_is_one_series_of_each_product(write):
    lines = ["Name,Created at,Lineitem quantity,Lineitem name,Location"] + [
        f"#{order},{DAYS[order // 2]} 10:{order:02}:00,2,{name},{shop * (order % 2 == 0)}"
        for order in range(28)
        for name, shop in (("mug", "Main shop"), ("cap", ""))
    ]
    path = write("\n".join(lines))
    assert Sales(path, ReadOptions()).labels == ["mug", "cap"]
    assert read_demand(path, item="mug").tolist() == [4] * 14


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("week,units", "{d},"),
        ("day;sku;units", "{d};{name};"),
        ("day,sku,units,price", "{d},{name},,9.50"),
    ],
)
def test_an_empty_column_of_quantities_is_named(write, header, pattern):
    with pytest.raises(ModelError, match="'units'") as error:
        read_demand(write(long(header, pattern)))
    assert "count" not in str(error.value).split(".csv")[1]

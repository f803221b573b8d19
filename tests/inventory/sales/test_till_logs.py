"""Till logs and shop exports: their series, their quantities, and the days that count."""

import datetime
import re
import warnings

import numpy as np
import pytest

from edp_gym import ModelError, ModelWarning, read_demand
from edp_gym.inventory.sales.options import ReadOptions
from edp_gym.inventory.sales.sales_file import Sales

MONDAY = datetime.date(2025, 3, 3)
DAYS = [MONDAY + datetime.timedelta(days=k) for k in range(140)]


def respelled(pattern):
    return lambda text: re.sub(r"(\d{4})-(\d\d)-(\d\d)", pattern, text)


VARIANTS = {
    "plain": str,
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "capitals": lambda text: text.upper(),
    "day first": respelled(r"\3.\2.\1"),
    "month first": respelled(r"\2/\3/\1"),
    "empty rows": lambda text: text.replace("\n", "\n\n,,,\n", 5),
    "a title": lambda text: "Sales report\n\n" + text,
}


@pytest.fixture(params=VARIANTS)
def log(request, write):
    """Writes a header and rows, in each of the usual variants."""

    def written(header, rows):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        return write(VARIANTS[request.param]("\n".join(lines) + "\n"))

    return written


def histories(path, **options):
    sales = Sales(path, ReadOptions(**options))
    return {label.lower(): sales.history(label).values.tolist() for label in sales.labels}


def baskets(days=28, products=("tea", "bun", "jam")):
    """Order lines as (order, day, customer, line, product, quantity), and each product's days."""
    rng, lines, order = np.random.default_rng(0), [], 5000
    sold = {product: [0] * days for product in products}
    for t in range(days):
        for _ in range(6):
            order, customer = order + 1, 160_000 + rng.integers(40)
            for line, product in enumerate(rng.permutation(products)[: rng.integers(1, 4)], 1):
                lines.append((order, DAYS[t], customer, line, product, rng.integers(1, 4)))
                sold[product][t] += lines[-1][-1]
    return lines, sold


@pytest.mark.parametrize("heading", ["Location", "Store", "Myymälä"])
def test_a_field_on_an_orders_first_line_splits_no_product(log, heading):
    lines, sold = baskets()
    rows = [(f"#{o}", d, q, p, "Main shop" * (k == 1)) for o, d, _, k, p, q in lines]
    path = log(f"Name,Created at,Lineitem quantity,Lineitem name,{heading}", rows)
    assert histories(path) == sold


def test_a_location_on_the_first_line_holds_for_the_whole_order(log):
    rows = [
        (f"#{2 * t + k}", day, product, 1 + k, shop * (product == "mug"))
        for t, day in enumerate(DAYS[:20])
        for k, shop in enumerate(["north", "south"])
        for product in ("mug", "cap")
    ]
    assert histories(log("Name,Date,Product,Qty,Location", rows)) == {
        f"{product} / {shop}": [amount] * 20
        for product in ("mug", "cap")
        for shop, amount in [("north", 1), ("south", 2)]
    }


def test_empty_labels_that_no_order_explains_give_a_warning(write):
    rows = [f"{d},{p},{s},2" for d in DAYS[:9] for p in ("mug", "cap") for s in ("", "north")]
    with pytest.warns(ModelWarning, match="'store' is empty on 18 rows"):
        read_demand(write("\n".join(["date,product,store,qty", *rows])), item="mug / north")


@pytest.mark.parametrize("header", ["日期,会员卡号,商品名称,qty", "pvm,kortti,tuote,qty"])
def test_a_card_number_under_an_unknown_heading_is_no_series(log, header):
    lines, sold = baskets()
    assert histories(log(header, [(d, f"00{c}", p, q) for _, d, c, _, p, q in lines])) == sold


def test_a_numbered_product_is_known_by_its_price(log):
    lines, sold = baskets(products=("701", "702", "703"))
    rows = [(d, o, c, p, f"{p[-1]}.25", q) for o, d, c, _, p, q in lines]
    assert histories(log("pvm,kuitti,kortti,tuote,hinta,qty", rows)) == sold


def test_two_columns_that_could_each_be_the_product_are_asked_about(log):
    lines, sold = baskets()
    names = ["Aino", "Eero", "Ilse", "Onni", "Veera"]
    path = log("pvm,asiakas,tuote,qty", [(d, names[c % 5], p, q) for _, d, c, _, p, q in lines])
    with pytest.raises(ModelError, match=r"(?i)'asiakas' .* or 'tuote' .*--by"):
        histories(path)
    assert histories(path, by="tuote") == sold
    with pytest.warns(ModelWarning, match="(?i)differ in 'asiakas'"):
        assert read_demand(path, item="tea").tolist() == sold["tea"]


def test_a_lone_column_of_numbers_is_asked_about(log):
    lines, sold = baskets()
    path = log("pvm,kortti,qty", [(d, c, q) for _, d, c, _, _, q in lines])
    with pytest.raises(ModelError, match="--by none"):
        histories(path)
    assert histories(path, by="none") == {"": np.sum(list(sold.values()), axis=0).tolist()}


@pytest.mark.parametrize(
    ("heading", "step"), [("Item", 10), ("Item", 1), ("Line", 1), ("Rivi", 10)]
)
def test_line_numbers_are_no_series(log, heading, step):
    lines, sold = baskets()
    rows = [(o, step * k, d, p, q) for o, d, _, k, p, q in lines]
    assert histories(log(f"Sales Document,{heading},Date,Material,Order Quantity", rows)) == sold


def test_the_numbered_items_of_a_panel_are_series(log):
    rows = [(d, s, k, 10 * s + k) for d in DAYS[:20] for s in (1, 2) for k in (1, 2, 3)]
    expected = {f"{s} / {k}": [10 * s + k] * 20 for s in (1, 2) for k in (1, 2, 3)}
    assert histories(log("date,store,item,sales", rows)) == expected


UNIT_LOGS = {
    "Date,Time,Transaction,Item": "{d},09:1{k}:00,{n},{p}",
    "date,money,product": "{d},{price},{p}",
    "date,hinta,product": "{d},{price},{p}",
    "date,amount,product": "{d},{price},{p}",
    "date,cena,product": "{d},{whole},{p}",
    "date,Check,Guests,product": "{d},{n},{guests},{p}",
    "kuitti,date,product": "{n},{d},{p}",
    "date,product": "{d},{p}",
}


@pytest.mark.parametrize("header", UNIT_LOGS)
def test_a_row_for_each_unit_is_counted_when_asked(log, header):
    sales = [("tea", 2.5), ("bun", 1.2), ("tea", 2.5), ("tea", 2.5)]

    def numbers(t, k, price):
        return {"price": price, "whole": int(100 * price), "guests": 1 + (t + k // 2) % 4}

    rows = [
        [UNIT_LOGS[header].format(d=d, k=k, n=3 * t + k // 2 + 1, p=p, **numbers(t, k, price))]
        for t, d in enumerate(DAYS[:28])
        for k, (p, price) in enumerate(sales)
    ]
    with pytest.raises(ModelError, match="--count-rows") as refusal:
        histories(path := log(header, rows))
    assert "--column" not in str(refusal.value)
    assert histories(path, count_rows=True) == {"tea": [3] * 28, "bun": [1] * 28}


def test_a_number_that_may_be_no_quantity_gives_a_warning(write):
    rows = [f"{d},{till},tea" for d in DAYS[:20] for till in (1, 2, 2, 3)]
    with pytest.warns(ModelWarning, match="'Till' was taken for the quantity.*--count-rows"):
        read_demand(write("\n".join(["date,Till,item", *rows])))


@pytest.mark.parametrize("heading", ["transactions", "revenue", "transaction_qty"])
def test_a_panels_only_numbers_are_its_quantities(log, heading):
    sold = {s: [k + 0.25 * (t % 5) for t in range(30)] for k, s in enumerate(["east", "west"], 3)}
    rows = [(d, s, sold[s][t]) for t, d in enumerate(DAYS[:30]) for s in sold]
    assert histories(log(f"date,store,{heading}", rows)) == sold


def test_a_heading_that_mentions_a_quantity_is_preferred(log):
    lines, sold = baskets()
    rows = [(o, d, q, len(p) + k % 2, p) for o, d, _, k, p, q in lines]
    assert histories(log("transaction_id,date,transaction_qty,shelf,product", rows)) == sold


def test_a_quantity_in_stock_is_not_preferred(write):
    rows = [f"{d},{90 - 7 * t % 31},{t * t % 7}" for t, d in enumerate(DAYS[:20])]
    with pytest.raises(ModelError, match="several numeric columns"):
        read_demand(write("\n".join(["date,Qty on hand,Bottles", *rows])))


def test_an_orders_later_lines_may_have_only_their_own_fields(log):
    lines, sold = baskets()
    rows = [(*((f"S{o}", d) if k == 1 else ("", "")), p, q) for o, d, _, k, p, q in lines]
    header = "Order Reference,Order Date,Order Lines/Product,Order Lines/Quantity"
    assert histories(log(header, rows)) == sold


def test_a_date_in_parts_may_have_its_quarter_too(write):
    lines, sold = baskets(days=40)
    rows = [f"{d:%Y},Qtr {(d.month + 2) // 3},{d:%B},{d.day},{p},{q}" for _, d, _, _, p, q in lines]
    path = write("\n".join(["Year,Quarter,Month,Day,Product,Sum of Quantity", *rows]))
    assert histories(path) == sold


def test_cancelled_orders_give_a_warning(write):
    rows = [
        f"{d},{status},1" for d in DAYS[:9] for status in ("Completed", "Cancelled", "Completed")
    ]
    with pytest.warns(ModelWarning, match="9 rows whose 'Order Status' is 'Cancelled'"):
        read_demand(write("\n".join(["date,Order Status,qty", *rows])))


def test_counting_leaves_out_totals_and_asks_about_refunds(write):
    rows = [f"{d},tea,{x}" for d in DAYS[:5] for x in ("2.50", "2.50", "2.50", "-2.50")]
    path = write("\n".join(["date,item,price", *rows, "Total,,25.00"]))
    with pytest.raises(ModelError, match="--returns"):
        read_demand(path, count_rows=True)
    assert read_demand(path, count_rows=True, returns="net").tolist() == [2] * 5
    with pytest.raises(ModelError, match="Give one of them"):
        read_demand(path, "price", count_rows=True)


def test_rows_without_dates_cannot_be_counted(write):
    with pytest.raises(ModelError, match="no dates to count its rows by"):
        read_demand(write("item,price\ntea,2.5\ntea,2.5\ntea,2.5"), count_rows=True)


@pytest.mark.parametrize("zero", [None, DAYS[8], DAYS[6], DAYS[70]])
@pytest.mark.parametrize("lines", [1, 2])
def test_one_line_of_quantity_0_changes_no_other_product(log, zero, lines):
    """It falls on an open day, on a closed Sunday, or after the last sale."""
    if lines == 1 and zero not in (None, DAYS[8]):
        zero = DAYS[9]  # with a row for each date, a 0 is an observed day
    days = [day for day in DAYS[:60] if day.weekday() != 6]
    rows = [(d, "tea", 2) for d in days for _ in range(lines)]
    rows += [(d, "kettle", 5) for d in days[::10]] + [(zero, "kettle", 0)] * bool(zero)
    found = histories(log("date,product,qty", sorted(rows)))
    assert found["tea"] == [2 * lines] * 52
    assert found["kettle"] == [5 * (k % 10 == 0) for k in range(52)]


def test_skip_drops_only_days_on_which_nothing_was_sold(log):
    days = [day for k, day in enumerate(DAYS[:60]) if k not in (11, 30, 43)]
    rows = [(d, "tea", 2) for d in days * 2] + [(d, "cake", 2) for d in days[4::10]]
    path = log("date,product,qty", sorted(rows))
    assert histories(path, missing="skip")["cake"] == [2 * (k % 10 == 4) for k in range(57)]
    assert len(histories(path, missing="zero")["cake"]) == 60


def test_one_week_is_too_short_to_show_a_closed_weekday(write):
    rows = [f"{DAYS[t]},{x}" for t, x in [(0, 2), (0, 1), (1, 4), (4, 3), (5, 2), (5, 1), (6, 1)]]
    with pytest.warns(ModelWarning, match="2 of 7 days"):
        assert read_demand(write("\n".join(["date,qty", *rows]))).tolist() == [3, 4, 0, 0, 3, 3, 1]


def test_one_holiday_opening_leaves_a_weekday_closed(log):
    days = [day for day in DAYS if day.weekday() != 1 or day == DAYS[50]]
    path = log("time,item,qty", [(f"{d} 1{k}:05", "bun", 4 + k) for d in days for k in (0, 1)])
    assert histories(path) == {"": [9] * 121}


@pytest.mark.parametrize(
    "header",
    [
        "Shop Sales[date],Shop Sales[total],Shop Sales[Quantity]",
        "[Date],[Total],[Qty]",
        "Date,Total [EUR],Quantity [pcs]",
        "日期,实收金额,销售数量",
    ],
)
def test_headings_in_brackets_or_in_chinese_give_the_quantity(log, header):
    path = log(header, [(d, 3700 + 131 * (t % 5), t % 7) for t, d in enumerate(DAYS[:28])])
    assert histories(path) == {"": [t % 7 for t in range(28)]}


def test_a_header_under_a_comment_has_no_numbers(write):
    with pytest.raises(ModelError, match="has no numbers"):
        read_demand(write("# Draws with mean 40 and standard deviation 13\nweek,units\n"))


@pytest.mark.parametrize("lengths", [(53, 52), (52, 52, 52, 53, 52), (53, 52, 52, 52, 52)])
def test_week_53_is_a_week_of_its_own_in_any_year(log, lengths):
    """Of 2023 to 2027, only 2026 has 53 ISO weeks."""
    weeks = [f"{2023 + k}-W{w + 1:02}" for k, length in enumerate(lengths) for w in range(length)]
    demands = [1 + 7 * k % 11 for k in range(len(weeks))]
    with warnings.catch_warnings(action="error"):
        path = log("week,units", list(zip(weeks, demands, strict=True))[::-1])
        assert read_demand(path).tolist() == demands


@pytest.mark.parametrize("form", ["{y}-{m:02}-{d:02}", "{d:02}/{m:02}/18"])
def test_impossible_dates_are_named_and_can_be_dropped(log, form):
    days = [datetime.date(2018, 2, 1) + datetime.timedelta(days=k) for k in range(59)]
    dates = [(day.month, day.day) for day in days]
    rows = [
        (form.format(y=2018, m=m, d=d), product, d)
        for m, d in sorted([*dates, (2, 29)])
        for product in ("mug", "cap")
    ]
    with pytest.raises(ModelError, match=r"rows dated '[^']*29[^']*'.*--drop-bad-dates"):
        read_demand(path := log("date,item,qty", rows), item="mug")
    assert read_demand(path, item="mug", drop_bad_dates=True).tolist() == [d for _, d in dates]


def test_many_bad_dates_are_not_dropped(write):
    rows = [f"2018-02-{d},{x}" for d in range(20, 33) for x in (1, 2)]
    with pytest.raises(ModelError, match="no readable date"):
        read_demand(write("\n".join(["date,qty", *rows])), drop_bad_dates=True)

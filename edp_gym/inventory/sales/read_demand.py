"""Reads a demand history from a sales file."""

from edp_gym import storage
from edp_gym.aliases import Floats
from edp_gym.errors import warn


def read_demand(
    path: storage.PathLike,
    column: str | int | None = None,
    *,
    item: str | int | tuple[str | int, ...] | None = None,
    period: str | None = None,
    missing: str | None = None,
    returns: str | None = None,
    by: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    count_rows: bool = False,
    drop_bad_dates: bool = False,
) -> Floats:
    """The demand in each period, oldest first, from a CSV, TSV, text or xlsx file of up to 50 MB.

    Rows of one date are summed. Without dates, each row is a period. Titles, notes and totals are
    left out. Whatever had to be guessed gives a warning, and a fault is an error with its line.

    Args:
        column: its heading, in any case, or its number, counting from 1. Needed only where several
            columns could be the demand.
        item: the label of one series, in a file of several. For several columns of labels, a
            tuple or "north / mug".
        period: "day", "week" or "month". By default, the spacing of the dates.
        missing: whether a period in which nothing at all was sold had "zero" demand, or is one to
            "skip". Weekdays on which the shop is closed are always skipped.
        returns: "net" takes negative quantities off their period's sales, and "drop" ignores them.
        by: the columns that tell series apart, between commas, or "none" to add them all up.
        date_order: "dmy", "mdy" or "ymd".
        decimal, encoding, sheet: these, like the last two, are needed only in an ambiguous file.
        count_rows: each row is one unit sold, and there is no column of quantities.
        drop_bad_dates: leave out the few rows whose dates are impossible, or far from the rest.
    """
    from edp_gym.inventory.sales.options import ReadOptions
    from edp_gym.inventory.sales.sales_file import Sales  # pandas is slow to import

    known = column, decimal, encoding, sheet, period, missing, returns, by, date_order
    sales = Sales(path, ReadOptions(*known, count_rows, drop_bad_dates), item)
    history = sales.history(sales.label_of(item))
    for message in sales.doubts + history.warnings:
        warn(message)
    return history.values

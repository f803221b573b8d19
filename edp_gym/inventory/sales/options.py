"""The options for reading a sales file."""

import dataclasses

from edp_gym import validation
from edp_gym.errors import ModelError
from edp_gym.files import numerals
from edp_gym.inventory.sales.dates import ORDERS
from edp_gym.inventory.sales.periods import MISSING, PERIODS

RETURNS = ("net", "drop")


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """How to read a file, as far as the user has said. `read_demand` explains each field."""

    column: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    period: str | None = None
    missing: str | None = None
    returns: str | None = None
    by: str | None = None
    date_order: str | None = None
    count_rows: bool = False
    drop_bad_dates: bool = False

    def __post_init__(self) -> None:
        numerals.checked_mark(self.decimal)
        if self.count_rows and self.column is not None:
            raise ModelError(
                "count_rows= (--count-rows) counts rows, and column= (--column) sums a column. "
                "Give one of them."
            )
        choices = {"period": PERIODS, "missing": MISSING, "returns": RETURNS, "date_order": ORDERS}
        for name, allowed in choices.items():
            if (given := getattr(self, name)) is not None:
                validation.one_of(name, given, tuple(allowed))

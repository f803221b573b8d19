"""What the heading of a column in a sales file says that it holds."""

import functools
import re
from collections.abc import Callable
from typing import Any

from edp_gym.files.sheets import plain_name

_QUANTITY = (
    r"(?:total|net|daily|weekly|monthly|order|billed|invoiced|(?:line)?item|sales?|units?)?"
    r"(?:{})(?:sold|ordered|shipped)?"
)
_NUMBERED = "(?:id|no|nr|nbr|num|number|nummer|code|key|ref)"
_UNIT = re.compile(r"(?i)\W*|k?g|t|m?l|lbs?|eur|usd|gbp|chf")
_CODED = f"(?:{_NUMBERED}|name|title|desc|description)?"


def field_name(heading: Any) -> str:
    """A heading's plain name, without the table of Sales[Qty] or Lines/Qty, or a unit: Qty [kg]."""
    heading = re.sub(r"(?i)^[\w ]*lines?/", "", str(heading))
    match = re.fullmatch(r"(.*?)(\s?)\[([^][]+)\]", heading)
    if match and (match[2] or _UNIT.fullmatch(match[3])):
        return plain_name(match[1])
    return plain_name(match[3] if match else heading)


def _matcher(pattern: str) -> Callable[[Any], bool]:
    matches = re.compile(pattern).fullmatch
    return functools.lru_cache(1024)(lambda heading: bool(matches(field_name(heading))))


names_quantity = _matcher(
    _QUANTITY.format(
        "demands?|sold|units|qty|quantity|usage|nachfrage|absatz|menge|bedarf|demande|quantité|"
        "demanda|cantidad|pieces|pcs|quantità|quantidade|aantal|antal|ilość|miktar|колво|количество|"
        ".*数量|[销銷]售?量|수량"
    )
)
mentions_quantity = _matcher(
    "(?!refund|.*(?:stock|hand|avail|remain|invent|bestand|return|cancel|reorder))"
    ".*(?:qty|quantity|menge).*"
)
names_sales = _matcher(_QUANTITY.format("sales|verkauf|ventes|ventas|vendite"))
_names_value = _matcher("orders|volume|value|amount|y")
names_price = _matcher(
    ".*(?:price|cost|money|preis|prix|precio|prezzo|金[额額]|[单單単][价價価]).*"
)

CALENDAR_PARTS = {
    "year": _matcher("(?:calendar)?(?:year|yr|jahr|année|año)"),
    "month": _matcher("(?:calendar)?(?:month|monat|mois|mes)(?:no|nr|num|number|name|ofyear)?"),
    "day": _matcher("day|dayofmonth|tag|jour|día"),
}
names_period = _matcher(
    "(?:fiscal|calendar|iso)?(?:.*date|datetime|timestamp|year|yr|quarter|qtr|month|week|wk|"
    "weekday|day|period|datum|jahr|monat|woche|kw|tag|année|mois|semaine|jour|fecha|año|mes|"
    "semana|día)(?:no|nr|num|number|id|name|ofweek|ofmonth|ofyear)?|t|ds|"
    "(?:created|ordered|sold|paid)(?:at|on)|日期|日付"
)
_names_counter = _matcher(
    "(?:time|hour|row|line|index|idx|id|obs|observation)(?:no|nr|num|number|id)?|no|nr|unnamed0"
)
names_other_date = _matcher(
    ".*(?:ship|deliver|due|expir|updated|export|liefer|paid|fulfil|cancel|dob|birth|since).*"
)

names_product = _matcher(
    "(?:line)?(?:sku|item|product|article|artikel|part|material|upc|ean|gtin|barcode|asin|produkt|"
    f"produit|producto|artículo|series){_CODED}|stockcode|uniqueid|商品(?:名称?)?"
)
names_variant = _matcher(f"(?:product|item)?(?:variant|size|colou?r|flavou?r){_CODED}")
names_location = _matcher(
    f"(?:store|shop|warehouse|branch|location|site|outlet|depot|filiale|magasin|tienda){_CODED}"
)
# Of an order: the same stock serves it, whoever placed it and however it is paid.
names_buyer = _matcher(
    ".*(?:order|invoice|transaction|receipt|customer|client|buyer|account|kunde|email|payment|"
    "channel|cashier|salesperson|salesrep|employee|carrier|shipping|shipmode|billing).*"
)
names_money = _matcher(".*(?:amount|total|revenue|discount|tax|paid|betrag|umsatz).*")
names_detail = _matcher(
    "(?:order|invoice)?(?:line|pos|time|hour|shift|row)(?:no|nr|num|number|id)?|"
    ".*(?:note|comment|remark|amount|total|revenue|discount|currency).*"
)
names_code = _matcher(f".+{_NUMBERED}|sku|upc|ean|gtin|barcode|invoice|transaction")


def names_demand(heading: Any) -> bool:
    return names_quantity(heading) or names_sales(heading) or _names_value(heading)


def names_calendar(heading: Any) -> bool:
    """Whether a heading is that of a date or a row number."""
    return heading in ("#", "№") or names_period(heading) or _names_counter(heading)

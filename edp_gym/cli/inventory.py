import itertools
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from edp_gym.cli import options
from edp_gym.errors import ModelError

if TYPE_CHECKING:
    from edp_gym.inventory.sales.sales_file import Sales
    from edp_gym.inventory.terms import InventoryState, Terms

_SHOWN = 20
_TERMS = "order_cost holding_cost backorder_cost fixed_cost lead_time lost_sales gamma"


def inventory(
    file: Annotated[Path, Argument(help="A sales history: CSV, TSV, text or xlsx.")],
    order_cost: Annotated[float, Option(help="The cost of ordering one unit.")],
    holding_cost: Annotated[float, Option(help="The cost of holding one unit for one period.")],
    backorder_cost: Annotated[
        float, Option(help="The cost of backordering one unit for one period, or of a lost sale.")
    ],
    fixed_cost: Annotated[
        float, Option(help="The cost of placing an order, whatever its size.")
    ] = 0.0,
    lead_time: Annotated[int, Option(help="The periods until an order is in stock.")] = 0,
    lost_sales: Annotated[bool, Option("--lost-sales", help="Unmet demand is lost.")] = False,
    stock: Annotated[float, Option(help="Today's stock. A backlog is negative.")] = 0.0,
    on_order: Annotated[
        str | None,
        Option(metavar="N[,N…]", help="The pipeline: its total, or each order, the next first."),
    ] = None,
    gamma: Annotated[
        float | None, Option(help="The discount for one period, in [0, 1). By default 0.99.")
    ] = None,
    average: Annotated[
        bool, Option("--average", help="Minimise the long-run cost per period.")
    ] = False,
    min_level: Annotated[float | None, Option(help="The deepest backlog, as a negative.")] = None,
    max_level: Annotated[float | None, Option(help="The most stock that can be kept.")] = None,
    item: Annotated[
        str | None, Option(help="One series' label. By default, plan for each.")
    ] = None,
    period: Annotated[
        str | None,
        Option(help="The review period. By default that of the dates.", metavar="day|week|month"),
    ] = None,
    missing: Annotated[
        str | None, Option(help="What a date with no row is.", metavar="zero|skip")
    ] = None,
    returns: Annotated[
        str | None, Option(help="What to do with negatives.", metavar="net|drop")
    ] = None,
    column: Annotated[
        str | None, Option(help="The demand's heading, or its number, from 1.")
    ] = None,
    by: Annotated[str | None, Option(help="The columns that tell series apart, or none.")] = None,
    date_order: Annotated[
        str | None, Option(help="The order of a date's parts, if ambiguous.", metavar="dmy|mdy|ymd")
    ] = None,
    decimal: Annotated[
        str | None, Option(help="The decimal mark, '.' or ',', if ambiguous.")
    ] = None,
    encoding: Annotated[
        str | None, Option(help="The file's encoding, if it is not detected.")
    ] = None,
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
    plot: Annotated[
        Path | None, Option(help="A .png, .svg or .pdf. By default a new file here.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="The .csv of all series' plans. Their page goes beside it.")
    ] = None,
    count_rows: Annotated[
        bool, Option("--count-rows", help="Each row is one unit sold, with no quantity.")
    ] = False,
    drop_bad_dates: Annotated[
        bool, Option("--drop-bad-dates", help="Leave out the few rows with impossible dates.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Turn a sales history into an ordering policy, for one product or for many."""
    from edp_gym.files import writing
    from edp_gym.inventory.sales.options import ReadOptions
    from edp_gym.inventory.sales.sales_file import Sales
    from edp_gym.inventory.terms import Terms
    from edp_gym.progress import counting_steps

    costs, criterion = (order_cost, holding_cost, backorder_cost), _criterion(gamma, average)
    terms = Terms(*costs, criterion, fixed_cost, lead_time, lost_sales, (min_level, max_level))
    shelf = terms.shelf(stock, orders := _orders(on_order))
    if plot:
        writing.image_format(plot)
    if out and (out.suffix.lower() != ".csv" or out.resolve() == file.resolve()):
        raise ModelError(f"--out must be a .csv other than the sales file, not {out}.")
    with counting_steps(f"Reading {file.name}"):
        known = column, decimal, encoding, sheet, period, missing, returns, by, date_order
        sales = Sales(file, ReadOptions(*known, count_rows, drop_bad_dates), item)
    if lost_sales and len(orders) == 1 < len(shelf.due) and orders[0]:
        sales.doubts.append(
            "--on-order was spread evenly over the coming periods. With lost sales it matters when "
            f"each order arrives, so give {len(shelf.due)} numbers, the next to arrive first."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # of a label in a script that the font lacks
        if item is None and (len(sales.labels) > 1 or out):
            _plan_all(sales, terms, shelf, out, plot, json)
        elif out:
            raise ModelError("--out is for the plans of all series. Leave it or --item out.")
        else:
            _plan_one(sales, sales.label_of(item), terms, shelf, plot, json)


def _criterion(gamma: float | None, average: bool) -> Any:
    from edp_gym.bellman.criteria.choosing import criterion_of

    if gamma == 1 and not average:
        raise ModelError("gamma must be in [0, 1) here. For no discount, use --average.")
    return criterion_of(gamma, average=average)


def _orders(text: str | None) -> list[float]:
    try:
        return [float(part) for part in text.replace(",", " ").split()] if text else []
    except ValueError:
        raise ModelError(
            f"--on-order takes numbers, such as 40 or 10,0,30, not {text!r}."
        ) from None


def _unused(sales: "Sales", *suffixes: str) -> Path:
    stem = f"{Path(sales.path).stem}-plan"
    stems = (f"{stem}-{k}" if k > 1 else stem for k in itertools.count(1))
    free = next(stem for stem in stems if not any(Path(stem + end).exists() for end in suffixes))
    return Path(free + suffixes[0])


def _about(sales: "Sales", terms: "Terms") -> dict[str, Any]:
    about = {"file": sales.path, "column": sales.column, "period": sales.period}
    return about | {name: getattr(terms, name) for name in _TERMS.split()}


def _plan_one(
    sales: "Sales",
    label: str,
    terms: "Terms",
    shelf: "InventoryState",
    plot: Path | None,
    json: bool,
) -> None:
    from edp_gym.cli import output
    from edp_gym.files import writing
    from edp_gym.inventory.plans import Planned, as_dict, make_plan, summary_lines
    from edp_gym.inventory.plot import draw_plan

    history, plot = sales.history(label), plot or _unused(sales, ".png")
    planned = Planned(label, history, make_plan(history.values, terms, shelf))
    title = ": ".join(filter(None, [Path(sales.path).name, label, sales.column]))
    writing.save_figure(draw_plan(planned.plan, history.starts, title), plot)
    doubts = sales.doubts + planned.warnings
    if json:
        skipped = [row._asdict() for row in sorted(sales.skipped + history.skipped)]
        whole = {"skipped": skipped, "notes": sales.notes + history.notes, "warnings": doubts}
        output.print_json(_about(sales, terms) | as_dict(planned) | whole | {"plot": plot})
        return
    print(*summary_lines(sales, planned), *(f"Warning: {doubt}" for doubt in doubts), sep="\n")
    print(f"The plot is in {plot}")


def _plan_all(
    sales: "Sales",
    terms: "Terms",
    shelf: "InventoryState",
    out: Path | None,
    plot: Path | None,
    json: bool,
) -> None:
    from edp_gym import storage
    from edp_gym.cli import output
    from edp_gym.files import writing
    from edp_gym.inventory.catalogue import Catalogue, plan_each
    from edp_gym.progress import counted

    entries = counted(plan_each(sales, terms, shelf), len(sales.labels), "Planning", "series")
    catalogue, doubts = Catalogue(sales, terms, list(entries)), list(sales.doubts)
    if not catalogue.planned:
        first = catalogue.failed[0]
        raise ModelError(f"No series could be planned. For {first.label!r}: {first.error}")
    if shelf.position or shelf.due.any():
        doubts.append("The same stock and orders were used for every series. Choose one by --item.")
    table = out or _unused(sales, ".csv", ".html")
    page = table.with_suffix(".html")
    storage.write_atomically(table, catalogue.table())
    storage.write_atomically(page, catalogue.page(f"Plans for {Path(sales.path).name}", doubts))
    if plot:
        writing.save_figure(catalogue.picture(), plot)
    for entry in catalogue.failed[:_SHOWN]:
        print(
            f"No plan for {entry.label!r}: {entry.error}", file=sys.stderr if json else sys.stdout
        )
    if json:
        output.print_json(
            _about(sales, terms)
            | {"by": sales.by, "items": [entry.figures for entry in catalogue.planned]}
            | {
                "failed": [
                    {"item": entry.label, "error": entry.error} for entry in catalogue.failed
                ]
            }
            | {"skipped": [row._asdict() for row in sales.skipped], "notes": sales.notes}
            | {"warnings": doubts, "csv": table, "page": page, "plot": plot}
        )
        return
    print(*catalogue.sentences(), "", sep="\n")
    for entry in catalogue.planned[:_SHOWN]:
        print(f"{entry.label}: {entry.figures['policy']}")
    if warned := [entry for entry in catalogue.planned if entry.figures["warnings"]]:
        first = warned[0]
        doubts.append(
            f"The table and the page have more warnings, for {len(warned):,} series. "
            f"For {first.label!r}: {first.figures['warnings'][0]}"
        )
    print("", *(f"Warning: {doubt}" for doubt in doubts), sep="\n")
    print(f"All the plans are in {table}, and the page is {page}")

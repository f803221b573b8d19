"""`edp-gym inventory` on many products and on heavy tails, as whole processes."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from timing import verdict

COSTS = "--order-cost 1 --holding-cost 0.05 --backorder-cost 2"
LEAD = "--lead-time 7"
PLANNERS = "--lead-time 7 --fixed-cost 50 --average"


def write(path, demands):
    if isinstance(demands, pd.DataFrame):
        return demands.to_csv(path, index=False)
    days = pd.date_range("2023-01-01", periods=len(demands), name="date")
    items = pd.Index([f"P{k:04}" for k in range(demands.shape[1])], name="item")
    return pd.DataFrame(demands, days, items).stack().rename("sales").to_csv(path)


def products(count):
    """Two years of days. Means run from 0.2 to 2,000, and some products are very lumpy."""
    rng = np.random.default_rng(0)
    means, shapes = 10 ** rng.uniform(-0.7, 3.3, count), 10 ** rng.uniform(-0.5, 1.5, count)
    return rng.poisson(rng.gamma(shapes, means / shapes, (730, count)))


def order_lines(count, n_products, each=20):
    """A shop's export of one year, with about `each` lines to an order and a few best sellers."""
    rng, n_orders = np.random.default_rng(0), count // each
    order = np.sort(rng.integers(n_orders, size=count))
    seconds = 86_400 * rng.integers(365, size=n_orders) + rng.integers(28_800, 72_000, n_orders)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.sort(seconds), "s")
    popularity = rng.lognormal(0, 1.3, n_products)
    product = rng.choice(n_products, count, p=popularity / popularity.sum())
    return pd.DataFrame(
        {
            "InvoiceNo": 500_000 + order,
            "StockCode": 20_000 + product,
            "Description": [f"GIFT {k}" for k in product],
            "Quantity": rng.choice([1, 1, 1, 2, 2, 3, 6, 12, 24], count),
            "InvoiceDate": times.strftime("%m/%d/%Y %H:%M:%S")[order],
            "UnitPrice": rng.uniform(0.3, 15, n_products).round(2)[product],
            "CustomerID": rng.integers(12_000, 16_000, n_orders)[order],
            "Country": "United Kingdom",
        }
    )


def run(demands, options=""):
    """Seconds, and the peak of memory in GB. It prints the verdict of the backtest."""
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, "sales.csv"), demands)
        command = f"-m edp_gym inventory sales.csv {COSTS} {options}".split()
        began = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, *command], cwd=folder, stdout=subprocess.PIPE, text=True
        ) as process:
            said = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        took = time.perf_counter() - began
    assert status == 0
    print(*(f"  {line.strip()}" for line in said.split("\n") if "cheaper" in line), sep="\n")
    return took, usage.ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    run(products(20), PLANNERS)  # so that the solvers' kernels are on disk
    for options in ("", LEAD, PLANNERS):
        (quarter, _), (took, peak) = (run(products(count), options) for count in (250, 1000))
        verdict(f"1,000 products {options}", took, at_most=60, unit=" s")
        verdict("memory", peak, at_most=1, unit=" GB")
        verdict("time against 250 products", took / quarter, at_most=4.4)
    for count, each in [(200, 20), (4000, 20), (4000, 1)]:
        took, peak = run(order_lines(500_000, count, each))
        verdict(
            f"500,000 lines of {count:,} products, {each} to an order", took, at_most=20, unit=" s"
        )
        verdict("memory", peak, at_most=1, unit=" GB")
    lumpy = np.random.default_rng(0).lognormal(6, 1.5, (1095, 1)).round()
    for options in ("", PLANNERS, "--lost-sales --lead-time 2"):
        verdict(f"heavy tails {options}", run(lumpy, options)[0], at_most=20, unit=" s")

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
    days = pd.date_range("2023-01-01", periods=len(demands), name="date")
    items = pd.Index([f"P{k:04}" for k in range(demands.shape[1])], name="item")
    pd.DataFrame(demands, days, items).stack().rename("sales").to_csv(path)


def products(count):
    """Two years of days. Means run from 0.2 to 2,000, and some products are very lumpy."""
    rng = np.random.default_rng(0)
    means, shapes = 10 ** rng.uniform(-0.7, 3.3, count), 10 ** rng.uniform(-0.5, 1.5, count)
    return rng.poisson(rng.gamma(shapes, means / shapes, (730, count)))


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
    lumpy = np.random.default_rng(0).lognormal(6, 1.5, (1095, 1)).round()
    for options in ("", PLANNERS, "--lost-sales --lead-time 2"):
        verdict(f"heavy tails {options}", run(lumpy, options)[0], at_most=20, unit=" s")

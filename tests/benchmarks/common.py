"""The command line and the reporting that the benchmarks share."""

import argparse
import importlib.util
import os
import platform
import time
import warnings
from functools import cache, partial

import pandas as pd
import pymc as pm

from pmjive.support.parallel import each
from tests import support


@cache
def baseline(name):
    """A module of ../shared/baselines. Worker processes find a cached function only by import."""
    path = support.DATA.parent / "baselines" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def main(description, parts):
    """Run the parts named on the command line, or all. Each takes the arguments; yields tables."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--replicates", type=int, help="in place of each part's own number")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; all cores by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(parts)}")
    print(f"Python {platform.python_version()}, PyMC {pm.__version__}, {os.cpu_count()} cores")
    for name in arguments.parts or parts:
        start = time.perf_counter()
        print(f"\n## {name}\n\n{parts[name].__doc__}", flush=True)
        for table in parts[name](arguments):
            print(f"\n{markdown(table)}", flush=True)
        print(f"\n({time.perf_counter() - start:.0f} s)", flush=True)


def gather(function, tasks, arguments):
    """One row for each task, from a function that returns a dict."""
    rows = each(partial(_quietly, function), list(tasks), arguments.jobs, None, function.__name__)
    return pd.DataFrame(list(rows))


def markdown(table):
    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:.3g}"

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def _quietly(function, task):
    with warnings.catch_warnings():  # convergence is reported as a figure
        warnings.simplefilter("ignore")
        return function(*task)

"""Whole default calls beside mofapy2, AJIVE and the paper's plain EM, as medians."""

import json
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import pmjive as pj
from pmjive.solvers.map import flat
from tests import support
from tests.benchmarks import baselines
from tests.benchmarks.common import main


def _synthetic(n, sizes, joint=1, individual=2, **options):
    data = pj.simulate(
        n,
        sizes,
        joint_rank=joint,
        individual_ranks=individual,
        joint_share=0.5,
        random_seed=0,
        **options,
    )
    return data.blocks, data.ranks


def _real(name):
    blocks, arguments = support.reference_case(name)
    ranks = {key: arguments[key] for key in ("joint_rank", "individual_ranks")}
    return {key: (x - x.mean()) / x.std() for key, x in blocks.items()}, ranks


def _feng():
    data = pj.simulate_feng(10_000, random_seed=0)
    return data.blocks, data.ranks


MISSING = "1000 × (20 + 200), 20% missing"
CASES = {
    "1000 × (20 + 20)": partial(_synthetic, 1000, [20, 20]),
    "1000 × (20 + 200)": partial(_synthetic, 1000, [20, 200]),
    "587 × (22 + 245)": partial(_synthetic, 587, [22, 245], 1, [4, 9]),
    "100 × (100 + 10,000)": _feng,
    MISSING: partial(_synthetic, 1000, [20, 200], missing_cells=0.2),
}
if support.REFERENCES:
    CASES |= {
        "breast_tcga_mixomics": partial(_real, "breast"),
        "tcga_brca_rjive": partial(_real, "brca"),
    }


def timed(function, repeats=5, patience=20):
    """The median time and the result. Slow calls are repeated fewer times."""
    times = []
    while len(times) < repeats and sum(times) < patience:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def traced(function):
    """The most memory that a call allocates, in megabytes."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def fitter(blocks, ranks, method):
    return lambda: pj.ProJIVE(blocks, **ranks).fit(method, progressbar=False)


def peers(arguments):
    """Seconds for each tool, then each tool's time as a multiple of the EM's."""
    warnings.simplefilter("ignore")
    rows, repeats = [], arguments.replicates or 5
    blocks, ranks = _synthetic(100, [10, 10])
    fitter(blocks, ranks, "map")()
    set_up = timed(fitter(blocks, ranks, "map"))[0] - timed(fitter(blocks, ranks, "em"))[0]
    for case, make in CASES.items():
        blocks, ranks = make()
        arrays = [np.ascontiguousarray(block) for block in blocks.values()]
        sizes = ranks["joint_rank"], list(ranks["individual_ranks"].values())
        row = {"case": case}
        row["EM"], fit = timed(fitter(blocks, ranks, "em"), repeats)
        row["find_MAP"], other = timed(fitter(blocks, ranks, "map"), repeats)
        row["mofapy2"], estimate = timed(
            partial(baselines.mofa, arrays, sizes[0] + sum(sizes[1])), repeats
        )
        row |= {
            "plain EM": np.nan,
            "AJIVE": np.nan,
            "EM's": fit.log_likelihood,
            "find_MAP's": other.log_likelihood,
        }
        if case == MISSING:
            truth = support.joined(make(missing_cells=0)[0])
            holes, filled = np.isnan(np.hstack(arrays)), support.joined(fit.impute())
            errors = [np.sqrt(np.mean((x - truth)[holes] ** 2)) for x in (filled, estimate)]
        else:
            plain = partial(baselines.plain_em, arrays, *sizes, fit.log_likelihood - 0.01)
            row["plain EM"], row["plain EM's"] = timed(plain, repeats)
            row["AJIVE"] = timed(partial(baselines.mvlearn_ajive, arrays, *sizes), repeats)[0]
        rows.append(row | {"EM's peak MB": traced(fitter(blocks, ranks, "em"))})
    table = pd.DataFrame(rows)
    tools = ["EM", "find_MAP", "mofapy2", "plain EM", "AJIVE"]
    yield table[["case", *tools, "EM's peak MB"]]
    ratios = table[tools[1:]].div(table["EM"], axis=0)
    ratios["find_MAP less set-up"] = (table["find_MAP"] - set_up) / table["EM"]
    yield pd.concat([table["case"], ratios], axis=1)
    yield table[["case", "EM's", "find_MAP's", "plain EM's"]].rename(
        columns={"case": "log-likelihood"}
    )
    yield pd.DataFrame(
        [
            ("find_MAP's fixed set-up, seconds", set_up),
            ("imputation error over mofapy2's", f"{errors[0] / errors[1]:.4f}"),
        ],
        columns=["figure", "value"],
    )


def compilation(arguments):
    """The default find_MAP fit, and the same under PyMC's own compilation: first, then cached."""
    warnings.simplefilter("ignore")
    rows = []
    for case in list(CASES)[1:3]:
        fit = fitter(*CASES[case](), "map")
        ours = timed(fit)[0]
        with mock.patch("pmjive.solvers.map.flat.solve", flat.solve.__wrapped__):
            first, again = timed(fit, 1)[0], timed(fit, 3)[0]
        rows.append((case, ours, first, again, again / ours))
    yield pd.DataFrame(
        rows, columns=["case", "ours", "compiled, first", "compiled, again", "ratio"]
    )


LINKER = """
import sys
from pmjive.backend import compat
from tests.benchmarks.speed import CASES, fitter, timed
if sys.argv[1] == "PyTensor's":
    compat.INTERPRETED = compat.uncompiled_mode("py")
print(timed(fitter(*CASES["1000 × (20 + 20)"](), "em"), 15)[0])
"""


def linker(arguments):
    """Seconds for a default EM fit of 1,000 × 40, with our linker and with PyTensor's."""
    row = {
        which: float(
            subprocess.check_output([sys.executable, "-c", LINKER, which], cwd=support.ROOT)
        )
        for which in ("ours", "PyTensor's")
    }
    yield pd.DataFrame([row | {"ratio": row["PyTensor's"] / row["ours"]}])


FIRST_CALL = """
import json, resource, sys, time
start = time.perf_counter()
import pymc
imported = time.perf_counter()
import pmjive as pj
from tests import support
blocks, options = support.reference_case("aomic")
begun = time.perf_counter()
pj.ProJIVE(blocks, **options).fit(sys.argv[1])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
print(json.dumps([imported - start, time.perf_counter() - begun, peak]))
"""


def first(arguments):
    """The first fit of aomic_piop2 in a new process with an empty compilation cache."""
    rows = []
    for method in ("map", "em") * 3 if support.REFERENCES else ():
        with tempfile.TemporaryDirectory() as cache:
            setting = f"import os; os.environ['PYTENSOR_FLAGS'] = {f'base_compiledir={cache}'!r}"
            command = [sys.executable, "-W", "ignore", "-c", setting + FIRST_CALL, method]
            imported, fitted, peak = json.loads(subprocess.check_output(command, cwd=support.ROOT))
        rows.append((method, imported, fitted, fitted / imported, peak))
    table = pd.DataFrame(
        rows, columns=["method", "import pymc", "first fit", "ratio", "process MB"]
    )
    yield table.groupby("method", sort=False).median().reset_index()


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (peers, first, compilation, linker)})

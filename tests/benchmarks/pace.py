"""Time and memory of the variational solver, and of the EM with missing cells, beside mofapy2."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pmjive as pj
from tests.benchmarks import baselines, hidden
from tests.benchmarks.common import main
from tests.benchmarks.speed import traced


def seconds(function, repeats=1):
    def once():
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def fitter(blocks, method=None, **options):
    return lambda: pj.ProJIVE(blocks, scale=True, **options).fit(method, progressbar=False)


def synthetic(n, sizes, **options):
    shares = {"joint_rank": 2, "individual_ranks": 2, "random_seed": 0}
    return [x.to_numpy() for x in pj.simulate(n, sizes, **shares, **options).blocks.values()]


def real(arguments):
    """Seconds for the default call and for mofapy2 with 40 factors, in its fast mode."""
    fitter(synthetic(50, [5, 5]))()  # builds the graphs
    rows = []
    for folder in hidden.SETS[2:]:
        whole = hidden.standardised(folder)
        for label, blocks in (("none", whole), ("10%", hidden.hide(whole, "cells", 0))):
            ours = seconds(fitter(blocks), 2)
            theirs = seconds(lambda x=blocks: baselines.mofa(list(x.values()), 40))
            rows.append((folder, label, ours, theirs, theirs / ours))
    yield pd.DataFrame(rows, columns=["data", "missing", "pmjive", "mofapy2", "times faster"])


def em(arguments):
    """Synthetic, 64 × (3,116 + 10) with 10% of cells missing, at true and surplus ranks."""
    blocks, rows = synthetic(64, [3116, 10], missing_cells=0.1), []
    for joint, own in ((2, [2, 2]), (3, [7, 2])):
        ours = seconds(fitter(blocks, "em", joint_rank=joint, individual_ranks=own))
        theirs = seconds(partial(baselines.mofa, blocks, joint + sum(own)))
        rows.append((joint + sum(own), ours, theirs, theirs / ours))
    yield pd.DataFrame(rows, columns=["components", "EM", "mofapy2", "times faster"])


def growth(arguments):
    """What ten times the subjects, or the features, costs the default call."""
    rows = []
    for missing in (0.0, 0.1):
        for shapes in (
            ((2000, [50, 50]), (20_000, [50, 50])),
            ((200, [300, 300]), (200, [3000, 3000])),
        ):
            fits = [fitter(synthetic(*shape, missing_cells=missing)) for shape in shapes]
            (small, large), room = [seconds(x, 2) for x in fits], [traced(x) for x in fits]
            names = [f"{n:,} × {sum(sizes):,}" for n, sizes in shapes]
            rows.append((*names, missing, large, large / small, room[1] / room[0]))
    yield pd.DataFrame(rows, columns=["from", "to", "missing", "seconds", "time", "memory"])


def tall(arguments):
    """100,000 × 200 with 10% of cells missing."""
    fit = fitter(synthetic(100_000, [100, 100], missing_cells=0.1))
    yield pd.DataFrame([(traced(fit),)], columns=["MB"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.DataWarning)
    np.seterr(all="ignore")
    main(__doc__, {x.__name__: x for x in (real, em, growth, tall)})

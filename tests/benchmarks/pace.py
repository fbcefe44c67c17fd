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

SETS = [
    *hidden.SETS,
    *("attie_mixups", "bfi", "doubs", "emulsions", "fcon1000", "franzosa_ibd"),
    *("holzinger_swineford", "infants", "kola", "nhanes_phthalates", "nimh_two_visits"),
    *("oaks", "pbcseq", "rosmap"),
]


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
    """Seconds for the default call, and for mofapy2 in its fast mode with up to 40 factors."""
    fitter(synthetic(50, [5, 5]))()  # builds the graphs
    rows = []
    for folder in SETS:
        whole = hidden.standardised(folder)
        whole = {name: x[:, np.isfinite(x).all(axis=0)] for name, x in whole.items()}
        n_subjects, n_features = np.hstack(list(whole.values())).shape
        n_factors = min(40, n_subjects // 2 + 5, n_features - 1)
        row = {"data": folder, "components": fitter(whole)().scores.sizes["component"]}
        for label, blocks in (("complete", whole), ("10% missing", hidden.hide(whole, "cells", 0))):
            ours = seconds(fitter(blocks), 2)
            theirs = seconds(partial(baselines.mofa, list(blocks.values()), n_factors))
            row |= {label: ours, f"times faster, {label}": theirs / ours}
        rows.append(row)
    table = pd.DataFrame(rows)
    yield table
    yield table.filter(like="times").agg(["min", "median", "max"]).reset_index()


def with_design(n, **options):
    """A function that fits synthetic blocks of 25 + 25 features with visits, sites or classes."""
    n_classes = options.pop("classes", None)
    planned = options.pop("planned", False)
    ranks = {"joint_rank": 1, "individual_ranks": 1}
    data = pj.simulate(n, [25, 25], **ranks, **options, random_seed=0)
    given = dict(data.design) if options else {}
    if planned:
        given["time"] = np.arange(n * options["visits"]) % options["visits"]
    if n_classes:
        given["outcome"] = pd.qcut(data.scores[:, 0].values, n_classes, labels=False).astype(str)
    return fitter(data.blocks, "variational", **ranks, **given)


def designs(arguments):
    """What ten times the visits, the sites or the classes costs."""
    cases = {
        "visits, at the same times": ("visits", 4, {"n": 200, "planned": True}),
        "visits, at own times": ("visits", 4, {"n": 200}),
        "sites, in 600 subjects": ("sites", 30, {"n": 600}),
        "classes, in 2,000 subjects": ("classes", 20, {"n": 2000}),
    }
    rows = []
    for name, (what, number, options) in cases.items():
        fits = [with_design(**options, **{what: times * number}) for times in (1, 10)]
        small, large = (seconds(fit) for fit in fits)
        room = [traced(fit) for fit in fits]
        rows.append((name, number, 10 * number, large, large / small, room[1] / room[0]))
    yield pd.DataFrame(rows, columns=["what", "from", "to", "seconds", "time", "memory"])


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
    main(__doc__, {x.__name__: x for x in (real, designs, em, growth, tall)})

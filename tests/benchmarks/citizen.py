"""A user's own pm.find_MAP on to_pymc(), beside the same model written with pm.MvNormal."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pmjive as pj
from tests import support
from tests.benchmarks.common import main

SIZES = {"a": 12, "b": 10}


def _by_hand(values):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        rows, noise = [], []
        for k, (name, p) in enumerate(SIZES.items()):
            w = pm.Flat(f"w_{name}", shape=(p, 2), initval=rng.standard_normal((p, 2)))
            own = [w[:, 1:], pt.zeros((p, 1))]
            rows.append(pt.concatenate([w[:, :1], own[k], own[1 - k]], axis=1))
            noise.append(pm.HalfFlat(f"noise_{name}") * np.ones(p))
        loadings = pt.concatenate(rows)
        covariance = loadings @ loadings.T + pt.diag(pt.concatenate(noise))
        pm.MvNormal("x", np.zeros(values.shape[1]), covariance, observed=values)
    return model


def seconds(which):
    data = pj.simulate(200, SIZES, joint_rank=1, individual_ranks=1, random_seed=0)
    start = time.perf_counter()
    if which == "pm.MvNormal":
        model = _by_hand(support.preprocessed(data.blocks))
    else:
        model = pj.ProJIVE(data.blocks, **data.ranks).to_pymc()
    pm.find_MAP(model=model, progressbar=False)
    return time.perf_counter() - start


def cold(arguments):
    """Seconds on 200 × 22, each in a new process with an empty compilation cache."""
    row = {}
    for which in ("to_pymc()", "pm.MvNormal"):
        with tempfile.TemporaryDirectory() as cache:
            flags = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
            code = f"from tests.benchmarks.citizen import seconds; print(seconds({which!r}))"
            said = subprocess.check_output(
                [sys.executable, "-W", "ignore", "-c", code],
                cwd=support.ROOT,
                env=os.environ | flags,
            )
        row[which] = float(said.split()[-1])
    yield pd.DataFrame([row | {"ratio": row["to_pymc()"] / row["pm.MvNormal"]}])


if __name__ == "__main__":
    main(__doc__, {"cold": cold})

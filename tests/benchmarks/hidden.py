"""Values hidden in real data, and mofapy2's predictions of them."""

import joblib
import numpy as np
import pandas as pd

from tests import support
from tests.benchmarks import baselines

SETS = ["ucla_cnp", "nutrimouse", "aomic_piop2", "breast_tcga_mixomics", "tcga_brca_rjive"]

# mofapy2's answers are seeded and take half an hour, so they are kept until `build` is deleted.
remembered = joblib.Memory(support.ROOT / "build" / "mofapy2", verbose=0).cache


def standardised(folder):
    """The subjects who have every cell, with each feature's mean 0 and variance 1."""
    blocks = support.real_blocks(folder)
    complete = pd.concat(blocks, axis=1).dropna().index
    arrays = {name: block.loc[complete].to_numpy(dtype=float) for name, block in blocks.items()}
    return {name: (x - x.mean(axis=0)) / x.std(axis=0, ddof=1) for name, x in arrays.items()}


def hide(blocks, what, seed):
    """Hide 10% of the cells, or one block, chosen at random, of each of 30% of the subjects."""
    rng, n = np.random.default_rng(seed), len(next(iter(blocks.values())))
    lost = np.where(rng.permutation(n) < 0.3 * n, rng.integers(len(blocks), size=n), -1)
    return {
        name: np.where(
            rng.random(x.shape) < 0.1 if what == "cells" else lost[:, None] == k, np.nan, x
        )
        for k, (name, x) in enumerate(blocks.items())
    }


def over_hidden(blocks, seen, estimates, measure):
    """The mean over blocks of a measure of the errors in their hidden cells."""
    pairs = zip(blocks.values(), seen.values(), estimates, strict=True)
    return float(np.mean([measure((x - y)[np.isnan(s)]) for x, s, y in pairs if np.isnan(s).any()]))


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def mofa_error(folder, what, seed):
    """The better, after the fact, of 15 factors and of up to 40."""
    blocks = standardised(folder)
    seen = hide(blocks, what, seed)
    arrays = list(seen.values())
    ends = np.cumsum([x.shape[1] for x in arrays])[:-1]
    most = min(40, len(arrays[0]) // 2 + 5, sum(x.shape[1] for x in arrays) - 1)
    estimates = [np.split(remembered(baselines.mofa)(arrays, k), ends, axis=1) for k in (15, most)]
    return min(over_hidden(blocks, seen, each, rmse) for each in estimates)

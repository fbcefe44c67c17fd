"""Small synthetic studies with limits."""

import numpy as np

import pmjive as pj


def censored(share=0.3, n=120, widths=(8, 6), seed=0, **options):
    """The simulation, and each feature's lower limit at that quantile."""
    options = {"joint_rank": 1, "individual_ranks": 1} | options
    data = pj.simulate(n, dict(zip("ab", widths, strict=True)), **options, random_seed=seed)
    return data, {name: x.quantile(share) for name, x in data.blocks.items()}


def recorded(blocks, limits):
    return {name: x.clip(lower=limits[name], axis=1) for name, x in blocks.items()}


def implied(fit):
    """The covariance of all features, on the preprocessed scale."""
    return np.block([[fit.covariance(a, b).values for b in fit.blocks] for a in fit.blocks])

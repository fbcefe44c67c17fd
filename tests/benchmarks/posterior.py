"""Mixing, coverage, predictive checks and sparsity priors."""

import time
from itertools import product

import numpy as np
import pandas as pd

import pmjive as pj
from tests import support
from tests.benchmarks.common import gather, main


def _synthetic(seed, **options):
    options = {"joint_rank": 2, "individual_ranks": 2} | options
    return pj.simulate(300, {"a": 20, "b": 20}, random_seed=seed, **options)


def mixing(arguments):
    """Default sampling."""
    data = _synthetic(0)
    models = {"synthetic, 300 × (20 + 20)": pj.ProJIVE(data.blocks, **data.ranks)}
    if support.REFERENCES:
        blocks, options = support.reference_case("cnp")
        models["ucla_cnp"] = pj.ProJIVE(blocks, **options)
    rows = []
    for name, model in models.items():
        start = time.perf_counter()
        found = model.sample(random_seed=1)
        rows.append(
            (
                name,
                f"{found.r_hat:.4f}",
                round(found.ess),
                found.divergences,
                time.perf_counter() - start,
            )
        )
    yield pd.DataFrame(rows, columns=["data", "R-hat", "effective size", "divergences", "seconds"])


def _covered(seed):
    # Fresh subjects, since the simulation fits its parameters to its own sample.
    truth, rng = _synthetic(seed), np.random.default_rng([seed, 1])
    model = pj.ProJIVE(support.redrawn(truth, 300, rng), **truth.ranks)
    posterior = model.sample(400, tune=150, chains=1, random_seed=rng)

    def quantities(loadings, noise):
        parts = [(loadings[..., k, :] ** 2).sum(-2) for k in (slice(20), slice(20, 40))]
        totals = [
            parts[0].sum(-1) + noise[..., :20].sum(-1),
            parts[1].sum(-1) + noise[..., 20:].sum(-1),
        ]
        shares = [x / total[..., None] for x, total in zip(parts, totals, strict=True)]
        groups = [shares[0][..., :2], shares[0][..., 2:4], shares[1][..., :2], shares[1][..., 4:]]
        cross = loadings[..., :20, :] @ loadings[..., 20:, :].mT
        return np.stack([x.sum(-1) for x in groups], axis=-1), cross

    found = {}
    names = ("variance explained", "cross-block covariances")
    pairs = zip(
        quantities(*support.stacked(posterior)), quantities(*support.stacked(truth)), strict=True
    )
    for name, (draws, true) in zip(names, pairs, strict=True):
        low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        found[name] = np.mean((low <= true) & (true <= high))
    return found | {"any flag from predictive_check": not posterior.predictive_check().ok}


def coverage(arguments):
    """How often 90% intervals hold the truth, over synthetic data sets."""
    table = gather(_covered, product(range(arguments.replicates or 50)), arguments)
    yield table.agg(["mean", "sem"]).T.reset_index(names="quantity")


def _flags(kind, misfit, seed):
    model = support.misfitting_model(misfit, seed)
    if kind == "fit":
        result = model.fit("em")
    else:
        result = model.sample(60, tune=60, chains=1, random_seed=seed)
    table = result.predictive_check(replicates=100, random_seed=seed).table
    rows = table if misfit is None else table[table["statistic"] == support.MISFITS[misfit]]
    return {"result": kind, "misfit": misfit or "none (any flag)", "flagged": rows["flagged"].any()}


def checks(arguments):
    """How often each planted misfit is flagged by its own statistic."""
    n = arguments.replicates or 20
    tasks = [
        *product(["fit"], [None], range(3 * n)),
        *product(["fit"], support.MISFITS, range(n)),
        *product(["posterior"], support.MISFITS, range(n // 2)),
    ]
    table = gather(_flags, tasks, arguments)
    yield (
        table.groupby(["result", "misfit"], sort=False)["flagged"]
        .agg(["sum", "size"])
        .reset_index()
    )


def _recovered(how, seed):
    data = _synthetic(seed)
    if how == "fit, three blocks with a partial group":
        data = pj.simulate(
            300,
            [20] * 3,
            joint_rank=1,
            individual_ranks=1,
            partial_ranks={("block1", "block2"): 1},
            random_seed=seed,
        )
    model = pj.ProJIVE(data.blocks, joint_rank=4, individual_ranks=2 * data.ranks["joint_rank"])
    priors = pj.Priors(loadings="ard")
    if how == "sample":
        result = model.sample(100, tune=100, chains=1, priors=priors, random_seed=seed)
    else:
        result = model.fit(priors=priors)
    return {"how": how, "recovered": result.active_ranks() == data.ranks}


def relevance(arguments):
    """How often the ARD prior, given twice the true ranks, leaves exactly the planted ones."""
    n = arguments.replicates or 20
    tasks = [
        *product(["fit", "fit, three blocks with a partial group"], range(n)),
        *product(["sample"], range(n // 4)),
    ]
    table = gather(_recovered, tasks, arguments)
    yield table.groupby("how", sort=False)["recovered"].agg(["sum", "size"]).reset_index()


def _sparse_errors(seed):
    blocks, truth = support.sparse_blocks(seed)
    model = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1)
    priors = pj.Priors(loadings="horseshoe")
    posterior = model.sample(150, tune=150, chains=1, priors=priors, random_seed=seed)
    mean = support.stacked(posterior)[0].mean(axis=(0, 1))
    return {
        "maximum likelihood": support.loading_error(support.stacked(model.fit("em"))[0], truth),
        "horseshoe": support.loading_error(mean, truth),
        "divergences": posterior.divergences,
    }


def horseshoe(arguments):
    """Root mean squared error of planted sparse loadings."""
    yield gather(_sparse_errors, product(range(arguments.replicates or 5)), arguments)


if __name__ == "__main__":
    main(
        __doc__, {part.__name__: part for part in (mixing, coverage, checks, relevance, horseshoe)}
    )

"""Repeated visits and several sites: predictions, the tests of sharing, time and memory.

The rival, a mixed model for each feature, and the preparation of the real cohorts are read from
../shared/baselines.
"""

import time
import tracemalloc
from itertools import product

import numpy as np
import pandas as pd

import pmjive as pj
from tests.benchmarks.common import baseline, gather, main

SETS = ["mars", "nimh", "pbcseq", "infants"]
SHARE_FAMILIES = ["bernoulli", "ordinal", "poisson", "negativebinomial", "t"]
#: The joint component's shares of a person, of change and of a visit; and the levels that share.
SHARED = {
    "a stable level": ((1, 0, 0), {"between"}),
    "a slope": ((0, 1, 0), {"within"}),
    "one visit's value": ((0, 0, 1), {"within"}),
    "a slope and a visit's value": ((0, 0.5, 0.5), {"within"}),
    "all three": ((0.5, 0.25, 0.25), {"between", "within"}),
}


def standardised(load):
    blocks, who = load()
    return {name: ((x - x.mean()) / x.std()).reindex(who.index) for name, x in blocks.items()}, who


def fitted(blocks, who, *design):
    model = pj.ProJIVE(blocks, scale=True, **{name: who[name] for name in design})
    return model.fit(progressbar=False)


def without(blocks, lost):
    """`lost` has the position of the block that each row loses, or -1."""
    flags = pd.Series(lost, next(iter(blocks.values())).index)
    return {name: x.mask(flags == k, axis=0) for k, (name, x) in enumerate(blocks.items())}


def one_hidden(name, what, seed):
    (blocks, who), mixed = standardised(baseline("studies").VISITS[name]), baseline("mixed")
    if what == "forecast":
        seen = mixed.hide_last_visits(blocks, who, seed)
    else:
        rng, n = np.random.default_rng(seed), len(who)
        seen = without(blocks, np.where(rng.random(n) < 0.3, rng.integers(len(blocks), size=n), -1))
    fit, rows = fitted(seen, who, "person", "time"), []
    for block, x in blocks.items():
        hidden, ours = (seen[block].isna() & x.notna()).to_numpy(), fit.reconstruct(block)
        rival = mixed.smooth(seen[block].to_numpy(), who)[0]
        errors = [(guess - x.to_numpy())[hidden] for guess in (ours["estimate"].values, rival)]
        covered = np.abs(errors[0]) < 1.645 * ours["sd"].values[hidden]
        rows.append([*np.sqrt(np.mean(np.square(errors), axis=1)), covered.mean()])
    figures = dict(zip(["pmjive", "mixed model", "covered"], np.mean(rows, axis=0), strict=True))
    return {"data": name, "hidden": what, **figures, "converged": fit.converged}


def predictions(arguments):
    """Half of the people's last visit, or one block at 30% of the visits, is hidden: RMSE in
    standard deviations, and the coverage of 90% intervals, averaged over the blocks."""
    tasks = product(SETS, ["forecast", "block"], range(arguments.replicates or 3))
    table = gather(one_hidden, tasks, arguments).groupby(["data", "hidden"]).mean()
    table["ratio"] = table["pmjive"] / table["mixed model"]
    yield table.reset_index()
    yield table[["ratio", "covered"]].agg(["mean", "min", "max"]).reset_index()


def one_dealt(name, seed):
    """The first visits of those who have the median number, less each visit's mean."""
    (blocks, who), rng = standardised(baseline("studies").VISITS[name]), np.random.default_rng(seed)
    sizes = who.groupby("person")["time"].transform("size")
    number = int(who["person"].value_counts().median())
    who = who[sizes >= number].sort_values(["person", "time"]).groupby("person").head(number)
    rows, dealt = np.arange(len(who)).reshape(-1, number), {}
    for block, x in blocks.items():
        x = x.loc[who.index]
        x = x - x.groupby(np.arange(len(x)) % number).transform("mean")
        dealt[block] = x.iloc[rng.permutation(rows).ravel()].set_axis(who.index)
    fit = fitted(dealt, who, "person", "time")
    return {"data": name, "nothing shared": not (fit.joint_rank or fit.partial_ranks)}


def dealt(arguments):
    """The people are dealt anew in each block: the share of fits with no shared component."""
    table = gather(one_dealt, product(SETS, range(arguments.replicates or 10)), arguments)
    yield table.groupby("data").mean().reset_index()


def one_level(kind, visits, seed):
    shares, wanted = SHARED[kind]
    data = pj.simulate(
        120,
        [20, 30],
        joint_rank=1,
        individual_ranks=1,
        visits=visits,
        level_shares={"joint": shares},
        random_seed=seed,
    )
    fit = pj.ProJIVE(data.blocks, **data.design).fit(progressbar=False)
    right = set(fit.sharing.query("kept")["level"]) == wanted
    return {"shared": kind, "visits": visits, "levels": right, "ranks": fit.ranks == data.ranks}


def levels(arguments):
    """Synthetic, 120 people × (20 + 30): the share of fits with the right levels, and ranks."""
    table = gather(one_level, product(SHARED, [2, 4], range(arguments.replicates or 20)), arguments)
    yield table.groupby(["shared", "visits"], sort=False).mean().reset_index()


def share_error(family, stable, seed, people=300):
    """The fitted share of five features' latent variance, less the true one of 40%.

    `stable` is the share of each feature's residual that lasts in a person, over six visits. A
    Poisson count has no other residual than its own randomness, so there all of it lasts.
    """
    stable = 1 if family == "poisson" else stable
    rng, person = np.random.default_rng(seed), np.repeat(np.arange(people), 6)

    def by_level(share, width):
        lasting, passing = rng.normal(size=(people, width)), rng.normal(size=(6 * people, width))
        return np.sqrt(share) * lasting[person] + np.sqrt(1 - share) * passing

    score = by_level(0.7, 1)
    labs = 0.7 * score + 0.7 * by_level(0.8, 7)
    latent = np.sqrt(0.4) * score + np.sqrt(0.6) * by_level(stable, 5)
    if family in ("bernoulli", "ordinal"):
        signs = np.digitize(latent, [0.5] if family == "bernoulli" else [0, 1])
    else:  # counts so large that their own randomness is a hundredth of the variance
        signs = latent if family == "t" else rng.poisson(np.exp(5 + latent))
    options = {"joint_rank": 1, "individual_ranks": 0, "family": {"signs": family}}
    fit = pj.ProJIVE({"labs": labs, "signs": signs}, **options, person=person).fit()
    return float(fit.variance_explained.sel(block="signs").sum()) - 0.4


def one_share(family, stable, seed):
    return {"family": family, "stable": stable, "error": share_error(family, stable, seed)}


def shares(arguments):
    """Synthetic, 300 people × 6 visits: the mean error of a block's explained share, of 40%."""
    tasks = product(SHARE_FAMILIES, [0, 0.4, 0.8], range(arguments.replicates or 10))
    table = gather(one_share, tasks, arguments)
    yield table.pivot_table("error", "family", "stable", sort=False).reset_index()


def one_fold_of_sites(fold):
    blocks, who = standardised(baseline("studies").fcon)
    order = who["site"].value_counts().index
    new = who["site"].isin(order[fold::5])
    fit = fitted({name: x[~new] for name, x in blocks.items()}, who[~new], "site")
    given, site = {name: x[new] for name, x in blocks.items()}, who["site"][new]
    scores = fit.transform(given, site=site)["estimate"].to_pandas()
    found = {"rows": new.sum()}
    found["sites' share"] = scores.groupby(site).transform("mean").var().sum() / scores.var().sum()
    for name, x in given.items():
        guess = fit.predict(given, name, site=site)
        errors = np.abs(guess["estimate"].values - x.to_numpy()) / guess["sd"].values
        found[name] = np.mean(errors[~np.isnan(errors)] < 1.645)
    return found


def new_sites(arguments):
    """fcon1000 in five folds of whole sites: the share of their scores' variance that lies between
    the new sites, and the coverage of 90% intervals for each block predicted from the others."""
    table = gather(one_fold_of_sites, [(i,) for i in range(5)], arguments)
    yield table
    yield table.drop(columns="rows").apply(np.average, weights=table["rows"]).to_frame().T


def site_cells(arguments):
    """fcon1000 with 10% of the cells hidden: the coverage of 90% intervals, by site."""
    (blocks, who), rng = standardised(baseline("studies").fcon), np.random.default_rng(0)
    seen = {name: x.mask(rng.random(x.shape) < 0.1) for name, x in blocks.items()}
    fit, covered = fitted(seen, who, "site"), []
    for name, x in blocks.items():
        guess = fit.reconstruct(name)
        inside = (x - guess["estimate"].values).abs() < 1.645 * guess["sd"].values
        covered.append(inside.where(seen[name].isna() & x.notna()).astype(float))
    cells = pd.concat(covered, axis=1).groupby(who["site"])
    table = pd.DataFrame(
        {"people": cells.size(), "covered": cells.sum().sum(axis=1) / cells.count().sum(axis=1)}
    )
    yield (
        table.groupby(table["people"] >= 20)["covered"]
        .agg(["size", "min", "max"])
        .rename_axis("20 or more")
        .reset_index()
    )


def cost(arguments):
    """Synthetic people × 5 visits × (50 + 50), at ranks 2 + 2 + 2: seconds to make and fit
    the model, at best of two, and the peak of allocated memory."""
    ranks, rows = {"joint_rank": 2, "individual_ranks": 2}, []
    for n in (200, 2000):
        data = pj.simulate(n, [50, 50], **ranks, visits=5, random_seed=0)
        planned = data.design | {"time": np.arange(5 * n) % 5}
        designs = {"ignoring people": {}, "the same times": planned, "own times": data.design}
        for name, design in designs.items():
            seconds = []
            for traced in (False, False, True):
                tracemalloc.start() if traced else None
                start = time.perf_counter()
                pj.ProJIVE(data.blocks, **ranks, noise="pooled", **design).fit(progressbar=False)
                seconds.append(time.perf_counter() - start)
            peak = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            rows.append({"people": n, "design": name, "seconds": min(seconds[:2]), "MB": peak})
    yield pd.DataFrame(rows)


if __name__ == "__main__":
    parts = predictions, dealt, levels, shares, new_sites, site_cells, cost
    main(__doc__, {x.__name__: x for x in parts})

"""Sharing as a matter of degree: predictions against ridge regression, p-values and intervals."""

from itertools import product

import numpy as np
from sklearn.linear_model import RidgeCV

import pmjive as pj
from pmjive.solvers.variational import sharing
from tests import support
from tests.benchmarks import hidden
from tests.benchmarks.common import gather, main
from tests.benchmarks.learning import default_fit

SETS = [*hidden.SETS, "rosmap", "emulsions", "doubs"]
#: Subjects, the two widths, each block's rank, and what else is so.
NULLS = [
    (30, 10, 25, 2, "plain"),
    (60, 1000, 20, 3, "plain"),
    (200, 40, 40, 5, "plain"),
    (150, 300, 300, 20, "plain"),
    (1000, 8, 8, 1, "plain"),
    (100, 50, 50, 3, "heavy tails"),
    (100, 50, 50, 3, "20 covariates"),
    (160, 50, 50, 3, "4 rows a person"),
]


def ridge_estimates(seen):
    """Each block regressed on the others, at equal weights. Leave-one-out picks the penalty."""
    complete = ~np.isnan(np.hstack(list(seen.values()))).any(axis=1)
    for name, target in seen.items():
        given = np.hstack([x / x.shape[1] ** 0.5 for other, x in seen.items() if other != name])
        regression = RidgeCV(alphas=np.geomspace(1e-3, 1e3, 25))
        yield regression.fit(given[complete], target[complete]).predict(np.nan_to_num(given))


def one_hidden(folder, seed):
    blocks = hidden.standardised(folder)
    seen = hidden.hide(blocks, "block", seed)
    fit = default_fit(seen)
    ours = [fit.reconstruct(name)["estimate"].values for name in blocks]
    return {
        "data": folder,
        "pmjive": hidden.over_hidden(blocks, seen, ours, hidden.rmse),
        "ridge": hidden.over_hidden(blocks, seen, ridge_estimates(seen), hidden.rmse),
    }


def ridge(arguments):
    """One block hidden in 30% of the subjects: RMSE in standard deviations."""
    table = gather(one_hidden, product(SETS, range(arguments.replicates or 3)), arguments)
    table = table.groupby("data", sort=False).mean()
    table["ratio"] = table["pmjive"] / table["ridge"]
    yield table.reset_index()
    yield table[["ratio"]].agg(["mean", "max"]).reset_index()


def null_p_value(n, first, second, rank, kind, seed):
    """The first p-value for two independent synthetic blocks."""
    rng = np.random.default_rng(seed)
    units = np.arange(n) // (4 if kind == "4 rows a person" else 1)
    design = np.column_stack([np.ones(n), rng.standard_normal((n, 20 * ("cov" in kind)))])
    scores = []
    for p in (first, second):
        z = rng.standard_t(3, (n, rank)) if kind == "heavy tails" else rng.normal(size=(n, rank))
        x = z[units] @ rng.standard_normal((rank, p)) + rng.standard_normal((n, p))
        x -= design @ np.linalg.lstsq(design, x)[0]
        scores.append(sharing.principal_scores(x / x.std(axis=0), n - design.shape[1]))
    return sharing.pairwise(scores, np.ones((n, 2), bool), design, units)[0].p


def one_null(shape, seed):
    p = null_p_value(*shape, seed)
    name = "{} × ({} + {}), rank {}, {}".format(*shape)
    return {"blocks": name, "p ≤ 0.05": p <= 0.05, "p ≤ 0.01": p <= 0.01}


def null(arguments):
    """Independent synthetic blocks: the share of p-values of sharing at or below each level."""
    table = gather(one_null, product(NULLS, range(arguments.replicates or 500)), arguments)
    yield table.groupby("blocks", sort=False).mean().reset_index()


def joint_share(variance_explained):
    """Summed over the blocks, since which of them holds more of it is not identified."""
    joint = variance_explained["component"].str.startswith("joint")
    return variance_explained.where(joint).sum(["block", "component"]).values


def one_bootstrap(rho, seed):
    blocks, shares = support.correlated_patterns(seed, rho, n=200, p=100)
    result = pj.ProJIVE(blocks).fit(progressbar=False)
    intervals = result.bootstrap(replicates=60, random_seed=seed, n_jobs=1, progressbar=False)
    # The joint component is all of the weaker pattern, and rho squared of the stronger.
    (low, high), truth = (
        joint_share(intervals.variance_explained),
        min(shares) + rho**2 * max(shares),
    )
    return {"correlation": rho, "covered": low <= truth <= high, "width": high - low}


def bootstrap(arguments):
    """200 × (100 + 100), one pattern each: 90% intervals for the joint share of variance."""
    tasks = product([0.5, 0.9], range(arguments.replicates or 40))
    yield gather(one_bootstrap, tasks, arguments).groupby("correlation").mean().reset_index()


if __name__ == "__main__":
    main(__doc__, {x.__name__: x for x in (ridge, null, bootstrap)})

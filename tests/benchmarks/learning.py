"""Learnt structure: hidden values against mofapy2, false sharing, exact ranks, sparse loadings."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import pmjive as pj
from tests import support
from tests.benchmarks import baselines, hidden, study
from tests.benchmarks.common import gather, main

ABCD = dict.fromkeys("abcd", 30)
DESIGNS = {
    "independent, 500 × (40 + 40)": (500, [40, 40], 0, 3, None),
    "independent, 200 × (20 + 200)": (200, [20, 200], 0, 2, None),
    "three blocks, partial sharing": (300, {"a": 30, "b": 40, "c": 50}, 1, 2, {("a", "b"): 2}),
    "four blocks, partial sharing": (400, ABCD, 1, 1, {("a", "b"): 1, ("b", "c", "d"): 1}),
    "widths of 10 and 5,000, ranks 1 + 1": (200, [10, 5000], 1, 1, None),
    "widths of 10 and 5,000, ranks 2 + 2": (200, [10, 5000], 2, 2, None),
    "35 components": (600, [300, 300, 300], 5, 10, None),
}


def default_fit(blocks, **options):
    return pj.ProJIVE(blocks, scale=True).fit(progressbar=False, **options)


def n_shared(fit):
    return fit.joint_rank + sum(fit.partial_ranks.values())


def one_hidden(folder, what, seed):
    blocks = hidden.standardised(folder)
    seen = hidden.hide(blocks, what, seed)
    fit = default_fit(seen)
    found = [fit.reconstruct(name) for name in blocks]
    estimates = [x["estimate"].values for x in found]
    spreads = zip(blocks.values(), found, strict=True)
    deviates = [x - (x - y["estimate"].values) / y["sd"].values for x, y in spreads]
    return {
        "data": folder,
        "hidden": what,
        "pmjive": hidden.over_hidden(blocks, seen, estimates, hidden.rmse),
        "mofapy2": hidden.mofa_error(folder, what, seed),
        "covered": hidden.over_hidden(blocks, seen, deviates, lambda z: np.mean(abs(z) < 1.645)),
        "components": fit.scores.sizes["component"],
        "shared": n_shared(fit),
    }


def predictions(arguments):
    """RMSE of hidden values in standard deviations, and the coverage of their 90% intervals."""
    tasks = product(hidden.SETS, ["cells", "block"], range(arguments.replicates or 3))
    table = gather(one_hidden, tasks, arguments).groupby(["data", "hidden"], sort=False).mean()
    table.insert(2, "ratio", table["pmjive"] / table["mofapy2"])
    yield table.reset_index()
    yield table[["ratio", "covered"]].agg(["mean", "min", "max"]).reset_index()


def one_shuffled(folder, seed):
    rng = np.random.default_rng(seed)
    blocks = {name: rng.permutation(x) for name, x in hidden.standardised(folder).items()}
    return {"data": folder, "nothing shared": n_shared(default_fit(blocks)) == 0}


def shuffled(arguments):
    """Real blocks, each with its subjects shuffled: the share of fits with no shared component."""
    table = gather(one_shuffled, product(hidden.SETS, range(arguments.replicates or 10)), arguments)
    yield table.groupby("data", sort=False).mean().reset_index()


def one_setting(setting, replicate):
    data = study.draw(setting, replicate)
    labels = dict(zip(["joint rank", "p2", "share 1", "share 2"], setting[1:], strict=True))
    return labels | {"exact": default_fit(data.blocks).ranks == data.ranks}


def paper(arguments):
    """The paper's 16 Gaussian settings: the share of replicates with exact ranks."""
    settings = [x for x in study.FACTORIAL if x[0] == "gaussian"]
    table = gather(one_setting, product(settings, range(arguments.replicates or 20)), arguments)
    yield table.groupby(list(table.columns[:-1])).mean().reset_index()


def one_design(name, seed):
    if name in DESIGNS:
        n, sizes, joint, individual, partial = DESIGNS[name]
        ranks = {"joint_rank": joint, "individual_ranks": individual, "partial_ranks": partial}
        data = pj.simulate(n, sizes, **ranks, noise="diagonal", random_seed=seed)
        if name == "35 components":  # with weights from 10 down to 1 the least would be noise
            rng = np.random.default_rng(seed)
            for loadings in data.loadings.values():
                loadings[:] = 0.3 * rng.standard_normal(loadings.shape)
            return {"design": name, "exact": _exact(support.redrawn(data, n, rng), data.ranks)}
        return {"design": name, "exact": _exact(data.blocks, data.ranks)}
    rng, (n, *sizes) = np.random.default_rng(seed), name
    blocks = [rng.standard_normal((n, p)) * rng.uniform(0.7, 1.4, p) for p in sizes]
    empty = default_fit(blocks).scores.sizes["component"] == 0
    return {"design": f"pure noise, {n} × {sizes}", "exact": empty}


def _exact(blocks, ranks):
    return default_fit(blocks).ranks == ranks


def structures(arguments):
    """Synthetic blocks with unequal noise: the share of replicates with the exact structure."""
    names = [*DESIGNS, (500, 40, 40), (60, 1000, 20), (100, 8, 8, 8)]
    table = gather(one_design, product(names, range(arguments.replicates or 40)), arguments)
    yield table.groupby("design", sort=False).mean().reset_index()


def one_adjusted(shape, terms, seed):
    blocks, given = support.noise_with_covariates(seed, *shape, terms)
    fit = pj.ProJIVE(blocks, covariates=given, scale=True).fit(progressbar=False)
    return {"shape": "{} × {}".format(*shape), "terms": terms, "empty": not fit.scores.size}


def covariates(arguments):
    """Pure noise with many covariate terms: the share of fits with no component."""
    shapes, seeds = [(50, 100), (100, 1000), (200, 2000)], range(arguments.replicates or 40)
    table = gather(one_adjusted, product(shapes, [5, 15, 30], seeds), arguments)
    yield table.groupby(["shape", "terms"], sort=False).mean().reset_index()


def matched(estimate, truth):
    """For each true component the closest estimated one, or -1, and its sign."""
    overlap = truth.T @ estimate
    rows, columns = linear_sum_assignment(np.abs(overlap), maximize=True)
    chosen, signs = np.full(truth.shape[1], -1), np.zeros(truth.shape[1])
    chosen[rows], signs[rows] = columns, np.sign(overlap[rows, columns])
    return chosen, signs


def one_sparse(seed):
    rng, mask = np.random.default_rng(seed), np.array([[1, 1, 1, 1, 0, 0], [1, 1, 0, 0, 1, 1]])
    truth = np.repeat(mask, [1000, 300], axis=0) * (rng.random((1300, 6)) < 0.05)
    truth = truth * rng.standard_normal(truth.shape)
    values = rng.standard_normal((150, 6)) @ truth.T + rng.standard_normal((150, 1300))
    blocks = np.split(values, [1000], axis=1)
    fit = pj.ProJIVE(blocks).fit(sparse=True, progressbar=False)
    ours, theirs = support.stacked(fit)[0], hidden.remembered(baselines.mofa_loadings)(blocks, 15)
    components = fit.scores["component"]
    rates = [x.reindex(component=components, fill_value=1) for x in fit.false_sign_rate.values()]
    chosen, signs = matched(ours, truth)
    claims = np.sign(ours[:, chosen]) * signs * (np.concatenate(rates)[:, chosen] < 0.05)
    right, their = (claims * truth > 0).sum(), matched(theirs, truth)
    return {
        "pmjive": hidden.rmse(ours[:, chosen] * signs - truth),
        "mofapy2": hidden.rmse(theirs[:, their[0]] * their[1] - truth),
        "found": right / np.count_nonzero(truth),
        "wrong": 1 - right / (np.concatenate(rates) < 0.05).sum(),
    }


def sparse(arguments):
    """150 × (1,000 + 300), 6 components, 5% of loadings not zero: RMSE, and false-sign rates."""
    table = gather(one_sparse, product(range(arguments.replicates or 5)), arguments)
    yield pd.DataFrame([table.mean()])


if __name__ == "__main__":
    parts = predictions, shuffled, paper, structures, covariates, sparse
    main(__doc__, {x.__name__: x for x in parts})

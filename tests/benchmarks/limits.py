"""Values below a limit of detection: the hidden values, the correlations, the ranks and the time.

The best constant and the preparation of the real sets are read from ../shared/baselines. QRILC
(Lazar et al., 2016) is written here.
"""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import pmjive as pj
from tests import support
from tests.benchmarks.common import baseline, gather, main
from tests.benchmarks.screening import loaded

WHOLE = ("ucla_cnp", "aomic_piop2", "breast_tcga_mixomics", "fcon1000", "rosmap")
WITH_NON_DETECTS = ("kola", "nhanes_phthalates")
SHARE = 0.3
WIDTHS = {"a": 30, "b": 40}


def lowest(blocks, share):
    return {name: x.quantile(share) for name, x in blocks.items()}


def put_in(blocks, limits):
    return {name: x.clip(lower=limits[name], axis=1) for name, x in blocks.items()}


def called_missing(blocks, limits):
    return {name: x.mask(x <= limits[name]) for name, x in blocks.items()}


def qrilc(values, limit, rng):
    """A draw for each censored value, and those draws' mean.

    The normal distribution is from least squares of the upper quantiles on a standard normal's.
    """
    values = values.dropna()
    n_censored = int((values <= limit).sum())
    chances = np.linspace(n_censored / len(values) + 0.001, 0.991, 100)
    sd, mean = np.polyfit(stats.norm.ppf(chances), values.quantile(chances), 1)
    tail = stats.truncnorm(-np.inf, stats.norm.ppf(chances[0]), mean, sd)
    return tail.rvs(n_censored, random_state=rng), tail.mean()


def correlations(fit, features):
    """Those that the fit implies between different `features`, which are by block."""
    names = list(features)
    rows = [
        [fit.covariance(a, b, features={a: features[a], b: features[b]}) for b in names]
        for a in names
    ]
    covariance = np.block([[x.values for x in row] for row in rows])
    sd = np.sqrt(covariance.diagonal())
    return (covariance / np.outer(sd, sd))[np.triu_indices(len(sd), 1)]


def of_real_set(name):
    whole = loaded(name)[0]
    limits = lowest(whole, SHARE)
    # A feature with few values has ties at that quantile, and would lose far more than its share.
    left = called_missing(whole, limits)
    features = {
        k: x.columns[(2 * x.count() > whole[k].count()) & (x.nunique() > 1)]
        for k, x in left.items()
    }
    whole = {k: x[features[k]] for k, x in whole.items()}
    limits = lowest(whole, SHARE)
    recorded = put_in(whole, limits)
    fit = pj.ProJIVE(recorded, scale=True, lower_limits=limits).fit()
    imputed = fit.impute()
    rng = np.random.default_rng(0)
    errors = []
    for k, block in whole.items():
        for feature, values in block.items():
            limit = limits[k][feature]
            truth = values[values <= limit]
            constant = baseline("featurewise").mean_below_limit(recorded[k][feature], limit)
            ours = imputed[k][feature][truth.index]
            guesses = ours, constant, *qrilc(recorded[k][feature], limit, rng)
            errors.append([np.square((x - truth) / values.std()).sum() for x in guesses])
    ours, *rivals = np.sqrt(np.sum(errors, axis=0))
    row = {"data": name}
    row |= dict(zip(("best constant", "QRILC", "QRILC's mean"), ours / rivals, strict=True))

    def error(other):
        return np.sqrt(np.square(correlations(other, features) - target).mean())

    target = correlations(pj.ProJIVE(whole, scale=True).fit(), features)
    for rival, blocks in {
        "limit put in": recorded,
        "missing": called_missing(whole, limits),
    }.items():
        row[rival] = error(fit) / error(pj.ProJIVE(blocks, scale=True).fit())
    return row | {"converged": fit.converged}


def real(arguments):
    """The lowest 30% of each feature censored. Our root mean squared error over each rival's:
    on those cells, in the features' standard deviations; and of the implied correlations."""
    table = gather(of_real_set, product(WHOLE), arguments)
    yield table
    yield table.select_dtypes(float).mean().to_frame().T


def of_simulation(share, seed):
    data = pj.simulate(200, WIDTHS, joint_rank=2, individual_ranks=2, random_seed=seed)
    limits = lowest(data.blocks, share)
    fit = pj.ProJIVE(put_in(data.blocks, limits), lower_limits=limits).fit()
    plain = pj.ProJIVE(data.blocks).fit()
    mean, sd = fit.impute(), fit.impute(statistic="sd")
    covered = [
        ((x - mean[k]).abs() < stats.norm.ppf(0.95) * sd[k]).to_numpy()[x <= limits[k]]
        for k, x in data.blocks.items()
    ]

    def size(result):
        """That of its loadings along the true ones, over theirs. No rotation changes it."""
        pairs = [(result.loadings[k].values, data.loadings[k].values) for k in WIDTHS]
        products = sum(np.square(ours.T @ true).sum() for ours, true in pairs)
        return np.sqrt(products / sum(np.square(true.T @ true).sum() for _, true in pairs))

    return {
        "censored": share,
        "bias": size(fit) - 1,
        "bias, uncensored": size(plain) - 1,
        "right ranks": fit.ranks == data.ranks,
        "right ranks, uncensored": plain.ranks == data.ranks,
        "coverage": np.concatenate(covered).mean(),
    }


def synthetic(arguments):
    """200 subjects, 30 and 40 features, ranks 2, 2 and 2. The intervals are 90%, and normal."""
    tasks = product((0.1, 0.3, 0.45, 0.6), range(arguments.replicates or 50))
    yield gather(of_simulation, tasks, arguments).groupby("censored", as_index=False).mean()


def of_batches(seed):
    data = pj.simulate(300, WIDTHS, joint_rank=0, individual_ranks=2, random_seed=seed)
    shares = np.array([0.1, 0.3, 0.55])[np.arange(300) % 3]
    limits = {k: x.quantile(shares).set_axis(x.index) for k, x in data.blocks.items()}
    recorded = {k: x.clip(lower=limits[k]) for k, x in data.blocks.items()}
    models = {
        "with limits": pj.ProJIVE(recorded, lower_limits=limits),
        "limit put in": pj.ProJIVE(recorded),
    }
    return {name: model.fit().joint_rank == 0 for name, model in models.items()}


def batches(arguments):
    """Three batches censor 10, 30 and 55% of two unrelated blocks: the fits that share nothing."""
    yield (
        gather(of_batches, product(range(arguments.replicates or 100)), arguments)
        .mean()
        .to_frame()
        .T
    )


def with_non_detects(name):
    """The logarithms of the blocks, and of their limits by cell."""
    blocks = support.real_blocks(name)
    stated = pd.read_csv(support.DATA / name / "censoring" / "limits.csv", index_col=[0, 1])[
        "limit"
    ]
    limits = {}
    for k, x in blocks.items():
        marks = pd.read_csv(support.DATA / name / "censoring" / f"{k}.csv", index_col=0)
        marks = marks.reindex_like(x) == 1
        by_cell = 0 * x + stated.get(k, pd.Series()).reindex(x.columns)
        limits[k] = np.log(by_cell.where(x > by_cell).mask(marks, x))
    return {k: np.log(x) for k, x in blocks.items()}, limits


def of_hidden_cells(name, seed):
    blocks, limits = with_non_detects(name)
    rng = np.random.default_rng(seed)
    hidden = {k: x.where(rng.random(x.shape) < 0.1) for k, x in blocks.items()}
    seen = {k: x.mask(hidden[k].notna()) for k, x in blocks.items()}
    halved = {k: x - np.log(2) * (x <= limits[k]) for k, x in seen.items()}
    models = {
        "with limits": pj.ProJIVE(seen, scale=True, lower_limits=limits),
        "half the limit": pj.ProJIVE(halved, scale=True),
        "missing": pj.ProJIVE(called_missing(seen, limits), scale=True),
    }
    densities = pd.DataFrame(
        {
            label: pd.concat(model.fit().log_density(hidden, lower_limits=limits), axis=1)
            .to_numpy()
            .ravel()
            for label, model in models.items()
        }
    )
    return {"data": name} | densities.dropna().mean().to_dict()


def held_out(arguments):
    """A tenth of the cells hidden: their mean log density, or log probability if censored."""
    tasks = product(WITH_NON_DETECTS, range(arguments.replicates or 3))
    yield gather(of_hidden_cells, tasks, arguments).groupby("data", as_index=False).mean()


def seconds(arguments):
    """Making the model and fitting it, with and without limits, in turn; the best of each."""
    problems = {name: with_non_detects(name) for name in WITH_NON_DETECTS}
    whole = {name: loaded(name)[0] for name in WHOLE}
    for n, p in ((200, 35), (2000, 250)):
        data = pj.simulate(n, [p, p], joint_rank=2, individual_ranks=3, random_seed=0)
        whole[f"{n:,} by {2 * p}"] = data.blocks
    for name, blocks in whole.items():
        limits = lowest(blocks, SHARE)
        problems[name] = put_in(blocks, limits), limits
    limits = lowest(data.blocks, 0.6)
    problems[f"{n:,} by {2 * p}, 60% censored"] = put_in(data.blocks, limits), limits
    rows = []
    for name, (blocks, limits) in problems.items():
        times = []
        for given in (None, limits) * (arguments.replicates or 3):
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                pj.ProJIVE(blocks, scale=True, lower_limits=given).fit(progressbar=False)
            times.append(time.perf_counter() - start)
        without, with_limits = np.reshape(times, (-1, 2)).min(axis=0)
        rows.append((name, without, with_limits, with_limits / without))
    yield pd.DataFrame(rows, columns=["data", "without", "with limits", "ratio"])


if __name__ == "__main__":
    parts = real, synthetic, batches, held_out, seconds
    main(__doc__, {x.__name__: x for x in parts})

"""What tests and benchmarks share: real data, dense reference formulas and planted misfits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pmjive as pj
from pmjive.backend.compat import group_of
from pmjive.solvers.map.target import Target

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
REFERENCES = {
    case["name"]: case
    for path in DATA.glob("reference_fits.json")
    for case in json.loads(path.read_text())
}


def real_blocks(folder, names=None):
    """The blocks of one shared data set, each without the subjects who lack it."""
    paths = {path.stem: path for path in sorted((DATA / folder).glob("*.csv"))}
    names = names or [name for name in paths if name != "covariates"]
    return {name: pd.read_csv(paths[name], index_col="id").dropna(how="all") for name in names}


def reference_case(name):
    """The blocks of a reference fit, and the arguments of its model."""
    case = REFERENCES[name]
    blocks = real_blocks(case["data"], case["blocks"])
    if case["complete_subjects_only"]:
        complete = pd.concat(blocks, axis=1).dropna().index
        blocks = {name: block.loc[complete] for name, block in blocks.items()}
    return blocks, {
        "joint_rank": case["joint_rank"],
        "individual_ranks": case["individual_ranks"],
        "partial_ranks": {tuple(x["blocks"]): x["rank"] for x in case["partial_ranks"]},
        "noise": case["noise"],
        "scale": True,
    }


def stacked(result):
    """The loadings and noise variances of a fit or a simulation, over all features."""
    components = list(result.scores["component"].values)
    parts = [x.reindex(component=components, fill_value=0).values for x in result.loadings.values()]
    noise = [x.values for x in result.noise_variance.values()]
    return np.concatenate(parts, axis=-2), np.concatenate(noise, axis=-1)


def point_of(fit, pymc_model):
    """The fit's parameters as the PyMC model's unconstrained values."""
    draws = group_of(fit.to_arviz(), "posterior").isel(chain=0, draw=0)
    point = {}
    for variable in pymc_model.free_RVs:
        name, value = pymc_model.rvs_to_values[variable].name, draws[variable.name].values
        point[name] = np.log(value) if name.endswith("_log__") else value
    return point


def target_of(model, priors):
    return Target(model._problem.prepared, model._problem.given, priors)


def joined(blocks, subjects=None):
    frame = pd.concat(blocks, axis=1, sort=False)
    return (frame if subjects is None else frame.reindex(subjects)).to_numpy(dtype=float)


def preprocessed(blocks, subjects=None, scale=False):
    values = joined(blocks, subjects)
    values = values - np.nanmean(values, axis=0)
    return values / np.nanstd(values, axis=0, ddof=1) if scale else values


def dense_log_likelihoods(values, loadings, noise, mean=0.0):
    """Each subject's density of its observed cells, by SciPy on the full covariance."""
    covariance, values = loadings @ loadings.T + np.diag(noise), values - mean
    patterns, index = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    result = np.zeros(len(values))
    for g, seen in enumerate(patterns):
        if seen.any():
            root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
            normal = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(root))
            result[index == g] = normal.logpdf(values[index == g][:, seen])
    return result


def dense_fit_likelihoods(fit, blocks, scale=False):
    values = preprocessed(blocks, fit.scores["subject"].values, scale)
    return dense_log_likelihoods(values, *stacked(fit), np.concatenate(list(fit.mean.values())))


def dense_conditional(row, loadings, noise):
    """The mean and standard deviation of the scores, then of the features, given a row's cells."""
    seen = ~np.isnan(row)
    covariance = loadings @ loadings.T + np.diag(noise)
    cross = np.vstack([loadings.T, covariance])[:, seen]
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], cross.T).T
    rank = loadings.shape[1]
    variance = np.concatenate([np.ones(rank), np.diag(covariance)]) - (gain * cross).sum(axis=1)
    mean, sd = gain @ row[seen], np.sqrt(np.maximum(variance, 0))
    return (mean[:rank], sd[:rank]), (mean[rank:], sd[rank:])


def redrawn(truth, n, rng, scores=None, errors=None):
    """New blocks from a simulation's parameters, optionally with given scores or unit errors."""
    loadings, noise = stacked(truth)
    scores = rng.standard_normal((n, loadings.shape[1])) if scores is None else scores
    errors = rng.standard_normal((n, len(noise))) if errors is None else errors
    values = scores @ loadings.T + errors * np.sqrt(noise)
    ends = np.cumsum([block.shape[1] for block in truth.complete.values()])
    return dict(
        zip(truth.complete, map(pd.DataFrame, np.split(values, ends[:-1], axis=1)), strict=True)
    )


def correlated_patterns(seed, rho, n=200, p=100):
    """Two synthetic blocks of one pattern each, whose scores correlate at `rho`.

    Also returns each pattern's share of its block's variance.
    """
    rng = np.random.default_rng(seed)
    scores = rng.standard_normal((n, 2)) @ np.linalg.cholesky([[1, rho], [rho, 1]]).T
    loadings = rng.standard_normal((2, p))
    blocks = {
        name: np.outer(z, w) + rng.standard_normal((n, p))
        for name, z, w in zip("ab", scores.T, loadings, strict=True)
    }
    return blocks, 1 - p / (p + np.square(loadings).sum(axis=1))


def noise_with_covariates(seed, n, p, terms):
    """Two blocks of synthetic noise; the covariates are sites for odd seeds, and else numbers."""
    rng = np.random.default_rng(seed)
    blocks = {name: rng.standard_normal((n, p // 2)) for name in "ab"}
    sites = pd.DataFrame({"site": [f"site {i % (terms + 1)}" for i in range(n)]})
    return blocks, sites if seed % 2 else pd.DataFrame(rng.normal(size=(n, terms))).add_prefix("x")


#: For each way to break the model, the statistic that should notice.
MISFITS = {
    "joint rank too low": "shared_correlation",
    "individual rank too low": "leftover_eigenvalue",
    "unequal noise": "unequal_noise",
    "skewed noise": "skewness",
    "heavy-tailed noise": "heavy_tails",
    "outlying subjects": "outlier",
}


def misfitting_model(misfit, seed, n=300):
    """A model of 20 + 20 features with ranks 2, 2, 2 that is wrong in one way, or right if None."""
    rng = np.random.default_rng(seed)
    truth = pj.simulate(n, {"a": 20, "b": 20}, joint_rank=2, individual_ranks=2, random_seed=rng)
    ranks, errors = dict(truth.ranks), rng.standard_normal((n, 40))
    if misfit == "joint rank too low":  # each block keeps its total rank
        ranks |= {"joint_rank": 1, "individual_ranks": 3}
    elif misfit == "individual rank too low":
        ranks["individual_ranks"] = {"a": 1, "b": 2}
    elif misfit == "unequal noise":
        errors[:, :20] *= np.sqrt(np.geomspace(0.7, 1.4, 20))
    elif misfit == "skewed noise":
        errors[:, :20] = (rng.gamma(4, size=(n, 20)) - 4) / 2
    elif misfit == "heavy-tailed noise":
        errors[:, :20] = rng.standard_t(6, size=(n, 20)) / np.sqrt(1.5)
    elif misfit == "outlying subjects":
        errors[:3, :20] *= 2.5
    return pj.ProJIVE(redrawn(truth, n, rng, errors=errors), **ranks)


def sparse_blocks(seed, n=100, p=30):
    """Two blocks with ranks 1, 1, 1 where each component loads on 4 features of a block."""
    rng = np.random.default_rng(seed)
    loadings = np.zeros((2 * p, 3))
    for start, component in ((0, 0), (p, 0), (0, 1), (p, 2)):
        loadings[start + rng.choice(p, 4, replace=False), component] = rng.choice([-1, 1], 4)
    values = rng.standard_normal((n, 3)) @ loadings.T + rng.standard_normal((n, 2 * p))
    return {"a": values[:, :p], "b": values[:, p:]}, loadings


def loading_error(estimate, truth):
    """The root mean squared error, given the better sign for each component."""
    signs = np.where((estimate * truth).sum(axis=0) < 0, -1, 1)
    return float(np.sqrt(np.mean((estimate * signs - truth) ** 2)))


def fitted(blocks, **options):
    return pj.ProJIVE(blocks, **{"joint_rank": 1, "individual_ranks": 1} | options).fit("em")

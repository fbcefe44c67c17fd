"""Gibbs sampling: its calibration, mixing and cost, and the variational fit judged by it."""

import time
import warnings
from functools import partial
from itertools import product

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import pmjive as pj
from pmjive.estimates import covariance
from tests import support
from tests.benchmarks import hidden
from tests.benchmarks.common import gather, main
from tests.gibbs import extensions, joint

PAPER = {"joint_rank": 5, "individual_ranks": {"a": 15, "b": 5}}
#: The quantities whose ranks are tested, where a case has them.
RANKED = [
    "covariance",
    "predictor 0",
    "loadings' size 0",
    "misfit 0",
    "noise 1",
    "outcome's misfit",
]
#: Ranks are uniform only among nearly independent draws. A number's noise can be drawn near 0, and
#: its outcome then holds everything else in place.
SLOW = {"number": 48}


def one_calibration(name, n_runs):
    thin = SLOW.get(name, 12)
    rng = np.random.default_rng(1)
    sweeps = joint.built(joint.CASES[name], generative=True)
    ranks = []
    for draw, priors, layout in joint.joint_draws(sweeps, n_runs, rng):
        sweep = joint.sweep_of(sweeps, layout)
        truth = draw
        drawn = []
        with np.errstate(all="ignore"):
            for i in range(15 + 5 * thin):
                sweep.tuning = i < 15
                draw = sweep(draw, priors, rng)
                if i >= 15 and (i - 14) % thin == 0:
                    drawn.append(joint.statistics(draw, sweep, sweeps, rng))
        true = pd.Series(joint.statistics(truth, sweep, sweeps, rng))
        ranks.append((pd.DataFrame(drawn) < true).sum())
    ranks = pd.DataFrame(ranks).filter(items=RANKED)
    p = ranks.apply(lambda x: stats.chisquare(np.bincount(x, minlength=len(drawn) + 1)).pvalue)
    return {
        "case": name,
        "tests": len(p),
        "least p": p.min(),
        "of": p.idxmin(),
        "its ranks": np.bincount(ranks[p.idxmin()]).tolist(),
    }


def calibration(arguments):
    """Simulation-based calibration: the truth's rank among five thinned draws."""
    yield gather(one_calibration, product(joint.CASES, [arguments.replicates or 200]), arguments)


def one_against_nuts(name, draws):
    z = extensions.against_nuts(name, draws)
    return {
        "case": name,
        "figures": len(z),
        "rms z": np.sqrt(np.mean(z**2)),
        "largest": abs(z).max(),
    }


def against_nuts(arguments):
    """Means and variances, Gibbs less NUTS, over their Monte Carlo error. Replicates are draws."""
    yield gather(
        one_against_nuts, product(extensions.LAYERS, [arguments.replicates or 400]), arguments
    )


def mixing_of(posterior, number=1000):
    """R-hat and the effective size, for a random sample of the covariances between blocks."""
    block = posterior._state.preprocessing.block
    first, second = np.random.default_rng(1).integers(len(block), size=(2, 20 * number))
    apart = np.flatnonzero(block[first] != block[second])[:number]
    parts = [
        covariance.of_pairs(posterior._state, first[some], second[some])
        for some in np.array_split(apart, 10)
    ]
    draws = xr.Dataset({"x": (("chain", "draw", "pair"), np.concatenate(parts, axis=-1))})
    return az.rhat(draws)["x"].values, az.ess(draws)["x"].values


def paper_model(n=587, sizes=(245, 22)):
    data = pj.simulate(n, dict(zip("ab", sizes, strict=True)), **PAPER, random_seed=0)
    return pj.ProJIVE(data.blocks, **PAPER)


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def cores_of(arguments):
    return arguments.jobs if arguments.jobs > 0 else None


def real(arguments):
    """The default call, and 1,000 of the covariances between blocks."""
    rows = []
    for name in ("the paper's size", *hidden.SETS[2:]):
        model = paper_model() if name not in hidden.SETS else pj.ProJIVE(hidden.standardised(name))
        fit = model.fit()
        posterior, seconds = timed(partial(fit.sample, cores=cores_of(arguments), random_seed=0))
        r_hat, ess = mixing_of(posterior)
        row = {"data": name, "components": fit.scores.sizes["component"], "seconds": seconds}
        row |= {"pass": np.mean((r_hat <= 1.02) & (ess >= 400)), "least size": ess.min()}
        row |= {"median size": np.median(ess), "largest R-hat": r_hat.max()}
        rows.append(row | {"least size of anything": posterior.ess})
        del posterior
    yield pd.DataFrame(rows)


def rival(arguments):
    """The paper's size: two chains of each sampler, with the same priors and the same cores.

    NUTS is nutpie on the marginal model, with the whitening of `ProJIVE.sample`.
    """
    model = paper_model()
    options = {"chains": 2, "cores": cores_of(arguments), "random_seed": 0}
    rows = []
    for sampler in ("gibbs", "nuts"):
        posterior, seconds = timed(partial(model.sample, sampler=sampler, **options))
        least = mixing_of(posterior)[1].min()
        rows.append((sampler, seconds, least, least / seconds))
    yield pd.DataFrame(rows, columns=["sampler", "seconds", "least effective size", "a second"])


def sweep_seconds(model):
    fit = model.fit("em", init="ajive", max_iter=20)
    run = partial(fit.sample, 8, chains=1, cores=1, random_seed=0)
    run(tune=1)
    return (timed(partial(run, tune=220))[1] - timed(partial(run, tune=20))[1]) / 200


def em_seconds(model):
    run = partial(model.fit, "em", init="random", n_starts=1, accelerate=False, tol=1e-300)
    (short, first), (long, second) = (timed(partial(run, max_iter=n)) for n in (20, 220))
    return (second - first) / (long.n_iter - short.n_iter)


def cost(arguments):
    """Milliseconds for a sweep, and for one plain iteration of the EM."""
    shapes = {"587 × 267": {}, "5,870 × 267": {"n": 5870}, "587 × 2,670": {"sizes": (2450, 220)}}
    models = {name: paper_model(**shape) for name, shape in shapes.items()}
    holes = pj.simulate(587, {"a": 245, "b": 22}, **PAPER, missing_cells=0.1, random_seed=0)
    models["587 × 267, 10% missing"] = pj.ProJIVE(holes.blocks, **PAPER)
    rows = [(name, 1e3 * sweep_seconds(x), 1e3 * em_seconds(x)) for name, x in models.items()]
    table = pd.DataFrame(rows, columns=["data", "sweep", "EM"])
    yield table.assign(
        ratio=table["sweep"] / table["EM"], growth=table["sweep"] / table["sweep"][0]
    )


def one_coverage(method, seed):
    """Fresh subjects, since the simulation fits its parameters to its own sample."""
    truth = pj.simulate(300, {"a": 20, "b": 20}, joint_rank=2, individual_ranks=2, random_seed=seed)
    rng = np.random.default_rng([seed, 1])
    blocks = support.redrawn(truth, 300, rng)
    model = pj.ProJIVE(blocks, **truth.ranks) if method == "given ranks" else pj.ProJIVE(blocks)
    posterior = model.fit().sample(500, tune=100, chains=1, random_seed=rng)
    drawn, true = support.stacked(posterior), support.stacked(truth)

    def shares(loadings, noise, joint_rank):
        """Of each block: the joint group's, and the individual one's."""
        by_block = []
        for part in (slice(20), slice(20, 40)):
            signal = np.square(loadings[..., part, :]).sum(axis=-2)
            total = signal.sum(axis=-1) + noise[..., part].sum(axis=-1)
            by_block += [x.sum(axis=-1) / total for x in np.split(signal, [joint_rank], axis=-1)]
        return np.stack(by_block, axis=-1)

    pairs = {
        "covariances": (posterior.covariance("a", "b").values, true[0][:20] @ true[0][20:].T),
        "shares": (shares(*drawn, posterior.joint_rank), shares(*true, 2)),
    }
    row = {"fit": method}
    for name, (draws, value) in pairs.items():
        low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        row[name] = np.mean((low <= value) & (value <= high))
    return row


def coverage(arguments):
    """How often 90% intervals hold the truth, in synthetic data sets of 300 × (20 + 20)."""
    tasks = product(["given ranks", "default"], range(arguments.replicates or 60))
    table = gather(one_coverage, tasks, arguments).groupby("fit", sort=False).agg(["mean", "sem"])
    yield table.set_axis([" ".join(pair) for pair in table.columns], axis=1).reset_index()


def one_judged(folder):
    blocks = hidden.standardised(folder)
    seen = hidden.hide(blocks, "cells", 0)
    held = {name: np.where(np.isnan(seen[name]), x, np.nan) for name, x in blocks.items()}
    fit = pj.ProJIVE(seen).fit()
    posterior = fit.sample(200, tune=100, chains=1, random_seed=0)
    row = {"data": folder}
    sds = []
    for label, result in (("exact", posterior), ("variational", fit)):
        cells = [result.reconstruct(name) for name in blocks]
        estimate, sd = (np.hstack([x[part].values for x in cells]) for part in ("estimate", "sd"))
        z = (np.hstack(list(held.values())) - estimate) / sd
        row[f"log density, {label}"] = np.nanmean(stats.norm.logpdf(z) - np.log(sd))
        row[f"covered, {label}"] = np.mean(np.abs(z[~np.isnan(z)]) < 1.645)
        sds.append(sd[~np.isnan(z)])
    row["sd of cells"] = np.median(sds[1] / sds[0])
    exact = np.concatenate(
        [x.std(["chain", "draw"]).values.ravel() for x in posterior.loadings.values()]
    )
    fast = np.concatenate([x.values.ravel() for x in fit.loadings_sd.values()])
    row["sd of loadings"] = np.median(fast / exact)
    scores = fit.scores_sd / posterior.scores.std(["chain", "draw"])
    return row | {"sd of scores": float(scores.median())}


def judged(arguments):
    """With 10% of cells hidden: their log density and 90% intervals. Then the median of the
    variational standard deviations over the exact ones."""
    yield gather(one_judged, product(hidden.SETS), arguments)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = calibration, against_nuts, real, rival, cost, coverage, judged
    main(__doc__, {part.__name__: part for part in parts})

"""Binary, count, ordinal and heavy-tailed blocks, with 10% of their cells hidden."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import pmjive as pj
from tests import support
from tests.benchmarks import baselines, hidden
from tests.benchmarks.common import gather, main

FAMILIES = ["bernoulli", "poisson", "negativebinomial", "ordinal", "t"]


def split(blocks, seed):
    """What the fit sees, and what is hidden from it."""
    rng = np.random.default_rng(seed)
    masks = {name: rng.random(x.shape) < 0.1 for name, x in blocks.items()}
    return [
        {name: f(x, masks[name]) for name, x in blocks.items()}
        for f in (pd.DataFrame.mask, pd.DataFrame.where)
    ]


def fitted(blocks, **options):
    return pj.ProJIVE(blocks, scale=True, **options).fit(progressbar=False)


def normal_of(fit, name, like):
    found = fit.reconstruct(name).sel(subject=like.index.to_numpy())
    return stats.norm(found["estimate"].values, np.maximum(found["sd"].values, 1e-3))


def between(normal, low, high):
    mass = np.maximum(normal.cdf(high) - normal.cdf(low), normal.sf(low) - normal.sf(high))
    return np.log(np.maximum(mass, 1e-300))


def log_loss(values, probability):
    return -np.nanmean(
        special.xlogy(values, probability) + special.xlog1py(1 - values, -probability)
    )


def one_cll(seed):
    blocks = support.real_blocks("cll")
    seen, held = split(blocks, seed)
    subjects, mutations = blocks["mutations"].index, held["mutations"].values
    fit, gaussian = fitted(seen, family={"mutations": "bernoulli"}), fitted(seen)
    centre, sd = seen["drugs"].mean(), seen["drugs"].std()
    drugs = ((held["drugs"] - centre) / sd).reindex(subjects).values
    arrays = [((seen["drugs"] - centre) / sd).reindex(subjects).values, seen["mutations"].values]
    rivals = [
        hidden.remembered(baselines.mofa_factors)(arrays, k, ["gaussian", "bernoulli"])
        for k in (15, 40)
    ]
    ours = ((fit.impute()["drugs"] - centre) / sd).reindex(subjects).values
    prevalence = (seen["mutations"].sum() + 0.5) / (seen["mutations"].count() + 1)

    def readings(eta):  # mofapy2 has no intercept, so give it the best of three
        level = prevalence.values
        yield from special.expit([eta, eta + special.logit(level)])
        yield np.clip(eta + level, 0.01, 0.99)

    clipped = gaussian.impute()["mutations"].loc[subjects].clip(0.01, 0.99).values
    return {
        "log loss": log_loss(mutations, fit.impute()["mutations"].loc[subjects].values),
        "prevalence": log_loss(mutations, prevalence.values),
        "mofapy2": min(log_loss(mutations, x) for z, w in rivals for x in readings(z @ w[1].T)),
        "Gaussian, clipped": log_loss(mutations, clipped),
        "drugs' RMSE": np.sqrt(np.nanmean((ours - drugs) ** 2)),
        "mofapy2's": min(np.sqrt(np.nanmean((z @ w[0].T - drugs) ** 2)) for z, w in rivals),
    }


def cll(arguments):
    """Mutations' log loss, and drug responses' RMSE in standard deviations."""
    yield pd.DataFrame(
        [gather(one_cll, product(range(arguments.replicates or 5)), arguments).mean()]
    )


def separate_negative_binomials(seen, held, depth):
    found = []
    for name, column in seen.items():

        def density(x, values):
            alpha, mean = np.exp(np.clip(x[1], -8, 12)), np.exp(x[0]) * depth
            return stats.nbinom.logpmf(values, alpha, alpha / (alpha + mean))

        start = [np.log((column.mean() + 0.01) / depth.mean()), 0]
        cost = lambda x, values=column: -np.nansum(density(x, values))  # noqa: E731
        found.append(density(optimize.minimize(cost, start, method="Nelder-Mead").x, held[name]))
    return np.nanmean(found)


def one_counts(folder, seed):
    blocks = support.real_blocks(folder)
    facts = pd.read_csv(support.DATA / folder / "covariates.csv", index_col="id")
    depths = {name: facts[f"depth_{name}"] for name in blocks if f"depth_{name}" in facts}
    blocks = {name: x if name in depths else np.log1p(x) for name, x in blocks.items()}
    seen, held = split(blocks, seed)
    fit = fitted(seen, family=dict.fromkeys(depths, "negativebinomial"), exposure=depths)
    gaussian = fitted({name: np.log1p(x) if name in depths else x for name, x in seen.items()})
    found = {}
    for name, depth in depths.items():
        y = held[name].values
        edges = np.where(y == 0, -np.inf, np.log1p(np.maximum(y - 0.5, 0))), np.log1p(y + 0.5)
        found[name, "pmjive"] = np.nanmean(fit.log_density({name: held[name]})[name])
        rounded = between(normal_of(gaussian, name, held[name]), *edges)
        found[name, "Gaussian of log1p"] = rounded[~np.isnan(y)].mean()
        found[name, "one for each feature"] = separate_negative_binomials(
            seen[name], held[name], depth
        )
    return found


def counts(arguments):
    """The mean log probability of hidden counts, with the negative binomial family."""
    for folder in ("oaks", "infants"):
        means = gather(
            one_counts, product([folder], range(arguments.replicates or 5)), arguments
        ).mean()
        yield means.set_axis(pd.MultiIndex.from_tuples(means.index)).unstack().reset_index()


def one_bfi(seed):
    seen, held = split(support.real_blocks("bfi"), seed)
    fit, gaussian, rounded = fitted(seen, family="ordinal"), fitted(seen), []
    for name, frame in held.items():
        y = frame.values
        edges = np.where(y == 1, -np.inf, y - 0.5), np.where(y == 6, np.inf, y + 0.5)
        rounded.append(between(normal_of(gaussian, name, frame), *edges)[~np.isnan(y)])
    ours = np.nanmean(pd.concat(fit.log_density(held), axis=1))
    theirs = np.concatenate(rounded).mean()
    return {"ordinal": ours, "Gaussian, discretised": theirs, "gain": ours - theirs}


def bfi(arguments):
    """The mean log probability of hidden answers."""
    yield pd.DataFrame(
        [gather(one_bfi, product(range(arguments.replicates or 5)), arguments).mean()]
    )


def simulated(family, seed, n=400, sizes=(60, 30)):
    sizes = dict(zip("ab", sizes, strict=True))
    return pj.simulate(
        n, sizes, joint_rank=1, individual_ranks=[2, 1], family={"a": family}, random_seed=seed
    )


def one_synthetic(family, seed):
    """An event's probability comes from `log_density`, summed or integrated over its values."""
    data = simulated(family, seed)
    seen, held = split(data.blocks, seed)
    fit, y = fitted(seen, family={"a": family}), held["a"]
    grids = {"bernoulli": [1], "ordinal": [4, 5], "t": np.arange(-0.9, 1, 0.2)}
    values = grids.get(family, range(6))
    chance = sum(np.exp(fit.log_density({"a": y * 0 + x})["a"].values) for x in values)
    chance, happened = (
        (0.2 * chance, abs(y.values) < 1) if family == "t" else (chance, np.isin(y, values))
    )
    there = y.notna().values
    return {
        "family": family,
        "exact": fit.ranks == data.ranks,
        "chance": chance[there],
        "happened": happened[there],
    }


def synthetic(arguments):
    """400 × (60 of the family + 30): exact ranks, and the largest gap in a decile's calibration."""
    table = gather(one_synthetic, product(FAMILIES, range(arguments.replicates or 20)), arguments)
    rows = []
    for family, runs in table.groupby("family", sort=False):
        chance, happened = (np.concatenate(list(runs[x])) for x in ("chance", "happened"))
        deciles = np.array_split(np.argsort(chance), 10)
        gap = max(abs(chance[x].mean() - happened[x].mean()) for x in deciles)
        rows.append((family, runs["exact"].mean(), gap))
    yield pd.DataFrame(rows, columns=["family", "exact ranks", "calibration"])


def one_nuts(family):
    data = pj.simulate(
        80,
        {"a": 20, "b": 10},
        joint_rank=1,
        individual_ranks=[1, 0],
        family={"a": family},
        random_seed=0,
    )
    model = pj.ProJIVE(data.blocks, **data.ranks, family={"a": family})
    fit = model.fit(progressbar=False)
    posterior = model.sample(
        400, tune=300, chains=2, cores=1, priors=fit.priors, random_seed=0, progressbar=False
    )
    pairs = zip(fit.scores.values.T, posterior.scores.mean(("chain", "draw")).values.T, strict=True)
    return {
        "family": family,
        "least correlation": min(abs(np.corrcoef(x, y)[0, 1]) for x, y in pairs),
        "R-hat": posterior.r_hat,
    }


def nuts(arguments):
    """80 × (20 of the family + 10): the scores against NUTS's means."""
    yield gather(one_nuts, product(FAMILIES), arguments)


def one_outliers(seed):
    data, rng = simulated("gaussian", seed), np.random.default_rng(seed)
    spoilt = {
        name: x + (rng.random(x.shape) < 0.02) * rng.choice([-10, 10], x.shape) * x.std().values
        for name, x in data.blocks.items()
    }

    def error(blocks, family):
        fit = pj.ProJIVE(blocks, family=family).fit(progressbar=False)
        joint = [support.stacked(x)[0][:, x.scores["group"].values == "joint"] for x in (fit, data)]
        return pj.chordal_distance(*joint) if fit.joint_rank else 1.0

    return {
        "clean": error(data.blocks, "gaussian"),
        "outliers, t": error(spoilt, "t"),
        "outliers, Gaussian": error(spoilt, "gaussian"),
    }


def outliers(arguments):
    """2% of cells moved by ten standard deviations: the joint loadings' chordal distance."""
    means = gather(one_outliers, product(range(arguments.replicates or 10)), arguments).mean()
    yield pd.DataFrame([means]).assign(ratio=means["outliers, t"] / means["clean"])


if __name__ == "__main__":
    main(__doc__, {x.__name__: x for x in (cll, counts, bfi, synthetic, nuts, outliers)})

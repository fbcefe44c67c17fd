"""Error rates and power of cross_validate, associate and enrich, and what replicates."""

import time
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import pmjive as pj
from pmjive.front.fitting import FitRequest
from tests import support
from tests.benchmarks import hidden
from tests.benchmarks.common import gather, main


def validated(blocks, clusters=None, **options):
    return pj.cross_validate(
        pj.ProJIVE(blocks, **options), clusters=clusters, splits=1, progressbar=False
    )


def one_null(n, p, joint_rank, seed):
    data = pj.simulate(n, [p // 2, p // 2], joint_rank=0, individual_ranks=2, random_seed=seed)
    report = validated(data.blocks, joint_rank=joint_rank, individual_ranks=2)
    found = report.components["p"].dropna() < 0.05
    return {
        "n": n,
        "features": p,
        "joint rank": joint_rank,
        "p < 0.05": found.mean(),
        "r2": float(report.r2.mean()),
    }


def null(arguments):
    """Independent blocks, forced to have joint components."""
    shapes = [(200, 40, 1), (60, 2000, 1)]
    tasks = [(*shape, seed) for shape in shapes for seed in range(arguments.replicates or 200)]
    table = gather(one_null, tasks, arguments)
    yield table.groupby(["n", "features", "joint rank"], sort=False).mean().reset_index()


def one_planted(seed):
    shares = {"joint_share": 0.15, "individual_share": 0.3}
    data = pj.simulate(300, [30, 30], joint_rank=1, individual_ranks=1, **shares, random_seed=seed)
    report = validated(data.blocks, **data.ranks)
    fresh, r2 = support.redrawn(data, 10_000, np.random.default_rng(seed)), []
    for name, block in data.blocks.items():
        given = {x: values.to_numpy() for x, values in fresh.items()}
        errors = given[name] - report.fit.predict(given, name)["estimate"].values
        r2.append(1 - np.mean(errors**2) / np.mean((given[name] - block.mean().values) ** 2))
    surplus = validated(data.blocks, joint_rank=1, individual_ranks=2).components["stability"]
    return {
        "r2": float(report.r2.mean()),
        "fresh r2": np.mean(r2),
        "absolute difference": abs(float(report.r2.mean()) - np.mean(r2)),
        "q < 0.05": report.components.loc["joint_1", "q"] < 0.05,
        "planted stability": surplus[["joint_1", "block1_1", "block2_1"]].median(),
        "surplus stability": surplus[["block1_2", "block2_2"]].median(),
    }


def planted(arguments):
    """300 × (30 + 30) with a joint share of 0.15; stabilities with surplus individual ranks."""
    table = gather(one_planted, product(range(arguments.replicates or 50)), arguments)
    yield table.astype(float).agg(["mean", "median"]).reset_index()


def one_copies(seed):
    rng = np.random.default_rng(seed)
    data = pj.simulate(50, [20, 20], joint_rank=0, individual_ranks=1, random_seed=rng)
    index = pd.MultiIndex.from_product([range(50), range(4)], names=["person", "visit"])

    def copied(values):
        values = np.repeat(values, 4, axis=0)
        return pd.DataFrame(values + 0.1 * rng.standard_normal(values.shape), index)

    blocks = {name: copied(x.values) for name, x in data.blocks.items()}
    outcomes = copied(rng.standard_normal((50, 2))).set_axis(["number", "level"], axis=1)
    outcomes["level"] = outcomes["level"] > 0
    found = {}
    for label, clusters in (("with clusters", "person"), ("without", None)):
        report = validated(blocks, clusters, joint_rank=1, individual_ranks=1)
        tests = pj.associate(report.fit, outcomes, clusters=clusters)
        found[f"cross_validate, {label}"] = report.components.loc["joint_1", "p"] < 0.05
        found[f"associate, {label}"] = (tests["p"] < 0.05).mean()
    return found


def copies(arguments):
    """Four near-copies of each of 50 subjects, with nothing to find: the share of p < 0.05."""
    yield pd.DataFrame(
        [gather(one_copies, product(range(arguments.replicates or 200)), arguments).mean()]
    )


def correlated_sets(seed, n=150):
    """Ten sets of 20 features, correlated at 0.3. A joint component loads on the first."""
    rng = np.random.default_rng(seed)
    z, common = rng.standard_normal((n, 1)), np.repeat(rng.standard_normal((n, 10)), 20, axis=1)
    genes = rng.standard_normal((n, 400))
    genes[:, :200] = np.sqrt(0.7) * genes[:, :200] + np.sqrt(0.3) * common
    loadings = np.concatenate([np.full(20, 0.5), np.zeros(180), 0.3 * rng.standard_normal(200)])
    other = z * rng.standard_normal(20) + rng.standard_normal((n, 20))
    sets = {f"set{i}": [f"g{j}" for j in range(20 * i, 20 * i + 20)] for i in range(10)}
    return {
        "genes": pd.DataFrame(genes + z * loadings).add_prefix("g"),
        "other": pd.DataFrame(other),
    }, sets


def one_enrichment(seed):
    blocks, sets = correlated_sets(seed)
    fit = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0).fit("em", progressbar=False)
    table = pj.enrich(fit, sets, "genes")
    unrelated = table[table["set"] != "set0"]
    return {
        "unrelated, p < 0.05": (unrelated["p"] < 0.05).mean(),
        "planted first": table["set"][0] == "set0",
    }


def enrichment(arguments):
    """Sets of correlated features."""
    yield pd.DataFrame(
        [gather(one_enrichment, product(range(arguments.replicates or 200)), arguments).mean()]
    )


def one_halves(folder, seed):
    blocks = hidden.standardised(folder)
    order = np.random.default_rng(seed).permutation(len(next(iter(blocks.values()))))
    fits = [
        pj.ProJIVE({name: x[rows] for name, x in blocks.items()}, scale=True).fit(progressbar=False)
        for rows in np.array_split(order, 2)
    ]

    def agreeing(pair):
        a, b = (x / np.linalg.norm(x, axis=0) for x, *_ in map(support.stacked, pair))
        cosines = np.abs(a.T @ b)
        return (cosines[linear_sum_assignment(cosines, maximize=True)] >= 0.8).sum()

    principal = agreeing([x.rotate("principal") for x in fits])
    return {"data": folder, "default": agreeing(fits), "principal axes": principal}


def halves(arguments):
    """Components whose stacked loadings agree between halves at a cosine of 0.8, matched whatever
    their group. The splits are others than those by which the orientation was chosen."""
    tasks = product(hidden.SETS, range(10, 10 + (arguments.replicates or 3)))
    means = gather(one_halves, tasks, arguments).groupby("data", sort=False).mean()
    yield pd.concat([means, means.sum().to_frame("sum").T]).reset_index()


def one_surplus(what, noise, seed):
    data = pj.simulate(200, [30, 30], joint_rank=1, individual_ranks=1, random_seed=seed)
    ranks = {"joint_rank": 1 + (what == "joint"), "individual_ranks": 1 + (what == "individual")}
    model = pj.ProJIVE(data.blocks, **ranks, noise=noise)
    stable = pj.cross_validate(model, 2, progressbar=False).components["stability"] >= 0.8
    surplus = stable.index.str.endswith("_2")
    found = {"surplus": what, "noise": noise, "planted, stable": stable[~surplus].mean()}
    return found | {"surplus, stable": stable[surplus].mean()}


def surplus(arguments):
    """200 × (30 + 30), given one component too many in a group: by maximum likelihood (isotropic
    noise), and variationally (pooled)."""
    seeds = range(arguments.replicates or 25)
    tasks = product(["joint", "individual"], ["isotropic", "pooled"], seeds)
    yield gather(one_surplus, tasks, arguments).groupby(["surplus", "noise"]).mean().reset_index()


def real(arguments):
    """What replicates, and the time of a cross-validation over that of the fits that it makes."""
    facts = pd.read_csv(support.DATA / "infants" / "covariates.csv", index_col="id")
    infants = support.real_blocks("infants")
    infants["metabolites"] = np.log1p(infants["metabolites"])
    counted = {
        "family": {"genera": "negativebinomial"},
        "exposure": {"genera": facts["depth_genera"]},
    }
    cases = {
        "ucla_cnp": (support.real_blocks("ucla_cnp"), {}, None),
        "breast_tcga_mixomics": (support.real_blocks("breast_tcga_mixomics"), {}, None),
        "infants, by infant": (infants, counted, facts["infant"]),
    }
    run, spent, rows = FitRequest.run, [], []

    def timed(request, problem):
        start, fit = time.perf_counter(), run(request, problem)
        spent.append(time.perf_counter() - start)
        return fit

    FitRequest.run = timed
    for name, (blocks, options, clusters) in cases.items():
        model, start = pj.ProJIVE(blocks, scale=True, **options), time.perf_counter()
        report = pj.cross_validate(model, clusters=clusters, n_jobs=1, progressbar=False)
        ratio, table = (time.perf_counter() - start) / sum(spent), report.components
        r2 = ", ".join(f"{block} {x:.2f}" for block, x in report.r2.to_series().items())
        counts = [
            int(x.sum()) for x in (table["p"].notna(), table["q"] < 0.05, table["stability"] >= 0.8)
        ]
        rows.append((name, len(table), *counts, table["correlation"].max(), r2, ratio))
        spent.clear()
    FitRequest.run = run
    columns = [
        "data",
        "components",
        "shared",
        "replicate",
        "stable",
        "best correlation",
        "r2",
        "time",
    ]
    yield pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    main(
        __doc__, {x.__name__: x for x in (null, planted, copies, enrichment, halves, surplus, real)}
    )

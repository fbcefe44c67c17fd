"""Predictors: bias and coverage in a trial, the tests' size and power, and effects on features.

The rivals and the preparation of the real sets are read from ../shared/baselines.
"""

import time
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import pmjive as pj
from tests.benchmarks.common import baseline, gather, main
from tests.effects import studies

#: For each real set: its loader, its predictors, and the arguments of its design.
REAL = {
    "ucla_cnp": ("cnp", ["outcome"], []),
    "breast_tcga_mixomics": ("breast", ["outcome"], []),
    "fcon1000": ("fcon", ["sex", "age"], ["site"]),
    "franzosa_ibd": ("franzosa", ["outcome"], []),
    "rosmap": ("rosmap", ["outcome"], []),
    "pbcseq": ("pbcseq", ["treatment", "age"], ["person", "time"]),
    "mars_ibs": ("mars", ["outcome"], ["person", "time"]),
    "infants": ("infants", ["sex"], ["person", "time"]),
    "nimh_two_visits": ("nimh", ["outcome", "sex"], ["person", "time"]),
}
HALVED = list(REAL)[:4]
#: For each real set, as many as take a few minutes.
SHUFFLES = dict(zip(REAL, [100, 30, 20, 50, 40, 40, 3, 60, 20], strict=True))


def loaded(name):
    loader, columns, arguments = REAL[name]
    blocks, who = getattr(baseline("studies"), loader)()
    blocks = {block: x.dropna(how="all") for block, x in blocks.items()}
    return blocks, who[columns], {argument: who[argument] for argument in arguments}


def one_trial(kind, seed):
    data = studies.trial(seed, ordinal=kind == "ordinal", drop_out=kind == "drop-out")
    fit = pj.ProJIVE(data.blocks, **data.design, family=data.family).fit(progressbar=False)
    found = studies.along_the_truth(fit, data).sel(term="arm[treated]:time")
    return {
        "kind": kind,
        "estimate": float(found["estimate"]),
        "sd": float(found["sd"]),
        "true scores": studies.from_true_scores(data),
        "rows": len(data.blocks["a"]) / len(data.scores),
    }


def trial(arguments):
    """300 people at 4 visits, with an effect of 0.15 on the joint score's slope. The last column is
    the bias against the same trials' estimates from the true scores of all visits."""
    tasks = product(["complete", "drop-out", "ordinal"], range(arguments.replicates or 200))
    table = gather(one_trial, tasks, arguments)
    error = table["estimate"] - studies.EFFECT_ON_CHANGE
    figures = {
        "visits kept": table["rows"],
        "estimate": table["estimate"],
        "bias": error / studies.EFFECT_ON_CHANGE,
        "sd": table["sd"],
        "95% cover": error.abs() < 1.96 * table["sd"],
        "paired bias": (table["estimate"] - table["true scores"]) / studies.EFFECT_ON_CHANGE,
    }
    groups = pd.DataFrame(figures).groupby(table["kind"], sort=False)
    yield groups.mean().assign(**{"se of bias": groups["bias"].sem()}).reset_index()


def one_shuffle(name, seed):
    blocks, predictors, design = loaded(name)
    person = design.get("person", predictors.index.to_series())
    by_person = predictors.groupby(person).first()
    order = np.random.default_rng(seed).permutation(len(by_person))
    shuffled = by_person.iloc[order].set_axis(by_person.index).loc[person].set_axis(person.index)
    fit = pj.ProJIVE(blocks, scale=True, predictors=shuffled, **design).fit(progressbar=False)
    effects = fit.effects
    return {
        "data": name,
        "groups": effects["group_p_value"].values.ravel(),
        "components": effects["p_value"].values.ravel(),
    }


def shuffled(arguments):
    """Real sets with their predictors shuffled among people: the tests below 0.05 and 0.01."""
    tasks = [(x, seed) for x in REAL for seed in range(arguments.replicates or SHUFFLES[x])]
    rows = []
    for name, part in gather(one_shuffle, tasks, arguments).groupby("data", sort=False):
        groups, components = (np.concatenate(part[x].tolist()) for x in ("groups", "components"))
        figures = len(groups), np.mean(groups < 0.05), np.mean(groups < 0.01)
        rows.append((name, *figures, np.mean(components < 0.05)))
    columns = ["data", "group tests", "below 0.05", "below 0.01", "components below 0.05"]
    yield pd.DataFrame(rows, columns=columns)


def one_power(joint_rank, joint_share, seed):
    shares = {"joint_share": joint_share, "individual_share": 0.55 - joint_share}
    ranks = {"joint_rank": joint_rank, "individual_ranks": 2}
    data = pj.simulate(200, [60, 40], **ranks, **shares, effect=0.4, random_seed=seed)
    fit = pj.ProJIVE(data.blocks, **data.design).fit(progressbar=False)
    features = pd.concat(data.blocks, axis=1)
    treated = data.design["predictors"]["arm"] == "treated"
    first = np.linalg.svd(features - features.mean(), full_matrices=False)[0][:, 0]
    by_feature = stats.ttest_ind(features[treated], features[~treated]).pvalue
    of_groups = fit.effects["group_p_value"].to_series().droplevel("term")
    return {
        "joint rank": joint_rank,
        "joint share": joint_share,
        "joint group": of_groups.get("joint", 1.0) < 0.05,
        "first PC": stats.ttest_ind(first[treated], first[~treated]).pvalue < 0.05,
        "Bonferroni": by_feature.min() * len(by_feature) < 0.05,
    }


def power(arguments):
    """200 × (60 + 40), with two arms 0.4 apart on the first joint component: tests below 0.05."""
    tasks = product([1, 2], [0.35, 0.1], range(arguments.replicates or 200))
    table = gather(one_power, tasks, arguments)
    yield table.groupby(["joint rank", "joint share"], sort=False).mean().reset_index()


def one_half(name, seed):
    """The rivals adjust for any sites by their indicators."""
    blocks, predictors, design = loaded(name)
    rivals = baseline("featurewise")
    first = pd.Series(np.random.default_rng(seed // 2).permutation(len(predictors)) % 2 == seed % 2)
    first.index = predictors.index
    half = {block: x[first[x.index]] for block, x in blocks.items()}
    fit = pj.ProJIVE(half, scale=True, predictors=predictors, **design).fit(progressbar=False)
    terms = pd.get_dummies(predictors, drop_first=True, dtype=float)
    terms = terms.fillna(terms.mean())
    sites = [pd.get_dummies(design["site"], drop_first=True, dtype=float)] if design else []
    table = pd.concat([terms, *sites], axis=1)
    names = fit.effects["term"].values.tolist()
    ours = [names.index(x if x in names else "{}[{}]".format(*x.split("_", 1))) for x in terms]

    def regression(features):
        rows = table.loc[features.index]
        rows = rows.loc[:, rows.std() > 0]
        return [x[: terms.shape[1]] for x in rivals.least_squares(features, rows)]

    errors = []
    for block, features in blocks.items():
        fitted = fit.feature_effects[block]["estimate"].to_pandas()
        features = features[fitted.columns].dropna(axis=1)
        sd = features.std()
        estimate, error = regression((features / sd)[first[features.index]])
        target = regression((features / sd)[~first[features.index]])[0]
        guesses = (fitted[features.columns] / sd).to_numpy()[ours], estimate
        guesses += (rivals.shrunk(estimate, error),)
        errors.append(np.square((np.array(guesses) - target) * terms.std().to_numpy()[:, None]))
    by_term = np.concatenate(errors, axis=-1).mean(axis=-1)
    cases = [x if name == "fcon1000" else predictors.columns[0] for x in terms]
    return {"errors": pd.DataFrame(by_term.T, [f"{name}: {x}" for x in cases])}


def halves(arguments):
    """The squared error of one half's effects against least squares in the other, for standardised
    features and terms; over that of least squares for each feature."""
    table = gather(one_half, product(HALVED, range(arguments.replicates or 20)), arguments)
    errors = pd.concat(table["errors"].tolist()).groupby(level=0, sort=False).mean()
    ratios = pd.DataFrame({"pmjive": errors[0] / errors[1], "shrunk": errors[2] / errors[1]})
    yield pd.concat([ratios, ratios.mean().to_frame("mean").T]).reset_index()


def one_direct(size, seed):
    data, moved = studies.with_direct_effects(seed, size)
    fit = pj.ProJIVE(data.blocks, **data.design).fit(progressbar=False)
    without = pj.ProJIVE(data.complete).fit(progressbar=False)
    found = fit.feature_effects["a"].sel(term="arm[treated]")
    others = fit.feature_effects["b"].sel(term="arm[treated]")
    deviates = np.r_[found["estimate"] / found["sd"], others["estimate"] / others["sd"]]
    truth = np.r_[moved, np.zeros(others.sizes["feature"])]
    called = stats.false_discovery_control(2 * stats.norm.sf(np.abs(deviates))) < 0.05
    return {
        "size": size,
        "found": called[truth != 0].mean(),
        "called": called.sum(),
        "false sign rate": (called & (np.sign(deviates) != np.sign(truth))).sum()
        / max(called.sum(), 1),
        "false": (called & (np.sign(deviates) != np.sign(truth))).sum(),
        "estimate": np.mean(found["estimate"].values[moved != 0] / moved[moved != 0]),
        "invented": fit.scores.sizes["component"] > without.scores.sizes["component"],
        "group tests": float((fit.effects["group_p_value"] < 0.05).mean()),
    }


def direct(arguments):
    """300 × (120 + 80), with an effect of `size` noise sds on 3 features and on no component.
    Features are called at a false-discovery rate of 5%, from their estimates over their sds."""
    table = gather(
        one_direct, product([0.75, 1.0, 3.0], range(arguments.replicates or 50)), arguments
    )
    means = table.groupby("size").mean()
    means["the same, pooled"] = means.pop("false") / means.pop("called")
    yield means.reset_index()


def mimic(arguments):
    """Nine tests of Holzinger and Swineford on one factor, by sex and age: against semopy."""
    import semopy

    blocks, predictors = studies.holzinger()
    ranks = {"joint_rank": 1, "individual_ranks": 0}
    model = pj.ProJIVE(blocks, **ranks, noise="diagonal", scale=True, predictors=predictors)
    features = pd.concat(blocks.values(), axis=1)
    table = ((features - features.mean()) / features.std()).join(predictors)
    names = [f"w{j}" for j in range(features.shape[1])]
    loadings = " + ".join(f"{w}*{feature}" for w, feature in zip(names, features, strict=True))
    lines = f"z =~ {loadings}", f"z ~ {' + '.join(predictors)}", "z ~~ 1*z"
    # With no loading fixed, semopy needs their starting values.
    theirs = semopy.Model("\n".join([*lines, f"START(0.5) {' '.join(names)}"]))
    theirs.fit(table, options={"ftol": 1e-14, "maxiter": 1000})
    found = theirs.inspect().query("lval == 'z' and op == '~'").set_index("rval")
    for method in ("em", "map"):
        effects = model.fit(method).effects.isel(component=0)[["estimate", "sd"]].to_pandas()
        effects = effects[["estimate", "sd"]].join(found[["Estimate", "Std. Err"]].astype(float))
        yield effects.map("{:.5f}".format).reset_index().assign(method=method)


def seconds(arguments):
    """The model and its fit with predictors, over that without: the least of three turns each."""
    rows = []
    for name in REAL:
        blocks, predictors, design = loaded(name)
        times = np.empty((arguments.replicates or 3, 2))
        for turn, given in product(range(len(times)), (0, 1)):
            start = time.perf_counter()
            chosen = predictors if given else None
            pj.ProJIVE(blocks, scale=True, predictors=chosen, **design).fit(progressbar=False)
            times[turn, given] = time.perf_counter() - start
        without, with_them = times.min(axis=0)
        rows.append((name, without, with_them / without))
    yield pd.DataFrame(rows, columns=["data", "seconds without", "ratio"])


if __name__ == "__main__":
    parts = trial, shuffled, power, halves, direct, mimic, seconds
    main(__doc__, {x.__name__: x for x in parts})

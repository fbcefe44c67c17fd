"""Single subjects: the z-scores' and p-values' calibration, mix-ups, and harmonised data.

The rivals and the preparation of the real sets are read from ../shared/baselines.
"""

import contextlib
import io
import time
import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import RidgeClassifier, RidgeCV
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pmjive as pj
from tests import support
from tests.benchmarks.common import baseline, gather, main

#: For each real set: its loader, its covariates, and the arguments of its design.
REAL = {
    "ucla_cnp": ("cnp", ["age", "gender"], []),
    "aomic_piop2": (None, ["age", "sex"], []),
    "breast_tcga_mixomics": ("breast", [], []),
    "fcon1000": ("fcon", ["age", "sex"], ["site"]),
    "franzosa_ibd": ("franzosa", [], []),
    "rosmap": ("rosmap", [], []),
    "nimh_two_visits": ("nimh", ["sex"], ["person", "time"]),
}
SWAPPED = ("breast_tcga_mixomics", "tcga_brca_rjive", "franzosa_ibd")
FOLDS = 5


def loaded(name):
    loader, covariates, arguments = REAL.get(name, (None, [], []))
    if loader is None:
        blocks = support.real_blocks(name)
        who = (
            pd.read_csv(support.DATA / name / "covariates.csv", index_col=0) if covariates else None
        )
    else:
        blocks, who = getattr(baseline("studies"), loader)()
    design = {argument: who[argument] for argument in arguments}
    if covariates:
        design["covariates"] = who[covariates]
    return {block: x.dropna(how="all") for block, x in blocks.items()}, design


def split(blocks, design, fold):
    rows = pd.concat(blocks, axis=1).index
    person = pd.factorize(design["person"][rows] if "person" in design else rows)[0]
    new = rows[np.random.default_rng(1).permutation(person.max() + 1)[person] % FOLDS == fold]
    old = {name: x[~x.index.isin(new)] for name, x in blocks.items()}
    return old, {name: x[x.index.isin(new)] for name, x in blocks.items()}


def side_by_side(z):
    return pd.concat({name: x.to_pandas() for name, x in z.items()}, axis=1)


def by_regression(old, new, design):
    """Each feature's z-score, from least squares on the covariates and the sites."""
    old, new = pd.concat(old, axis=1), pd.concat(new, axis=1)
    columns = [design[x] for x in ("covariates", "site") if x in design]
    table = pd.DataFrame({"one": 1.0}, old.index.append(new.index))
    if columns:
        terms = pd.get_dummies(pd.concat(columns, axis=1), dtype=float)
        table = table.join(terms.fillna(terms.mean()))
    slopes = np.linalg.lstsq(table.loc[old.index], old.fillna(old.mean()))[0]
    left = (x - table.loc[x.index].to_numpy() @ slopes for x in (old, new))
    return baseline("featurewise").z_scores(*left)


def one_fold(name, fold):
    blocks, design = loaded(name)
    old, new = split(blocks, design, fold)
    fit = pj.ProJIVE(old, scale=True, **design).fit(progressbar=False)
    found = {
        x: side_by_side(fit.deviations(new, given=x, **design)) for x in ("covariates", "features")
    }
    rng = np.random.default_rng(fold)
    moves = {
        block: 2
        * old[block].std()
        * pd.DataFrame(rng.choice([-1, 0, 1], x.shape, p=[0.005, 0.99, 0.005]), x.index, x.columns)
        for block, x in new.items()
    }
    moved = {block: x + moves[block] for block, x in new.items()}
    ours = side_by_side(fit.deviations(moved, given="features", **design))
    theirs, truth = (
        x.reindex_like(ours) for x in (by_regression(old, moved, design), pd.concat(moves, axis=1))
    )
    seen = (ours.notna() & theirs.notna()).to_numpy()
    for who, z in {"AUC": ours, "by regression": theirs}.items():
        found[who] = roc_auc_score(truth.to_numpy()[seen] != 0, z.abs().to_numpy()[seen])
    outliers = fit.outliers(new, **design)
    p_values = {x: outliers[x].values.ravel() for x in ("p_value", "mismatch_p_value")}
    return {"data": name} | found | p_values


def calibration_of(z, prefix):
    values = z.to_numpy()[z.notna().to_numpy()]
    return {f"{prefix}: sd": values.std(), f"{prefix}: beyond": np.mean(np.abs(values) > 1.96)}


def held_out(arguments):
    """Every subject is held out once, in five folds: the z-scores' standard deviation and their
    share beyond 1.96; the AUC for 1% of cells moved by 2 sds; and the p-values below 0.05."""
    table = gather(one_fold, product(REAL, range(arguments.replicates or FOLDS)), arguments)
    rows = []
    sites = {}
    for name, part in table.groupby("data", sort=False):
        row = {"data": name}
        for given in ("covariates", "features"):
            z = pd.concat(part[given].tolist())
            row |= calibration_of(z, given)
            if "site" in REAL[name][2]:
                site = loaded(name)[1]["site"]
                for label, of_site in z.groupby(site):
                    if (site == label).sum() >= 50:
                        sites[label] = sites.get(label, {}) | calibration_of(of_site, given)
        row |= part[["AUC", "by regression"]].mean().to_dict()
        for kind in ("p_value", "mismatch_p_value"):
            p = np.concatenate(part[kind].tolist())
            row[kind] = np.mean(p[np.isfinite(p)] < 0.05)
        rows.append(row)
    yield pd.DataFrame(rows)
    yield pd.DataFrame(sites).T.reset_index()


def smooth_age(arguments):
    """`fcon1000` with a spline of age: the large sites' z-scores, by the fit's own folds."""
    blocks, design = loaded("fcon1000")
    fit = pj.ProJIVE(blocks, scale=True, smooth="age", **design).fit(progressbar=False)
    by_site = side_by_side(fit.deviations()).groupby(design["site"])
    yield pd.DataFrame(
        {"site": label} | calibration_of(z, "covariates") for label, z in by_site if len(z) >= 50
    )


def attie(arguments):
    """Real mislabels: those with a probability of 0.1 or more, and their true mice."""
    blocks, _ = loaded("attie_mixups")
    truth = pd.read_csv(support.DATA / "attie_mixups" / "covariates.csv", index_col=0)
    table = pj.find_mixups(pj.ProJIVE(blocks, scale=True), min_probability=0.1)
    yield table.join(truth, on="subject")


def one_swap(name, seed, doubtful):
    """The rival matches the swapped block against all others side by side."""
    blocks = {b: x.drop(doubtful, errors="ignore") for b, x in loaded(name)[0].items()}
    rng = np.random.default_rng(seed)
    block = list(blocks)[-1 - seed % len(blocks)]
    rows = blocks[block].index
    pairs = rng.choice(len(rows), (round(0.02 * len(rows)), 2), replace=False)
    source = np.arange(len(rows))
    source[pairs] = pairs[:, ::-1]
    blocks[block] = blocks[block].iloc[source].set_axis(rows)
    truth = pd.Series(rows[source], rows)
    ours = pj.find_mixups(pj.ProJIVE(blocks, scale=True), min_probability=0.01)
    rest = pd.concat([x.reindex(rows) for other, x in blocks.items() if other != block], axis=1)
    theirs = baseline("featurewise").match_by_canonical_variates(rest, blocks[block])
    theirs = theirs.sort_values("lead", ascending=False)
    right = ours["belongs_to"].to_numpy() == truth.reindex(ours["subject"]).to_numpy()
    their_right = (theirs["belongs_to"] == truth[theirs.index]).to_numpy()
    found = {"data": name, "swapped": pairs.size}
    for alarms, (who, hits) in product((0, 2), {"pmjive": right, "rival": their_right}.items()):
        found[f"{who}, {alarms} false"] = hits[np.cumsum(~hits) <= alarms].sum()
    for least in (0.5, 0.9):
        named = (ours["probability"] >= least).to_numpy()
        found |= {f"given {least}": named.sum(), f"true at {least}": right[named].sum()}
    return found


def suspects_in(name):
    return {"table": pj.find_mixups(pj.ProJIVE(loaded(name)[0], scale=True)).assign(data=name)}


def swaps(arguments):
    """4% of the rows of one block swapped in pairs, each block in turn: the rows that are found
    with their partners, before more false alarms than these; and those given 0.5 or 0.9.
    First come the suspects in the data as they are, which are left out."""
    untouched = gather(suspects_in, [(name,) for name in SWAPPED], arguments)["table"]
    yield pd.concat(untouched.tolist())
    seeds = range(arguments.replicates or 6)
    doubtful = (x["subject"].tolist() for x in untouched)
    tasks = [(name, seed, x) for name, x in zip(SWAPPED, doubtful, strict=True) for seed in seeds]
    table = gather(one_swap, tasks, arguments)
    yield table.groupby("data", sort=False).sum().reset_index()


def one_null(name, seed):
    rng = np.random.default_rng(seed)
    blocks = {b: x.set_axis(rng.permutation(x.index)) for b, x in loaded(name)[0].items()}
    return {"data": name, "named": len(pj.find_mixups(pj.ProJIVE(blocks, scale=True)))}


def unrelated(arguments):
    """With each block's subjects shuffled: the rows that are named."""
    names = "ucla_cnp", "aomic_piop2", "franzosa_ibd", "attie_mixups"
    table = gather(one_null, product(names, range(arguments.replicates or 5)), arguments)
    yield table.groupby("data", sort=False)["named"].agg(["size", "sum"]).reset_index()


def by_combat(old, new, who):
    """Fitted to the `old` rows, and applied to the `new` with their own covariates."""
    from neuroCombat import neuroCombat

    vars(np)["int"] = int  # which it still uses
    with contextlib.redirect_stdout(io.StringIO()):
        fitted = neuroCombat(
            old.T, who.loc[old.index, ["site", "age", "sex"]], "site", ["sex"], ["age"]
        )
    estimates = fitted["estimates"]
    terms = pd.get_dummies(who[["age", "sex"]], drop_first=True, dtype=float).assign(one=1.0)
    kept = (estimates["stand.mean"] + estimates["mod.mean"]).T
    kept = terms.loc[new.index].to_numpy() @ np.linalg.lstsq(terms.loc[old.index], kept)[0]
    site = pd.Index(np.unique(who.loc[old.index, "site"])).get_indexer(who.loc[new.index, "site"])
    left = new - kept - estimates["gamma.star"][site] * np.sqrt(estimates["var.pooled"]).T
    return pd.DataFrame(fitted["data"].T, old.index), kept + left / np.sqrt(
        estimates["delta.star"][site]
    )


def one_harmonised(fold):
    blocks, design = loaded("fcon1000")
    who = design["covariates"].assign(site=design["site"])
    blocks = {name: x.fillna(x.median()) for name, x in blocks.items()}
    old, new = split(blocks, design, fold)
    known = who["site"][old["subcortical"].index]  # neuroCombat cannot take a new site
    new = {name: x[who["site"][x.index].isin(known)] for name, x in new.items()}
    fit = pj.ProJIVE(old, scale=True, **design).fit(progressbar=False)
    raw = [pd.concat(x, axis=1) for x in (old, new)]
    versions = {
        "raw": raw,
        "neuroCombat": by_combat(*raw, who),
        "pmjive": [pd.concat(x, axis=1) for x in (fit.harmonize(), fit.harmonize(new, **design))],
    }
    learners = {
        "site, by ridge regression": RidgeClassifier(100),
        "site, by a forest": RandomForestClassifier(200, random_state=0),
        "age, R² by ridge regression": RidgeCV(np.logspace(0, 4, 9)),
    }
    found = {}
    for (name, (train, test)), (task, learner) in product(versions.items(), learners.items()):
        target = who[task.partition(",")[0]]
        pipeline = make_pipeline(StandardScaler(), learner).fit(
            train.to_numpy(), target[train.index]
        )
        found[name, task] = pipeline.score(test.to_numpy(), target[test.index])
    return {"scores": pd.Series(found), "held out": {name: x[1] for name, x in versions.items()}}


def harmonised(arguments):
    """fcon1000 in five folds. Harmonising and learners see the training subjects alone; the last
    columns' learners are cross-validated among the harmonised held-out subjects instead."""
    from sklearn.model_selection import KFold, cross_val_score

    table = gather(one_harmonised, [(fold,) for fold in range(FOLDS)], arguments)
    scores = pd.concat(table["scores"].tolist(), axis=1).mean(axis=1).unstack()
    site = loaded("fcon1000")[1]["site"]
    learners = {
        "among them: ridge": RidgeClassifier(100),
        "forest": RandomForestClassifier(200, random_state=0),
    }
    for name, (task, learner) in product(scores.index, learners.items()):
        each = []
        for rows in (x[name] for x in table["held out"]):
            pipeline = make_pipeline(StandardScaler(), learner)
            folds = KFold(3, shuffle=True, random_state=0)
            each.append(
                cross_val_score(pipeline, rows.to_numpy(), site[rows.index], cv=folds).mean()
            )
        scores.loc[name, task] = np.mean(each)
    yield scores.reset_index()


def timed(function):
    """Its seconds, and the peak of what Python and NumPy allocate meanwhile, in GB."""
    tracemalloc.start()
    start = time.perf_counter()
    function()
    figures = time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    return figures


def seconds(arguments):
    """Synthetic, 10,000 × (500 + 500) at 10 sites, with 15 components: each method's time over that
    of the model and its fit. The five further fits are made once, and count in each that needs
    them."""
    data = pj.simulate(10_000, [500, 500], joint_rank=5, individual_ranks=5, random_seed=0)
    site = np.arange(10_000) % 10
    fits = []
    fitting, _ = timed(lambda: fits.append(pj.ProJIVE(data.blocks, scale=True, site=site).fit()))
    (fit,) = fits
    folds = timed(lambda: fit._folds("the benchmark"))
    methods = {
        "deviations": fit.deviations,
        "given features": lambda: fit.deviations(given="features"),
        "outliers": fit.outliers,
        "find_mixups": lambda: pj.find_mixups(fit),
        "harmonize": fit.harmonize,
    }
    rows = []
    for name, method in methods.items():
        elapsed, peak = timed(method)
        before = (0, 0) if name == "harmonize" else folds
        rows.append((name, fitting, (elapsed + before[0]) / fitting, max(peak, before[1])))
    yield pd.DataFrame(rows, columns=["method", "fit, seconds", "ratio", "GB"])


if __name__ == "__main__":
    parts = held_out, smooth_age, attie, swaps, unrelated, harmonised, seconds
    main(__doc__, {x.__name__: x for x in parts})

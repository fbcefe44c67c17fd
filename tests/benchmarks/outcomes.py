"""Outcomes: quality beside tuned learners, shuffles, calibration, the sources, visits and time.

The rivals, the measure of quality and the preparation of the real sets are read from
../shared/baselines.
"""

import time
from dataclasses import replace
from itertools import product

import joblib
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from sklearn.model_selection import StratifiedKFold

import pmjive as pj
from pmjive.analysis.replication.outcome import kaplan_meier
from pmjive.estimates.outcome import with_outcome
from pmjive.simulation.outcomes import KINDS
from tests import support
from tests.benchmarks.common import baseline, gather, main

SETS = ["breast", "rosmap", "franzosa", "cnp", "emulsions", "pbcseq", "miniacc", "cll"]
RIVALS = ["ridge", "sparse", "forest"]
ARRAYS = {"class": "probability", "number": "estimate", "survival": "risk"}

# The rivals' answers are seeded and slow, so they are kept until `build` is deleted.
remembered = joblib.Memory(support.ROOT / "build" / "learners", verbose=0).cache


def loaded(name, seed):
    load, kind = baseline("studies").OUTCOMES[name]
    blocks, who = load()
    strata = {"class": "outcome", "survival": "event"}.get(kind)
    strata = who[strata].astype(str) if strata else np.zeros(len(who))
    folds = list(StratifiedKFold(5, shuffle=True, random_state=seed).split(who, strata))
    return {b: x.reindex(who.index) for b, x in blocks.items()}, who, kind, folds


def outcome_of(who, kind):
    if kind == "survival":
        return pj.Survival(who["surv_time"], who["event"])
    return who["outcome"].astype(str if kind == "class" else float)


def quality(who, kind, folds, guesses):
    """Risks are compared within folds only."""
    measure, tests = baseline("learners").quality, [test for _, test in folds]
    if kind == "survival":
        return np.mean([measure(kind, who.iloc[x], y) for x, y in zip(tests, guesses, strict=True)])
    return measure(kind, who.iloc[np.concatenate(tests)], np.concatenate(guesses))


def qualities(who, kind, folds, guesses):
    """From all blocks, and the mean with each one missing; `guesses` are by fold, then by case."""
    found = [quality(who, kind, folds, x) for x in zip(*guesses, strict=True)]
    return found[0], np.mean(found[1:])


def rival(name, learner, seed):
    (blocks, who, kind, folds), learners, guesses = loaded(name, seed), baseline("learners"), []
    block = np.repeat(list(blocks), [x.shape[1] for x in blocks.values()])
    for train, test in folds:
        x, new = learners.side_by_side(blocks, train, test)
        cases = np.vstack([new * (block != lost) for lost in ["", *blocks]])
        guesses.append(
            np.split(learners.learn(learner, kind, x, who.iloc[train], cases), len(blocks) + 1)
        )
    return qualities(who, kind, folds, guesses)


def one_real(name, seed):
    """The blocks' fit does not depend on the outcome, so it also serves the shuffled one."""
    (blocks, who, kind, folds), guesses, by_chance = loaded(name, seed), [], []
    order, seconds = np.random.default_rng(seed).permutation(len(who)), np.zeros(2)
    shuffled = who.iloc[order].set_axis(who.index)
    for train, test in folds:
        given, new = ({b: x.iloc[rows] for b, x in blocks.items()} for rows in (train, test))
        start = time.perf_counter()
        model = pj.ProJIVE(given, scale=True, outcome=outcome_of(who, kind))
        fit, middle = model.fit(progressbar=False), time.perf_counter()
        with_outcome(fit._state)
        seconds += middle - start, time.perf_counter() - middle
        cases = [{b: x * np.nan if b == lost else x for b, x in new.items()} for lost in ["", *new]]
        guesses.append([fit.predict_outcome(x)[ARRAYS[kind]].values for x in cases])
        other = pj.ProJIVE(given, scale=True, outcome=outcome_of(shuffled, kind))._problem.prepared
        state = replace(fit._state, cohort=other.cohort)
        null, blank = (
            type(fit)(with_outcome(state), fit._record),
            {b: x * np.nan for b, x in new.items()},
        )
        by_chance.append([null.predict_outcome(x)[ARRAYS[kind]].values for x in (new, blank)])
    found = {"pmjive": qualities(who, kind, folds, guesses)}
    found |= {learner: remembered(rival)(name, learner, seed) for learner in RIVALS}
    row = {(case, x): found[x][i] for i, case in enumerate(["all", "one missing"]) for x in found}
    more = {
        **dict(
            zip(["shuffled", "blind"], qualities(shuffled, kind, folds, by_chance), strict=True)
        ),
        "time": seconds[0] / (seconds[0] - seconds[1]),
    }
    return {"data": name} | row | more


def real(arguments):
    """Five folds, repeated: the share of log loss or squared error removed, or 2 C - 1. First from
    all blocks; then with each block missing in turn; then with the outcome shuffled, also when
    blind to the blocks; and the time
    over that of the fit without its outcome."""
    seeds = range(3, 3 + (arguments.replicates or 3))  # the folds 0 to 2 guided the design
    table = gather(one_real, product(SETS, seeds), arguments)
    groups = table.groupby("data", sort=False)
    for case in ("all", "one missing"):
        part = pd.DataFrame({x: groups.mean()[case, x] for x in ["pmjive", *RIVALS]})
        part["below the best"] = part[RIVALS].max(axis=1) - part["pmjive"]
        yield pd.concat([part, part.mean().to_frame("mean").T]).reset_index()
    yield groups.agg(
        lowest=("shuffled", "min"),
        shuffled=("shuffled", "mean"),
        blind=("blind", "mean"),
        time=("time", "mean"),
    ).reset_index()


def synthetic(kind, n, new, seed, widths=(40, 60), **options):
    """A fit to n subjects, and `new` others with their outcomes."""
    ranks = {"joint_rank": 2, "individual_ranks": 2}
    data = pj.simulate(n + new, list(widths), **ranks, outcome=kind, random_seed=seed, **options)
    old, others = (
        {b: x[rows] for b, x in data.blocks.items()} for rows in (slice(n), slice(n, None))
    )
    y = data.outcome
    y = pd.DataFrame({"time": y.time, "event": y.event})[n:] if kind == "survival" else y[n:]
    return pj.ProJIVE(old, outcome=data.outcome).fit(progressbar=False), others, y


def one_calibration(kind, given, seed):
    fit, blocks, y = synthetic(kind, 300, 2000, seed)
    blocks = blocks if given == "both" else {"block1": blocks["block1"]}
    found = fit.predict_outcome(blocks, [2, 5, 8] if kind == "survival" else None)
    return {
        "kind": kind,
        "blocks": given,
        "y": y,
        "found": found.to_dataarray().values if kind == "number" else found,
    }


def by_decile(kind, y, found):
    """The largest gap between predicted and observed, over the deciles of each class or time."""
    array, gaps = found["survival" if kind == "survival" else "probability"], []
    for label, chance in array.to_pandas().items():
        for rows in np.array_split(np.argsort(chance.to_numpy()), 10):
            some = y.iloc[rows]
            seen = (
                kaplan_meier(some["time"], some["event"])(label)
                if kind == "survival"
                else np.mean(some == label)
            )
            gaps.append(abs(seen - chance.iloc[rows].mean()))
    return max(gaps)


def calibration(arguments):
    """Synthetic, fits to 300 × (40 + 60) and 2,000 new subjects each, pooled over data sets: the
    largest gap by decile; or for a number, the coverage of 90% intervals."""
    tasks, rows = product(KINDS, ["both", "one"], range(arguments.replicates or 10)), []
    for (kind, given), part in gather(one_calibration, tasks, arguments).groupby(
        ["kind", "blocks"]
    ):
        y = pd.concat(part["y"].tolist())
        if kind == "number":
            mean, sd = np.hstack(part["found"].tolist())
            figure = np.mean(np.abs(y - mean) < 1.645 * sd)
        else:
            figure = by_decile(kind, y, xr.concat(part["found"].tolist(), "subject"))
        rows.append({"kind": kind, "blocks": given, "figure": figure})
    yield pd.DataFrame(rows)


def one_source(kind, source, seed):
    fit = synthetic(kind, 300, 2, seed, outcome_source=source)[0]
    return {
        "kind": kind,
        "source": source,
        "share": fit.outcome_sources.to_series().get(source, 0.0),
    }


def sources(arguments):
    """Synthetic, 300 × (40 + 60), half of the variance explained: the true source's share."""
    tasks = product(KINDS, ["joint", "block2", "features"], range(arguments.replicates or 10))
    shares = gather(one_source, tasks, arguments).groupby(["kind", "source"], sort=False)["share"]
    yield shares.agg(["mean", "min", ("at least 0.8", lambda x: np.mean(x >= 0.8))]).reset_index()


def few_features(kind, n, seed):
    """Blocks of n subjects and 1,000 more, and an outcome that five of the 600 features carry."""
    data = pj.simulate(n + 1000, [400, 200], joint_rank=2, individual_ranks=3, random_seed=seed)
    rng = np.random.default_rng(seed)
    features = stats.zscore(pd.concat(data.blocks, axis=1).to_numpy())
    signal = features[:, rng.choice(600, 5, replace=False)] @ rng.choice([-1, 1], 5)
    share = (0.5, 0.7)[seed % 2]
    y = stats.zscore(signal) * np.sqrt(share / (1 - share)) + rng.standard_normal(len(signal))
    return data.blocks, pd.DataFrame(
        {"outcome": y if kind == "number" else y > 0}, data.scores.subject
    )


def one_few(kind, n, seed):
    blocks, who = few_features(kind, n, seed)
    learners = baseline("learners")
    old, new = ({b: x[rows] for b, x in blocks.items()} for rows in (slice(n), slice(n, None)))
    fit = pj.ProJIVE(old, scale=True, outcome=outcome_of(who, kind)).fit(progressbar=False)
    x, others = learners.side_by_side(blocks, slice(n), slice(n, None))
    guesses = {
        "pmjive": fit.predict_outcome(new)[ARRAYS[kind]].values,
        "elastic net": learners.learn("sparse", kind, x, who[:n], others),
    }
    found = {name: learners.quality(kind, who[n:], guess) for name, guess in guesses.items()}
    return {"kind": kind, "subjects": n} | found


def few(arguments):
    """Synthetic: 5 of 600 features explain 50 or 70% of a number, or of its sign's source."""
    seeds = range(100, 100 + (arguments.replicates or 20))  # lower ones guided the design
    table = gather(one_few, product(["number", "class"], [100, 200, 300], seeds), arguments)
    table["lead"] = table["pmjive"] - table["elastic net"]
    groups = table.groupby(["kind", "subjects"], sort=False)
    yield groups.mean().assign(se=groups["lead"].sem()).reset_index()


def one_landmark(fold):
    blocks, who = baseline("studies").pbcseq()
    new, design = who["person"] % 5 == fold, {"person": who["person"], "time": who["time"]}
    outcome = pj.Survival(who["surv_time"], who["event"])
    model = pj.ProJIVE(
        {b: x[~new] for b, x in blocks.items()}, scale=True, outcome=outcome, **design
    )
    early = who[new & (who["surv_time"] > 730) & (who["time"] <= 730)].sort_values("time")
    found = model.fit(progressbar=False).predict_outcome(
        {b: x.loc[early.index] for b, x in blocks.items()}, **design
    )
    rows = early.assign(risk=found["risk"].values).groupby("person")
    cases = {"first visit": rows.head(1), "visits so far": rows.tail(1)}
    return {
        name: (baseline("learners").quality("survival", x, x["risk"].to_numpy()) + 1) / 2
        for name, x in cases.items()
    }


def landmark(arguments):
    """pbcseq, patients alive at two years, in five folds: the held-out concordance."""
    yield (
        gather(one_landmark, [(i,) for i in range(5)], arguments).agg(["mean", "sem"]).reset_index()
    )


if __name__ == "__main__":
    main(__doc__, {x.__name__: x for x in (real, calibration, sources, few, landmark)})

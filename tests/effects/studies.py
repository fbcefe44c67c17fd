"""Studies with predictors, for the tests and the benchmarks. All but the last are synthetic."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import pmjive as pj
from tests import support

EFFECT_ON_CHANGE = 0.15


class Trial(NamedTuple):
    blocks: dict
    design: dict
    family: str
    scores: pd.Series  # the true joint score, at all visits
    loadings: np.ndarray  # its true loadings


def trial(seed, n_people=300, ordinal=False, drop_out=False):
    """Two arms at the times 0 to 3, whose joint score differs in its slope alone.

    Each block has a component of its own too. People drop out more often after a high visit, so
    that about 30% of the visits are lost.
    """
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(n_people), 4)
    time = np.tile(np.arange(4.0), n_people)
    treated = (rng.permutation(n_people) % 2)[person]

    def process(width, shares):
        level, slope = rng.standard_normal((2, n_people, width))[:, person]
        parts = level, slope * (time[:, None] - 1.5) / time.std(), rng.normal(size=level.shape)
        return np.tensordot(np.sqrt(shares), parts, 1)

    scores = process(3, [0.65, 0.1, 0.25])
    scores[:, 0] += (EFFECT_ON_CHANGE * treated - 0.2) * time
    joint = rng.uniform(0.5, 1.0, (2, 12))
    blocks = {}
    for k, name in enumerate("ab"):
        signal = np.outer(scores[:, 0], joint[k]) + np.outer(
            scores[:, k + 1], rng.normal(0, 0.6, 12)
        )
        values = signal + process(12, [0.3, 0, 0.0 if ordinal else 0.7])
        if ordinal:
            values = np.digitize(values + rng.logistic(size=values.shape), [-2, -0.7, 0.7, 2])
        blocks[name] = pd.DataFrame(values).add_prefix(name).rename(index="r{}".format)
    rows = blocks["a"].index
    if drop_out:
        seen = pd.concat(blocks, axis=1).mean(axis=1).to_numpy()
        leaves = rng.random(len(seen)) < special.expit(1.5 * seen - 1.1)
        stays = pd.Series(leaves).groupby(person).cumsum().to_numpy() - leaves == 0
        blocks = {name: frame[stays] for name, frame in blocks.items()}
    design = {
        "person": pd.Series(person, rows),
        "time": pd.Series(time, rows),
        "predictors": pd.DataFrame({"arm": np.array(["control", "treated"])[treated]}, rows),
    }
    family = "ordinal" if ordinal else "gaussian"
    return Trial(blocks, design, family, pd.Series(scores[:, 0], rows), joint.ravel())


def along_the_truth(fit, data):
    """The effects on the joint component that is nearest the true one, with the true sign."""
    joint = xr.concat([x[:, x["group"] == "joint"] for x in fit.loadings.values()], "feature")
    products = data.loadings @ joint.values
    nearest = np.abs(products).argmax()
    found = fit.effects.sel(component=joint["component"].values[nearest])
    return found.assign(estimate=found["estimate"] * np.sign(products[nearest]))


def from_true_scores(data):
    """The difference between the arms in people's least-squares slopes."""
    slopes = np.polyfit(np.arange(4.0), data.scores.to_numpy().reshape(-1, 4).T, 1)[0]
    treated = data.design["predictors"]["arm"].to_numpy()[::4] == "treated"
    return slopes[treated].mean() - slopes[~treated].mean()


def with_direct_effects(seed, size, n=300):
    """A `Simulation` whose `blocks`, and not its `complete`, differ by arm in three features."""
    ranks = {"joint_rank": 2, "individual_ranks": 2}
    data = pj.simulate(n, {"a": 120, "b": 80}, **ranks, effect=0.0, random_seed=seed)
    moved = np.zeros(120)
    moved[:3] = size * np.array([1, -1, 1])
    data.blocks["a"] += np.outer(data.design["predictors"]["arm"] == "treated", moved)
    return data, moved


def holzinger():
    """Real: the verbal and spatial tests, with sex and age as numbers."""
    folder = support.DATA / "holzinger_swineford"
    *frames, who = (
        pd.read_csv(folder / f"{name}.csv", index_col=0)
        for name in ("verbal", "spatial", "covariates")
    )
    predictors = pd.DataFrame({"male": 1.0 * (who["sex"] == "Male"), "age": who["age_years"]})
    return dict(zip(("verbal", "spatial"), frames, strict=True)), predictors

"""A synthetic outcome for synthetic blocks."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pmjive.data.reading.survival import Survival
from pmjive.support.messages import check_choice, check_fraction
from pmjive.support.types import Array

KINDS = ("number", "binary", "classes", "ordered", "survival")


def draw(data: Any, kind: str, source: Any, share: float, rng: np.random.Generator) -> Any:
    """For a `Simulation`. With visits it is the person's, and follows the mean of the visits."""
    check_choice("outcome", kind, KINDS)
    groups = data.scores["group"].values
    check_choice("outcome_source", source, [*dict.fromkeys(groups), "features"])
    ratio = share / (1 - check_fraction("outcome_share", share))
    index = data.scores.indexes["subject"]
    if source == "features":
        signals = [
            data.scores.sel(component=w["component"]).values @ w.values.T
            for w in data.loadings.values()
        ]
        columns = pd.concat(data.complete, axis=1).to_numpy() - np.hstack(signals)
        signal = stats.zscore(columns[:, rng.choice(columns.shape[1], 3, replace=False)]).sum(
            axis=1
        )
    else:
        signal = data.scores.values[:, np.argmax(groups == source)]
    person = pd.factorize(data.design.get("person", index))[0]
    eta = np.sqrt(ratio) * stats.zscore(np.bincount(person, signal))

    def by_row(values: Array, name: str) -> pd.Series:
        return pd.Series(values[person], index, name=name)

    if kind == "number":
        return by_row(eta + rng.standard_normal(len(eta)), "outcome")
    if kind == "survival":  # the noise in the log of a cumulative hazard has the variance pi**2 / 6
        time = 5 * (rng.exponential(size=len(eta)) * np.exp(-eta * np.pi / 6**0.5)) ** (1 / 1.5)
        end = rng.uniform(0, 15, len(eta))
        last = (
            pd.Series(data.design["time"]).groupby(person).max().to_numpy()
            if "time" in data.design
            else 0
        )
        return Survival(by_row(last + np.minimum(time, end), "time"), by_row(time < end, "event"))
    eta *= np.pi / 3**0.5
    if kind == "classes":
        utility = np.outer(eta, [-1, 0, 1]) + rng.gumbel(size=(len(eta), 3))
        return by_row(np.array(list("ABC"))[utility.argmax(axis=1)], "outcome")
    latent = (eta + rng.logistic(size=len(eta))) / np.sqrt(eta.var() + np.pi**2 / 3)
    if kind == "binary":
        return by_row(latent > 0.5, "outcome")
    levels = pd.CategoricalDtype(["none", "mild", "moderate", "severe"], ordered=True)
    return by_row(
        levels.categories.to_numpy()[np.digitize(latent, [-0.5, 0.3, 1])], "outcome"
    ).astype(levels)

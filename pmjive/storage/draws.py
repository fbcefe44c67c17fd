"""The further draws of a posterior of the latent model, under the file's own names."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from pmjive.estimates.state import State
from pmjive.model.level_priors import RepeatedScores
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.draws import Draws, OutcomeDraws
from pmjive.storage.outcomes import LIKELIHOODS
from pmjive.support.types import Array

Parts = dict[str, Any]


def pack(variables: Parts, state: State) -> None:
    draws = state.draws
    if draws is None:
        return
    arrays = {"coefficients": draws.coefficients, "rotation": draws.rotation}
    arrays |= {f"family_parameters{k}": own for k, own in enumerate(draws.own)}
    if isinstance(draws.prior, RepeatedScores):
        arrays |= {"level_covariance": draws.prior.levels, "site_shift": draws.prior.site_shift}
    else:
        arrays["score_precision"] = draws.prior.precision
    if draws.outcome is not None:
        likelihoods = draws.outcome.likelihoods
        arrays["outcome_coefficients"] = draws.outcome.coefficients
        arrays["outcome_features"] = draws.outcome.features
        for name, (_, field) in LIKELIHOODS[type(likelihoods[0])].items():
            arrays[f"outcome_{name}"] = np.array([getattr(x, field) for x in likelihoods])
    for name, array in arrays.items():
        variables[f"sampled_{name}"] = [f"sampled_{name}_{i}" for i in range(array.ndim)], array


def unpack(state: State, dataset: xr.Dataset) -> State:
    if "sampled_coefficients" not in dataset:
        return state

    def array(name: str) -> Array:
        return dataset[f"sampled_{name}"].values

    if "sampled_score_precision" in dataset:
        prior = ScorePrior(array("score_precision"))
    else:
        prior = RepeatedScores.of_levels(array("level_covariance"), array("site_shift"))
    outcome = None
    if state.outcome is not None:
        kind = type(state.outcome.likelihood)
        columns = {
            field: array(f"outcome_{name}") for name, (_, field) in LIKELIHOODS[kind].items()
        }
        rows = zip(*(columns[field.name] for field in fields(kind)), strict=True)
        likelihoods = tuple(kind(*row) for row in rows)
        outcome = OutcomeDraws(
            array("outcome_coefficients"), array("outcome_features"), likelihoods
        )
    own = tuple(array(f"family_parameters{k}") for k in range(len(state.structure.names)))
    return replace(
        state, draws=Draws(array("coefficients"), own, prior, array("rotation"), outcome)
    )

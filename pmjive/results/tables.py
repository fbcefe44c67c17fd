"""The labelled tables behind a result's attributes and predictions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.components.structure import block_position
from pmjive.data.new_subjects import values_for
from pmjive.data.preprocessing import limits
from pmjive.data.preprocessing.design import Role
from pmjive.data.reading.tables import plain_index
from pmjive.data.subjects.cohort import Cohort
from pmjive.estimates import covariance as implied
from pmjive.estimates import prediction
from pmjive.estimates.labels import ByBlock, labelled, labelled_along
from pmjive.estimates.state import State
from pmjive.model.names import Names
from pmjive.support import memory
from pmjive.support.messages import as_labels, listing, quote
from pmjive.support.types import Array, BlockName


def preprocessing(state: State, k: int) -> xr.Dataset:
    steps = state.preprocessing
    part = steps.all_slices[k]
    labels = steps.all_features[k]
    coefficients = steps.coefficients[:, part].copy()
    kept = steps.kept[part]
    if not steps.is_removed and k not in steps.codings:
        # Least squares knew nothing of the rest of the design; the model has corrected it.
        coefficients[1:, kept] += _on_covariates(state, k)[1:] * steps.scale[part][kept]
    return _regression(state, coefficients, labels).assign(
        scale=labelled(steps.scale[part], feature=labels),
        kept=labelled(steps.kept[part], feature=labels),
    )


def family(state: State, k: int) -> xr.Dataset:
    steps = state.preprocessing
    observation = state.observations[k]
    labels = steps.features[k]
    terms = _on_covariates(state, k)
    terms[0] -= np.log(steps.codings[k].typical)
    table = _regression(state, terms, labels)
    for name, values in observation.natural(state.posterior.blocks[k].averaged().own).items():
        if values.ndim == 1:
            table[name] = labelled(values, feature=labels)
        else:
            cuts = np.arange(values.shape[1])
            used = cuts < np.array([[len(x) - 1] for x in observation.levels])
            table[name] = labelled(np.where(used, values, np.nan), feature=labels, cutpoint=cuts)
    return table


def _on_covariates(state: State, k: int) -> Array:
    """(term, feature): the model's intercepts and slopes, for covariates in their own units."""
    design = state.preprocessing.design
    roles = Role.INTERCEPT, Role.COVARIATE
    means = state.posterior.blocks[k].averaged().mean[:, design.positions(*roles)]
    return np.asarray(means.T * state.observations[k].unit / design.units(*roles)[:, None])


def cells(state: State, cohort: Cohort, k: int, longer: Cohort | None = None) -> xr.Dataset:
    """`longer` has further rows after the cohort's, which inform those."""
    mean, sd = (x[: len(cohort.subjects)] for x in prediction.cells(state, longer or cohort, k))
    axes = {"subject": cohort.subjects, "feature": state.preprocessing.all_features[k]}
    return xr.Dataset({"estimate": labelled(mean, None, **axes), "sd": labelled(sd, None, **axes)})


def log_densities(
    state: State, cohort: Cohort, given: Mapping[int, Any], given_limits: limits.GivenLimits
) -> dict[BlockName, pd.DataFrame]:
    roster = state.roster("log_density")
    of_values = limits.of_values(cohort, given_limits, state.preprocessing.codings, given)
    by_block = ByBlock[pd.DataFrame]()
    for k, block in given.items():
        values = values_for(roster, block, k, state.preprocessing)
        of_block = of_values.of_features(cohort.slices[k])
        densities = prediction.log_density(state, cohort, k, values, of_block)
        by_block[cohort.names[k]] = frame(densities, cohort, k)
    return by_block


def frame(values: Array, cohort: Cohort, k: int) -> pd.DataFrame:
    return pd.DataFrame(values, restored(cohort.subjects), restored(cohort.features[k]))


def restored(labels: pd.Index) -> pd.Index:
    """A copy of the labels as pandas itself would hold them."""
    values = labels.tolist() if labels.dtype == object else labels.to_numpy(copy=True)
    if len(values) and isinstance(labels.name, tuple) and isinstance(values[0], tuple):
        return pd.MultiIndex.from_tuples(values, names=labels.name)
    return pd.Index(values, name=labels.name)


def _regression(state: State, coefficients: Array, labels: pd.Index) -> xr.Dataset:
    """With the intercept where the covariates are 0, and not at their means."""
    steps = state.preprocessing
    slopes = coefficients[1:]
    origin = np.array(
        [each.centre * (i == 0) for each in steps.encoding for i in range(len(each.terms))]
    )
    return xr.Dataset(
        {
            "intercept": labelled(coefficients[0] - origin @ slopes, feature=labels),
            "coefficients": labelled(slopes, term=steps.terms, feature=labels),
        }
    )


def covariance(state: State, blocks: tuple[int, int], features: Mapping[Any, Any]) -> xr.DataArray:
    steps = state.preprocessing
    if not isinstance(features, Mapping):
        raise TypeError(f"features must be a dict from a block to its features; got {features!r}.")
    chosen = {k: np.arange(steps.n_features[k]) for k in blocks}
    for name, labels in features.items():
        k = block_position(name, steps.names, "features")
        if k not in blocks:
            raise ValueError(f"features names block {quote(name)}, which is neither a nor b.")
        labels = plain_index(as_labels(labels))
        chosen[k] = steps.features[k].get_indexer(labels)
        if (chosen[k] < 0).any():
            raise ValueError(
                f"Block {quote(name)} has no fitted feature {listing(labels[chosen[k] < 0])}; it "
                f"has {listing(steps.features[k])}."
            )
    first, second = (steps.slices[k].start + chosen[k] for k in blocks)
    memory.require(
        2 * max(state.posterior.n_draws, 1) * len(first) * len(second),
        "That covariance",
        "Choose fewer features, as in features={block: names}.",
    )
    dims = [Names(state.structure).feature(k) for k in blocks]
    if blocks[0] == blocks[1]:
        dims[1] = f"other_{dims[1]}"
    axes = {dim: steps.features[k][chosen[k]] for dim, k in zip(dims, blocks, strict=True)}
    return labelled_along(implied.between(state, first, second), axes, "covariance")

"""A result as ArviZ groups, under the names of the PyMC model's variables."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from pmjive.estimates.labels import labelled, labelled_along
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State
from pmjive.model.names import OBSERVATIONS, SUBJECT, Names, portable
from pmjive.model.variables import coordinates, stacked_features
from pmjive.posterior.conditioning import linear_predictor
from pmjive.support import memory


def arviz_groups(state: State) -> dict[str, xr.Dataset]:
    """The groups that need no sampler. A fit appears as one chain of one draw."""
    if state.parameters.noise.ndim == 1:
        state = _as_one_draw(state)
    groups = {"posterior": _variables(state)}
    if state.subjects is not None and state.has_densities:
        density = np.asarray(state.subjects.log_likelihood)
        groups["log_likelihood"] = labelled(
            density, OBSERVATIONS, subject=portable(state.subjects.labels)
        ).to_dataset()
    if state.cohort is not None and not state.cohort.lazy and not state.custom:
        groups["observed_data"] = observations(state, state.values("to_arviz"))
    return groups


def observations(state: State, values: Any) -> xr.Dataset:
    """Label the preprocessed features of all subjects, observed or replicated."""
    subjects, features = (
        portable(state.need_subjects("to_arviz").labels),
        stacked_features(state.preprocessing),
    )
    return labelled(values, OBSERVATIONS, subject=subjects, feature=features).to_dataset()


def by_cell(state: State, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """The observed cells, and for every draw their density and a replicate given all other cells.

    With ``h`` the share of a cell's noise variance that its fitted value takes up, leaving the
    cell out divides its residual, and its variance, by ``1 - h``.
    """
    values, shape = state.values("to_arviz"), state.parameters.noise.shape[:2]
    (i, j), cohort = np.nonzero(~np.isnan(values)), state.need_cohort("to_arviz")
    memory.require(8 * shape[0] * shape[1] * len(i), "Every draw of every cell", "Use fewer draws.")
    predictor, noise = Predictor.of(state, cohort), state.parameters.flat().noise[:, j]
    fitted, variance = np.empty((2, len(noise), len(i)))
    for rows, draws, some, found in predictor.conditionals(
        predictor.subjects(cohort.whole()), values.shape[1]
    ):
        here = slice(*i.searchsorted([rows.start, rows.stop]))
        moments = np.concatenate([linear_predictor(block, found) for block in some.blocks], axis=-1)
        fitted[draws, here], variance[draws, here] = moments[..., i[here] - rows.start, j[here]]
    left = 1 - variance / noise
    error, sd = (values[i, j] - fitted) / left, np.sqrt(noise / left)
    subjects = portable(state.need_subjects("to_arviz").labels).to_numpy()
    features = np.array(stacked_features(state.preprocessing), dtype=object)
    arrays = {
        "observed_data": values[i, j],
        "log_likelihood": stats.norm.logpdf(error, scale=sd).reshape(*shape, -1),
        "posterior_predictive": rng.normal(values[i, j] - error, sd).reshape(*shape, -1),
    }
    places = {"cell_subject": ("cell", subjects[i]), "cell_feature": ("cell", features[j])}
    return {
        group: labelled(x, OBSERVATIONS, cell=np.arange(len(i))).assign_coords(places).to_dataset()
        for group, x in arrays.items()
    }


def _variables(state: State) -> xr.Dataset:
    structure, parameters, slices = state.structure, state.parameters, state.preprocessing.slices
    names = Names(structure)
    coords = coordinates(structure, state.preprocessing)
    found: dict[str, tuple[Any, ...]] = {}
    for (group, k), name in names.loadings.items():
        values = parameters.loadings[..., slices[k], group.columns]
        found[name] = values, names.feature(k), names.component(group)
    for k, part in enumerate(slices):
        if k in state.preprocessing.codings:
            found[names.mean(k)] = parameters.mean[..., part], names.feature(k)
        elif k not in state.custom:
            noise = state.model_noise[..., part]
            tied = state.isotropic[k]
            found[names.noise(k)] = (noise[..., 0],) if tied else (noise, names.feature(k))
            if not state.complete:
                found[names.mean(k)] = parameters.mean[..., part], names.feature(k)
    # By group and block, since a share that is always zero would have no R-hat.
    shares = parameters.variance_shares(slices)
    for (group, k), name in names.loadings.items():
        if not np.isnan(shares[..., k, :]).any():
            label = name.replace("loadings", "variance_explained", 1)
            found[label] = shares[..., k, group.columns], names.component(group)
    if state.subjects is not None:
        coords[SUBJECT] = portable(state.subjects.labels)
        scores = np.asarray(state.subjects.scores)
        for group in structure.groups:
            found[names.scores(group)] = scores[..., group.columns], SUBJECT, names.component(group)
    return xr.Dataset(
        {
            name: labelled_along(values, {dim: coords[dim] for dim in dims})
            for name, (values, *dims) in found.items()
        }
    )


def _as_one_draw(state: State) -> State:
    subjects = state.subjects
    if subjects is not None:
        subjects = replace(
            subjects,
            scores=subjects.scores[None, None],
            log_likelihood=subjects.log_likelihood[None, None],
        )
    return replace(state, parameters=state.parameters[None, None], subjects=subjects)

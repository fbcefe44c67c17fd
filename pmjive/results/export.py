"""A result as ArviZ groups, under the names of the PyMC model's variables."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from pmjive.data.preprocessing.design import Role
from pmjive.estimates.labels import labelled, labelled_along
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State
from pmjive.estimates.variational import design_variables
from pmjive.model.names import OBSERVATIONS, PREDICTOR_TERM, SUBJECT, Names, portable
from pmjive.model.study_terms import STUDY_TERM
from pmjive.model.variables import coordinates, stacked_features
from pmjive.support import memory
from pmjive.support.parallel import blas_threads


def arviz_groups(state: State) -> dict[str, xr.Dataset]:
    """The groups that need no sampler. A fit appears as one chain of one draw."""
    groups = {"posterior": _variables(state)}
    is_kept = not (state.n_chains and state.preprocessing.censored)
    if state.subjects is not None and state.has_densities and is_kept:
        density = _by_draw(state, np.asarray(state.subjects.log_likelihood))
        groups["log_likelihood"] = labelled(
            density, OBSERVATIONS, subject=portable(state.subjects.labels)
        ).to_dataset()
    if state.cohort is not None and not state.cohort.lazy and not state.custom:
        groups["observed_data"] = observations(state, state.values("to_arviz"))
    return groups


def log_likelihood_by_person(state: State) -> xr.Dataset | None:
    """Of a posterior whose rows are visits, where all of a person's cells have a known density."""
    steps = state.preprocessing
    is_gaussian = not (steps.codings or steps.censored or state.custom)
    is_known = is_gaussian and not state.reweighted and state.posterior.n_draws
    if not (steps.design.repeated and is_known) or state.cohort is None:
        return None
    visits = state.cohort.need_visits()
    predictor = Predictor.of(state, state.cohort)
    density = np.zeros((state.posterior.n_draws, len(visits.people)))
    with blas_threads(0):
        for units in predictor.batches(state.cohort.whole()):
            for index, by_person in enumerate(density):
                by_row = units.condition(state.posterior.draws(index)).log_density()
                by_person += np.bincount(visits.person[units.rows], by_row, len(by_person))
    by_chain = density.reshape(state.n_chains, -1, len(visits.people))
    return labelled(by_chain, OBSERVATIONS, person=portable(visits.people)).to_dataset()


def observations(state: State, values: Any) -> xr.Dataset:
    """Label the preprocessed features of all subjects, observed or replicated."""
    subjects = portable(state.need_subjects("to_arviz").labels)
    features = stacked_features(state.preprocessing)
    return labelled(values, OBSERVATIONS, subject=subjects, feature=features).to_dataset()


def by_cell(state: State, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """The observed cells, and for every draw their density and a replicate given all other cells.

    With ``h`` the share of a cell's noise variance that its fitted value takes up, leaving the
    cell out divides its residual, and its variance, by ``1 - h``.
    """
    values = state.values("to_arviz")
    shape = state.parameters.noise.shape[:2]
    (i, j) = np.nonzero(~np.isnan(values))
    cohort = state.need_cohort("to_arviz")
    memory.require(8 * shape[0] * shape[1] * len(i), "Every draw of every cell", "Use fewer draws.")
    predictor = Predictor.of(state, cohort)
    site_noise = np.array([block.residuals.site_noise for block in state.posterior.blocks])
    noise = state.model_noise.reshape(-1, values.shape[1])[:, j]
    noise = noise * site_noise[state.preprocessing.block[j], cohort.site[i]]
    fitted = np.empty(noise.shape)
    variance = np.empty(noise.shape)
    for units in predictor.batches(cohort.whole()):
        here = slice(*i.searchsorted([units.rows[0], units.rows[-1] + 1]))
        cells = ..., i[here] - units.rows[0], j[here]
        for draws, conditional in predictor.each_draw(units, values.shape[1]):
            blocks = [conditional.linear_predictor(k) for k in range(len(site_noise))]
            means, variances = np.concatenate(blocks, axis=-1)
            fitted[draws, here] = (means * state.unit)[cells]
            variance[draws, here] = (variances * state.unit**2)[cells]
    left = 1 - variance / noise
    error = (values[i, j] - fitted) / left
    sd = np.sqrt(noise / left)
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
    structure = state.structure
    parameters = state.parameters
    steps = state.preprocessing
    names = Names(structure)
    coords = coordinates(structure, steps)
    variables: dict[str, tuple[Any, ...]] = {}
    for (group, k), name in names.loadings.items():
        values = parameters.loadings[..., steps.slices[k], group.columns]
        variables[name] = values, names.feature(k), names.component(group)
    for k, part in enumerate(steps.slices):
        if k in steps.codings:
            variables[names.mean(k)] = parameters.mean[..., part], names.feature(k)
        elif k not in state.custom:
            noise = state.model_noise[..., part]
            tied = state.isotropic[k]
            variables[names.noise(k)] = (noise[..., 0],) if tied else (noise, names.feature(k))
            if not state.complete:
                variables[names.mean(k)] = parameters.mean[..., part], names.feature(k)
    # By group and block, since a share that is always zero would have no R-hat.
    shares = parameters.variance_shares(steps.slices)
    for (group, k), name in names.loadings.items():
        if not np.isnan(shares[..., k, :]).any():
            label = name.replace("loadings", "variance_explained", 1)
            variables[label] = shares[..., k, group.columns], names.component(group)
    if (state.site_sizes or steps.predictors or steps.censored) and not state.n_chains:
        # A posterior has these among its other variables.
        coords |= {"term": steps.terms, PREDICTOR_TERM: steps.design.names(Role.PREDICTOR)}
        coords[STUDY_TERM] = steps.design.names(Role.TREND, Role.SITE)
        dims: dict[str, tuple[str, ...]] = {
            names.on_scores(g): (PREDICTOR_TERM, names.component(g)) for g in structure.groups
        }
        for k, block in enumerate(state.posterior.blocks):
            along = names.feature(k)
            dims[names.mean(k)] = (along,)
            dims[names.effects(k)] = STUDY_TERM, along
            dims[names.slopes(k)] = "term", along
            if block.direct is not None:
                dims[names.direct(k)] = PREDICTOR_TERM, along
        for name, values in design_variables(state).items():
            if name in dims and values.size:
                variables[name] = values, *dims[name]
    if state.subjects is not None:
        coords[SUBJECT] = portable(state.subjects.labels)
        scores = np.asarray(state.subjects.scores)
        for group in structure.groups:
            of_group = scores[..., group.columns]
            variables[names.scores(group)] = of_group, SUBJECT, names.component(group)
    return xr.Dataset(
        {
            name: labelled_along(_by_draw(state, values), {dim: coords[dim] for dim in dims})
            for name, (values, *dims) in variables.items()
        }
    )


def _by_draw(state: State, values: Any) -> Any:
    return values if state.n_chains else np.asarray(values)[None, None]

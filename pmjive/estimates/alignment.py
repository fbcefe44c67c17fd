"""From raw draws to a posterior: align them, and draw the scores."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pmjive.components import orientation
from pmjive.components.structure import Group
from pmjive.data.prepare import Prepared
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State, Subjects
from pmjive.model import averaging
from pmjive.model.loading_priors import LoadingPrior
from pmjive.model.names import CHAIN, DRAW, Names
from pmjive.model.study_terms import StudyTerms
from pmjive.posterior.pseudo import Table
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array


def aligned(
    state: State,
    unit: Array,
    symmetries: dict[Group, orientation.Symmetry],
    others: xr.Dataset,
    positive: Collection[str],
) -> tuple[State, xr.Dataset, Array]:
    """Align the draws, and with them the `others` that run along a group's components.

    Variables named in `positive` are scales, which follow a permutation but no change of sign.
    Also returns the rotations.
    """
    structure, names, others = state.structure, Names(state.structure), others.copy()

    def rotation(group: Group) -> Array:
        rows = np.isin(state.preprocessing.block, group.blocks)
        draws = state.parameters.loadings[..., rows, group.columns]
        found = orientation.aligning(draws, unit[rows], symmetries[group])
        dim = names.component(group)
        for name, array in list(others.data_vars.items()):
            if dim in array.dims and not (name in positive and symmetries[group].rotate):
                last = array.transpose(CHAIN, DRAW, ..., dim)
                matrix = np.abs(found) if name in positive else found
                rotated = np.einsum("cd...a,cdab->cd...b", last.values, matrix)
                others[name] = last.copy(data=rotated).transpose(*array.dims)
        return found

    rotations = orientation.by_group(structure, rotation)
    return replace(state, parameters=state.parameters.rotated(rotations)), others, rotations


def with_subjects(
    state: State, availability: Array, rng: np.random.Generator, scores: Array | None = None
) -> State:
    """Draw the scores from their conditional, unless they were sampled along with the rest."""
    cohort, shape = state.need_cohort("sample"), state.parameters.noise.shape[:2]
    size = (shape[0] * shape[1], len(cohort.subjects), state.structure.rank)
    drawn, sd, density = np.empty(size), np.full(size, np.nan), np.full(size[:2], np.nan)
    if not state.custom and state.preprocessing.marginal:
        predictor = Predictor.of(state, cohort)
        subjects = predictor.subjects(cohort.whole())
        with blas_threads(cohort.shape[0] * cohort.shape[1]):
            for rows, draws, some, found in predictor.conditionals(subjects):
                drawn[draws, rows], sd[draws, rows] = found.draw(rng), np.sqrt(found.variance)
                density[draws, rows] = subjects.log_density(some, rows, found)
    drawn, sd, density = (x.reshape(*shape, *x.shape[1:]) for x in (drawn, sd, density))
    drawn = drawn if scores is None else scores
    if not state.preprocessing.marginal:  # no conditional is at hand, so give the marginal spread
        sd = np.broadcast_to(drawn.std(axis=(0, 1)), sd.shape)
    scored = Subjects(cohort.subjects, availability, drawn, sd, density, cohort.labelled)
    return replace(state, subjects=scored)


def with_moments(
    state: State, prepared: Prepared, draws_of: Callable[[str], Array], study: Sequence[StudyTerms]
) -> State:
    """Add the normal posterior with the draws' means and spreads, where a mixture would not do.

    That would find its pseudo-observations, or condition on whole people, again for every draw.
    """
    steps, names = state.preprocessing, Names(state.structure)
    state = replace(state, unit=prepared.statistics.columns.unit)
    noise, blocks, cohort = state.parameters.noise.copy(), [], prepared.cohort
    table = Table.of(steps, state.observations, cohort.whole(), cohort.offsets_of(slice(None)))
    for k, (each, block) in enumerate(zip(state.observations, state.posterior.blocks, strict=True)):
        drawn, part = block.mean.copy(), steps.slices[k]
        own = np.zeros((len(each.unit), each.n_parameters))
        if steps.terms and (not each.gaussian or (prepared.extensions and k not in state.custom)):
            slopes = np.concatenate(draws_of(names.slopes(k))).mT * steps.term_units[1:]
            drawn[..., 1 : len(steps.term_units)] = slopes / each.unit[:, None]
        if study:
            q, terms = len(steps.term_units), study[k]
            drawn = np.insert(drawn, [q] * len(terms.variance), 0, axis=-1)
            if len(terms.variance) and k not in state.custom:
                effects = np.concatenate(draws_of(names.own("effects", k))).mT
                drawn[..., q : q + len(terms.variance)] = effects / each.unit[:, None]
            prior = LoadingPrior(np.r_[np.ones(q), terms.variance, np.ones(state.structure.rank)])
            block = replace(
                block, columns=np.arange(drawn.shape[-1]), prior=prior, residuals=terms.residuals
            )
        for kind, which in (("unconstrained", ~each.shared), ("unconstrained_shared", each.shared)):
            if which.any():
                own[:, which] = draws_of(names.own(kind, k)).mean(axis=(0, 1))
        mean, precision = drawn.mean(axis=0), 1 / block.noise_variance.mean(axis=0)
        axes = np.linalg.eigh(np.einsum("djr,djs->rs", drawn - mean, drawn - mean))[1]
        spread = np.square((drawn - mean) @ axes).mean(axis=0)
        blocks.append(
            replace(block, mean=mean, axes=axes, spread=spread, precision=precision, own=own)
        )
        if each.gaussian and study:
            noise[..., part] *= block.residuals.total(state.site_sizes)
        if not each.gaussian:
            values = table.values[k]
            eta = np.broadcast_to(mean[:, 0], values.shape)
            curvature = each.expected(values, eta, np.ones(eta.shape), each.natural(own))[2].sum(
                axis=0
            )
            curvature = np.maximum(curvature / prepared.statistics.counts[part], 1e-6)
            noise[..., part] = averaging.latent_noise(each, mean[:, 0], own, curvature)
    n_terms = len(blocks[0].columns) - state.structure.rank
    fitted = replace(state.posterior, blocks=tuple(blocks), n_terms=n_terms)
    fitted = table.with_ceilings(fitted, state.observations)
    return replace(state, parameters=replace(state.parameters, noise=noise), fitted=fitted)

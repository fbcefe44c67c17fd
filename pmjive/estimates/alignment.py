"""From raw draws to a posterior: align them, and draw the scores."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import xarray as xr

from pmjive.components import orientation
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Group, Structure
from pmjive.data.prepare import Prepared
from pmjive.estimates.prediction import Predictor, component_moments
from pmjive.estimates.state import State, Subjects
from pmjive.model.loading_priors import GroupLoadings
from pmjive.model.names import CHAIN, DRAW, Names
from pmjive.model.priors import LearntPriors, stated_loadings
from pmjive.model.score_priors import ScorePrior
from pmjive.solvers.map.target import Target
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array

#: Ends the name of a dimension of components that is still in each draw's own orientation.
UNALIGNED = "_unaligned"


def symmetries(target: Target) -> dict[Group, orientation.Symmetry]:
    """What may be done to each group, in draws that keep their factors as they were sampled.

    The scores' prior then follows any rotation. Learnt priors on the loadings prefer no orientation
    that the fit's own rotation has not set aside, unless they are sparse.
    """
    priors = target.declared.priors
    structure = target.structure
    stated = stated_loadings(priors, structure)
    learnt = {
        group: orientation.Symmetry(rotate=all(stated[group, k].slab is None for k in group.blocks))
        for group in structure.groups
        if all(isinstance(stated[group, k], GroupLoadings) for k in group.blocks)
    }
    if len(learnt) == len(structure.groups):
        return learnt
    if isinstance(priors, LearntPriors):
        independent = replace(priors, scores=ScorePrior.standard(structure.rank))
        target = Target(target.prepared, structure, independent, observe=False, outer=target.outer)
    return target.symmetries | learnt


def aligning(
    loadings_of: Callable[[Group], Array],
    shape: tuple[int, ...],
    prepared: Prepared,
    structure: Structure,
    allowed: dict[Group, orientation.Symmetry],
    towards: Array | None = None,
) -> Array:
    """(chain, draw, component, component): the rotations that align the draws' loadings.

    `loadings_of` gives a group's draws on its own blocks' features. `towards` has a fit's loadings.
    """
    unit = prepared.statistics.columns.unit

    def rotation(group: Group) -> Array:
        rows = np.isin(prepared.preprocessing.block, group.blocks)
        reference = None if towards is None else towards[rows, group.columns]
        return orientation.aligning(loadings_of(group), unit[rows], allowed[group], reference)

    rotations = orientation.by_group(structure, rotation)
    return np.broadcast_to(rotations, (*shape, *rotations.shape[-2:]))


def aligning_parameters(
    draws: Parameters,
    prepared: Prepared,
    structure: Structure,
    allowed: dict[Group, orientation.Symmetry],
) -> Array:
    def loadings_of(group: Group) -> Array:
        rows = np.isin(prepared.preprocessing.block, group.blocks)
        return draws.loadings[..., rows, group.columns]

    return aligning(loadings_of, draws.noise.shape[:2], prepared, structure, allowed)


def rotated_along(
    variables: xr.Dataset,
    structure: Structure,
    rotations: Array,
    scales: Collection[str],
    as_drawn: Collection[str] = (),
) -> xr.Dataset:
    """Rotate the variables that run along a group's components, as loadings and scores are.

    The `scales` follow a permutation but no change of sign, and no other rotation has a meaning for
    them. They then stay as they were drawn, like those named `as_drawn`, on a renamed dimension.
    """
    variables = variables.copy()
    names = Names(structure)
    for group in structure.groups:
        dim = names.component(group)
        rotation = rotations[..., group.columns, group.columns]
        permutes = np.allclose(np.abs(rotation), np.abs(rotation).round())
        for name, array in list(variables.data_vars.items()):
            if dim not in array.dims:
                continue
            if name in as_drawn or (name in scales and not permutes):
                variables[name] = array.drop_vars(dim, errors="ignore").rename(
                    {dim: dim + UNALIGNED}
                )
                continue
            last = array.transpose(CHAIN, DRAW, ..., dim)
            matrix = np.abs(rotation).round().astype(array.dtype) if name in scales else rotation
            values = np.einsum("cd...a,cdab->cd...b", last.values, matrix)
            variables[name] = last.copy(data=values).transpose(*array.dims)
    return variables


def with_subjects(
    state: State, availability: Array, rng: np.random.Generator, scores: Array | None = None
) -> State:
    """Draw the scores from their conditional, unless they were sampled along with the rest."""
    cohort = state.need_cohort("sample")
    by_chain = state.parameters.noise.shape[:2]
    shape = state.posterior.n_draws, len(cohort.subjects), state.structure.rank
    drawn = np.empty(shape) if scores is None else scores.reshape(shape)
    sd = np.broadcast_to(np.nan, shape)
    density = np.full(shape[:2], np.nan)
    if not state.custom and state.preprocessing.closed_form:
        sd = np.empty(shape)
        predictor = Predictor.of(state, cohort)
        with blas_threads(cohort.shape[0] * cohort.shape[1]):
            for units in predictor.batches(cohort.whole()):
                for draws, conditional in predictor.each_draw(units):
                    if scores is None:
                        to_components = np.linalg.inv(conditional.posterior.change).mT
                        drawn[draws, units.rows] = conditional.draw(rng).scores @ to_components
                    sd[draws, units.rows] = np.sqrt(component_moments(conditional)[1])
                    density[draws, units.rows] = conditional.log_density()
    drawn, sd, density = (x.reshape(*by_chain, *x.shape[1:]) for x in (drawn, sd, density))
    if state.reweighted or not state.preprocessing.closed_form:
        # No conditional is at hand, so give the marginal spread.
        sd = np.broadcast_to(drawn.std(axis=(0, 1)), sd.shape)
        density = np.full(density.shape, np.nan)
    scored = Subjects(cohort.subjects, availability, drawn, sd, density, cohort.labelled)
    return replace(state, subjects=scored)

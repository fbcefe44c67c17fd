"""From raw draws to a posterior: align them, and draw the scores."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import xarray as xr

from pmjive.components import orientation
from pmjive.components.structure import Group, Structure
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State, Subjects
from pmjive.model.names import CHAIN, DRAW, Names
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array

#: Ends the name of a dimension of components that is still in each draw's own orientation.
UNALIGNED = "_unaligned"


def aligned(
    state: State, unit: Array, symmetries: dict[Group, orientation.Symmetry]
) -> tuple[State, Array]:
    """Align the draws' loadings. Also returns each draw's rotation, by chain and draw."""

    def rotation(group: Group) -> Array:
        rows = np.isin(state.preprocessing.block, group.blocks)
        draws = state.parameters.loadings[..., rows, group.columns]
        return orientation.aligning(draws, unit[rows], symmetries[group])

    rotations = orientation.by_group(state.structure, rotation)
    rotations = np.broadcast_to(
        rotations, (*state.parameters.noise.shape[:2], *rotations.shape[-2:])
    )
    return replace(state, parameters=state.parameters.rotated(rotations)), rotations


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
    variables, names = variables.copy(), Names(structure)
    for group in structure.groups:
        dim, rotation = names.component(group), rotations[..., group.columns, group.columns]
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
    cohort, shape = state.need_cohort("sample"), state.parameters.noise.shape[:2]
    size = (shape[0] * shape[1], len(cohort.subjects), state.structure.rank)
    drawn, sd, density = np.empty(size), np.full(size, np.nan), np.full(size[:2], np.nan)
    if not state.custom and state.preprocessing.closed_form:
        predictor = Predictor.of(state, cohort)
        subjects = predictor.subjects(cohort.whole())
        with blas_threads(cohort.shape[0] * cohort.shape[1]):
            for rows, draws, some, conditional in predictor.conditionals(subjects):
                drawn[draws, rows] = conditional.draw(rng)
                sd[draws, rows] = np.sqrt(conditional.variance)
                density[draws, rows] = subjects.log_density(some, rows, conditional)
    drawn, sd, density = (x.reshape(*shape, *x.shape[1:]) for x in (drawn, sd, density))
    drawn = drawn if scores is None else scores
    if state.reweighted or not state.preprocessing.closed_form:
        # No conditional is at hand, so give the marginal spread.
        sd = np.broadcast_to(drawn.std(axis=(0, 1)), sd.shape)
        density = np.full(density.shape, np.nan)
    scored = Subjects(cohort.subjects, availability, drawn, sd, density, cohort.labelled)
    return replace(state, subjects=scored)

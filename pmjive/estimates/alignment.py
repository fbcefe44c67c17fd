"""From raw draws to a posterior: align them, and draw the scores."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import xarray as xr

from pmjive.components import orientation
from pmjive.components.structure import Group
from pmjive.data.reading.rows import Rows
from pmjive.estimates import prediction
from pmjive.estimates.state import State, Subjects
from pmjive.model.likelihood import draw_scores
from pmjive.model.names import CHAIN, DRAW, Names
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
        turn = orientation.aligning(draws, unit[rows], symmetries[group])
        dim = names.component(group)
        for name, array in list(others.data_vars.items()):
            if dim in array.dims and not (name in positive and symmetries[group].rotate):
                last = array.transpose(CHAIN, DRAW, ..., dim)
                matrix = np.abs(turn) if name in positive else turn
                turned = np.einsum("cd...a,cdab->cd...b", last.values, matrix)
                others[name] = last.copy(data=turned).transpose(*array.dims)
        return turn

    rotations = orientation.by_group(structure, rotation)
    return replace(state, parameters=state.parameters.rotated(rotations)), others, rotations


def with_subjects(
    state: State, availability: Array, rng: np.random.Generator, scores: Array | None = None
) -> State:
    """Draw the scores from their conditional, unless they were sampled along with the rest."""
    cohort, shape = state.need_cohort("sample"), state.parameters.noise.shape[:2]
    size = (shape[0] * shape[1], len(cohort.subjects), state.structure.rank)
    drawn, sd, density = np.empty(size), np.full(size, np.nan), np.full(size[:2], np.nan)
    if not state.custom and not state.preprocessing.codings:
        rows, start = Rows.of_subjects(state.values("sample")), 0
        with blas_threads(rows.values.size):
            for batch, scored in prediction.batches(state.parameters, rows):
                part = slice(start, start := start + len(batch))
                drawn[part] = draw_scores(scored, rows, rng)
                sd[part] = np.sqrt(prediction.score_variance(scored, rows))
                density[part] = scored.log_likelihood
    drawn, sd, density = (x.reshape(*shape, *x.shape[1:]) for x in (drawn, sd, density))
    drawn = drawn if scores is None else scores
    if state.preprocessing.codings:  # no conditional is at hand, so give the marginal spread
        sd = np.broadcast_to(drawn.std(axis=(0, 1)), sd.shape)
    subjects = Subjects(cohort.subjects, availability, drawn, sd, density, cohort.labelled)
    return replace(state, subjects=subjects)

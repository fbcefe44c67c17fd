"""From raw draws to a posterior: align them, draw the scores, and judge convergence."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import xarray as xr

from pmjive.backend.compat import az
from pmjive.components import orientation
from pmjive.components.structure import Group
from pmjive.data.reading.rows import Rows
from pmjive.estimates import doubts, prediction
from pmjive.estimates.records import SamplingRecord
from pmjive.estimates.state import State, Subjects
from pmjive.model.likelihood import draw_scores
from pmjive.model.names import CHAIN, DRAW, Names
from pmjive.results.posterior import Posterior, not_converged
from pmjive.support.messages import ConvergenceWarning, warn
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
    if not state.custom:
        rows, start = Rows.of_subjects(state.values("sample")), 0
        with blas_threads(rows.values.size):
            for batch, scored in prediction.batches(state.parameters, rows):
                part = slice(start, start := start + len(batch))
                drawn[part] = draw_scores(scored, rows, rng)
                sd[part] = np.sqrt(prediction.score_variance(scored, rows))
                density[part] = scored.log_likelihood
    drawn, sd, density = (x.reshape(*shape, *x.shape[1:]) for x in (drawn, sd, density))
    drawn = drawn if scores is None else scores
    subjects = Subjects(cohort.subjects, availability, drawn, sd, density, cohort.labelled)
    return replace(state, subjects=subjects)


def judged(state: State, sampler: str, sample_stats: xr.Dataset, others: xr.Dataset) -> Posterior:
    """The posterior, with a warning if the aligned draws have not converged."""
    parameters, steps = state.parameters, state.preprocessing
    columns = [parameters.loadings[..., state.structure.mask[steps.block]]]
    for k, part in enumerate(steps.slices):
        if k not in state.custom:
            columns.append(parameters.noise[..., part][..., : 1 if state.isotropic[k] else None])
    values = np.concatenate(columns, axis=-1)
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]  # a prior may fix some
    if len(values) == 1:  # R-hat compares chains, so compare the halves of this one
        values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[-1])
    draws = xr.Dataset({"x": ((CHAIN, DRAW, "entry"), values)})
    record = SamplingRecord(
        sampler=sampler,
        r_hat=float(np.max(az.rhat(draws)["x"].values)),
        ess=float(np.min(az.ess(draws, method="bulk")["x"].values)),
        divergences=int(sample_stats["diverging"].sum()) if "diverging" in sample_stats else 0,
        sample_stats=sample_stats,
        others=others,
    )
    posterior = Posterior(state, record)
    doubts.warn_of_components(state)
    if message := not_converged(posterior):
        warn(message, ConvergenceWarning)
    return posterior
